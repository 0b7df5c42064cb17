//! Passes over the cache, which ask about the handles that matter and forget the others. Also the
//! eviction that keeps the cache within its limit.

use core::time::Duration;

use super::cache::{Entry, Handle, Standing};
use super::identities::{Checker, Wake};
use super::queries::DROP_RECHECKS_AT;
use crate::api::limits::{Limit, Limits};
use crate::base::time::Time;
use crate::state::table::Table;

/// How often a recheck begins, unless the last one took longer.
const RECHECK_EVERY: Duration = Duration::from_secs(10);
/// A pass works in slices, so that it limits its rate and never stalls the server.
const SLICES_PER_SECOND: u32 = 10;
const VISITS_PER_SLICE: usize = 2048;
/// A handle with no locks is forgotten when no request has named it for this long.
const FORGET_AFTER: Duration = Duration::from_mins(5);
/// A request waits for 30 s at most, so no request waits for a handle that is older than this.
const ABANDON_AFTER: Duration = Duration::from_secs(35);
/// An eviction removes the least recently used of this many handles.
const EVICTION_SAMPLE: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The connection is new. Requests are waiting for this pass, so its rate is not limited.
    Refresh,
    Recheck,
}

#[derive(Debug)]
pub(super) struct Pass {
    purpose: Purpose,
    began: Time,
    visited: Option<Handle>,
    visits_left: usize,
    calls_left: usize,
    next_slice: Time,
}

impl Pass {
    pub(super) fn new(now: Time, purpose: Purpose) -> Self {
        Self { purpose, began: now, visited: None, visits_left: 0, calls_left: 0, next_slice: now }
    }

    fn is_slice_used_up(&self) -> bool {
        self.visits_left == 0 || self.calls_left == 0
    }

    fn begin_slice(&mut self, now: Time, limits: &Limits) {
        self.visits_left = VISITS_PER_SLICE;
        if self.purpose == Purpose::Refresh {
            self.calls_left = VISITS_PER_SLICE;
            self.next_slice = now + Duration::from_millis(1);
            return;
        }
        let rate = limits[Limit::RechecksPerSecond];
        self.calls_left = rate.div_ceil(SLICES_PER_SECOND as usize);
        self.visits_left = self.visits_left.max(2 * self.calls_left);
        self.next_slice = now + Duration::from_secs(self.calls_left as u64) / rate as u32;
    }
}

/// What a pass does with a handle.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Decision {
    Ask,
    Keep,
    Forget,
}

impl Checker {
    pub(super) fn pass_deadline(&self) -> Option<Time> {
        match &self.pass {
            Some(pass) if pass.is_slice_used_up() => Some(pass.next_slice),
            None if self.cache.len() > 0 => Some(self.last_pass_began + RECHECK_EVERY),
            // An unfinished slice waits for room in the window.
            _ => None,
        }
    }

    /// Begins or continues a pass, as far as its slice and the window allow.
    pub(super) fn run_pass(&mut self, now: Time, limits: &Limits, table: &mut Table) {
        if self.pass.is_none() && self.pass_deadline().is_some_and(|at| at <= now) {
            self.pass = Some(Pass::new(now, Purpose::Recheck));
        }
        let Some(mut pass) = self.pass.take() else { return };
        if pass.is_slice_used_up() && pass.next_slice <= now {
            pass.begin_slice(now, limits);
        }
        while !pass.is_slice_used_up() {
            let Some(handle) = self.cache.next_after(pass.visited.as_deref()) else {
                self.last_pass_began = pass.began;
                self.recheck_time = now.since(pass.began);
                return;
            };
            if !table.is_handle_in_use(&handle) {
                self.cache.update(&handle, |entry| entry.is_reported_stale = false);
            }
            match self.decide(now, limits, table, &handle, pass.purpose) {
                Decision::Ask if self.link.is_up() && self.queries.has_room() => {
                    pass.calls_left -= 1;
                    self.queries.ask(&mut self.cache, &handle);
                }
                // Wait for room. A stuck recheck skips the handle, so as to go on forgetting.
                Decision::Ask if self.link.is_up() && !self.is_recheck_stuck(&pass) => break,
                Decision::Ask | Decision::Keep => {}
                Decision::Forget => self.forget(table, &handle),
            }
            pass.visits_left -= 1;
            pass.visited = Some(handle);
        }
        self.pass = Some(pass);
    }

    /// Whether so many handles have no answer at all that there may never be room for a recheck.
    fn is_recheck_stuck(&self, pass: &Pass) -> bool {
        let tally = &self.cache.tally;
        pass.purpose == Purpose::Recheck && tally.new + tally.outdated >= DROP_RECHECKS_AT
    }

    fn decide(
        &self,
        now: Time,
        limits: &Limits,
        table: &Table,
        handle: &Handle,
        purpose: Purpose,
    ) -> Decision {
        let Some(entry) = self.cache.get(handle) else { return Decision::Keep };
        let primary = self.cache.primary_of(handle);
        let is_locked = table.has_file(&primary);
        let unused_for = now.since(entry.used_at);
        let ask = match (purpose, entry.answer) {
            (Purpose::Refresh, Some(_)) => Decision::Keep,
            _ => Decision::Ask,
        };
        if table.is_handle_in_use(handle) {
            return ask;
        }
        if entry.standing == Standing::New {
            return if unused_for < ABANDON_AFTER { ask } else { Decision::Forget };
        }
        if self.has_left_its_file(entry, &primary, is_locked) {
            return Decision::Forget;
        }
        // If a locked file's primary handle goes stale, only an alias can show that a new handle is
        // that file. And a late reclaim must find the grants through the file's other handles.
        let is_valid = entry.id().is_some() || entry.answer.is_none();
        if is_locked || (is_valid && table.has_tracked_grant_on(&primary)) {
            return ask;
        }
        // The refresh has got no answer for this handle, and new handles are waiting for that.
        let is_failing = purpose == Purpose::Recheck && self.link.is_up() && entry.answer.is_none();
        if is_failing
            || entry.standing == Standing::Unverified
            || unused_for >= FORGET_AFTER
            || self.is_over_limit(limits, table)
        {
            return Decision::Forget;
        }
        // A request that waits for this handle's comparison counts as a use.
        let is_contested = entry.hint.is_some_and(|id| self.contested.contains(&id));
        if unused_for <= RECHECK_EVERY || is_contested {
            return ask;
        }
        // Asking about every idle handle would delay the requests that wait for a refresh.
        if purpose == Purpose::Refresh || !is_valid {
            return Decision::Forget;
        }
        // A server may give a handle to another file, and a wrong alias is unsafe.
        let has_aliases = entry.is_alias() || self.cache.aliases_of(handle).next().is_some();
        if has_aliases { Decision::Ask } else { Decision::Keep }
    }

    /// Whether `entry` is an alias that no longer names the same file as its primary handle.
    fn has_left_its_file(&self, entry: &Entry, primary: &Handle, is_locked: bool) -> bool {
        let Some(theirs) = self.cache.get(primary).filter(|_| entry.is_alias()) else {
            return false;
        };
        if entry.answer.is_none() || theirs.answer.is_none() || entry.answer == theirs.answer {
            return false;
        }
        !is_locked || (entry.id().is_some() && theirs.id().is_some())
    }

    fn is_over_limit(&self, limits: &Limits, table: &Table) -> bool {
        self.cache.len() > table.file_count() + limits[Limit::FileHandles]
    }

    /// Evicts a handle that no lock depends on, if the cache is over its limit.
    pub(super) fn evict(&mut self, now: Time, limits: &Limits, table: &mut Table) {
        if !self.is_over_limit(limits, table) {
            return;
        }
        let mut oldest: Option<(Time, Handle)> = None;
        for _ in 0..EVICTION_SAMPLE {
            self.eviction_hand = self.cache.next_after(self.eviction_hand.as_deref());
            let Some(handle) = &self.eviction_hand else { continue };
            if let Some(entry) = self.cache.get(handle)
                && entry.standing == Standing::Identified
                && entry.used_at < oldest.as_ref().map_or(now, |(used_at, _)| *used_at)
                && !table.is_handle_in_use(handle)
            {
                oldest = Some((entry.used_at, handle.clone()));
            }
        }
        let Some((_, handle)) = oldest else { return };
        if table.has_tracked_grant_on(&self.cache.primary_of(&handle)) {
            // A late reclaim through another handle could no longer find that grant.
            table.stop_tracking_grants();
        }
        self.forget(table, &handle);
    }

    fn forget(&mut self, table: &mut Table, handle: &Handle) {
        for (handle, entry) in self.cache.remove(handle) {
            self.compared.remove(&handle);
            match entry.standing {
                // Its requests, if any are left, ask again.
                Standing::New => self.wakes.push_back(Wake::Handle(handle)),
                Standing::Unverified => self.wake_if_all_verified(),
                Standing::Identified => {}
            }
            if let Some(id) = entry.hint
                && self.contested.contains(&id)
            {
                self.compare(table, id);
            }
        }
        self.identify_compared();
    }
}
