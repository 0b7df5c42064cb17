//! Statistics of a running server.

use crate::api::event::Event;
use crate::api::outcome::Outcome;

/// What a server holds now, and what it has counted since it started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Byte-range locks held, including those whose GRANTED callback is still in progress.
    pub locks: usize,
    /// Blocked requests.
    pub waiters: usize,
    /// Share reservations. Identical reservations of one owner count once.
    pub shares: usize,
    /// Known hosts.
    pub hosts: usize,
    /// Entries that local lock managers have added with SM_MON.
    pub monitors: usize,
    /// Accepted TCP connections that are open.
    pub connections: usize,
    /// Outgoing RPC calls in progress.
    pub outgoing_calls: usize,
    /// The size of the reply cache in bytes.
    pub replay_bytes: usize,
    /// Incoming calls that have ended, with any outcome.
    pub requests: u64,
    /// Messages that got no reply.
    pub dropped: u64,
    /// Times that a limit took effect.
    pub limits_reached: u64,
    /// Reboot notifications that did not match exactly one host.
    pub notices_ignored: u64,
}

impl Stats {
    pub(crate) fn count(&mut self, event: &Event) {
        self.limits_reached += u64::from(event.limit().is_some());
        match event {
            Event::Request { outcome, .. } => {
                self.requests += 1;
                self.dropped += u64::from(matches!(outcome, Outcome::Dropped(_)));
            }
            Event::Discarded { .. } => self.dropped += 1,
            Event::NoticeIgnored { .. } => self.notices_ignored += 1,
            _ => {}
        }
    }
}
