//! The writes that a machine asks its store to commit: numbered changes to a key-value map.

use alloc::vec::Vec;
use core::time::Duration;

use bytes::Bytes;

/// How long to wait before an essential write that has failed is retried.
pub(crate) const RETRY_WRITE_AFTER: Duration = Duration::from_secs(1);

/// The number of a [`Write`]. Later writes have greater numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WriteId(pub(crate) u64);

impl WriteId {
    /// Creates the id with this number. Only an implementation of [`Machine`](crate::Machine) needs
    /// this.
    pub fn new(number: u64) -> Self {
        Self(number)
    }
}

/// A transaction: changes that must become durable together or not at all.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Write {
    id: WriteId,
    changes: Vec<Change>,
    replaces_all: bool,
}

impl Write {
    /// Creates a write. Only an implementation of [`Machine`](crate::Machine) needs this.
    pub fn new(id: WriteId, changes: Vec<Change>) -> Self {
        Self { id, changes, replaces_all: false }
    }

    /// Creates a write that [replaces all records](Self::replaces_all).
    pub fn replacing_all(id: WriteId, changes: Vec<Change>) -> Self {
        Self { id, changes, replaces_all: true }
    }

    /// Whether the store must first remove all its records, in the same commit. A machine asks for
    /// that only after [`Input::StoreRolledBack`](crate::Input::StoreRolledBack).
    pub fn replaces_all(&self) -> bool {
        self.replaces_all
    }

    /// The id under which to report the outcome of the write.
    pub fn id(&self) -> WriteId {
        self.id
    }

    /// The changes, in the order in which they must be applied.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// Consumes the write and returns its changes, in the order in which they must be applied.
    pub fn into_changes(self) -> Vec<Change> {
        self.changes
    }
}

/// One change to the stored key-value map.
///
/// Keys and values are opaque to the store, which only returns them through
/// [`Saved::insert`](crate::Saved::insert). The enum is exhaustive on purpose, because a store must
/// apply every variant.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Change {
    /// Add a record, or replace the record with this key.
    Put {
        /// The record's key.
        key: Bytes,
        /// The record's value.
        value: Bytes,
    },
    /// Remove a record, if it exists.
    Delete {
        /// The record's key.
        key: Bytes,
    },
}

/// A commit acknowledgement: the store's report on all unreported writes up to and including
/// `up_to`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct CommitAck {
    pub(crate) up_to: WriteId,
    /// False if the writes have failed, or their outcome is unknown.
    pub(crate) stored: bool,
}

impl CommitAck {
    pub(crate) fn covers(self, write: WriteId) -> bool {
        write <= self.up_to
    }
}
