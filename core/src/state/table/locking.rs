//! Testing, taking, waiting for, cancelling and releasing byte-range locks.

use alloc::vec::Vec;
use core::ops::ControlFlow::{Break, Continue};

use super::Table;
use super::claim::{Claim, ConflictQuery, Scope};
use super::ids::{ClientId, FileId, OwnerId, WaiterId};
use super::quota::Growth;
use super::types::{BootId, Holder, Locked, OnConflict, Owner, Signal, Span, Unlocked};
use crate::api::limits::Limit;
use crate::api::outcome::Refusal;
use crate::base::range::{Access, Mode, Range, Share};

impl Table {
    /// A lock that conflicts with the span. `requester` is `None` if its client is unknown.
    pub(crate) fn test(&self, requester: Option<Owner<'_>>, span: Span<'_>) -> Option<Holder<'_>> {
        self.conflicting_lock(self.conflict_query(requester, span)?)
    }

    /// `None` if the table has nothing on the file.
    fn conflict_query(
        &self,
        requester: Option<Owner<'_>>,
        span: Span<'_>,
    ) -> Option<ConflictQuery> {
        let file = self.registry.find_file(span.file)?;
        let requester = requester.and_then(|requester| self.registry.find_owner(requester));
        Some(ConflictQuery { requester, file, range: span.range, mode: span.mode })
    }

    pub(super) fn conflicting_lock(&self, query: ConflictQuery) -> Option<Holder<'_>> {
        let lock = self.locks.first_conflict(&self.registry, query)?;
        Some(Holder { owner: self.registry.owner(lock.owner), range: lock.range, mode: lock.mode })
    }

    pub(super) fn conflicting_owner(&self, claim: Claim) -> Option<OwnerId> {
        self.locks.first_conflict(&self.registry, claim.conflict_query()).map(|lock| lock.owner)
    }

    /// Whether reading or writing the span conflicts with another owner's lock or share. Only the
    /// owners of clients that pass `is_other_client` are considered.
    pub(crate) fn conflicts_with_io(
        &self,
        requester: Option<Owner<'_>>,
        span: Span<'_>,
        access: Access,
        is_other_client: impl Fn(ClientId) -> bool,
    ) -> bool {
        let Some(query) = self.conflict_query(requester, span) else { return false };
        let is_other = |owner| {
            Some(owner) != query.requester && is_other_client(self.registry.owner(owner).client)
        };
        let share = Share::new(access, Access::None);
        if self.shares.conflicting_owners(query.file, share).any(is_other) {
            return true;
        }
        let stop = |lock: Claim| if is_other(lock.owner) { Break(()) } else { Continue(()) };
        self.locks.visit_conflicts(&self.registry, query, stop).is_break()
    }

    /// Takes a lock, which replaces whatever the owner has in that range.
    pub(crate) fn lock(
        &mut self,
        owner: Owner<'_>,
        span: Span<'_>,
        boot: BootId,
        on_conflict: OnConflict,
    ) -> Result<Locked, Refusal> {
        self.registry.set_latest_boot(owner.client, boot);
        let owner = self.registry.intern_owner(owner);
        let file = self.registry.intern_file(span.file);
        let claim = Claim { owner, file, range: span.range, mode: span.mode };
        let result = if self.conflicting_owner(claim).is_none() {
            self.lock_without_conflict(claim, boot, on_conflict)
        } else if on_conflict == OnConflict::Wait {
            self.enqueue(claim, boot).map(Locked::Later)
        } else {
            Err(Refusal::Conflict)
        };
        if result == Ok(Locked::Now) && on_conflict != OnConflict::RefuseReclaim {
            self.track_grant(file);
        }
        self.registry.remove_if_unused(owner, file);
        result
    }

    /// Takes a lock that no other owner in the table conflicts with, if the mirror covers it.
    ///
    /// A reclaim needs no coverage. Its client goes on believing in a refused lock, so it is safer
    /// to keep the lock, and to have the mirror take it afterwards.
    fn lock_without_conflict(
        &mut self,
        claim: Claim,
        boot: BootId,
        on_conflict: OnConflict,
    ) -> Result<Locked, Refusal> {
        if on_conflict == OnConflict::RefuseReclaim || self.is_claim_covered(claim) {
            self.acquire(claim, boot)?;
            // The coverage may have grown since this request last arrived and had to wait.
            if self.coverage.is_some()
                && on_conflict == OnConflict::Wait
                && let Some(id) = self.waiters.find(claim)
            {
                self.remove_waiter(id, claim);
            }
            return Ok(Locked::Now);
        }
        if on_conflict == OnConflict::Refuse {
            return Err(Refusal::NotMirrored);
        }
        let waiter = self.enqueue(claim, boot)?;
        self.grant_waiters_in(claim.file, claim.range);
        Ok(Locked::Later(waiter))
    }

    /// Takes a lock that has no conflict.
    fn acquire(&mut self, claim: Claim, boot: BootId) -> Result<(), Limit> {
        let Claim { owner, file, range, mode } = claim;
        // A repeated request that has been granted meanwhile is exempt from the limits.
        let was_granted = self.remove_grant(claim).is_some();
        if !was_granted {
            let edit = self.locks.plan_lock(self.registry.now, claim, boot);
            self.registry.check_quota(owner, file, Growth::Held(edit.growth()))?;
            // The common case: the owner has no pending grant to adjust.
            if !self.pending_grants.any_overlaps(owner, file, range) {
                let may_unblock = self.locks.apply(&mut self.registry, edit);
                if may_unblock {
                    self.grant_waiters_in(file, range);
                }
                return Ok(());
            }
        }
        self.adjust_grants_for_change(owner, file, range, Some(mode));
        self.set_lock(claim, boot);
        if mode == Mode::Shared {
            self.grant_waiters_in(file, range);
        }
        Ok(())
    }

    /// Gives the owner exactly the claim's mode over its range. Checks no conflict and no limit.
    pub(super) fn set_lock(&mut self, claim: Claim, boot: BootId) {
        let edit = self.locks.plan_lock(self.registry.now, claim, boot);
        self.locks.apply(&mut self.registry, edit);
    }

    /// Queues a request that has a conflict, or finds the waiter that the request repeats.
    fn enqueue(&mut self, claim: Claim, boot: BootId) -> Result<WaiterId, Refusal> {
        if let Some(id) = self.waiters.renew(&mut self.registry, claim, boot) {
            // An owner with several threads can close a cycle by taking a lock while it waits.
            if self.would_deadlock(claim) {
                self.remove_waiter(id, claim);
                return Err(Refusal::Deadlock);
            }
            return Ok(id);
        }
        // The owner would mistake a retransmission of an earlier grant of this range for the grant
        // of the new request.
        for mode in [Mode::Shared, Mode::Exclusive] {
            self.keep_grant_unless_cancelled(claim.with_mode(mode));
        }
        self.registry.check_quota(claim.owner, claim.file, Growth::Waiter)?;
        if self.would_deadlock(claim) {
            return Err(Refusal::Deadlock);
        }
        Ok(self.waiters.push(&mut self.registry, claim, boot))
    }

    pub(super) fn remove_waiter(&mut self, id: WaiterId, claim: Claim) {
        self.waiters.remove(&mut self.registry, id);
        self.signals.push_back(Signal::Ended(id));
        // The owner's shared waiter for the same range may have been deferred behind this one.
        if self.waiters.find(claim.with_mode(Mode::Shared)).is_some() {
            self.grant_waiters_in(claim.file, claim.range);
        }
    }

    /// Removes the owner's waiters that lie entirely within an unlocked range.
    ///
    /// An owner that unlocks all that it waits for has stopped waiting: it has accepted a stale
    /// grant, or its request has timed out. If another of its threads still waits, that thread will
    /// repeat its request.
    fn remove_waiters_within(&mut self, owner: OwnerId, file: FileId, range: Range) {
        if !self.registry.is_waiting(owner) {
            return;
        }
        let waiters = self.waiters.within(Scope::one_file(owner, file));
        let covered: Vec<_> =
            waiters.filter(|(claim, _)| range.hull(claim.range) == range).collect();
        // A shared waiter sorts first, so it is removed before the removal of the exclusive waiter
        // for the same range could cause it to be granted.
        for (claim, id) in covered {
            self.remove_waiter(id, claim);
        }
    }

    /// Releases the owner's locks and pending grants in the range, and ends its waits within it.
    pub(crate) fn unlock(&mut self, owner: Owner<'_>, file: &[u8], range: Range) -> Unlocked {
        let Some(owner) = self.registry.find_owner(owner) else { return Unlocked::Nothing };
        let Some(file) = self.registry.find_file(file) else { return Unlocked::Nothing };
        self.remove_waiters_within(owner, file, range);
        let had_grant = self.pending_grants.any_overlaps(owner, file, range);
        self.adjust_grants_for_change(owner, file, range, None);

        let edit = self.locks.plan(self.registry.now, owner, file, range, None);
        let mut may_unblock = had_grant;
        let unlocked = match self.registry.check_quota(owner, file, Growth::Split(edit.growth())) {
            Err(limit) => Unlocked::StillLocked(limit),
            Ok(()) => {
                let frees_any = had_grant || edit.removes_any();
                may_unblock |= self.locks.apply(&mut self.registry, edit);
                if frees_any { Unlocked::Freed } else { Unlocked::Nothing }
            }
        };
        if may_unblock {
            self.grant_waiters_in(file, range);
        }
        self.registry.remove_if_unused(owner, file);
        unlocked
    }

    /// Removes a waiter, or a pending grant that has not been sent, but never a lock. Fails if the
    /// owner has the lock by now.
    pub(crate) fn cancel(&mut self, owner: Owner<'_>, span: Span<'_>) -> Result<(), Refusal> {
        if self.end_wait_unless_grant_sent(owner, span) {
            return Ok(());
        }
        let Some(claim) = self.registry.find_claim(owner, span) else { return Ok(()) };
        // The owner may treat the refusal of its cancel as a grant, so the grant cannot be undone.
        self.keep_grant(claim);
        let is_held = self.has_whole_grant(claim) || self.locks.covers(claim);
        if is_held { Err(Refusal::AlreadyGranted) } else { Ok(()) }
    }

    /// Removes the owner's waiter or unsent grant for this span. Returns whether there was one.
    pub(crate) fn end_wait_unless_grant_sent(&mut self, owner: Owner<'_>, span: Span<'_>) -> bool {
        let Some(claim) = self.registry.find_claim(owner, span) else { return false };
        if let Some(id) = self.waiters.find(claim) {
            self.remove_waiter(id, claim);
        } else if self.pending_grants.get(claim).is_some_and(|grant| !grant.sent) {
            self.remove_grant(claim);
            self.grant_waiters_in(claim.file, claim.range);
        } else {
            return false;
        }
        self.registry.remove_if_unused(claim.owner, claim.file);
        true
    }

    /// Whether the owner holds all of the span, in that mode or a stronger one.
    pub(crate) fn holds(&self, owner: Owner<'_>, span: Span<'_>) -> bool {
        self.registry.find_claim(owner, span).is_some_and(|claim| self.locks.covers(claim))
    }

    /// Handles an owner's assertion that it holds the span: it must have received the grants that
    /// were sent there, so they become locks. Returns whether it then [holds](Self::holds) the
    /// span.
    pub(crate) fn confirm(&mut self, owner: Owner<'_>, span: Span<'_>) -> bool {
        let Some(claim) = self.registry.find_claim(owner, span) else { return false };
        self.keep_sent_grants(claim.owner, claim.file, claim.range);
        self.locks.covers(claim)
    }
}
