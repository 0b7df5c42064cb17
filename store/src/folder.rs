//! A state folder, which takes one server at a time.

use std::fs::{self, DirBuilder, File, Metadata, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use crate::Error;

const LOCK_FILE: &str = "lock";

/// Creates `folder` if need be, for its owner alone, and keeps other servers from it until the file
/// is dropped.
pub fn claim_folder(folder: &Path) -> Result<File, Error> {
    let place = place(folder);
    create(folder).map_err(|cause| Error::failed("create", &place, cause))?;
    let lock = private_file().create(true).open(folder.join(LOCK_FILE));
    let lock = lock.map_err(|cause| Error::failed("write to", &place, cause))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(Error::in_use(place)),
        Err(TryLockError::Error(cause)) => Err(Error::failed("lock", place, cause)),
    }
}

/// False if the directory's lock file is no longer the one that `lock` holds.
pub(crate) fn is_still_claimed(folder: &Path, lock: &File) -> bool {
    let inode = |metadata: Metadata| (metadata.dev(), metadata.ino());
    let found = fs::metadata(folder.join(LOCK_FILE)).map(inode).ok();
    found.is_some() && found == lock.metadata().map(inode).ok()
}

pub(crate) fn place(folder: &Path) -> String {
    format!("the state folder {}", folder.display())
}

pub(crate) fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

/// Creates a folder and those above it, so that they survive a power cut.
fn create(folder: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    let missing = folder.ancestors().take_while(|folder| !folder.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
    folder.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}
