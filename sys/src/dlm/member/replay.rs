//! A request to replay a dead node's journal.

use std::time::Instant;

use lockward_core::dlm::Journal;

use super::MemberHandle;
use crate::dlm::watch::Watch;

/// A request to replay a dead node's journal. While the request is valid, no other node replays
/// that journal.
///
/// The dead node's locks stay held until [`Self::done`]. If this is dropped instead, the replay is
/// requested again.
#[derive(Debug)]
#[must_use = "the dead node's locks stay held until `done` is called"]
pub struct Replay {
    pub(super) journal: Journal,
    pub(super) member: MemberHandle,
    pub(super) watch: Watch,
    pub(super) is_done: bool,
}

impl Replay {
    /// The journal to replay. A replay may be interrupted, so it must be safe to start over.
    pub fn journal(&self) -> Journal {
        self.journal
    }

    /// The time until which the replay may continue, or `None` if it must stop now. Each lease
    /// renewal extends it.
    pub fn safe_until(&self) -> Option<Instant> {
        self.member.lease.get_for(&self.watch)
    }

    /// Reports that the whole journal has been applied to the shared disk.
    pub fn done(mut self) {
        self.is_done = true;
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        let journal = self.journal;
        let watch = self.watch.clone();
        let is_done = self.is_done;
        self.member.mailbox.run(move |member, now| {
            // If this replay was abandoned, the node may have started another for the same journal.
            if !watch.state().is_closed {
                member.end_replay(now, journal, is_done);
            }
        });
    }
}
