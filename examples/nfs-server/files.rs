//! File IDs that survive a restart, and the table from each ID to its path.
//!
//! A client reclaims a lock by its old file handle. IDs from a counter would change at a restart,
//! and the lock could land on another file.

use std::collections::HashMap;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use nfs3_server::vfs::FileHandle;

/// The inode number and the birth time. The inode number alone is reused after a deletion.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileId([u8; 16]);

impl FileId {
    pub fn of(metadata: &Metadata) -> io::Result<Self> {
        let birth_time = metadata.created()?.duration_since(UNIX_EPOCH).unwrap_or_default();
        Ok(Self(
            (u128::from(metadata.ino()) << 64 | u128::from(birth_time.as_nanos() as u64))
                .to_be_bytes(),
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
    /// Adds a whole directory tree, so that handles from before a restart work at once.
    pub fn insert_tree(&mut self, root: &Path) -> io::Result<FileId> {
        let (id, metadata) = self.insert(root)?;
        if metadata.is_dir() {
            for entry in fs::read_dir(root)? {
                self.insert_tree(&entry?.path())?;
            }
        }
        Ok(id)
    }

    pub fn insert(&mut self, path: &Path) -> io::Result<(FileId, Metadata)> {
        let metadata = fs::symlink_metadata(path)?;
        let id = FileId::of(&metadata)?;
        self.0.insert(id, path.into());
        Ok((id, metadata))
    }

    pub fn remove(&mut self, id: &FileId) {
        self.0.remove(id);
    }

    pub fn find(&self, id: &FileId) -> io::Result<(PathBuf, Metadata)> {
        if let Some(path) = self.0.get(id)
            && let Ok(metadata) = fs::symlink_metadata(path)
            && FileId::of(&metadata).is_ok_and(|current| current == *id)
        {
            return Ok((path.clone(), metadata));
        }
        Err(io::ErrorKind::StaleNetworkFileHandle.into())
    }
}
