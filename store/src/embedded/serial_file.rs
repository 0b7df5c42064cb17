//! The empty file `serial-N`, which shows whether `state.redb` is the latest and the original.
//!
//! Its name has the serial number of the last commit, and `state.redb` has its inode number and
//! birth time. A copy of the directory has another inode. A restore over the existing files keeps
//! the inodes, but leaves the later name beside the earlier one.
//!
//! It is renamed after each commit, with no sync. After a power cut its number may be too low,
//! which does no harm. It is too high only if `state.redb` has lost a commit.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use nix::fcntl::renameat;
use nix::unistd::{UnlinkatFlags, unlinkat};

use crate::folder::private_file;

const PREFIX: &str = "serial-";

/// Tells a file from its copies. The device number is left out, as it can change at a reboot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct FileId {
    pub(super) inode: u64,
    /// In nanoseconds since 1970, or 0 if the file system does not say. ext4 reuses the inode
    /// numbers of a directory that has just been removed.
    pub(super) born: u64,
}

impl FileId {
    fn of(metadata: &Metadata) -> Self {
        let born = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Self { inode: metadata.ino(), born: born.map_or(0, |time| time.as_nanos() as u64) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Found {
    pub(super) serial: u64,
    pub(super) id: FileId,
}

fn name(serial: u64) -> String {
    format!("{PREFIX}{serial}")
}

/// Every serial file in the directory, the highest number last.
pub(super) fn list(directory: &Path) -> io::Result<Vec<Found>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let file_name = entry.file_name();
        let number = file_name.to_str().and_then(|name| name.strip_prefix(PREFIX)?.parse().ok());
        // The range leaves room to count on.
        if let Some(serial @ 0..=0x7fff_ffff_ffff_ffff) = number
            && file_name == *name(serial)
        {
            found.push(Found { serial, id: FileId::of(&entry.metadata()?) });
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
    pub(super) ours: Found,
    /// Those that a restore has left. They are evidence until a commit has marked the store as stale.
    others: Vec<Found>,
}

impl SerialFile {
    /// Takes the file with the highest number, or makes one.
    pub(super) fn adopt(path: &Path) -> io::Result<Self> {
        let (directory, mut others) = (File::open(path)?, list(path)?);
        let ours = match others.pop() {
            Some(found) => found,
            None => {
                let file = private_file().create(true).open(path.join(name(0)))?;
                Found { serial: 0, id: FileId::of(&file.metadata()?) }
            }
        };
        // If a power cut lost the file after a commit had named it, the store would look like a copy.
        directory.sync_all()?;
        Ok(Self { directory, ours, others })
    }

    /// Follows the commit with this serial number.
    pub(super) fn advance(&mut self, serial: u64) -> io::Result<()> {
        renameat(&self.directory, &*name(self.ours.serial), &self.directory, &*name(serial))?;
        self.ours.serial = serial;
        while let Some(other) = self.others.pop() {
            _ = unlinkat(&self.directory, &*name(other.serial), UnlinkatFlags::NoRemoveDir);
        }
        Ok(())
    }

    /// Makes the `state.redb` that names this file count as stale, wherever it is now. So does an
    /// empty one that a start makes in its place.
    pub(super) fn outdate_store(mut self) {
        _ = self.advance(self.ours.serial.saturating_add(1));
        _ = self.directory.sync_all();
    }
}
