//! Drops a file's page cache, so that reads show what is really on disk.

use std::fs::File;
use std::io;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

/// Drops the cached pages of `file`. Call this before trusting a file's content.
///
/// When writeback fails, Linux reports the error to one fsync, marks the pages clean, and keeps
/// their new content. Reads then show data that is not on disk, and no later fsync writes it. This
/// state outlives the process that saw the error.
pub(crate) fn discard(file: &File) -> io::Result<()> {
    // Only clean pages can be dropped. A failed sync leaves them clean too, so its error is
    // ignored.
    _ = file.sync_data();
    Ok(posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?)
}
