//! Decides when a change is written, when a message may leave, and when stored locks are trusted.
//!
//! # When stored locks are trusted
//!
//! A run resumes from the stored lock table only if all of these hold:
//!
//! - The store has the table's *header* record.
//! - The store is not [stale](crate::Staleness).
//! - The last write is younger than `resume_within`, since reboot notifications may have been
//!   missed while the server was down.
//!
//! So one invariant keeps a restart safe: **while the store may have a header, no message reveals
//! a change that the store lacks.** [`Phase`] says how this run keeps that invariant.
//!
//! ```text
//! default mode    Invalidating ─┐ the first write is stored
//!                 Cleaning ─────┴─────────────────────────────► Direct
//!
//! durable locks               grace has ended
//!                 Rebuilding ─────────────────► Mirroring
//!                            ◄─────────────────
//!                             in grace, and the header's deletion is stored
//! ```
//!
//! # How a change gets to the store
//!
//! - [`Durability::store`] takes a record that every mode keeps, such as a monitored host.
//! - [`Durability::store_table_change`] takes one that only durable locks keep.
//! - [`Durability::flush`] ends each input. It collects what the lock table and the reply cache
//!   have logged, from a [`RecordSource`], and starts the next write.

mod commit;
mod messages;
mod startup;

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

pub(crate) use self::commit::RecordSource;
pub(crate) use self::messages::Release;
pub(crate) use self::startup::Startup;
use super::commit_queue::CommitQueue;
use super::writes::Writes;
use crate::api::event::Event;
use crate::api::events::Events;
use crate::api::machine::Input;
use crate::api::write::{Change, CommitAck, Write, WriteId};
use crate::base::time::Time;

/// What the store has of the lock table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// No table. Each write goes to the store at once, and no message waits here.
    Direct,
    /// The last run's table, with its header. This run will not keep that table up to date, so
    /// messages wait until the table is deleted.
    Invalidating,
    /// Records of a table with no header, which no run trusts. They are being deleted.
    Cleaning,
    /// Every change, but no header, as the table is incomplete during grace. No message waits.
    Rebuilding,
    /// Every change, and perhaps a header. Each message waits for the changes before it.
    Mirroring,
    /// The server has stopped or has lost its lease. Nothing more is written.
    Halted,
}

impl Phase {
    fn uses_commit_queue(self) -> bool {
        !matches!(self, Self::Direct | Self::Halted)
    }

    fn stores_table_changes(self) -> bool {
        matches!(self, Self::Rebuilding | Self::Mirroring)
    }

    fn may_have_header(self) -> bool {
        matches!(self, Self::Invalidating | Self::Mirroring)
    }
}

/// Writing everything again after the store has rolled back under this run.
///
/// The store has marked itself as stale by then, so a crash before the rewrite leads to a grace
/// period. The rewrite removes that mark.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Rewrite {
    NotNeeded,
    Due(Time),
    Writing(WriteId),
}

/// The clock of the times in a stored table. It stands still while no server has the table.
#[derive(Debug, Clone, Copy)]
pub(crate) struct TableClock {
    started_at: Time,
    /// What the clock showed at `started_at`.
    offset: Duration,
}

impl TableClock {
    pub(crate) fn read(self, time: Time) -> Duration {
        self.offset.saturating_add(time.since(self.started_at))
    }
}

/// A machine's only way to its store. A machine with no lock table stays in [`Phase::Direct`].
#[derive(Debug)]
pub(crate) struct Durability {
    now: Time,
    phase: Phase,
    rewrite: Rewrite,
    writes: Writes,
    /// Empty unless the phase uses it.
    queue: CommitQueue,
    /// When the latest write was made, if that write has the header.
    header_written_at: Option<Time>,
    /// An idle server writes the header this often, so that the next run knows how long it was
    /// down.
    heartbeat: Duration,
    table_clock: TableClock,
    reached_checkpoints: VecDeque<u64>,
}

impl Durability {
    pub(crate) fn new(now: Time) -> Self {
        Self {
            now,
            phase: Phase::Direct,
            rewrite: Rewrite::NotNeeded,
            writes: Writes::default(),
            queue: CommitQueue::default(),
            header_written_at: None,
            heartbeat: Duration::MAX,
            table_clock: TableClock { started_at: Time::ZERO, offset: Duration::ZERO },
            reached_checkpoints: VecDeque::new(),
        }
    }

    pub(crate) fn advance(&mut self, now: Time) {
        self.now = now;
    }

    pub(crate) fn table_clock(&self) -> TableClock {
        self.table_clock
    }

    pub(crate) fn writes(&self) -> &Writes {
        &self.writes
    }

    /// Stores changes together, and returns the write whose acknowledgement will cover them.
    pub(crate) fn store(&mut self, changes: impl IntoIterator<Item = Change>) -> WriteId {
        let id = self.writes.next_id();
        if self.phase.uses_commit_queue() {
            self.queue.add(changes);
        } else if self.phase == Phase::Direct {
            self.writes.submit(self.now, Vec::from_iter(changes));
        }
        id
    }

    /// Stores a change to the lock table, if locks are durable.
    pub(crate) fn store_table_change(&mut self, change: impl FnOnce() -> Change) {
        if self.phase.stores_table_changes() {
            self.queue.add_counted(change());
        }
    }

    /// The commit queue repeats a write that has failed. This puts `change` in the place of what
    /// that write had for the same key. With no commit queue, nothing is repeated.
    pub(crate) fn amend_retry(&mut self, change: Change) {
        if self.phase.uses_commit_queue() {
            self.queue.add([change]);
        }
    }

    /// Returns the acknowledgement if `input` is the store's first report on a write.
    pub(crate) fn acknowledge(
        &mut self,
        events: &mut Events,
        input: Input<'_>,
    ) -> Option<CommitAck> {
        let ack = match input {
            Input::Stored(up_to) => CommitAck { up_to, stored: true },
            Input::StoreFailed(up_to) => CommitAck { up_to, stored: false },
            _ => return None,
        };
        if !self.writes.acknowledge(self.now, ack, &mut events.counters) {
            return None;
        }
        if !ack.stored {
            events.report(Event::StoreFailed);
        }
        Some(ack)
    }

    /// Whether new calls must be refused, so that no more than `limit` bytes wait for the store.
    pub(crate) fn is_backed_up(&self, limit: usize) -> bool {
        (self.phase.may_have_header() && self.queue.is_failing()) || self.queue.backlog() > limit
    }

    /// Drops every change and message that waits. Writes that were submitted still go out.
    pub(crate) fn halt(&mut self) {
        self.phase = Phase::Halted;
        self.queue = CommitQueue::default();
    }

    pub(crate) fn has_halted(&self) -> bool {
        self.phase == Phase::Halted
    }

    pub(crate) fn poll_write(&mut self) -> Option<Write> {
        self.writes.poll()
    }

    pub(crate) fn release_spare_memory(&mut self) {
        self.writes.release_spare_memory();
        self.reached_checkpoints.shrink_to_fit();
    }
}
