//! Finds out whether a wait would close a cycle.

use alloc::collections::BTreeSet;
use alloc::vec;
use core::ops::ControlFlow::{Break, Continue};

use super::ledger::Item;
use super::{Claim, Scope, Table};

/// How many locks one search looks at. Waiters times holders can be a billion; rather than stall
/// every client, or report a deadlock that may not be one, we let the request wait.
const SEARCH_BUDGET: usize = 1 << 20;

impl Table {
    /// Follows every holder in the way, not just the first: a cycle may run through any reader.
    pub(super) fn would_deadlock(&self, wanted: Claim) -> bool {
        if !self.ledger.owner_has(wanted.owner, Item::Lock) {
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
            let asker = (Some(owner), file);
            if let Break(found) =
                self.held.visit_conflicts(&self.ledger, asker, (range, mode), follow)
            {
                return found;
            }
        }
        false
    }
}
