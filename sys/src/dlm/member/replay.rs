//! The duty to replay a dead node's journal.

use std::time::Instant;

use lockward_core::dlm::Journal;

use super::MemberHandle;
use crate::dlm::watch::Watch;

/// A dead node's journal, which no other node replays while this is wanted. The dead node's locks
/// stay until [`Self::done`]. If this is dropped instead, the replay is asked for again.
#[derive(Debug)]
#[must_use = "the dead node's locks stay until this is done"]
pub struct Replay {
    pub(super) journal: Journal,
    pub(super) member: MemberHandle,
    pub(super) watch: Watch,
    pub(super) is_done: bool,
}

impl Replay {
    /// Whose journal it is. A replay may be cut short, so it must be safe to begin again.
    pub fn journal(&self) -> Journal {
        self.journal
    }

    /// Until when the replay may go on, or `None` if it must stop. Each renewal moves that on.
    pub fn safe_until(&self) -> Option<Instant> {
        self.member.lease.end_for(&self.watch)
    }

    /// Says that all of the journal is on the shared disk.
    pub fn done(mut self) {
        self.is_done = true;
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        let (journal, watch, is_done) = (self.journal, self.watch.clone(), self.is_done);
        self.member.mailbox.run(move |member, now| {
            // If it was abandoned, the journal may by now be that of a later replay here.
            if !watch.news().has_ended {
                member.end_replay(now, journal, is_done);
            }
        });
    }
}
