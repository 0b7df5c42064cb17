//! The file in which init scripts find our process.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{OpenOptionsExt, fchown};
use std::process;

use anyhow::Context;
use nix::libc::O_NOFOLLOW;

const PATH: &str = "/run/rpc.statd.pid";

/// Opened while we are root, and written only once we are registered: of two that start at once,
/// the loser must leave it alone.
#[derive(Debug)]
pub(super) struct PidFile(Option<File>);

/// Empties the file when dropped, since by then we may not remove it.
#[derive(Debug)]
pub(super) struct Written(Option<File>);

impl PidFile {
    /// An ordinary user who may not have one does without.
    pub(super) fn open((uid, gid): (u32, u32)) -> anyhow::Result<Self> {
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
        let write =
            |mut file: &File| file.set_len(0).and_then(|()| writeln!(file, "{}", process::id()));
        self.0.iter().try_for_each(write).context(format!("cannot write {PATH}"))?;
        Ok(Written(self.0))
    }
}

impl Drop for Written {
    fn drop(&mut self) {
        self.0.iter().for_each(|file| _ = file.set_len(0));
    }
}
