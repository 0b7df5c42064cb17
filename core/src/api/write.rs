//! What a machine asks of its store: numbered changes to a map from bytes to bytes.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use bytes::Bytes;

use crate::api::counters::Counters;
use crate::base::time::Time;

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

/// What the store said about all unreported writes up to one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Receipt {
    pub(crate) up_to: WriteId,
    pub(crate) stored: bool,
}

impl Receipt {
    pub(crate) fn covers(self, write: WriteId) -> bool {
        write <= self.up_to
    }
}

/// The writes that the store has yet to report on, and how the last report went.
#[derive(Debug, Default)]
pub(crate) struct Writes {
    last_reported: u64,
    /// When each was asked for.
    asked: VecDeque<Time>,
    failed_at: Option<Time>,
}

impl Writes {
    pub(crate) fn pending(&self) -> usize {
        self.asked.len()
    }

    pub(crate) fn oldest(&self) -> Option<Time> {
        self.asked.front().copied()
    }

    /// When the last write failed, unless it succeeded.
    pub(crate) fn failed_at(&self) -> Option<Time> {
        self.failed_at
    }

    pub(crate) fn next_id(&self) -> WriteId {
        WriteId(self.last_reported + self.asked.len() as u64 + 1)
    }

    pub(crate) fn ask(&mut self, now: Time) -> WriteId {
        self.asked.push_back(now);
        WriteId(self.last_reported + self.asked.len() as u64)
    }

    /// False for a write that was reported before or never asked for, which confirms nothing.
    pub(crate) fn settle(&mut self, now: Time, receipt: Receipt, counters: &mut Counters) -> bool {
        let count = receipt.up_to.0.saturating_sub(self.last_reported);
        if !(1..=self.asked.len() as u64).contains(&count) {
            return false;
        }
        self.asked
            .drain(..count as usize)
            .for_each(|asked| counters.write_durations.add(now.since(asked)));
        self.asked.shrink_to(2 * self.asked.len().max(64));
        self.last_reported = receipt.up_to.0;
        self.failed_at = (!receipt.stored).then_some(now);
        counters.writes_failed += if receipt.stored { 0 } else { count };
        true
    }
}
