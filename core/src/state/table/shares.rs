//! Share reservations. They conflict only with each other, never with byte-range locks.

use alloc::collections::{BTreeMap, BTreeSet};
use core::ops::Bound;

use super::ledger::{FileId, Item, Ledger, OwnerId};
use super::source::Moment;
use super::stored::Entry;
use super::{Owner, Scope, Table};
use crate::api::outcome::Refusal;
use crate::base::range::{Access, Share};

pub(super) type Reservation = (OwnerId, FileId, Share);

const LEAST: Share = Share { access: Access::None, deny: Access::None };

/// Windows stacks equal shares under one owner, and undoes them one at a time.
#[derive(Debug, Clone, Copy)]
pub(super) struct Stack {
    pub(super) count: u64,
    /// Of the first.
    pub(super) since: Moment,
}

#[derive(Debug, Default)]
pub(super) struct Shares {
    counts: BTreeMap<Reservation, Stack>,
    by_file: BTreeSet<(FileId, Share, OwnerId)>,
    /// Counts from before the grace period, which a reclaim confirms and does not add to.
    unconfirmed: BTreeMap<Reservation, u64>,
}

impl Shares {
    pub(super) fn len(&self) -> usize {
        self.counts.len()
    }

    pub(super) fn expect_reclaims(&mut self, expected: bool) {
        let counts = self.counts.iter().map(|(&reservation, stack)| (reservation, stack.count));
        self.unconfirmed = if expected { counts.collect() } else { BTreeMap::new() };
    }

    /// The owners of the shares that conflict with `wanted`.
    pub(super) fn rivals(&self, file: FileId, wanted: Share) -> impl Iterator<Item = OwnerId> {
        Share::all().filter(move |share| share.conflicts(wanted)).flat_map(move |share| {
            let from_first = self.by_file.range((file, share, OwnerId::MIN)..);
            from_first.map_while(move |&(f, s, owner)| ((f, s) == (file, share)).then_some(owner))
        })
    }

    fn conflicts(&self, requester: Option<OwnerId>, file: FileId, wanted: Share) -> bool {
        self.rivals(file, wanted).any(|owner| Some(owner) != requester)
    }

    pub(super) fn owners_on(&self, file: FileId) -> impl Iterator<Item = OwnerId> {
        let from_first = self.by_file.range((file, LEAST, OwnerId::MIN)..);
        from_first.map_while(move |&(of, _, owner)| (of == file).then_some(owner))
    }

    pub(super) fn within(&self, scope: Scope) -> impl Iterator<Item = (Reservation, Stack)> {
        let from_first = self.counts.range((scope.owner, scope.first_file(), LEAST)..);
        from_first.map_while(move |(&found, &stack)| {
            scope.contains(found.0, found.1).then_some((found, stack))
        })
    }

    pub(super) fn first_after(&self, after: Bound<Reservation>) -> Option<(Reservation, Stack)> {
        self.counts.range((after, Bound::Unbounded)).next().map(|(&found, &stack)| (found, stack))
    }

    fn add(&mut self, ledger: &mut Ledger, reservation: Reservation) -> Result<(), Refusal> {
        let (owner, file, share) = reservation;
        if self.conflicts(Some(owner), file, share) {
            return Err(Refusal::Conflict);
        }
        if let Some(count @ 1..) = self.unconfirmed.get_mut(&reservation) {
            *count -= 1;
            return Ok(());
        }
        if !self.counts.contains_key(&reservation) {
            ledger.admit_holdings(owner, file, 1)?;
            ledger.charge(owner, file, Item::Share);
            self.by_file.insert((file, share, owner));
        }
        let stack = self.counts.entry(reservation).or_insert(Stack { count: 0, since: ledger.now });
        stack.count += 1;
        ledger.note_put(Entry::share(reservation, *stack));
        Ok(())
    }

    pub(super) fn restore(
        &mut self,
        ledger: &mut Ledger,
        (owner, file, share): Reservation,
        stack: Stack,
    ) {
        if self.counts.insert((owner, file, share), stack).is_none() {
            ledger.charge(owner, file, Item::Share);
            self.by_file.insert((file, share, owner));
        }
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> {
        self.counts.iter().map(|(&reservation, &stack)| Entry::share(reservation, stack))
    }

    /// Removes the whole stack.
    pub(super) fn remove(&mut self, ledger: &mut Ledger, (owner, file, share): Reservation) {
        if let Some(stack) = self.counts.remove(&(owner, file, share)) {
            ledger.note_delete(Entry::share((owner, file, share), stack));
        }
        self.unconfirmed.remove(&(owner, file, share));
        self.by_file.remove(&(file, share, owner));
        ledger.refund(owner, file, Item::Share);
    }
}

impl Table {
    /// Whether a share is in the way of `requester`, who is `None` if its client is unknown.
    pub(crate) fn test_share(
        &self,
        requester: Option<Owner<'_>>,
        file: &[u8],
        share: Share,
    ) -> bool {
        let requester = requester.and_then(|requester| self.ledger.find_owner(requester));
        self.ledger
            .find_file(file)
            .is_some_and(|file| self.shares.conflicts(requester, file, share))
    }

    pub(crate) fn share(
        &mut self,
        owner: Owner<'_>,
        file: &[u8],
        share: Share,
    ) -> Result<(), Refusal> {
        self.reclaim_share(owner, file, share)?;
        if let Some(file) = self.ledger.find_file(file) {
            self.note_grant(file);
        }
        Ok(())
    }

    /// Like [`Self::share`], but the file does not count as [granted on](Self::may_have_granted_on).
    pub(crate) fn reclaim_share(
        &mut self,
        owner: Owner<'_>,
        file: &[u8],
        share: Share,
    ) -> Result<(), Refusal> {
        let (owner, file) = self.ledger.intern(owner, file);
        let result = self.shares.add(&mut self.ledger, (owner, file, share));
        self.ledger.tidy(owner, file);
        result
    }

    pub(crate) fn holds_share(&self, owner: Owner<'_>, file: &[u8], share: Share) -> bool {
        let found = self.ledger.find(owner, file);
        found.is_some_and(|(owner, file)| self.shares.counts.contains_key(&(owner, file, share)))
    }

    pub(crate) fn unshare(&mut self, owner: Owner<'_>, file: &[u8], share: Share) {
        let Some((owner, file)) = self.ledger.find(owner, file) else { return };
        match self.shares.counts.get_mut(&(owner, file, share)) {
            Some(Stack { count: 1, .. }) => {
                self.shares.remove(&mut self.ledger, (owner, file, share))
            }
            Some(stack) => {
                stack.count -= 1;
                self.ledger.note_put(Entry::share((owner, file, share), *stack));
            }
            None => {}
        }
        self.ledger.tidy(owner, file);
    }
}
