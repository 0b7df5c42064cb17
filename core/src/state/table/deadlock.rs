//! Deadlock detection: a search of the wait-for graph for a cycle that a new waiter would close.

use alloc::collections::BTreeSet;
use alloc::vec;
use core::ops::ControlFlow::{Break, Continue};

use super::Table;
use super::claim::{Claim, Scope};
use super::ids::OwnerId;
use super::waiters::QueueKey;

/// How many of the requester's own locks are examined to rule out a deadlock without a search.
const MAX_LOCKS_PRECHECKED: usize = 16;
/// How many locks one search examines. Waiters times holders can be a billion. Beyond this budget
/// the request waits, which is better than stalling every client or reporting a false deadlock.
const SEARCH_BUDGET: usize = 1 << 17;

impl Table {
    /// Whether waiting for `wanted` would deadlock. The search follows every conflicting lock and
    /// not only the first, because a cycle may run through any holder of a shared lock.
    pub(super) fn would_deadlock(&self, wanted: Claim) -> bool {
        if !self.may_block_any_waiter(wanted.owner) {
            return false;
        }
        let mut owners_seen = BTreeSet::new();
        let mut queues_seen = BTreeSet::new();
        let mut to_search = vec![wanted];
        let mut budget = SEARCH_BUDGET;
        while let Some(waiting) = to_search.pop() {
            let follow = |Claim { owner: holder, .. }| {
                budget -= 1;
                if holder == wanted.owner {
                    return Break(true);
                }
                if budget == 0 {
                    return Break(false);
                }
                if self.registry.is_waiting(holder) && owners_seen.insert(holder) {
                    for (claim, _) in self.waiters.within(Scope::all_files(holder)) {
                        if queues_seen.insert(QueueKey::of(claim)) {
                            to_search.push(claim);
                        }
                    }
                }
                Continue(())
            };
            let query = waiting.conflict_query();
            if let Break(is_cycle) = self.locks.visit_conflicts(&self.registry, query, follow) {
                return is_cycle;
            }
        }
        false
    }

    /// False only if no waiter overlaps a lock or pending grant of the owner, which then cannot be
    /// in a cycle. Without this check, each owner that joins a chain of waits would search all of
    /// it.
    fn may_block_any_waiter(&self, owner: OwnerId) -> bool {
        let scope = Scope::all_files(owner);
        let locks = self.locks.within(scope).map(|lock| (lock.file, lock.range));
        let grants = self.pending_grants.within(scope).map(|(claim, _)| (claim.file, claim.range));
        for (checked, (file, range)) in locks.chain(grants).enumerate() {
            if checked == MAX_LOCKS_PRECHECKED
                || self.waiters.any_overlaps(&self.registry, file, range)
            {
                return true;
            }
        }
        false
    }
}
