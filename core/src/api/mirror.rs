//! The mirror: a copy of the lock table's byte-range locks, held as locks on the real files.
//!
//! With a mirror, NFS clients conflict with *foreign* locks: those of local processes, of Samba, and
//! of other lock servers that export the same directory. The lock server decides what to lock and
//! when. A back end, set with [`LockServer::set_mirror`](crate::LockServer::set_mirror), carries out
//! each [`Call`]. The crate `lockward` has a back end for Linux's open file description locks.
//!
//! - On each file the back end acts as one owner, and holds the union of the table's locks.
//! - A range is locked before it is granted, and unlocked after it has been released.
//! - A file has one call at a time. Calls for different files may run in parallel.
//! - A waiter behind a foreign lock is retried every 250 ms.
//! - Restored and reclaimed locks are kept even if the back end cannot lock them. Each such lock is
//!   reported with [`Event::MirrorLost`](crate::Event::MirrorLost), and retried every 2 s.
//!
//! ```
//! # use lockward_core::{Config, LockServer, Mode, Range, Refusal, Saved, Time};
//! use std::sync::mpsc;
//! use lockward_core::mirror::{Denial, ForeignLock, Operation};
//!
//! # let (config, now) = (Config::builder("files").build()?, Time::ZERO);
//! # let mut server = LockServer::new(config, Saved::default(), [0; 16].into(), now);
//! let (back_end, calls) = mpsc::channel();
//! server.set_mirror(move |call| _ = back_end.send(call));
//!
//! let (done, result) = mpsc::channel();
//! let owner = server.local(now).add_client().owner("writer");
//! let done = move |locked| _ = done.send(locked);
//! server.local(now).lock_then(&owner, b"file", Range::ALL, Mode::Exclusive, done);
//!
//! // The back end finds that another process has locked the file.
//! let call = calls.try_recv()?;
//! assert_eq!(call.operation(), Operation::Lock(Range::ALL, Mode::Exclusive));
//! let foreign = ForeignLock::new(Range::new(0, 10), Mode::Shared);
//! server.finish_mirror_call(now, call, Err(Denial::Conflict(foreign)));
//! assert_eq!(result.try_recv()?, Err(Refusal::Conflict));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use alloc::string::{String, ToString};
use core::fmt;

use crate::base::name::FileHandle;
use crate::base::range::{Mode, Range};

/// One operation for the back end. Every call must be given back to
/// [`LockServer::finish_mirror_call`](crate::LockServer::finish_mirror_call), since the file gets no
/// further call until then.
#[derive(Debug)]
#[must_use = "the file's requests wait until this call is finished"]
pub struct Call {
    pub(crate) file: FileHandle,
    pub(crate) operation: Operation,
}

impl Call {
    /// The file's identity: its handle, or what the [`gate`](crate::gate) maps that handle to.
    pub fn file(&self) -> &[u8] {
        self.file.as_bytes()
    }

    /// What to do with the file.
    pub fn operation(&self) -> Operation {
        self.operation
    }
}

/// What a [`Call`] asks of the back end, which opens the file if it is not open yet. No operation
/// waits for a foreign lock, and an operation that is denied must change nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operation {
    /// Check that no foreign lock conflicts with this lock.
    Test(Range, Mode),
    /// Hold exactly this mode on the range, whatever was held there before.
    Lock(Range, Mode),
    /// Hold nothing on the range.
    Unlock(Range),
    /// Release all locks on the file, and close it if it is open. This cannot be denied.
    Close,
}

/// Why the back end has not carried out an [`Operation`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Denial {
    /// A foreign lock conflicts.
    Conflict(ForeignLock),
    /// The file could not be opened or locked.
    Failure(Failure),
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Conflict(lock) => lock.fmt(f),
            Self::Failure(failure) => failure.fmt(f),
        }
    }
}

/// A lock on the real file that is not this lock server's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ForeignLock {
    pub(crate) range: Range,
    pub(crate) mode: Mode,
    pub(crate) process: Option<i32>,
}

impl ForeignLock {
    /// A lock whose holder is unknown.
    pub fn new(range: Range, mode: Mode) -> Self {
        Self { range, mode, process: None }
    }

    /// Adds the ID of the process that holds the lock, which TEST reports to clients.
    #[must_use]
    pub fn held_by(self, process: i32) -> Self {
        Self { process: Some(process), ..self }
    }

    /// The locked range.
    pub fn range(self) -> Range {
        self.range
    }

    /// The lock's mode.
    pub fn mode(self) -> Mode {
        self.mode
    }

    /// The ID of the process that holds the lock, if it is known.
    pub fn process(self) -> Option<i32> {
        self.process
    }
}

impl fmt::Display for ForeignLock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.process {
            Some(process) => write!(f, "process {process}")?,
            None => f.write_str("another program")?,
        }
        write!(f, " holds bytes {}, {}", self.range, self.mode)
    }
}

/// A failure to open or lock a file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Failure {
    pub(crate) kind: FailureKind,
    message: String,
}

impl Failure {
    /// `kind` decides what the client is told. `cause` is for the log.
    pub fn new(kind: FailureKind, cause: impl fmt::Display) -> Self {
        Self { kind, message: cause.to_string() }
    }

    /// What the client is told.
    pub fn kind(&self) -> FailureKind {
        self.kind
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The message may contain a path that a client has chosen.
        write!(f, "{}", self.message.escape_debug())
    }
}

/// The kind of a [`Failure`], which is the NLM status of the refused request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FailureKind {
    /// STALE_FH: no file has this identity.
    #[error("the file does not exist")]
    NoSuchFile,
    /// ROFS: an exclusive lock needs a file that can be written.
    #[error("the file cannot be written")]
    ReadOnly,
    /// DENIED_NOLOCKS: there is no file descriptor, lock record or thread to spare.
    #[error("there are no resources to lock the file")]
    NoResources,
    /// FAILED: any other cause.
    #[error("the file cannot be locked")]
    Other,
}

/// The state of the mirror. From [`Admin::status`](crate::admin::Admin::status).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The files that the back end has open, or is about to open.
    pub files: usize,
    /// The files with a lock that the back end could not take again.
    pub unprotected_files: usize,
}
