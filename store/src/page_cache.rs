//! Makes reads of a file show what the disk has.

use std::fs::File;
use std::io;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

/// When a write-back fails, Linux reports that to one fsync, marks the pages clean, and keeps their
/// new content. Reads then show data that the disk lacks, and no later fsync writes it. That outlasts
/// the process that saw the error, so any process that is about to trust a file calls this first.
pub(crate) fn discard(file: &File) -> io::Result<()> {
    // Only clean pages can be dropped. If this fails, the pages are clean for that very reason.
    _ = file.sync_data();
    Ok(posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?)
}
