//! File ids that survive a restart, and the way from an id to its path.
//!
//! A reclaimed lock lands on whatever its old handle names, so ids from a counter would not do.

use std::collections::HashMap;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use nfs3_server::vfs::FileHandle;

/// The inode number, then the time of birth, as the number is used again after a deletion.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileId([u8; 16]);

impl FileId {
    fn of(metadata: &Metadata) -> io::Result<Self> {
        let born = metadata.created()?.duration_since(UNIX_EPOCH).unwrap_or_default();
        Ok(Self(
            (u128::from(metadata.ino()) << 64 | u128::from(born.as_nanos() as u64)).to_be_bytes(),
        ))
    }
}

impl FileHandle for FileId {
    fn len(&self) -> usize {
        self.0.len()
    }

    fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }
}

#[derive(Debug, Default)]
pub struct Files(HashMap<FileId, PathBuf>);

impl Files {
    /// Learns a whole tree, so that the handles from before a restart work at once.
    pub fn learn_tree(&mut self, root: &Path) -> io::Result<FileId> {
        let (id, metadata) = self.learn(root)?;
        if metadata.is_dir() {
            for entry in fs::read_dir(root)? {
                self.learn_tree(&entry?.path())?;
            }
        }
        Ok(id)
    }

    pub fn learn(&mut self, path: &Path) -> io::Result<(FileId, Metadata)> {
        let metadata = fs::symlink_metadata(path)?;
        let id = FileId::of(&metadata)?;
        self.0.insert(id, path.into());
        Ok((id, metadata))
    }

    pub fn forget(&mut self, id: &FileId) {
        self.0.remove(id);
    }

    pub fn find(&self, id: &FileId) -> io::Result<(PathBuf, Metadata)> {
        let found =
            self.0.get(id).and_then(|path| Some((path.clone(), fs::symlink_metadata(path).ok()?)));
        let is_the_same = |(_, metadata): &_| FileId::of(metadata).is_ok_and(|now| now == *id);
        found.filter(is_the_same).ok_or(io::ErrorKind::StaleNetworkFileHandle.into())
    }
}
