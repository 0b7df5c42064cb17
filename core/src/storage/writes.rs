//! The writes that have been given to the store, and that it has yet to report on.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use crate::api::counters::Counters;
use crate::api::write::{Change, CommitAck, Write, WriteId};
use crate::base::time::Time;

#[derive(Debug, Default)]
pub(crate) struct Writes {
    last_reported: u64,
    /// When each unreported write was submitted, oldest first.
    submitted_at: VecDeque<Time>,
    /// The writes that the runtime has not taken yet.
    untaken: VecDeque<Write>,
    failed_at: Option<Time>,
}

impl Writes {
    /// How many writes the store has yet to report on.
    pub(crate) fn pending(&self) -> usize {
        self.submitted_at.len()
    }

    /// When the oldest pending write was submitted.
    pub(crate) fn oldest(&self) -> Option<Time> {
        self.submitted_at.front().copied()
    }

    /// When the last reported write failed. `None` if it succeeded.
    pub(crate) fn failed_at(&self) -> Option<Time> {
        self.failed_at
    }

    pub(super) fn next_id(&self) -> WriteId {
        WriteId(self.last_reported + self.submitted_at.len() as u64 + 1)
    }

    pub(super) fn submit(&mut self, now: Time, changes: Vec<Change>) -> WriteId {
        self.push(now, Write::new(self.next_id(), changes))
    }

    /// Submits a write that replaces every record in the store.
    pub(super) fn submit_replacement(&mut self, now: Time, records: Vec<Change>) -> WriteId {
        self.push(now, Write::replacing_all(self.next_id(), records))
    }

    fn push(&mut self, now: Time, write: Write) -> WriteId {
        let id = write.id();
        self.submitted_at.push_back(now);
        self.untaken.push_back(write);
        id
    }

    pub(super) fn poll(&mut self) -> Option<Write> {
        self.untaken.pop_front()
    }

    /// False for a write that was reported before or was never submitted, which confirms nothing.
    pub(super) fn acknowledge(
        &mut self,
        now: Time,
        ack: CommitAck,
        counters: &mut Counters,
    ) -> bool {
        let count = ack.up_to.0.saturating_sub(self.last_reported);
        if !(1..=self.submitted_at.len() as u64).contains(&count) {
            return false;
        }
        for submitted_at in self.submitted_at.drain(..count as usize) {
            counters.write_durations.add(now.since(submitted_at));
        }
        self.submitted_at.shrink_to(2 * self.submitted_at.len().max(64));
        self.last_reported = ack.up_to.0;
        if ack.stored {
            self.failed_at = None;
        } else {
            self.failed_at = Some(now);
            counters.writes_failed += count;
        }
        true
    }

    pub(super) fn release_spare_memory(&mut self) {
        self.untaken.shrink_to_fit();
    }
}
