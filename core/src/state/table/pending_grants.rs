//! Handing locks to waiters, and settling each offer once its fate is known.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::mem;

use smallvec::SmallVec;

use super::forest::NodeId;
use super::held::Kind;
use super::ledger::{FileId, OwnerId};
use super::source::Moment;
use super::stored::Entry;
use super::{BootId, Claim, Owner, Scope, Signal, Span, Table, WaiterId};
use crate::base::range::{Mode, Range};

#[derive(Debug)]
pub(super) struct PendingGrant {
    pub(super) waiter: WaiterId,
    /// One for the whole range, until its owner gives up a part.
    pub(super) nodes: SmallVec<[NodeId; 1]>,
    pub(super) boot: BootId,
    pub(super) since: Moment,
    /// The owner has locked some of these bytes since. Nobody knows which of the two it took
    /// last, so the offer must not weaken that lock.
    pub(super) overtaken: bool,
    /// Word of it has left, so the owner may have heard.
    pub(super) told: bool,
    /// The owner has cancelled its wait, so word of it is not sent again.
    pub(super) cancelled: bool,
}

impl Table {
    /// Serves the waiters for whom there may now be room in `range`.
    pub(super) fn wake(&mut self, file: FileId, range: Range) {
        let mut candidates = BTreeSet::new();
        self.queue.collect_firsts(&self.ledger, (file, range), &mut candidates);
        self.serve(candidates);
    }

    /// An exclusive wait has ended, so its owner's shared one for the same bytes may be served.
    pub(super) fn wake_held_back(&mut self, ended: Claim) {
        if self.queue.find(Claim { mode: Mode::Shared, ..ended }).is_some() {
            self.wake(ended.file, ended.range);
        }
    }

    /// While the table is paused, what becomes free stays free, for those who may reclaim it.
    pub(crate) fn set_paused(&mut self, paused: bool) {
        self.paused = paused;
        self.shares.expect_reclaims(paused);
        self.serve(self.queue.all_firsts());
    }

    /// Takes the first waiters of some lines, and serves those lines in order of arrival.
    pub(super) fn serve(&mut self, mut candidates: BTreeSet<WaiterId>) {
        while let Some(waiter) = candidates.pop_first().filter(|_| !self.paused) {
            let Some((claim, boot)) = self.queue.get(waiter) else { continue };
            if let Some(owner) = self.blocker(claim) {
                // That lock blocks the whole line, but for a request of its own owner.
                let own = self.queue.find(Claim { owner, ..claim });
                candidates.extend(own.filter(|&own| own > waiter));
                continue;
            }
            // Clients match a grant to a wait without looking at the mode.
            if claim.mode == Mode::Shared
                && self.is_awaited(Claim { mode: Mode::Exclusive, ..claim })
            {
                candidates.extend(self.queue.next_in(claim.line(), waiter));
                continue;
            }
            let node = self.held.plant(&mut self.ledger, claim, boot);
            // This covers whatever is left of an earlier offer for the same claim.
            let told = self.end_offer(claim).is_some_and(|earlier| earlier.told);
            self.queue.remove(&mut self.ledger, waiter);
            self.pending_grants.insert(
                claim,
                PendingGrant {
                    waiter,
                    nodes: [node].into(),
                    boot,
                    since: self.ledger.now,
                    overtaken: false,
                    told,
                    cancelled: false,
                },
            );
            self.offered.insert(waiter, claim);
            self.note_offer(claim);
            self.note_grant(claim.file);
            self.signals.push_back(Signal::Granted(waiter));
            candidates.extend(self.queue.next_in(claim.line(), waiter));
        }
    }

    /// Whether it is in line, or is offered and not answered yet.
    fn is_awaited(&self, claim: Claim) -> bool {
        self.queue.find(claim).is_some()
            || self
                .pending_grants
                .get(&claim)
                .is_some_and(|pending_grant| self.offered.contains_key(&pending_grant.waiter))
    }

    fn stop_offering(&mut self, waiter: WaiterId, claim: Claim) {
        self.offered.remove(&waiter);
        self.signals.push_back(Signal::Ended(waiter));
        if claim.mode == Mode::Exclusive {
            self.held_back.extend(self.queue.find(Claim { mode: Mode::Shared, ..claim }));
        }
    }

    pub(crate) fn has_any_pending_grants(&self) -> bool {
        !self.pending_grants.is_empty()
    }

    /// The waiter that has been offered exactly this span, and has given up none of it.
    pub(crate) fn pending_grant_of(&self, owner: Owner<'_>, span: Span<'_>) -> Option<WaiterId> {
        if !self.has_any_pending_grants() {
            return None;
        }
        let (owner, file) = self.ledger.find(owner, span.file)?;
        let claim = Claim { owner, file, range: span.range, mode: span.mode };
        let waiter = self.pending_grants.get(&claim)?.waiter;
        (self.offered.contains_key(&waiter) && self.is_whole_offer(claim)).then_some(waiter)
    }

    /// Notes whether the owner may have heard of its offer.
    pub(crate) fn set_grant_sent(&mut self, waiter: WaiterId, told: bool) {
        if let Some(&claim) = self.offered.get(&waiter) {
            self.pending_grants.entry(claim).and_modify(|pending_grant| pending_grant.told = told);
        }
    }

    pub(crate) fn set_cancelled(&mut self, waiter: WaiterId) {
        if let Some(&claim) = self.offered.get(&waiter) {
            self.pending_grants
                .entry(claim)
                .and_modify(|pending_grant| pending_grant.cancelled = true);
        }
    }

    pub(crate) fn was_grant_sent(&self, waiter: WaiterId) -> bool {
        self.offered.get(&waiter).is_some_and(|&claim| self.is_told(claim))
    }

    /// The owner has taken the offer. Only now does it downgrade what the owner had.
    pub(crate) fn accept(&mut self, waiter: WaiterId) {
        let Some(&claim) = self.offered.get(&waiter) else { return };
        let Some(pending_grant) = self.pending_grants.get_mut(&claim) else { return };
        // The client may have rebooted since it asked, and taken this for a wait of its new run.
        pending_grant.boot = self.ledger.latest_boot(claim.owner).or(pending_grant.boot);
        let boot = pending_grant.boot;
        if pending_grant.overtaken {
            self.note_offer(claim);
            return self.keep_offer(claim);
        }
        self.end_offer(claim);
        self.set(claim, boot);
        self.mark_overtaken(claim.owner, claim.file, claim.range);
        if claim.mode == Mode::Shared {
            self.wake(claim.file, claim.range);
        }
    }

    /// The owner may or may not have taken the offer, so it gets the stronger of both outcomes.
    pub(crate) fn keep(&mut self, waiter: WaiterId) {
        if let Some(&claim) = self.offered.get(&waiter) {
            self.keep_offer(claim);
        }
    }

    /// The owner has certainly not taken the offer.
    pub(crate) fn retract(&mut self, waiter: WaiterId) {
        let Some(&claim) = self.offered.get(&waiter) else { return };
        self.end_offer(claim);
        self.wake(claim.file, claim.range);
        self.ledger.tidy(claim.owner, claim.file);
    }

    /// Stops the retransmission of a grant. A cancelled grant is not retransmitted anyway, and must
    /// stay an offer so that it can be undone.
    pub(super) fn keep_unless_cancelled(&mut self, claim: Claim) {
        if self.pending_grants.get(&claim).is_some_and(|pending_grant| !pending_grant.cancelled) {
            self.keep_offer(claim);
        }
    }

    pub(super) fn keep_offer(&mut self, claim: Claim) {
        let Some(pending_grant) = self.pending_grants.get(&claim) else { return };
        let (Claim { owner, file, mode, .. }, waiter, boot) =
            (claim, pending_grant.waiter, pending_grant.boot);
        let parts: Vec<_> =
            pending_grant.nodes.iter().map(|&node| self.held.range_of(node)).collect();
        // The owner's locks that have more to them than the offer: a stronger mode, or the
        // number of the client's latest boot, for which a late notice will spare them.
        let latest = self.ledger.latest_boot(owner);
        let merged = |(held_mode, held): Kind| {
            (mode.max(held_mode), if held == latest { held } else { boot })
        };
        let pieces = parts.iter().flat_map(|&part| self.held.pieces(owner, file, part));
        let pieces = pieces.map(|(range, kind)| (range, merged(kind)));
        let pieces: Vec<_> = pieces.filter(|&(_, kind)| kind != (mode, boot)).collect();
        if self.ledger.admit_split(owner, file, pieces.len()).is_err() {
            // Filling the gaps between them would make too many locks, so the offer stays as it is.
            self.set_grant_sent(waiter, true);
            return self.stop_offering(waiter, claim);
        }
        self.end_offer(claim);
        for (range, (mode, boot)) in
            parts.into_iter().map(|part| (part, (mode, boot))).chain(pieces)
        {
            self.set(Claim { range, mode, ..claim }, boot);
        }
        self.mark_overtaken(owner, file, claim.range);
    }

    /// Takes `hole` out of an offer. The rest still waits for the owner's answer.
    fn carve(&mut self, claim: Claim, hole: Range) {
        let Some(pending_grant) = self.pending_grants.get_mut(&claim) else { return };
        for node in mem::take(&mut pending_grant.nodes) {
            let part = self.held.range_of(node);
            let rest = part.overlaps(hole).then(|| part.around(hole));
            let more = rest.map_or(0, |rest| usize::from(rest.iter().all(Option::is_some)));
            let Some(rest) =
                rest.filter(|_| self.ledger.admit_split(claim.owner, claim.file, more).is_ok())
            else {
                pending_grant.nodes.push(node);
                continue;
            };
            for range in rest.into_iter().flatten() {
                pending_grant.nodes.push(self.held.plant(
                    &mut self.ledger,
                    Claim { range, ..claim },
                    pending_grant.boot,
                ));
            }
            self.held.uproot(&mut self.ledger, claim.file, node);
        }
        if pending_grant.nodes.is_empty() {
            self.end_offer(claim);
        } else {
            self.signals.push_back(Signal::Outdated(pending_grant.waiter));
            self.note_offer(claim);
        }
    }

    pub(super) fn end_offer(&mut self, claim: Claim) -> Option<PendingGrant> {
        let pending_grant = self.pending_grants.remove(&claim)?;
        self.ledger.note_delete(Entry::pending_grant(claim, &pending_grant, Vec::new()));
        for &node in &pending_grant.nodes {
            self.held.uproot(&mut self.ledger, claim.file, node);
        }
        self.stop_offering(pending_grant.waiter, claim);
        Some(pending_grant)
    }

    pub(super) fn offers_within(
        &self,
        scope: Scope,
    ) -> impl Iterator<Item = (Claim, &PendingGrant)> {
        let from_first = self.pending_grants.range(Claim::least(scope.owner, scope.first_file())..);
        from_first.map_while(move |(&c, pending_grant)| {
            scope.contains(c.owner, c.file).then_some((c, pending_grant))
        })
    }

    fn offers_in(&self, owner: OwnerId, file: FileId, range: Range) -> impl Iterator<Item = Claim> {
        self.offers_within(Scope { owner, file: Some(file) })
            .map(|(claim, _)| claim)
            .take_while(move |claim| claim.range.first <= range.last)
            .filter(move |claim| claim.range.overlaps(range))
    }

    pub(super) fn has_offers(&self, owner: OwnerId, file: FileId, range: Range) -> bool {
        self.offers_in(owner, file, range).next().is_some()
    }

    /// The owner is about to have `range` in the `new` mode, or to unlock it. If it was told
    /// of an offer there, it may have heard, and be giving up that part before its answer arrives.
    ///
    /// If instead another of its threads has crossed the grant, the two calls overlap in time, so
    /// its program cannot count on either order.
    pub(super) fn overtake_offers(
        &mut self,
        owner: OwnerId,
        file: FileId,
        range: Range,
        new: Option<Mode>,
    ) {
        for claim in self.offers_in(owner, file, range).collect::<Vec<_>>() {
            if new.is_none() && range.hull(claim.range) == range {
                self.end_offer(claim);
            } else if new < Some(claim.mode) && self.is_told(claim) {
                self.carve(claim, range);
            }
        }
        self.mark_overtaken(owner, file, range);
    }

    pub(super) fn is_told(&self, claim: Claim) -> bool {
        self.pending_grants.get(&claim).is_some_and(|pending_grant| pending_grant.told)
    }

    pub(super) fn keep_told_offers(&mut self, owner: OwnerId, file: FileId, range: Range) {
        for claim in self
            .offers_in(owner, file, range)
            .filter(|&claim| self.is_told(claim))
            .collect::<Vec<_>>()
        {
            self.keep_offer(claim);
        }
    }

    /// Whether an offer has all of its range, as none of that has been given up.
    pub(super) fn is_whole_offer(&self, claim: Claim) -> bool {
        let is_whole = |pending_grant: &PendingGrant| {
            pending_grant.nodes.iter().all(|&node| self.held.range_of(node) == claim.range)
        };
        self.pending_grants.get(&claim).is_some_and(is_whole)
    }

    fn mark_overtaken(&mut self, owner: OwnerId, file: FileId, range: Range) {
        for claim in self.offers_in(owner, file, range).collect::<Vec<_>>() {
            self.pending_grants
                .entry(claim)
                .and_modify(|pending_grant| pending_grant.overtaken = true);
            self.note_offer(claim);
        }
    }
}
