//! The state that every locking protocol shares: the lock table, its clients, its mirror, and the
//! grace period.
//!
//! The server owns this state, and lends it to each protocol. A protocol registers each of its
//! clients with the table, and keeps whatever else it knows of them itself.

pub(crate) mod grace;
pub(crate) mod mirror;
pub(crate) mod table;

use core::mem;

use self::grace::Grace;
use self::mirror::Mirror;
use self::table::{Holder, Owner, Span, Table};
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::events::Events;
use crate::api::staleness::Staleness;
use crate::base::random::Random;
use crate::base::time::Time;

/// Why a lock test does not report a range as free.
#[derive(Debug, Clone, Copy)]
pub(crate) enum TestFailure<'a> {
    Lock(Holder<'a>),
    Grace,
}

#[derive(Debug)]
pub(crate) struct SharedState {
    pub(crate) table: Table,
    pub(crate) grace: Grace,
    pub(crate) mirror: Mirror,
    /// Set until the grace period that follows a start from a stale store has ended.
    pub(crate) stale: Option<Staleness>,
    /// The table has been restored, and its waiters have not been checked for grants yet.
    pub(crate) has_restored_waiters: bool,
    test_in_grace: bool,
}

impl SharedState {
    pub(crate) fn new(config: &Config, random: &mut Random, stale: Option<Staleness>) -> Self {
        Self {
            table: Table::new(config.limits, random.hash_key()),
            grace: Grace::new(config.grace),
            mirror: Mirror::default(),
            stale,
            has_restored_waiters: false,
            test_in_grace: config.test_in_grace,
        }
    }

    /// Tests a lock, and returns `None` if the span is free. `owner` is `None` if its client is
    /// unknown.
    pub(crate) fn test_failure(
        &self,
        owner: Option<Owner<'_>>,
        span: Span<'_>,
    ) -> Option<TestFailure<'_>> {
        match self.table.test(owner, span) {
            Some(holder) => Some(TestFailure::Lock(holder)),
            // A range that looks free may still be reclaimed.
            None if self.grace.is_active() && !self.test_in_grace => Some(TestFailure::Grace),
            None => None,
        }
    }

    /// Begins a grace period for this many `hosts`. Its timer starts once they can be notified.
    pub(crate) fn begin_grace(&mut self, events: &mut Events, hosts: usize) {
        self.grace.begin();
        self.pause_for_grace(events, hosts);
    }

    /// Ensures a full grace period from now, for clients that need no reboot notification.
    pub(crate) fn extend_grace(&mut self, now: Time, events: &mut Events) {
        if !self.grace.is_active() {
            self.pause_for_grace(events, 0);
        }
        self.grace.extend(now);
    }

    fn pause_for_grace(&mut self, events: &mut Events, hosts: usize) {
        self.table.set_paused(true);
        events.report(Event::GraceBegan { hosts, length: self.grace.length() });
    }

    /// Grants the restored waiters that are not blocked.
    ///
    /// They may have been waiting for the embedder's owners, whose locks are not stored. So this is
    /// done at the first input, by which time the embedder has started grace if it needs to.
    pub(crate) fn serve_restored_waiters(&mut self) {
        if mem::take(&mut self.has_restored_waiters) && !self.grace.is_active() {
            self.table.set_paused(false);
        }
    }
}
