//! Plain counts of what a machine has done since it started, for metrics.
//!
//! Every label is a fixed word. None holds anything that a peer has sent.

use alloc::collections::BTreeMap;
use core::time::Duration;

use crate::api::event::{Delivery, Event, WayBack};
use crate::api::limits::Limit;
use crate::api::nlm_status::status_of;
use crate::api::outcome::{Discard, Outcome, Refusal};
use crate::base::procedure::{NLM, NSM, Procedure};

/// How many procedure numbers NLM has. One more row takes those that are unknown.
const PROCEDURES: usize = 24;

/// The ends that a call can have without being run.
const UNRUN: [&str; 3] = ["replayed", "rejected", "dropped"];
const NLM_STATUSES: [&str; 10] = [
    "granted",
    "denied",
    "denied_nolocks",
    "blocked",
    "denied_grace_period",
    "deadlck",
    "rofs",
    "stale_fh",
    "fbig",
    "failed",
];
const NSM_RESULTS: [&str; 2] = ["ok", "refused"];

/// From [`LockServer::counters`](crate::LockServer::counters).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Counters {
    /// NLM calls, by the status in the reply as version 4 names it, such as `denied_nolocks`.
    pub nlm: Requests,
    /// NSM calls, as `ok` or `refused`.
    pub nsm: Requests,
    /// Grants to waiters that have ended.
    pub grants: Grants,
    /// From a waiter's turn until its grant has ended.
    pub grant_durations: Histogram,
    /// Notices of our restart that a host has taken.
    pub notices_delivered: u64,
    /// Notices of our restart that were never answered.
    pub notices_given_up: u64,
    /// From the first notice of a restart until one is delivered.
    pub notice_durations: Histogram,
    /// Reboots that known hosts have announced.
    pub reboots: u64,
    /// Locks that those have freed.
    pub locks_freed_by_reboots: u64,
    /// Locks that an operator has freed.
    pub locks_cleared: u64,
    /// Whether it went on from the table of an earlier run.
    pub resumed: bool,
    /// Grace periods begun.
    pub grace_periods: u64,
    /// Locks and shares that NLM hosts have reclaimed.
    pub reclaims_granted: u64,
    /// Reclaims that were refused. Their applications are not told.
    pub reclaims_refused: u64,
    /// Waits that would have closed a cycle.
    pub deadlocks: u64,
    /// Repeated calls that were answered from the replay cache.
    pub replay_hits: u64,
    /// Calls and connections from networks that are not allowed.
    pub turned_away: u64,
    /// From asking for a write until the store has reported on it.
    pub write_durations: Histogram,
    /// Writes that have failed.
    pub writes_failed: u64,
    /// Whether it started from a [stale](crate::Staleness) store.
    pub started_stale: bool,
    /// Times that the store has lost confirmed writes while it ran.
    pub store_rollbacks: u64,
    /// Signs that a client may lose a lock, or leave one behind.
    pub warnings: Warnings,
    limits: BTreeMap<Limit, u64>,
}

/// How often each [`Event`] that warns of a client has happened.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Warnings {
    /// [`Event::WayBackChanged`], other than to [`WayBack::Open`].
    pub way_back_failed: u64,
    /// [`Event::GrantedByPolling`].
    pub granted_by_polling: u64,
    /// [`Event::ReclaimMissing`].
    pub reclaim_missing: u64,
    /// [`Event::StateNumberChanged`].
    pub state_number_changed: u64,
    /// [`Event::UnlockIgnored`].
    pub unlock_ignored: u64,
    /// [`Event::NoticeRerouted`].
    pub notice_rerouted: u64,
}

/// How grants to waiters have ended. See [`Delivery`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grants {
    /// The client took it.
    pub accepted: u64,
    /// The client refused every copy.
    pub refused: u64,
    /// The client refused one copy, and may have taken another.
    pub in_doubt: u64,
    /// The client said nothing.
    pub unanswered: u64,
    /// It could not be sent, and the client stopped asking.
    pub undeliverable: u64,
    /// It was no longer needed: the client asked again or unlocked, or the lock was freed.
    pub withdrawn: u64,
}

/// The calls to one program.
#[derive(Debug, Clone)]
pub struct Requests {
    program: u32,
    results: &'static [&'static str],
    counts: [[u64; UNRUN.len() + NLM_STATUSES.len()]; PROCEDURES + 1],
    durations: Histogram,
}

impl Requests {
    fn new(program: u32, results: &'static [&'static str]) -> Self {
        Self { program, results, counts: Default::default(), durations: Histogram::default() }
    }

    /// Each procedure and result that there has been, with its count. A call that was not run is
    /// `replayed`, `rejected` or `dropped`, and a procedure that has no name is `UNKNOWN`.
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, &'static str, u64)> {
        (0..).zip(&self.counts).flat_map(|(number, counts)| {
            let procedure = Procedure::new(self.program, 0, number).name().unwrap_or("UNKNOWN");
            let results = UNRUN.iter().chain(self.results).zip(counts);
            results
                .filter(|(_, count)| **count > 0)
                .map(move |(result, count)| (procedure, *result, *count))
        })
    }

    /// From the input that brought a call until the one that ended it. So a call that waits for
    /// neither the store nor a gate takes no time.
    pub fn durations(&self) -> &Histogram {
        &self.durations
    }

    fn count(&mut self, number: u32, outcome: Outcome, result: usize, took: Duration) {
        let column = match outcome {
            Outcome::Replayed => 0,
            Outcome::Rejected(_) => 1,
            Outcome::Dropped(_) => 2,
            _ => UNRUN.len() + result,
        };
        // Only a call that is not run can be for a procedure that does not exist.
        let is_unknown =
            column < UNRUN.len() && Procedure::new(self.program, 0, number).name().is_none();
        let row = if is_unknown { PROCEDURES } else { PROCEDURES.min(number as usize) };
        self.counts[row][column] += 1;
        self.durations.add(took);
    }
}

/// Durations, counted in fixed buckets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Histogram {
    counts: [u64; BOUNDS_IN_MICROS.len() + 1],
    sum: Duration,
}

const BOUNDS_IN_MICROS: [u64; 12] = [
    100,
    1_000,
    2_500,
    10_000,
    25_000,
    100_000,
    250_000,
    1_000_000,
    2_500_000,
    10_000_000,
    30_000_000,
    120_000_000,
];

impl Histogram {
    pub(crate) fn add(&mut self, duration: Duration) {
        let over =
            BOUNDS_IN_MICROS.iter().take_while(|&&bound| duration > Duration::from_micros(bound));
        self.counts[over.count()] += 1;
        self.sum = self.sum.saturating_add(duration);
    }

    /// Each bucket's upper bound, and how many lie between that and the bound before.
    /// The last has no bound.
    pub fn buckets(&self) -> impl Iterator<Item = (Option<Duration>, u64)> {
        let bounds = BOUNDS_IN_MICROS.into_iter().map(Duration::from_micros).map(Some);
        bounds.chain([None]).zip(self.counts)
    }

    /// How many there have been.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// All of them together.
    pub fn sum(&self) -> Duration {
        self.sum
    }
}

impl Counters {
    pub(crate) fn new() -> Self {
        Self {
            nlm: Requests::new(NLM, &NLM_STATUSES),
            nsm: Requests::new(NSM, &NSM_RESULTS),
            grants: Grants::default(),
            grant_durations: Histogram::default(),
            notices_delivered: 0,
            notices_given_up: 0,
            notice_durations: Histogram::default(),
            reboots: 0,
            locks_freed_by_reboots: 0,
            locks_cleared: 0,
            resumed: false,
            started_stale: false,
            store_rollbacks: 0,
            grace_periods: 0,
            reclaims_granted: 0,
            reclaims_refused: 0,
            deadlocks: 0,
            replay_hits: 0,
            turned_away: 0,
            write_durations: Histogram::default(),
            writes_failed: 0,
            warnings: Warnings::default(),
            limits: BTreeMap::new(),
        }
    }

    /// How often a limit has taken effect.
    pub fn times_reached(&self, limit: Limit) -> u64 {
        self.limits.get(&limit).copied().unwrap_or(0)
    }

    pub(crate) fn count_call(&mut self, procedure: Procedure, outcome: Outcome, took: Duration) {
        let Procedure { program, number, .. } = procedure;
        match program {
            NLM => self.nlm.count(number, outcome, status_of(outcome) as usize, took),
            NSM => self.nsm.count(number, outcome, usize::from(outcome != Outcome::Done), took),
            _ => {}
        }
        self.replay_hits += u64::from(outcome == Outcome::Replayed);
        self.deadlocks += u64::from(outcome == Outcome::Refused(Refusal::Deadlock));
    }

    pub(crate) fn count(&mut self, event: &Event) {
        if let Some(limit) = event.limit() {
            *self.limits.entry(limit).or_default() += 1;
        }
        match event {
            Event::GrantEnded { delivery: Delivery::Accepted, .. } => self.grants.accepted += 1,
            Event::GrantEnded { delivery: Delivery::Refused, .. } => self.grants.refused += 1,
            Event::GrantEnded { delivery: Delivery::InDoubt, .. } => self.grants.in_doubt += 1,
            Event::GrantEnded { delivery: Delivery::Unanswered, .. } => self.grants.unanswered += 1,
            Event::GrantEnded { delivery: Delivery::Undeliverable, .. } => {
                self.grants.undeliverable += 1
            }
            Event::WayBackChanged { way_back: WayBack::Open, .. } => {}
            Event::WayBackChanged { .. } => self.warnings.way_back_failed += 1,
            Event::GrantedByPolling { .. } => self.warnings.granted_by_polling += 1,
            Event::ReclaimMissing { .. } => self.warnings.reclaim_missing += 1,
            Event::StateNumberChanged { .. } => self.warnings.state_number_changed += 1,
            Event::UnlockIgnored { .. } => self.warnings.unlock_ignored += 1,
            Event::NoticeRerouted { .. } => self.warnings.notice_rerouted += 1,
            Event::NoticeDelivered { .. } => self.notices_delivered += 1,
            Event::NoticeGivenUp { .. } => self.notices_given_up += 1,
            Event::HostRebooted { freed, .. } => {
                self.reboots += 1;
                self.locks_freed_by_reboots += freed.locks as u64;
            }
            Event::Cleared { freed, .. } => self.locks_cleared += freed.locks as u64,
            Event::Resumed { .. } => self.resumed = true,
            Event::StoreStale { .. } => self.started_stale = true,
            Event::StoreRolledBack => self.store_rollbacks += 1,
            Event::GraceBegan { .. } => self.grace_periods += 1,
            Event::Discarded { reason: Discard::NotAllowed, .. } => self.turned_away += 1,
            _ => {}
        }
    }
}
