//! What each write of a lock server contains, and what follows from its acknowledgement.

use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::{Durability, Phase, Rewrite, TableClock};
use crate::api::event::Event;
use crate::api::events::Events;
use crate::api::outbox::Outbox;
use crate::api::write::{Change, CommitAck, RETRY_WRITE_AFTER};
use crate::base::time::{Time, earliest};
use crate::state::grace::Grace;
use crate::storage::commit_queue::CommitQueue;
use crate::storage::records::table::{Header, Pages};

/// A store that has failed is tried again after this long, even if nothing needs it.
const CHECK_STORE_AFTER: Duration = Duration::from_secs(5);

/// A server's state, as records. It says what the records are, and never when they are written.
pub(crate) trait RecordSource {
    fn grace(&self) -> &Grace;

    /// Whether any client is known.
    fn has_clients(&self) -> bool;

    /// The state number, the monitored clients, and the record of a registered NFS server.
    fn client_records(&self) -> Vec<Change>;

    /// Every record that is not part of the lock table.
    fn basic_records(&self) -> Vec<Change>;

    /// The locks, waiters and shares, with what it takes to resume serving them.
    fn table_records(&self) -> impl Iterator<Item = Change>;

    /// The list of clients that have yet to get our reboot notification.
    fn unnotified_record(&self) -> Change;

    fn header(&self, clock: Duration) -> Header;

    /// Adds what has changed in the table since the last call.
    fn collect_table_changes(&mut self, queue: &mut CommitQueue);

    /// One record of the cached replies that are in no record yet.
    fn take_unstored_replies(&mut self, clock: TableClock) -> Option<Change>;

    /// The store is about to have none of the cached replies.
    fn forget_stored_replies(&mut self);
}

impl Durability {
    fn should_have_header(&self, grace: &Grace) -> bool {
        self.phase.stores_table_changes() && !grace.is_active()
    }

    /// Ends an input: starts a write if one is due, and releases the messages that need none.
    pub(crate) fn flush(&mut self, outbox: &mut Outbox, source: &mut impl RecordSource) {
        if !self.phase.uses_commit_queue() {
            // The store has no table, so the basic records are all that a rewrite needs.
            if self.direct_rewrite_at().is_some_and(|at| at <= self.now) {
                let write = self.writes.submit_replacement(self.now, source.basic_records());
                self.rewrite = Rewrite::Writing(write);
            }
            return;
        }
        if self.phase.stores_table_changes() {
            source.collect_table_changes(&mut self.queue);
        }
        if self.should_have_header(source.grace()) != self.header_written_at.is_some()
            || self.heartbeat_at(source.has_clients()).is_some_and(|at| at <= self.now)
            || matches!(self.rewrite, Rewrite::Due(_))
        {
            self.queue.request_write();
        }
        if self.queue.is_due(self.now) {
            self.write_batch(source);
        }
        let messages = self.queue.take_independent_messages();
        self.release(outbox, messages);
    }

    /// Completes the next batch with the replies and the header, and submits it.
    fn write_batch(&mut self, source: &mut impl RecordSource) {
        let is_durable = self.phase.stores_table_changes();
        if self.rewrite != Rewrite::NotNeeded {
            self.begin_rewrite(source);
            if is_durable {
                self.queue.add(source.table_records().chain([source.unnotified_record()]));
            }
        }
        if is_durable {
            self.queue.add(source.take_unstored_replies(self.table_clock));
        }
        if self.should_have_header(source.grace()) {
            self.header_written_at = Some(self.now);
            self.queue.add([source.header(self.table_clock.read(self.now)).put()]);
        } else {
            self.header_written_at = None;
            self.queue.add([Header::delete()]);
        }
        self.submit_batch();
    }

    fn begin_rewrite(&mut self, source: &mut impl RecordSource) {
        self.queue.discard_changes();
        source.forget_stored_replies();
        self.queue.add(source.basic_records());
    }

    fn submit_batch(&mut self) {
        let changes = self.queue.begin_write();
        if self.rewrite == Rewrite::NotNeeded {
            self.writes.submit(self.now, changes);
        } else {
            self.rewrite = Rewrite::Writing(self.writes.submit_replacement(self.now, changes));
        }
    }

    /// A clean stop: writes all that the next run needs, in one write that depends on no other.
    pub(crate) fn save(&mut self, source: &mut impl RecordSource) {
        self.queue.requeue();
        // An earlier write of a client may have failed, or may be lost in a rollback that the store
        // notices only now.
        self.queue.add(source.client_records());
        if self.phase.stores_table_changes() {
            source.collect_table_changes(&mut self.queue);
            return self.write_batch(source);
        }
        if source.grace().is_active() {
            // The table is incomplete, so it is not saved.
            return self.write_batch(source);
        }
        if self.rewrite != Rewrite::NotNeeded {
            self.begin_rewrite(source);
        }
        let replies = source.take_unstored_replies(self.table_clock);
        let mut pages = Pages::default();
        for record in source.table_records().chain(replies).chain([source.unnotified_record()]) {
            pages.add(record);
        }
        self.queue.add(pages.finish());
        self.queue.add([source.header(self.table_clock.read(self.now)).put()]);
        self.submit_batch();
    }

    /// Comes before all else that an acknowledgement causes, so that messages keep their order.
    pub(crate) fn on_commit_ack(
        &mut self,
        events: &mut Events,
        outbox: &mut Outbox,
        grace: &Grace,
        ack: CommitAck,
    ) {
        if self.phase.uses_commit_queue() {
            if ack.stored {
                self.batch_stored(outbox, grace);
            } else {
                self.queue.write_failed(self.now);
            }
        }
        if matches!(self.rewrite, Rewrite::Writing(write) if ack.covers(write)) {
            if ack.stored {
                self.rewrite = Rewrite::NotNeeded;
                events.report(Event::StoreRewritten);
            } else {
                self.rewrite = Rewrite::Due(self.now + RETRY_WRITE_AFTER);
            }
        }
    }

    fn batch_stored(&mut self, outbox: &mut Outbox, grace: &Grace) {
        let mut messages = self.queue.write_succeeded();
        if self.header_written_at.is_none() && !self.should_have_header(grace) {
            // No later run can resume from this store, so nothing needs to wait for it.
            messages.append(&mut self.queue.take_all_messages());
            if self.phase.stores_table_changes() {
                self.phase = Phase::Rebuilding;
            } else {
                self.phase = Phase::Direct;
                let mut queue = mem::take(&mut self.queue);
                if queue.is_write_needed() {
                    self.store(queue.begin_write());
                }
            }
        }
        self.release(outbox, messages);
    }

    /// The store has lost writes that it had confirmed.
    pub(crate) fn on_rollback(&mut self, events: &mut Events) {
        events.report(Event::StoreRolledBack);
        self.rewrite = Rewrite::Due(self.now);
    }

    /// The commit queue has its own time for retries, and its next write is the rewrite.
    fn direct_rewrite_at(&self) -> Option<Time> {
        match self.rewrite {
            Rewrite::Due(at) if self.phase == Phase::Direct => Some(at),
            _ => None,
        }
    }

    fn heartbeat_at(&self, has_clients: bool) -> Option<Time> {
        if has_clients { Some(self.header_written_at? + self.heartbeat) } else { None }
    }

    /// When to write something only to find out whether a failed store works again.
    pub(crate) fn health_check_at(&self) -> Option<Time> {
        if self.phase == Phase::Direct && self.writes.pending() == 0 {
            Some(self.writes.failed_at()? + CHECK_STORE_AFTER)
        } else {
            None
        }
    }

    pub(crate) fn deadline(&self, has_clients: bool) -> Option<Time> {
        if !self.phase.uses_commit_queue() {
            earliest([self.health_check_at(), self.direct_rewrite_at()])
        } else if self.queue.is_writing() {
            None
        } else {
            self.queue.retry_at().or(self.heartbeat_at(has_clients))
        }
    }
}
