//! The empty file `serial-N`, which shows whether `state.redb` is the latest and the original.
//!
//! `N` is the serial number of the last commit, and `state.redb` records the serial file's inode
//! number and birth time. In a copy of the directory, the serial file has another inode. A restore
//! over the existing files keeps the inodes, but leaves the newer serial file beside the older one.
//!
//! The serial file is renamed after each commit, without a sync. After a power failure its number
//! may be too low, which is harmless. The number is too high only if `state.redb` has lost a
//! commit.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use nix::fcntl::renameat;
use nix::unistd::{UnlinkatFlags, unlinkat};

use crate::state_dir::private_file;

const PREFIX: &str = "serial-";

/// Distinguishes a file from its copies. The device number is left out, as it can change at a
/// reboot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct FileId {
    pub(super) inode: u64,
    /// The birth time in nanoseconds since 1970, or 0 if the file system has none. The inode number
    /// is not enough, because ext4 reuses the inode numbers of a directory that has just been
    /// removed.
    pub(super) birth_time: u64,
}

impl FileId {
    fn of(metadata: &Metadata) -> Self {
        let birth_time =
            metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Self {
            inode: metadata.ino(),
            birth_time: birth_time.map_or(0, |time| time.as_nanos() as u64),
        }
    }
}

/// A serial file that exists in the directory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct SerialEntry {
    pub(super) serial: u64,
    pub(super) id: FileId,
}

fn name(serial: u64) -> String {
    format!("{PREFIX}{serial}")
}

/// Every serial file in the directory, the highest number last.
pub(super) fn list(directory: &Path) -> io::Result<Vec<SerialEntry>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let file_name = entry.file_name();
        let number = file_name.to_str().and_then(|name| name.strip_prefix(PREFIX)?.parse().ok());
        // The upper limit leaves room to keep counting.
        if let Some(serial @ 0..=0x7fff_ffff_ffff_ffff) = number
            && file_name == *name(serial)
        {
            found.push(SerialEntry { serial, id: FileId::of(&entry.metadata()?) });
        }
    }
    found.sort_by_key(|file| file.serial);
    Ok(found)
}

/// The serial file of a store that is being written.
#[derive(Debug)]
pub(super) struct SerialFile {
    /// Held open, so that the file can still be renamed if its directory is moved away.
    directory: File,
    pub(super) current: SerialEntry,
    /// Older serial files that a restore has left. They are kept as evidence until a commit has
    /// marked the store as stale.
    others: Vec<SerialEntry>,
}

impl SerialFile {
    /// Opens the serial file with the highest number, or creates `serial-0`.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let directory = File::open(path)?;
        let mut others = list(path)?;
        let current = match others.pop() {
            Some(found) => found,
            None => {
                let file = private_file().create(true).open(path.join(name(0)))?;
                SerialEntry { serial: 0, id: FileId::of(&file.metadata()?) }
            }
        };
        // If a power failure lost the file after a commit had recorded its ID, the store would look
        // like a copy.
        directory.sync_all()?;
        Ok(Self { directory, current, others })
    }

    /// Renames the file after the commit with this serial number, and removes the older serial
    /// files.
    pub(super) fn advance(&mut self, serial: u64) -> io::Result<()> {
        renameat(&self.directory, &*name(self.current.serial), &self.directory, &*name(serial))?;
        self.current.serial = serial;
        while let Some(other) = self.others.pop() {
            _ = unlinkat(&self.directory, &*name(other.serial), UnlinkatFlags::NoRemoveDir);
        }
        Ok(())
    }

    /// Advances the serial number past the last commit. The `state.redb` that refers to this file
    /// then counts as stale, wherever it is now, and so does an empty one that a later start
    /// creates in its place.
    pub(super) fn invalidate_store(mut self) {
        _ = self.advance(self.current.serial.saturating_add(1));
        _ = self.directory.sync_all();
    }
}
