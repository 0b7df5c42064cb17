//! The file `portmapper`, which keeps other programs' entries in the built-in portmapper across a
//! restart of this server.
//!
//! The file is not synced. A power failure ends those programs too, and may leave the file empty.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use lockward_core::portmap::Portmapper;
use lockward_sys::rpcbind;
use tracing::warn;

/// Restores the entries whose programs still run, and stores each later change. `ours` are the
/// server's own addresses.
///
/// Locks do not depend on this file, so a problem with it is only a warning.
pub(crate) fn keep_registrations(portmapper: &mut Portmapper, path: &Path, ours: &[SocketAddr]) {
    let path = path.to_owned();
    if let Err(error) = restore(portmapper, &path, ours) {
        warn!(
            "cannot use {}: {error}. The file is left unchanged, and the portmapper's entries are \
             not kept. Remove the file, restart this server, and then restart the NFS server",
            path.display()
        );
        return;
    }
    portmapper.on_change(move |snapshot| {
        if let Err(error) = write(&path, snapshot) {
            warn!(
                "cannot write {}: {error}. After this server's next start, restart the NFS server \
                 so that it registers again",
                path.display()
            );
        }
    });
}

fn restore(portmapper: &mut Portmapper, path: &Path, ours: &[SocketAddr]) -> anyhow::Result<()> {
    let snapshot = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        content => content?,
    };
    if snapshot.iter().any(|&byte| byte != 0) {
        portmapper.restore(&snapshot, |entry| rpcbind::is_still_running(entry, ours))?;
    }
    Ok(())
}

fn write(path: &Path, snapshot: &[u8]) -> io::Result<()> {
    let unfinished = path.with_added_extension("new");
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(0o600);
    options.open(&unfinished)?.write_all(snapshot)?;
    fs::rename(unfinished, path)
}
