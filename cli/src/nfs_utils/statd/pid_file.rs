//! The PID file, in which init scripts find this process.

use std::fs::{self, File};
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
    /// Opens the PID file. If that fails, as it does in a read-only `/run`, statd runs without one.
    pub(super) fn open(uid: u32, gid: u32) -> Self {
        let mut options = File::options();
        options.write(true).create(true).mode(0o644).custom_flags(O_NOFOLLOW);
        let opened = options.open(PATH).or_else(|error| {
            // The last run gave the file to its user, and root may lack CAP_DAC_OVERRIDE.
            fs::remove_file(PATH).map_err(|_| error)?;
            options.open(PATH)
        });
        match opened {
            Ok(file) => {
                _ = fchown(&file, Some(uid), Some(gid));
                Self(Some(file))
            }
            Err(error) => {
                tracing::warn!("running without {PATH}: {error}");
                Self(None)
            }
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
