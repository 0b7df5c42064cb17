//! What every locking protocol shares: the lock table with its clients, and the grace period.
//!
//! The server owns this state, and lends it to each protocol. A protocol registers each of its
//! clients with the table, and keeps whatever else it knows of them itself.

pub(crate) mod grace;
pub(crate) mod table;

use core::mem;

use self::grace::Grace;
use self::table::{Holder, Owner, Span, Table};
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::events::Events;
use crate::api::staleness::Staleness;
use crate::base::random::Random;
use crate::base::time::Time;

/// Why a test does not find a range free.
#[derive(Debug, Clone, Copy)]
pub(crate) enum TestFailure<'a> {
    Lock(Holder<'a>),
    Grace,
}

#[derive(Debug)]
pub(crate) struct SharedState {
    pub(crate) table: Table,
    pub(crate) grace: Grace,
    /// Set until the grace period that follows a start from a stale store has ended.
    pub(crate) stale: Option<Staleness>,
    /// The table has been restored, and its waiters have yet to be served.
    pub(crate) has_restored_waiters: bool,
    test_in_grace: bool,
}

impl SharedState {
    pub(crate) fn new(config: &Config, random: &mut Random, stale: Option<Staleness>) -> Self {
        Self {
            table: Table::new(config.limits, random.hash_key()),
            grace: Grace::new(config.grace),
            stale,
            has_restored_waiters: false,
            test_in_grace: config.test_in_grace,
        }
    }

    /// `owner` is `None` if its client is unknown.
    pub(crate) fn test_failure(
        &self,
        owner: Option<Owner<'_>>,
        span: Span<'_>,
    ) -> Option<TestFailure<'_>> {
        match self.table.test(owner, span) {
            Some(holder) => Some(TestFailure::Lock(holder)),
            // What looks free may yet be reclaimed.
            None if self.grace.is_on() && !self.test_in_grace => Some(TestFailure::Grace),
            None => None,
        }
    }

    /// Begins a grace period for this many `hosts`. Its time runs once they can be notified.
    pub(crate) fn begin_grace(&mut self, events: &mut Events, hosts: usize) {
        self.grace.begin();
        self.pause_for_grace(events, hosts);
    }

    /// Makes sure of a whole grace period from now, for clients that need no notification.
    pub(crate) fn extend_grace(&mut self, now: Time, events: &mut Events) {
        if !self.grace.is_on() {
            self.pause_for_grace(events, 0);
        }
        self.grace.extend(now);
    }

    fn pause_for_grace(&mut self, events: &mut Events, hosts: usize) {
        self.table.set_paused(true);
        events.report(Event::GraceBegan { hosts, length: self.grace.length() });
    }

    /// Restored waiters may have waited for the embedder's owners, whose locks are not stored. So
    /// they are served only at the first input, by when the embedder has started grace if it needs to.
    pub(crate) fn serve_restored_waiters(&mut self) {
        if mem::take(&mut self.has_restored_waiters) && !self.grace.is_on() {
            self.table.set_paused(false);
        }
    }
}
