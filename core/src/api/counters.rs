//! Counters of what a machine has done since it started, for metrics.
//!
//! Every label is a fixed word. No label contains anything that a peer has sent.

use alloc::collections::BTreeMap;
use core::time::Duration;

use crate::api::event::{Delivery, Event, WayBack};
use crate::api::limits::Limit;
use crate::api::nlm_status::status_of;
use crate::api::outcome::{Discard, Outcome, Refusal};
use crate::base::procedure::{NLM, NSM, Procedure};

/// How many procedure numbers NLM has. One extra row counts the unknown procedures.
const PROCEDURES: usize = 24;

/// The result labels of calls that were not executed.
const NOT_EXECUTED: [&str; 3] = ["replayed", "rejected", "dropped"];
/// The result labels of NLM calls, in the order of their status codes.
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

/// A server's counters, from [`LockServer::counters`](crate::LockServer::counters).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Counters {
    /// NLM calls, by the status in the reply as version 4 names it, such as `denied_nolocks`.
    pub nlm: Requests,
    /// NSM calls, as `ok` or `refused`.
    pub nsm: Requests,
    /// Completed GRANTED callbacks, by result.
    pub grants: Grants,
    /// The time from granting a waiter's lock until its GRANTED callback has ended.
    pub grant_durations: Histogram,
    /// Our reboot notifications that a host has acknowledged.
    pub notices_delivered: u64,
    /// Our reboot notifications that were never acknowledged.
    pub notices_given_up: u64,
    /// The time from the first reboot notification after a restart until each delivery.
    pub notice_durations: Histogram,
    /// Reboots that known hosts have announced.
    pub reboots: u64,
    /// Locks freed because their hosts rebooted.
    pub locks_freed_by_reboots: u64,
    /// Locks that an operator has freed.
    pub locks_cleared: u64,
    /// Whether the server resumed from the lock table of an earlier run.
    pub resumed: bool,
    /// Grace periods begun.
    pub grace_periods: u64,
    /// Locks and shares that NLM hosts have reclaimed.
    pub reclaims_granted: u64,
    /// Reclaims that were refused. Their applications are not told.
    pub reclaims_refused: u64,
    /// Blocking requests that were refused because waiting would deadlock.
    pub deadlocks: u64,
    /// Retransmitted calls that were answered from the reply cache.
    pub replay_hits: u64,
    /// Calls and connections from networks that are not allowed.
    pub turned_away: u64,
    /// The time from requesting a write until the store has reported its result.
    pub write_durations: Histogram,
    /// Writes that have failed.
    pub writes_failed: u64,
    /// Whether the server started from a [stale](crate::Staleness) store.
    pub started_stale: bool,
    /// How often the store has lost confirmed writes while the server was running.
    pub store_rollbacks: u64,
    /// GETATTR calls that were sent to the NFS server, without retransmissions.
    pub getattr_calls: u64,
    /// [`Event::MirrorFailed`].
    pub mirror_failures: u64,
    /// Signs that a client may lose a lock, or leave one behind.
    pub warnings: Warnings,
    limits: BTreeMap<Limit, u64>,
}

/// Counts of the [`Event`]s that warn of a problem with a client.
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
    /// [`Event::ConflictFound`].
    pub conflict_found: u64,
    /// [`Event::MirrorLost`].
    pub mirror_lost: u64,
}

/// How GRANTED callbacks have ended. See [`Delivery`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grants {
    /// The client accepted the grant.
    pub accepted: u64,
    /// The client refused every transmission.
    pub refused: u64,
    /// The client refused one transmission, and may have accepted another.
    pub in_doubt: u64,
    /// The client did not reply.
    pub unanswered: u64,
    /// The grant could not be sent, and the client stopped polling.
    pub undeliverable: u64,
    /// The callback was no longer needed: the client repeated its LOCK or unlocked, or the lock was
    /// freed.
    pub withdrawn: u64,
}

/// Counts and durations of the calls to one RPC program.
#[derive(Debug, Clone)]
pub struct Requests {
    program: u32,
    results: &'static [&'static str],
    /// One row for each procedure. The columns are [`NOT_EXECUTED`], followed by `results`.
    counts: [[u64; NOT_EXECUTED.len() + NLM_STATUSES.len()]; PROCEDURES + 1],
    durations: Histogram,
}

impl Requests {
    fn new(program: u32, results: &'static [&'static str]) -> Self {
        Self { program, results, counts: Default::default(), durations: Histogram::default() }
    }

    /// The procedure name, result and count of each combination that has occurred. A call that was
    /// not executed has the result `replayed`, `rejected` or `dropped`. A procedure without a name
    /// is `UNKNOWN`.
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, &'static str, u64)> {
        (0..).zip(&self.counts).flat_map(|(number, counts)| {
            let procedure = Procedure::new(self.program, 0, number).name().unwrap_or("UNKNOWN");
            let results = NOT_EXECUTED.iter().chain(self.results).zip(counts);
            results
                .filter(|(_, count)| **count > 0)
                .map(move |(result, count)| (procedure, *result, *count))
        })
    }

    /// The time from the input that brought a call until the input that completed it. A call that
    /// waits for neither the store nor a gate therefore has a duration of zero.
    pub fn durations(&self) -> &Histogram {
        &self.durations
    }

    fn count(&mut self, number: u32, outcome: Outcome, result: usize, took: Duration) {
        let column = match outcome {
            Outcome::Replayed => 0,
            Outcome::Rejected(_) => 1,
            Outcome::Dropped(_) => 2,
            _ => NOT_EXECUTED.len() + result,
        };
        // An executed call always has a known procedure, so skip the slow name lookup for it.
        let is_unknown =
            column < NOT_EXECUTED.len() && Procedure::new(self.program, 0, number).name().is_none();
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
        let exceeded =
            BOUNDS_IN_MICROS.iter().take_while(|&&bound| duration > Duration::from_micros(bound));
        self.counts[exceeded.count()] += 1;
        self.sum = self.sum.saturating_add(duration);
    }

    /// Each bucket's upper bound, and the number of durations between the previous bound and that
    /// bound. The last bucket has no upper bound.
    pub fn buckets(&self) -> impl Iterator<Item = (Option<Duration>, u64)> {
        let bounds = BOUNDS_IN_MICROS.into_iter().map(Duration::from_micros).map(Some);
        bounds.chain([None]).zip(self.counts)
    }

    /// The number of durations recorded.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// The sum of all durations recorded.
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
            getattr_calls: 0,
            mirror_failures: 0,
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
            Event::ConflictFound { .. } => self.warnings.conflict_found += 1,
            Event::MirrorLost { .. } => self.warnings.mirror_lost += 1,
            Event::MirrorFailed { .. } => self.mirror_failures += 1,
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
