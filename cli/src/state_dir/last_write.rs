//! The file `last-write`, which records the position of the last database write that this server
//! committed, or saw as a standby. A database that is behind that position has been rolled back.
//!
//! The file is overwritten after each commit, without a sync. After a power failure it may be empty
//! or hold an earlier position. That can hide a rollback, but never reports a false one.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use lockward_store::Position;

const FILE: &str = "last-write";
const VERSION: i64 = 1;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct LastWrite {
    pub(super) position: Position,
    /// This server was the active one, and stopped cleanly with no client.
    pub(super) had_no_clients: bool,
}

impl LastWrite {
    pub(super) fn read(directory: &Path) -> anyhow::Result<Self> {
        let path = directory.join(FILE);
        let content = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            content => content.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let (words, rest) = content.as_chunks::<8>();
        let words: Vec<_> = words.iter().map(|&word| i64::from_be_bytes(word)).collect();
        match (&words[..], rest) {
            _ if content.iter().all(|&byte| byte == 0) => Ok(Self::default()),
            (&[VERSION, epoch, serial, flag @ (0 | 1)], []) => {
                Ok(Self { position: Position { epoch, serial }, had_no_clients: flag == 1 })
            }
            _ => bail!(
                "{} is damaged, or was written by a newer version of Lockward, and has not been \
                 changed. Unless the database has been restored from a backup, remove the file",
                path.display()
            ),
        }
    }

    pub(super) fn open(directory: &Path) -> io::Result<File> {
        File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(directory.join(FILE))
    }

    pub(super) fn write(self, file: &File) -> io::Result<()> {
        let Position { epoch, serial } = self.position;
        let words = [VERSION, epoch, serial, self.had_no_clients.into()];
        file.write_all_at(words.map(i64::to_be_bytes).as_flattened(), 0)
    }

    pub(super) fn write_durably(self, directory: &Path) -> anyhow::Result<()> {
        let write = || {
            let file = Self::open(directory)?;
            self.write(&file)?;
            file.sync_data()
        };
        write().with_context(|| format!("cannot write {}", directory.join(FILE).display()))
    }
}

/// Lets a standby record the position of the active server's writes, so that the standby can also
/// detect a rollback.
#[derive(Debug)]
pub(crate) struct PositionRecorder {
    pub(super) directory: PathBuf,
}

impl PositionRecorder {
    /// Records `position` if it is later than the recorded one. Errors are ignored, because a
    /// failing local disk must not stop a server whose store works.
    pub(crate) fn record(&self, position: Position) {
        if LastWrite::read(&self.directory).is_ok_and(|last| last.position < position)
            && let Ok(file) = LastWrite::open(&self.directory)
        {
            _ = LastWrite { position, had_no_clients: false }.write(&file);
        }
    }
}
