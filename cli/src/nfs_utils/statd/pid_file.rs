//! The file in which init scripts find our process.

use std::fs::{File, TryLockError};
use std::io::Write;
use std::os::unix::fs::{OpenOptionsExt, fchown};
use std::process;

use anyhow::{Context, bail};
use nix::libc::O_NOFOLLOW;

const PATH: &str = "/run/rpc.statd.pid";

/// Emptied when dropped, since by then we may not remove it.
#[derive(Debug)]
pub(super) struct PidFile(File);

impl PidFile {
    /// `None` for an ordinary user who may not have one.
    pub(super) fn create((uid, gid): (u32, u32)) -> anyhow::Result<Option<Self>> {
        let mut options = File::options();
        let mut file = match options
            .write(true)
            .create(true)
            .mode(0o644)
            .custom_flags(O_NOFOLLOW)
            .open(PATH)
        {
            Err(error) if !nix::unistd::geteuid().is_root() => {
                tracing::warn!("running without {PATH}: {error}");
                return Ok(None);
            }
            result => result.context(format!("cannot create {PATH}"))?,
        };
        // Two that start at once have both found the portmapper empty.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            bail!("a status monitor is already running: it holds {PATH}");
        }
        let written = file.set_len(0).and_then(|()| writeln!(file, "{}", process::id()));
        written.context(format!("cannot write {PATH}"))?;
        _ = fchown(&file, Some(uid), Some(gid));
        Ok(Some(Self(file)))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        _ = self.0.set_len(0);
    }
}
