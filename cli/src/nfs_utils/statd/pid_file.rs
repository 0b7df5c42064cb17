//! The PID file, in which init scripts find this process.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{OpenOptionsExt, fchown};
use std::process;

use anyhow::Context;
use nix::libc::O_NOFOLLOW;

const PATH: &str = "/run/rpc.statd.pid";

/// The PID file, opened while we are root but not written yet. It is written only after we have
/// registered with rpcbind: if two daemons start at once, the one that loses must not change it.
#[derive(Debug)]
pub(super) struct PidFile(Option<File>);

/// Empties the PID file when dropped. By then we no longer have the privileges to remove it.
#[derive(Debug)]
pub(super) struct Written(Option<File>);

impl PidFile {
    /// Opens the PID file. If that fails for a user other than root, statd runs without one.
    pub(super) fn open(uid: u32, gid: u32) -> anyhow::Result<Self> {
        match File::options()
            .write(true)
            .create(true)
            .mode(0o644)
            .custom_flags(O_NOFOLLOW)
            .open(PATH)
        {
            Ok(file) => {
                _ = fchown(&file, Some(uid), Some(gid));
                Ok(Self(Some(file)))
            }
            Err(error) if !nix::unistd::geteuid().is_root() => {
                tracing::warn!("running without {PATH}: {error}");
                Ok(Self(None))
            }
            Err(error) => Err(error).context(format!("cannot create {PATH}")),
        }
    }

    pub(super) fn write(self) -> anyhow::Result<Written> {
        if let Some(mut file) = self.0.as_ref() {
            let context = || format!("cannot write {PATH}");
            file.set_len(0).with_context(context)?;
            writeln!(file, "{}", process::id()).with_context(context)?;
        }
        Ok(Written(self.0))
    }
}

impl Drop for Written {
    fn drop(&mut self) {
        if let Some(file) = &self.0 {
            _ = file.set_len(0);
        }
    }
}
