//! Creates and locks a state directory, so that only one server uses it at a time.

use std::fs::{self, DirBuilder, File, Metadata, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use crate::Error;

const LOCK_FILE: &str = "lock";

/// Locks a state directory against other servers until the returned file is dropped. A missing
/// directory is created with mode 0700.
pub fn claim_folder(directory: &Path) -> Result<File, Error> {
    let place = place(directory);
    create(directory).map_err(|cause| Error::failed("create", &place, cause))?;
    let lock = private_file().create(true).open(directory.join(LOCK_FILE));
    let lock = lock.map_err(|cause| Error::failed("write to", &place, cause))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(Error::in_use(place)),
        Err(TryLockError::Error(cause)) => Err(Error::failed("lock", place, cause)),
    }
}

/// Whether the directory's lock file is still the file that `lock` holds.
pub(crate) fn is_still_locked(directory: &Path, lock: &File) -> bool {
    let inode = |metadata: Metadata| (metadata.dev(), metadata.ino());
    let found = fs::metadata(directory.join(LOCK_FILE)).map(inode).ok();
    found.is_some() && found == lock.metadata().map(inode).ok()
}

/// Names the directory in an error message.
pub(crate) fn place(directory: &Path) -> String {
    format!("the state directory {}", directory.display())
}

/// Options to read and write a file, which gets mode 0600 if it is created.
pub(crate) fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

/// Creates a directory and its missing ancestors, and syncs their parents so that they survive a
/// power failure.
fn create(directory: &Path) -> io::Result<()> {
    let directory = std::path::absolute(directory)?;
    let missing = directory.ancestors().take_while(|directory| !directory.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(&directory)?;
    for parent in directory.ancestors().skip(1).take(missing) {
        File::open(parent)?.sync_all()?;
    }
    Ok(())
}
