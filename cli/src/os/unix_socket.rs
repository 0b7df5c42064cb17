//! Unix sockets in a state directory.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use anyhow::Context;

/// Removes the socket's file when dropped. Drop it before the lock on the state directory, or it
/// could remove the socket of the next server.
pub(crate) struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

/// Listens on a socket with mode 0600. The caller must hold the lock on `directory`, so that any
/// existing socket there was left by a dead server and can be replaced.
pub(crate) fn listen(directory: &Path, name: &str) -> anyhow::Result<(UnixListener, SocketFile)> {
    let path = directory.join(name);
    _ = fs::remove_file(&path);
    let context = || format!("cannot listen on {}", path.display());
    let listener =
        with_short_path(directory, name, |path| UnixListener::bind(path)).with_context(context)?;
    fs::set_permissions(&path, Permissions::from_mode(0o600)).with_context(context)?;
    Ok((listener, SocketFile(path)))
}

pub(crate) fn connect(directory: &Path, name: &str) -> io::Result<UnixStream> {
    with_short_path(directory, name, |path| UnixStream::connect(path))
}

/// Calls `open` with the socket's path. If that path is too long for a socket address, tries again
/// with a short path through `/proc/self/fd`.
fn with_short_path<T>(
    directory: &Path,
    name: &str,
    open: impl Fn(&Path) -> io::Result<T>,
) -> io::Result<T> {
    match open(&directory.join(name)) {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            let directory = File::open(directory)?;
            open(format!("/proc/self/fd/{}/{name}", directory.as_raw_fd()).as_ref())
        }
        result => result,
    }
}
