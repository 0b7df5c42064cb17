//! What a machine asks of its store: numbered changes to a map from bytes to bytes.

use alloc::vec::Vec;
use core::time::Duration;

use bytes::Bytes;

/// The pause before a write that we cannot do without is tried again.
pub(crate) const RETRY_WRITE_AFTER: Duration = Duration::from_secs(1);

/// The number of a [`Write`]. Later writes have greater numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WriteId(pub(crate) u64);

impl WriteId {
    /// The write with this number. Only a machine has a reason to make one.
    pub fn new(number: u64) -> Self {
        Self(number)
    }
}

/// Changes that must become durable together or not at all.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Write {
    id: WriteId,
    changes: Vec<Change>,
    replaces_all: bool,
}

impl Write {
    /// Numbers some changes. Only a machine has a reason to.
    pub fn new(id: WriteId, changes: Vec<Change>) -> Self {
        Self { id, changes, replaces_all: false }
    }

    /// The same for a write that [replaces all records](Self::replaces_all).
    pub fn replacing_all(id: WriteId, changes: Vec<Change>) -> Self {
        Self { id, changes, replaces_all: true }
    }

    /// Whether every record of the store is to be removed first, in the same commit. A machine
    /// asks for that only after [`Input::StoreRolledBack`](crate::Input::StoreRolledBack).
    pub fn replaces_all(&self) -> bool {
        self.replaces_all
    }

    /// The number to report the outcome under.
    pub fn id(&self) -> WriteId {
        self.id
    }

    /// The changes, to be made in this order.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// The same, to keep.
    pub fn into_changes(self) -> Vec<Change> {
        self.changes
    }
}

/// One change to the stored map. Keys and values are the core's own, and a store need not
/// understand them: it gives them back through [`Saved::insert`](crate::Saved::insert).
///
/// Exhaustive on purpose, as a store must carry out every kind.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Change {
    /// Add a record, or replace the one with this key.
    Put {
        /// Its key.
        key: Bytes,
        /// Its content.
        value: Bytes,
    },
    /// Remove a record, if it is there.
    Delete {
        /// Its key.
        key: Bytes,
    },
}

/// The store's report on every unreported write up to one.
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
