//! What a client asks for, and what it is told.

use std::fmt;

use lockward_core::{Mode, Range};

use crate::internal::nlm::Status;

/// A byte-range lock on the file with some handle.
///
/// ```
/// use lockward_testkit::{Lock, Range};
///
/// let lock = Lock::shared(b"handle", Range::new(0, 10));
/// assert_eq!(lock.to_string(), r#"bytes 0-9 of "handle", shared"#);
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Lock {
    pub(crate) handle: Vec<u8>,
    pub(crate) range: Range,
    pub(crate) mode: Mode,
}

impl Lock {
    /// A lock in the given mode.
    pub fn new(handle: impl AsRef<[u8]>, range: Range, mode: Mode) -> Self {
        Self { handle: handle.as_ref().into(), range, mode }
    }

    /// A write lock.
    pub fn exclusive(handle: impl AsRef<[u8]>, range: Range) -> Self {
        Self::new(handle, range, Mode::Exclusive)
    }

    /// A read lock.
    pub fn shared(handle: impl AsRef<[u8]>, range: Range) -> Self {
        Self::new(handle, range, Mode::Shared)
    }

    /// The file handle.
    pub fn handle(&self) -> &[u8] {
        &self.handle
    }

    /// The locked bytes.
    pub fn range(&self) -> Range {
        self.range
    }

    /// Whether the lock is shared or exclusive.
    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// The first byte and the last.
    pub(crate) fn bounds(&self) -> (u64, u64) {
        let first = self.range.offset();
        (first, self.range.length().checked_sub(1).map_or(u64::MAX, |more| first + more))
    }

    pub(crate) fn with_bounds(&self, first: u64, last: u64) -> Self {
        let length = if last == u64::MAX { 0 } else { last - first + 1 };
        Self { range: Range::new(first, length), ..self.clone() }
    }

    /// The part of this lock that is within the bytes of `other`.
    pub(crate) fn within(&self, other: &Self) -> Option<Self> {
        let first = self.bounds().0.max(other.bounds().0);
        let last = self.bounds().1.min(other.bounds().1);
        if first <= last { Some(self.with_bounds(first, last)) } else { None }
    }

    /// The parts of this lock that are outside the bytes of `other`.
    pub(crate) fn without(&self, other: &Self) -> Vec<Self> {
        let Some(common) = self.within(other) else { return vec![self.clone()] };
        let (first, last) = self.bounds();
        let (hole_first, hole_last) = common.bounds();
        let mut parts = Vec::new();
        if first < hole_first {
            parts.push(self.with_bounds(first, hole_first - 1));
        }
        if hole_last < last {
            parts.push(self.with_bounds(hole_last + 1, last));
        }
        parts
    }
}

impl fmt::Display for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "bytes {} of \"{}\", {}", self.range, self.handle.escape_ascii(), self.mode)
    }
}

/// The server's reply to a request: its NLM status.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply {
    /// The request has succeeded. For a test, the range is free.
    Granted,
    /// Another owner's lock conflicts.
    Denied,
    /// The client now waits for the lock.
    Blocked,
    /// The server is in its grace period.
    Grace,
    /// Waiting would cause a deadlock.
    Deadlock,
    /// DENIED_NOLOCKS: a limit is reached, or the store has failed.
    NoLocks,
    /// ROFS.
    ReadOnly,
    /// STALE_FH.
    StaleHandle,
    /// FAILED.
    Failed,
    /// No reply has come yet. The client keeps retransmitting as time passes.
    Pending,
}

impl Reply {
    pub(crate) fn of(status: Status) -> Self {
        match status {
            Status::Granted => Self::Granted,
            Status::Denied => Self::Denied,
            Status::Blocked => Self::Blocked,
            Status::Grace => Self::Grace,
            Status::Deadlock => Self::Deadlock,
            Status::NoLocks => Self::NoLocks,
            Status::ReadOnly => Self::ReadOnly,
            Status::Stale => Self::StaleHandle,
            Status::Failed | Status::TooBig => Self::Failed,
        }
    }
}
