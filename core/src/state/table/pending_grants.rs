//! The pending grants: locks that were given to waiters, whose owners have not accepted them yet.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use smallvec::SmallVec;

use super::claim::{Claim, Scope};
use super::entry::{EntryKind, InternedEntry};
use super::ids::{FileId, OwnerId, WaiterId};
use super::interval_trees::NodeId;
use super::locks::Locks;
use super::timestamp::Timestamp;
use super::types::BootId;
use crate::base::range::Range;

#[derive(Debug)]
pub(super) struct PendingGrant {
    pub(super) waiter: WaiterId,
    /// The grant's nodes in [`Locks`]: one for the whole range, until the owner gives up a part.
    pub(super) nodes: SmallVec<[NodeId; 1]>,
    pub(super) boot: BootId,
    pub(super) since: Timestamp,
    /// The owner has locked or unlocked some of the range since the grant was made. The server
    /// cannot know which the owner applied last, so the grant must not downgrade the owner's locks.
    pub(super) has_later_change: bool,
    /// The grant has been sent, so the owner may have received it.
    pub(super) sent: bool,
    /// The owner has cancelled its request, so the grant is not retransmitted.
    pub(super) cancelled: bool,
}

impl PendingGrant {
    /// The ranges that the owner has not given up.
    pub(super) fn parts(&self, locks: &Locks) -> Vec<Range> {
        self.nodes.iter().map(|&node| locks.range_of(node)).collect()
    }

    pub(super) fn entry(&self, claim: Claim, parts: Vec<Range>) -> InternedEntry {
        let Claim { owner, file, range, mode } = claim;
        let kind = EntryKind::PendingGrant {
            range,
            mode,
            waiter: self.waiter.0,
            has_later_change: self.has_later_change,
            parts,
        };
        InternedEntry { owner, file, kind, boot: self.boot, since: self.since }
    }
}

#[derive(Debug, Default)]
pub(super) struct PendingGrants {
    pub(super) by_claim: BTreeMap<Claim, PendingGrant>,
    /// The grants that await their owner's reply. A grant that the quota keeps from being merged
    /// with its owner's locks is removed from here, but stays in `by_claim`.
    pub(super) unanswered: BTreeMap<WaiterId, Claim>,
}

impl PendingGrants {
    pub(super) fn insert(&mut self, claim: Claim, grant: PendingGrant) {
        self.unanswered.insert(grant.waiter, claim);
        self.by_claim.insert(claim, grant);
    }

    pub(super) fn get(&self, claim: Claim) -> Option<&PendingGrant> {
        self.by_claim.get(&claim)
    }

    pub(super) fn get_mut(&mut self, claim: Claim) -> Option<&mut PendingGrant> {
        self.by_claim.get_mut(&claim)
    }

    /// The claim of this waiter's grant, if that grant awaits a reply.
    pub(super) fn unanswered_claim(&self, waiter: WaiterId) -> Option<Claim> {
        self.unanswered.get(&waiter).copied()
    }

    /// This waiter's grant, if that grant awaits a reply.
    pub(super) fn unanswered_mut(&mut self, waiter: WaiterId) -> Option<&mut PendingGrant> {
        self.get_mut(self.unanswered_claim(waiter)?)
    }

    pub(super) fn is_unanswered(&self, claim: Claim) -> bool {
        self.get(claim).is_some_and(|grant| self.unanswered.contains_key(&grant.waiter))
    }

    pub(super) fn was_sent(&self, claim: Claim) -> bool {
        self.get(claim).is_some_and(|grant| grant.sent)
    }

    pub(super) fn within(&self, scope: Scope) -> impl Iterator<Item = (Claim, &PendingGrant)> {
        self.by_claim
            .range(scope.first_claim()..)
            .take_while(move |(claim, _)| scope.contains(claim.owner, claim.file))
            .map(|(&claim, grant)| (claim, grant))
    }

    /// The claims of the owner's pending grants that overlap `range`.
    pub(super) fn overlapping(
        &self,
        owner: OwnerId,
        file: FileId,
        range: Range,
    ) -> impl Iterator<Item = Claim> {
        self.within(Scope::one_file(owner, file))
            .map(|(claim, _)| claim)
            .take_while(move |claim| claim.range.first <= range.last)
            .filter(move |claim| claim.range.overlaps(range))
    }

    pub(super) fn any_overlaps(&self, owner: OwnerId, file: FileId, range: Range) -> bool {
        self.overlapping(owner, file, range).next().is_some()
    }
}
