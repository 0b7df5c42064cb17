//! Share reservations. They conflict only with each other, never with byte-range locks.

use alloc::collections::{BTreeMap, BTreeSet};
use core::ops::Bound;

use super::claim::Scope;
use super::entry::{EntryKind, InternedEntry};
use super::ids::{FileId, OwnerId};
use super::quota::{Growth, ItemKind};
use super::registry::Registry;
use super::timestamp::Timestamp;
use crate::api::outcome::Refusal;
use crate::base::range::{Access, Share};

/// The share that sorts before all others.
const MIN_SHARE: Share = Share { access: Access::None, deny: Access::None };

/// One owner's share on one file. The field order is the sort order of the index by owner.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Reservation {
    pub(super) owner: OwnerId,
    pub(super) file: FileId,
    pub(super) share: Share,
}

impl Reservation {
    fn by_file(self) -> ByFileKey {
        ByFileKey { file: self.file, share: self.share, owner: self.owner }
    }

    pub(super) fn entry(self, ShareCount { count, since }: ShareCount) -> InternedEntry {
        let kind = EntryKind::Share { share: self.share, count };
        InternedEntry { owner: self.owner, file: self.file, kind, boot: None, since }
    }
}

/// A [`Reservation`] in the sort order of the index by file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ByFileKey {
    file: FileId,
    share: Share,
    owner: OwnerId,
}

/// A reference count: an owner can take an equal share many times, and releases one at a time.
#[derive(Debug, Clone, Copy)]
pub(super) struct ShareCount {
    pub(super) count: u64,
    /// When the first of the shares was taken.
    pub(super) since: Timestamp,
}

#[derive(Debug, Default)]
pub(super) struct Shares {
    by_owner: BTreeMap<Reservation, ShareCount>,
    by_file: BTreeSet<ByFileKey>,
    /// The counts from before the grace period that have not been reclaimed yet. A reclaim of a
    /// share that is still held uses up one of these, so that the share is not counted twice.
    unreclaimed: BTreeMap<Reservation, u64>,
}

impl Shares {
    pub(super) fn len(&self) -> usize {
        self.by_owner.len()
    }

    pub(super) fn contains(&self, reservation: Reservation) -> bool {
        self.by_owner.contains_key(&reservation)
    }

    pub(super) fn expect_reclaims(&mut self, expected: bool) {
        self.unreclaimed = if expected {
            self.by_owner.iter().map(|(&reservation, held)| (reservation, held.count)).collect()
        } else {
            BTreeMap::new()
        };
    }

    /// The owners of the shares that conflict with `wanted`.
    pub(super) fn conflicting_owners(
        &self,
        file: FileId,
        wanted: Share,
    ) -> impl Iterator<Item = OwnerId> {
        Share::all().filter(move |share| share.conflicts(wanted)).flat_map(move |share| {
            self.by_file
                .range(ByFileKey { file, share, owner: OwnerId::MIN }..)
                .take_while(move |key| key.file == file && key.share == share)
                .map(|key| key.owner)
        })
    }

    /// Whether an owner other than `requester` has a share that conflicts with `wanted`.
    pub(super) fn conflicts(
        &self,
        requester: Option<OwnerId>,
        file: FileId,
        wanted: Share,
    ) -> bool {
        self.conflicting_owners(file, wanted).any(|owner| Some(owner) != requester)
    }

    pub(super) fn owners_on(&self, file: FileId) -> impl Iterator<Item = OwnerId> {
        self.by_file
            .range(ByFileKey { file, share: MIN_SHARE, owner: OwnerId::MIN }..)
            .take_while(move |key| key.file == file)
            .map(|key| key.owner)
    }

    pub(super) fn within(&self, scope: Scope) -> impl Iterator<Item = (Reservation, ShareCount)> {
        self.by_owner
            .range(Reservation { owner: scope.owner, file: scope.first_file(), share: MIN_SHARE }..)
            .take_while(move |(key, _)| scope.contains(key.owner, key.file))
            .map(|(&key, &held)| (key, held))
    }

    pub(super) fn first_after(
        &self,
        after: Bound<Reservation>,
    ) -> Option<(Reservation, ShareCount)> {
        self.by_owner.range((after, Bound::Unbounded)).next().map(|(&key, &held)| (key, held))
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = InternedEntry> {
        self.by_owner.iter().map(|(reservation, &held)| reservation.entry(held))
    }

    /// Takes the share once more.
    pub(super) fn add(
        &mut self,
        registry: &mut Registry,
        reservation: Reservation,
    ) -> Result<(), Refusal> {
        let Reservation { owner, file, share } = reservation;
        if self.conflicts(Some(owner), file, share) {
            return Err(Refusal::Conflict);
        }
        if let Some(count @ 1..) = self.unreclaimed.get_mut(&reservation) {
            *count -= 1;
            return Ok(());
        }
        if !self.contains(reservation) {
            registry.check_quota(owner, file, Growth::Held(1))?;
            registry.charge(owner, file, ItemKind::Share);
            self.by_file.insert(reservation.by_file());
        }
        let first = ShareCount { count: 0, since: registry.now };
        let held = self.by_owner.entry(reservation).or_insert(first);
        held.count += 1;
        registry.log_put(reservation.entry(*held));
        Ok(())
    }

    /// Adds a stored share, without checking for conflicts or limits.
    pub(super) fn restore(
        &mut self,
        registry: &mut Registry,
        reservation: Reservation,
        held: ShareCount,
    ) {
        if self.by_owner.insert(reservation, held).is_none() {
            registry.charge(reservation.owner, reservation.file, ItemKind::Share);
            self.by_file.insert(reservation.by_file());
        }
    }

    /// Moves a share to `target`. If that share exists, their counts are added.
    pub(super) fn move_to(
        &mut self,
        registry: &mut Registry,
        reservation: Reservation,
        target: Reservation,
    ) {
        let Some(mut held) = self.by_owner.get(&reservation).copied() else { return };
        if let Some(count) = self.unreclaimed.remove(&reservation) {
            *self.unreclaimed.entry(target).or_default() += count;
        }
        self.remove_all(registry, reservation);
        held.count += self.by_owner.get(&target).map_or(0, |existing| existing.count);
        self.restore(registry, target, held);
        registry.log_put(target.entry(held));
    }

    /// Releases the share once, if the owner has it.
    pub(super) fn remove_one(&mut self, registry: &mut Registry, reservation: Reservation) {
        let Some(held) = self.by_owner.get_mut(&reservation) else { return };
        if held.count == 1 {
            self.remove_all(registry, reservation);
        } else {
            held.count -= 1;
            registry.log_put(reservation.entry(*held));
        }
    }

    /// Removes a share that the owner has, whatever its count.
    pub(super) fn remove_all(&mut self, registry: &mut Registry, reservation: Reservation) {
        if let Some(held) = self.by_owner.remove(&reservation) {
            registry.log_delete(reservation.entry(held));
        }
        self.unreclaimed.remove(&reservation);
        self.by_file.remove(&reservation.by_file());
        registry.uncharge(reservation.owner, reservation.file, ItemKind::Share);
    }
}
