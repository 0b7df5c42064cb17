//! Granting locks to waiters, and resolving each pending grant once its outcome is known.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::mem;

use super::Table;
use super::claim::Claim;
use super::ids::{FileId, OwnerId, WaiterId};
use super::locks::LockType;
use super::pending_grants::PendingGrant;
use super::quota::Growth;
use super::types::{MirrorNeed, Owner, Signal, Span};
use super::waiters::Waiter;
use crate::base::range::{Mode, Range};

/// Turning waiters into pending grants.
impl Table {
    /// While the table is paused no waiter is granted, so that a range which becomes free stays
    /// free for a client that may reclaim it.
    pub(crate) fn set_paused(&mut self, paused: bool) {
        self.paused = paused;
        self.shares.expect_reclaims(paused);
        self.grant_waiters(self.waiters.all_heads());
    }

    /// Says whether two of the files may turn out to be one. No waiter is granted meanwhile.
    pub(crate) fn set_unverified_files(&mut self, has_any: bool) {
        if mem::replace(&mut self.has_unverified_files, has_any) && !has_any {
            self.grant_waiters(self.waiters.all_heads());
        }
    }

    /// Grants the waiters that overlap `range` and are no longer blocked.
    pub(super) fn grant_waiters_in(&mut self, file: FileId, range: Range) {
        let mut candidates = BTreeSet::new();
        self.waiters.collect_heads(&self.registry, file, range, &mut candidates);
        self.grant_waiters(candidates);
    }

    /// Grants the unblocked waiters of some queues, in order of arrival. `candidates` has the
    /// waiter at which to start in each queue.
    pub(super) fn grant_waiters(&mut self, mut candidates: BTreeSet<WaiterId>) {
        if self.paused || self.has_unverified_files {
            return;
        }
        while let Some(waiter) = candidates.pop_first() {
            let Some(Waiter { claim, boot, .. }) = self.waiters.get(waiter) else { continue };
            if let Some(owner) = self.conflicting_owner(claim) {
                // The conflicting lock blocks the whole queue, except a waiter of its own owner.
                if let Some(exempt) = self.waiters.find(Claim { owner, ..claim })
                    && exempt > waiter
                {
                    candidates.insert(exempt);
                }
                continue;
            }
            // An owner may match a grant to a request without comparing modes. So a shared waiter
            // is deferred while its owner also awaits an exclusive lock on the same range.
            if claim.mode == Mode::Shared && self.is_awaited(claim.with_mode(Mode::Exclusive)) {
                candidates.extend(self.waiters.next_in_queue(claim, waiter));
                continue;
            }
            if !self.is_claim_covered(claim) {
                self.registry
                    .tell_mirror(claim.file, |_| MirrorNeed::Waiter(claim.range, claim.mode));
                continue;
            }
            let node = self.locks.insert_pending(&mut self.registry, claim, boot);
            // The new grant covers whatever is left of an earlier grant for the same claim.
            let sent = self.remove_grant(claim).is_some_and(|earlier| earlier.sent);
            self.waiters.remove(&mut self.registry, waiter);
            let grant = PendingGrant {
                waiter,
                nodes: [node].into(),
                boot,
                since: self.registry.now,
                has_later_change: false,
                sent,
                cancelled: false,
            };
            self.pending_grants.insert(claim, grant);
            self.log_grant(claim);
            self.track_grant(claim.file);
            self.signals.push_back(Signal::Granted(waiter));
            candidates.extend(self.waiters.next_in_queue(claim, waiter));
        }
    }

    /// Whether the claim is queued, or has a pending grant that awaits a reply.
    fn is_awaited(&self, claim: Claim) -> bool {
        self.waiters.find(claim).is_some() || self.pending_grants.is_unanswered(claim)
    }
}

/// What a protocol learns and reports about a pending grant.
impl Table {
    pub(crate) fn has_any_pending_grants(&self) -> bool {
        !self.pending_grants.by_claim.is_empty()
    }

    /// The waiter that has an unanswered grant of exactly this span, and has given up none of it.
    pub(crate) fn pending_grant_of(&self, owner: Owner<'_>, span: Span<'_>) -> Option<WaiterId> {
        if !self.has_any_pending_grants() {
            return None;
        }
        let claim = self.registry.find_claim(owner, span)?;
        let waiter = self.pending_grants.get(claim)?.waiter;
        if self.pending_grants.is_unanswered(claim) && self.has_whole_grant(claim) {
            Some(waiter)
        } else {
            None
        }
    }

    /// Records whether the owner may have received this waiter's grant.
    pub(crate) fn set_grant_sent(&mut self, waiter: WaiterId, sent: bool) {
        if let Some(grant) = self.pending_grants.unanswered_mut(waiter) {
            grant.sent = sent;
        }
    }

    pub(crate) fn was_grant_sent(&self, waiter: WaiterId) -> bool {
        let claim = self.pending_grants.unanswered_claim(waiter);
        claim.is_some_and(|claim| self.pending_grants.was_sent(claim))
    }

    /// Records that the owner has cancelled the request that this waiter's grant is for.
    pub(crate) fn set_cancelled(&mut self, waiter: WaiterId) {
        if let Some(grant) = self.pending_grants.unanswered_mut(waiter) {
            grant.cancelled = true;
        }
    }

    /// The owner has accepted the grant. Only now can the grant downgrade the owner's other locks.
    pub(crate) fn accept(&mut self, waiter: WaiterId) {
        let Some(claim) = self.pending_grants.unanswered_claim(waiter) else { return };
        let Some(grant) = self.pending_grants.get_mut(claim) else { return };
        // The client may have rebooted since the request, and matched the grant to a new request.
        grant.boot = self.registry.latest_boot(claim.owner).or(grant.boot);
        let boot = grant.boot;
        if grant.has_later_change {
            self.log_grant(claim);
            self.keep_grant(claim);
            return;
        }
        self.remove_grant(claim);
        self.set_lock(claim, boot);
        self.mark_later_change(claim.owner, claim.file, claim.range);
        if claim.mode == Mode::Shared {
            self.grant_waiters_in(claim.file, claim.range);
        }
    }

    /// The owner may or may not have accepted the grant. On each byte it gets the stronger of the
    /// granted mode and the mode that it had, which is safe in both cases.
    pub(crate) fn keep(&mut self, waiter: WaiterId) {
        if let Some(claim) = self.pending_grants.unanswered_claim(waiter) {
            self.keep_grant(claim);
        }
    }

    /// The owner has certainly not accepted the grant, so the grant is undone.
    pub(crate) fn retract(&mut self, waiter: WaiterId) {
        let Some(claim) = self.pending_grants.unanswered_claim(waiter) else { return };
        self.remove_grant(claim);
        self.grant_waiters_in(claim.file, claim.range);
        self.registry.remove_if_unused(claim.owner, claim.file);
    }
}

/// Merging, trimming and removing pending grants.
impl Table {
    /// Whether the claim has a pending grant, and the owner has given up no part of it.
    pub(super) fn has_whole_grant(&self, claim: Claim) -> bool {
        let Some(grant) = self.pending_grants.get(claim) else { return false };
        grant.nodes.iter().all(|&node| self.locks.range_of(node) == claim.range)
    }

    /// Stops the retransmission of a grant by turning it into a lock. A cancelled grant is not
    /// retransmitted anyway, and must stay pending so that it can be undone.
    pub(super) fn keep_grant_unless_cancelled(&mut self, claim: Claim) {
        if self.pending_grants.get(claim).is_some_and(|grant| !grant.cancelled) {
            self.keep_grant(claim);
        }
    }

    /// Turns each of the owner's grants that overlaps `range` and has been sent into a lock.
    pub(super) fn keep_sent_grants(&mut self, owner: OwnerId, file: FileId, range: Range) {
        let overlapping = self.pending_grants.overlapping(owner, file, range);
        let sent: Vec<_> =
            overlapping.filter(|&claim| self.pending_grants.was_sent(claim)).collect();
        for claim in sent {
            self.keep_grant(claim);
        }
    }

    /// Turns a pending grant into a lock, without weakening any lock that the owner has.
    pub(super) fn keep_grant(&mut self, claim: Claim) {
        let Some(grant) = self.pending_grants.get(claim) else { return };
        let Claim { owner, file, mode, .. } = claim;
        let PendingGrant { waiter, boot, .. } = *grant;
        let parts = grant.parts(&self.locks);

        // Find where the owner's locks have something that the grant must not overwrite: a stronger
        // mode, or the client's latest boot id, which protects them from a late reboot
        // notification.
        let latest_boot = self.registry.latest_boot(owner);
        let mut preserved = Vec::new();
        for &part in &parts {
            for lock in self.locks.overlapping(owner, file, part) {
                let held = lock.attributes.lock_type();
                let merged = LockType {
                    mode: mode.max(held.mode),
                    boot: if held.boot == latest_boot { held.boot } else { boot },
                };
                if merged != (LockType { mode, boot }) {
                    let first = lock.range.first.max(part.first);
                    let last = lock.range.last.min(part.last);
                    preserved.push((Range { first, last }, merged));
                }
            }
        }
        if self.registry.check_quota(owner, file, Growth::Split(preserved.len())).is_err() {
            // Filling the gaps between those locks would make too many, so the grant stays
            // unmerged.
            self.set_grant_sent(waiter, true);
            self.stop_awaiting_reply(waiter, claim);
            return;
        }

        self.remove_grant(claim);
        for part in parts {
            self.set_lock(claim.with_range(part), boot);
        }
        for (range, merged) in preserved {
            self.set_lock(Claim { range, mode: merged.mode, ..claim }, merged.boot);
        }
        self.mark_later_change(owner, file, claim.range);
    }

    /// Adjusts the owner's pending grants before it locks `range` in `new_mode`, or unlocks `range`
    /// if `new_mode` is `None`.
    ///
    /// If a grant there has been sent, the owner may have received it, and may be giving up that
    /// part before its reply arrives. Or the request may be from another of the owner's threads,
    /// and have crossed the grant. Then the two calls overlap in time, so either order is correct.
    pub(super) fn adjust_grants_for_change(
        &mut self,
        owner: OwnerId,
        file: FileId,
        range: Range,
        new_mode: Option<Mode>,
    ) {
        for claim in self.pending_grants.overlapping(owner, file, range).collect::<Vec<_>>() {
            let unlocks_whole_grant = new_mode.is_none() && range.hull(claim.range) == range;
            let is_weaker = new_mode.is_none_or(|mode| mode < claim.mode);
            if unlocks_whole_grant {
                self.remove_grant(claim);
            } else if is_weaker && self.pending_grants.was_sent(claim) {
                self.trim_grant(claim, range);
            }
        }
        self.mark_later_change(owner, file, range);
    }

    /// Removes `released` from a pending grant. The rest still awaits the owner's reply.
    fn trim_grant(&mut self, claim: Claim, released: Range) {
        let Some(grant) = self.pending_grants.get_mut(claim) else { return };
        for node in mem::take(&mut grant.nodes) {
            let part = self.locks.range_of(node);
            if !part.overlaps(released) {
                grant.nodes.push(node);
                continue;
            }
            let remainders = part.subtract(released);
            let splits_in_two = remainders.iter().all(Option::is_some);
            let growth = Growth::Split(usize::from(splits_in_two));
            if self.registry.check_quota(claim.owner, claim.file, growth).is_err() {
                grant.nodes.push(node);
                continue;
            }
            for range in remainders.into_iter().flatten() {
                let rest = claim.with_range(range);
                grant.nodes.push(self.locks.insert_pending(&mut self.registry, rest, grant.boot));
            }
            self.locks.remove_node(&mut self.registry, claim.file, node);
        }
        if grant.nodes.is_empty() {
            self.remove_grant(claim);
        } else {
            self.signals.push_back(Signal::Outdated(grant.waiter));
            self.log_grant(claim);
        }
    }

    fn mark_later_change(&mut self, owner: OwnerId, file: FileId, range: Range) {
        for claim in self.pending_grants.overlapping(owner, file, range).collect::<Vec<_>>() {
            if let Some(grant) = self.pending_grants.get_mut(claim) {
                grant.has_later_change = true;
            }
            self.log_grant(claim);
        }
    }

    /// Removes the claim's pending grant. The caller must grant the waiters that this unblocks.
    pub(super) fn remove_grant(&mut self, claim: Claim) -> Option<PendingGrant> {
        let grant = self.pending_grants.by_claim.remove(&claim)?;
        self.registry.log_delete(grant.entry(claim, Vec::new()));
        for &node in &grant.nodes {
            self.locks.remove_node(&mut self.registry, claim.file, node);
        }
        self.stop_awaiting_reply(grant.waiter, claim);
        Some(grant)
    }

    fn stop_awaiting_reply(&mut self, waiter: WaiterId, claim: Claim) {
        self.pending_grants.unanswered.remove(&waiter);
        self.signals.push_back(Signal::Ended(waiter));
        if claim.mode == Mode::Exclusive
            && let Some(shared) = self.waiters.find(claim.with_mode(Mode::Shared))
        {
            self.waiters_to_retry.insert(shared);
        }
    }
}
