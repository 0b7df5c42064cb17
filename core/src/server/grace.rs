//! The end of the grace period, in which every protocol has a part.

use core::time::Duration;

use super::LockServer;
use crate::api::event::Event;
use crate::api::staleness::Staleness;
use crate::api::write::CommitAck;

/// How often to check whether a deferred reclaim still delays the end of the grace period.
const RECHECK_AFTER: Duration = Duration::from_millis(250);

impl LockServer {
    /// Once the time is up, stores which clients have lost their right to reclaim. Grace ends only
    /// when that is stored, or one more crash would let them reclaim what others have held since.
    pub(super) fn close_grace_if_due(&mut self) {
        let now = self.io.now();
        let Some(end) = self.shared.grace.ends_at() else { return };
        if end > now {
            return;
        }
        if self.nlm.has_deferred_reclaim(end) {
            return self.shared.grace.postpone(now + RECHECK_AFTER);
        }
        let mut changes = self.nlm.close_grace(&self.shared);
        if self.shared.stale.is_some() {
            changes.push(Staleness::delete());
        }
        let write = if changes.is_empty() { None } else { Some(self.io.storage.store(changes)) };
        if self.shared.grace.close(write) {
            self.end_grace();
        }
    }

    pub(super) fn end_grace_if_stored(&mut self, ack: CommitAck) {
        if self.shared.grace.on_commit_ack(self.io.now(), ack) {
            self.end_grace();
        }
    }

    fn end_grace(&mut self) {
        self.shared.stale = None;
        let lapsed = self.nlm.grace_ended(self.io.now(), &mut self.io.events);
        self.io.storage.table_completed();
        self.shared.table.set_paused(false);
        self.io.events.report(Event::GraceEnded { lapsed });
    }
}
