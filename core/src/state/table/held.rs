//! The locks that are held, and POSIX's rules for splitting and merging them.

use alloc::collections::BTreeMap;
use core::ops::{Bound, ControlFlow};

use smallvec::SmallVec;

use super::forest::{Forest, NodeId};
use super::ledger::{FileId, Item, Ledger, OwnerId};
use super::source::Moment;
use super::stored::Entry;
use super::{BootId, Claim, Scope};
use crate::base::range::{Mode, Range};

/// Neighbours merge only if all of this is equal, as a reboot may free one and spare the other.
pub(super) type Kind = (Mode, BootId);

/// A lock's owner, file and last byte.
pub(super) type Position = (OwnerId, FileId, u64);

/// A lock's [`Kind`] and age. Packed, so that it fits what a node would otherwise pad.
#[derive(Debug, Clone, Copy)]
#[repr(Rust, packed(2))]
pub(super) struct Stamp {
    pub(super) mode: Mode,
    pub(super) boot: BootId,
    pub(super) since: Moment,
}

impl Stamp {
    fn new((mode, boot): Kind, since: Moment) -> Self {
        Self { mode, boot, since }
    }

    pub(super) fn kind(self) -> Kind {
        (self.mode, self.boot)
    }
}

/// A change to one owner's locks on one file, worked out first so that limits can judge it.
#[derive(Debug)]
pub(super) struct Edit {
    owner: OwnerId,
    file: FileId,
    remove: SmallVec<[NodeId; 4]>,
    add: SmallVec<[(Range, Stamp); 3]>,
    makes_room: bool,
}

impl Edit {
    pub(super) fn removes_any(&self) -> bool {
        !self.remove.is_empty()
    }

    pub(super) fn growth(&self) -> usize {
        self.add.len().saturating_sub(self.remove.len())
    }
}

#[derive(Debug, Default)]
pub(super) struct Held {
    /// Locks and offers.
    forest: Forest<OwnerId, Stamp>,
    /// Locks alone, by their last byte. One owner's locks on a file never overlap.
    by_owner: BTreeMap<Position, NodeId>,
}

impl Held {
    pub(super) fn len(&self) -> usize {
        self.forest.len()
    }

    pub(super) fn range_of(&self, id: NodeId) -> Range {
        self.forest[id].range
    }

    /// Visits the locks and offers that keep `requester` from having `range` in `mode`.
    pub(super) fn visit_conflicts<B>(
        &self,
        ledger: &Ledger,
        (requester, file): (Option<OwnerId>, FileId),
        (range, mode): (Range, Mode),
        mut visitor: impl FnMut(Claim) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        mode.rivals().iter().try_for_each(|&mode| {
            self.forest.visit(
                ledger.file(file).locks[mode as usize],
                range,
                requester,
                &mut |node| visitor(Claim { owner: node.owner, file, range: node.range, mode }),
            )
        })
    }

    pub(super) fn conflict(
        &self,
        ledger: &Ledger,
        requester: Option<OwnerId>,
        file: FileId,
        range: Range,
        mode: Mode,
    ) -> Option<Claim> {
        self.visit_conflicts(ledger, (requester, file), (range, mode), ControlFlow::Break)
            .break_value()
    }

    /// The owner's locks that overlap `range`, in order.
    fn own(&self, owner: OwnerId, file: FileId, range: Range) -> impl Iterator<Item = NodeId> {
        let from_first = self.by_owner.range((owner, file, range.first)..);
        from_first.map_while(move |(&(o, f, _), &id)| {
            ((o, f) == (owner, file) && self.forest[id].range.first <= range.last).then_some(id)
        })
    }

    pub(super) fn within(&self, scope: Scope) -> impl Iterator<Item = (FileId, NodeId, BootId)> {
        let from_first = self.by_owner.range((scope.owner, scope.first_file(), 0)..);
        from_first.map_while(move |(&(owner, file, _), &id)| {
            scope.contains(owner, file).then(|| (file, id, self.forest[id].value.kind().1))
        })
    }

    pub(super) fn first_after(&self, after: Bound<Position>) -> Option<(Position, Range, Stamp)> {
        let (&position, &id) = self.by_owner.range((after, Bound::Unbounded)).next()?;
        Some((position, self.forest[id].range, self.forest[id].value))
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> {
        self.by_owner.iter().map(|(&(owner, file, _), &id)| {
            Entry::lock((owner, file), self.forest[id].range, self.forest[id].value)
        })
    }

    pub(super) fn entries_of(&self, owner: OwnerId) -> impl Iterator<Item = Entry> {
        self.within(Scope { owner, file: None }).map(move |(file, id, _)| {
            Entry::lock((owner, file), self.forest[id].range, self.forest[id].value)
        })
    }

    /// What the owner holds within `range`, in order.
    pub(super) fn pieces(
        &self,
        owner: OwnerId,
        file: FileId,
        range: Range,
    ) -> impl Iterator<Item = (Range, Kind)> {
        self.own(owner, file, range).map(move |id| {
            let Range { first, last } = self.forest[id].range;
            (
                Range { first: first.max(range.first), last: last.min(range.last) },
                self.forest[id].value.kind(),
            )
        })
    }

    /// Whether the owner holds all of the claim, in its mode or a stronger one.
    pub(super) fn covers(&self, claim: Claim) -> bool {
        let mut next = claim.range.first;
        for (piece, (mode, _)) in self.pieces(claim.owner, claim.file, claim.range) {
            if piece.first != next || mode < claim.mode {
                break;
            } else if piece.last == claim.range.last {
                return true;
            }
            next = piece.last + 1;
        }
        false
    }

    /// What it takes for the owner to have `new` over `range`, or nothing there.
    pub(super) fn plan(
        &self,
        now: Moment,
        (owner, file): (OwnerId, FileId),
        range: Range,
        new: Option<Kind>,
    ) -> Edit {
        let (remove, add) = (SmallVec::new(), SmallVec::new());
        let mut edit = Edit { owner, file, remove, add, makes_room: false };
        let (mut merged, mut since) = (range, now);
        for id in self.own(owner, file, range.widened()) {
            let (old, stamp) = (self.forest[id].range, self.forest[id].value);
            let kind = stamp.kind();
            if new == Some(kind) {
                merged = merged.hull(old);
                if now.since(stamp.since) > now.since(since) {
                    since = stamp.since;
                }
            } else if old.overlaps(range) {
                edit.add.extend(old.around(range).into_iter().flatten().map(|rest| (rest, stamp)));
                edit.makes_room |= new.is_none_or(|(mode, _)| mode < kind.0);
            } else {
                continue;
            }
            edit.remove.push(id);
        }
        edit.add.extend(new.map(|kind| (merged, Stamp::new(kind, since))));
        edit
    }

    /// Says whether this may have made room for a waiter.
    pub(super) fn apply(&mut self, ledger: &mut Ledger, edit: Edit) -> bool {
        let Edit { owner, file, remove, add, makes_room } = edit;
        for id in remove {
            self.remove(ledger, file, id);
        }
        for (range, stamp) in add {
            let id = self.insert(ledger, (owner, file), range, stamp);
            self.by_owner.insert((owner, file, range.last), id);
            ledger.note_put(Entry::lock((owner, file), range, stamp));
        }
        makes_room
    }

    pub(super) fn remove(&mut self, ledger: &mut Ledger, file: FileId, id: NodeId) -> Range {
        let (owner, range) = (self.forest[id].owner, self.forest[id].range);
        self.by_owner.remove(&(owner, file, range.last));
        ledger.note_delete(Entry::lock((owner, file), range, self.forest[id].value));
        self.uproot(ledger, file, id);
        range
    }

    /// Puts the claim in others' way, without making it one of its owner's locks.
    pub(super) fn plant(&mut self, ledger: &mut Ledger, claim: Claim, boot: BootId) -> NodeId {
        let stamp = Stamp::new((claim.mode, boot), ledger.now);
        self.insert(ledger, (claim.owner, claim.file), claim.range, stamp)
    }

    fn insert(
        &mut self,
        ledger: &mut Ledger,
        (owner, file): (OwnerId, FileId),
        range: Range,
        stamp: Stamp,
    ) -> NodeId {
        ledger.charge(owner, file, Item::Lock);
        self.forest.insert(
            &mut ledger.file_mut(file).locks[stamp.mode as usize],
            range,
            owner,
            stamp,
        )
    }

    pub(super) fn uproot(&mut self, ledger: &mut Ledger, file: FileId, id: NodeId) {
        let mode = self.forest[id].value.mode;
        let node = self.forest.remove(&mut ledger.file_mut(file).locks[mode as usize], id);
        ledger.refund(node.owner, file, Item::Lock);
    }
}
