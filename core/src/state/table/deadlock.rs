//! Finds out whether a wait would close a cycle.

use alloc::collections::BTreeSet;
use alloc::vec;
use core::ops::ControlFlow::{Break, Continue};

use super::ledger::Item;
use super::{Claim, OwnerId, Scope, Table};

/// How many of the asker's own locks are looked at, to see that no search is needed.
const FEW_LOCKS: usize = 16;
/// How many locks one search looks at. Waiters times holders can be a billion; rather than stall
/// every client, or report a deadlock that may not be one, we let the request wait.
const SEARCH_BUDGET: usize = 1 << 17;

impl Table {
    /// Follows every holder in the way, not just the first: a cycle may run through any reader.
    pub(super) fn would_deadlock(&self, wanted: Claim) -> bool {
        if !self.may_be_waited_for(wanted.owner) {
            return false;
        }
        let (mut owners_seen, mut lines_seen) = (BTreeSet::new(), BTreeSet::new());
        let (mut waits, mut budget) = (vec![wanted], SEARCH_BUDGET);
        while let Some(Claim { owner, file, range, mode }) = waits.pop() {
            let follow = |Claim { owner: holder, .. }| {
                budget -= 1;
                if holder == wanted.owner || budget == 0 {
                    return Break(holder == wanted.owner);
                }
                if self.ledger.owner_has(holder, Item::Waiter) && owners_seen.insert(holder) {
                    let claims = self
                        .queue
                        .within(Scope { owner: holder, file: None })
                        .map(|(claim, _)| claim);
                    waits.extend(claims.filter(|claim| lines_seen.insert(claim.line())));
                }
                Continue(())
            };
            let requester = (Some(owner), file);
            if let Break(found) =
                self.held.visit_conflicts(&self.ledger, requester, (range, mode), follow)
            {
                return found;
            }
        }
        false
    }

    /// Without this, each owner that joins the end of a chain of waits would follow all of it.
    fn may_be_waited_for(&self, owner: OwnerId) -> bool {
        let scope = Scope { owner, file: None };
        let locks = self.held.within(scope).map(|(file, id, _)| (file, self.held.range_of(id)));
        let pending_grants = self.offers_within(scope).map(|(claim, _)| (claim.file, claim.range));
        let is_wanted = |(file, range)| self.queue.has_line_over(&self.ledger, file, range);
        locks.chain(pending_grants).enumerate().any(|(n, lock)| n == FEW_LOCKS || is_wanted(lock))
    }
}
