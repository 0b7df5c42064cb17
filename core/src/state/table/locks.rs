//! The byte-range locks that are held, and the POSIX rules for splitting and merging them.

use alloc::collections::BTreeMap;
use core::ops::{Bound, ControlFlow};

use smallvec::SmallVec;

use super::claim::{Claim, ConflictQuery, Scope};
use super::entry::{EntryKind, InternedEntry};
use super::ids::{FileId, OwnerId};
use super::interval_trees::{IntervalTrees, NodeId};
use super::quota::ItemKind;
use super::registry::Registry;
use super::timestamp::Timestamp;
use super::types::{BootId, MirrorNeed};
use crate::base::range::{Mode, Range};

/// An owner's adjacent locks merge only if their types are equal. The boot is part of the type
/// because a reboot frees the locks of earlier boots and keeps those of the new one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct LockType {
    pub(super) mode: Mode,
    pub(super) boot: BootId,
}

/// A lock's [`LockType`] and creation time. Packed, so that it fits in a tree node's padding.
#[derive(Debug, Clone, Copy)]
#[repr(Rust, packed(2))]
pub(super) struct LockAttributes {
    pub(super) mode: Mode,
    pub(super) boot: BootId,
    pub(super) since: Timestamp,
}

impl LockAttributes {
    fn new(LockType { mode, boot }: LockType, since: Timestamp) -> Self {
        Self { mode, boot, since }
    }

    pub(super) fn lock_type(self) -> LockType {
        LockType { mode: self.mode, boot: self.boot }
    }
}

/// A lock's key in the index by owner. One owner's locks on a file never overlap, so the last byte
/// is unique, and the first key at or after an offset is the first lock that can contain it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LockKey {
    owner: OwnerId,
    file: FileId,
    last_byte: u64,
}

/// The fields of one lock, gathered from the index and from its tree node.
#[derive(Debug, Clone, Copy)]
pub(super) struct HeldLock {
    pub(super) owner: OwnerId,
    pub(super) file: FileId,
    pub(super) node: NodeId,
    pub(super) range: Range,
    pub(super) attributes: LockAttributes,
}

impl HeldLock {
    pub(super) fn key(self) -> LockKey {
        LockKey { owner: self.owner, file: self.file, last_byte: self.range.last }
    }

    pub(super) fn claim(self) -> Claim {
        Claim { owner: self.owner, file: self.file, range: self.range, mode: self.attributes.mode }
    }

    pub(super) fn entry(self) -> InternedEntry {
        let LockAttributes { mode, boot, since } = self.attributes;
        let kind = EntryKind::Lock { range: self.range, mode };
        InternedEntry { owner: self.owner, file: self.file, kind, boot, since }
    }
}

#[derive(Debug, Clone, Copy)]
struct NewLock {
    range: Range,
    attributes: LockAttributes,
}

/// A change to one owner's locks on one file. It is planned first and applied afterwards, so that
/// the quota can be checked in between.
#[derive(Debug)]
pub(super) struct Edit {
    owner: OwnerId,
    file: FileId,
    remove: SmallVec<[NodeId; 4]>,
    add: SmallVec<[NewLock; 3]>,
    /// Some bytes are unlocked or downgraded.
    may_unblock: bool,
}

impl Edit {
    pub(super) fn removes_any(&self) -> bool {
        !self.remove.is_empty()
    }

    /// By how many locks the edit grows the table.
    pub(super) fn growth(&self) -> usize {
        self.add.len().saturating_sub(self.remove.len())
    }
}

#[derive(Debug, Default)]
pub(super) struct Locks {
    /// The locks and the pending grants. The registry has the roots of each file's trees.
    trees: IntervalTrees<OwnerId, LockAttributes>,
    /// The locks, without the pending grants.
    by_owner: BTreeMap<LockKey, NodeId>,
}

impl Locks {
    /// The number of locks and pending grants.
    pub(super) fn len(&self) -> usize {
        self.trees.len()
    }

    pub(super) fn range_of(&self, node: NodeId) -> Range {
        self.trees[node].range
    }

    fn get(&self, file: FileId, node: NodeId) -> HeldLock {
        let found = &self.trees[node];
        HeldLock { owner: found.owner, file, node, range: found.range, attributes: found.value }
    }

    /// Visits the locks and pending grants that conflict with the query.
    pub(super) fn visit_conflicts<B>(
        &self,
        registry: &Registry,
        query: ConflictQuery,
        mut visitor: impl FnMut(Claim) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let file = query.file;
        for &mode in query.mode.conflicting() {
            let tree = registry.file(file).locks_by_mode[mode as usize];
            self.trees.visit(tree, query.range, query.requester, &mut |node| {
                visitor(Claim { owner: node.owner, file, range: node.range, mode })
            })?;
        }
        ControlFlow::Continue(())
    }

    pub(super) fn first_conflict(
        &self,
        registry: &Registry,
        query: ConflictQuery,
    ) -> Option<Claim> {
        self.visit_conflicts(registry, query, ControlFlow::Break).break_value()
    }

    /// Of the locks and pending grants in this mode that overlap `range`, the one that starts first.
    pub(super) fn first_in_mode(
        &self,
        registry: &Registry,
        file: FileId,
        range: Range,
        mode: Mode,
    ) -> Option<Range> {
        let tree = registry.file(file).locks_by_mode[mode as usize];
        self.trees
            .visit(tree, range, None, &mut |node| ControlFlow::Break(node.range))
            .break_value()
    }

    /// The owner's locks that overlap `range`, by offset.
    pub(super) fn overlapping(
        &self,
        owner: OwnerId,
        file: FileId,
        range: Range,
    ) -> impl Iterator<Item = HeldLock> {
        self.by_owner
            .range(LockKey { owner, file, last_byte: range.first }..)
            .take_while(move |(key, _)| key.owner == owner && key.file == file)
            .map(move |(_, &node)| self.get(file, node))
            .take_while(move |lock| lock.range.first <= range.last)
    }

    pub(super) fn within(&self, scope: Scope) -> impl Iterator<Item = HeldLock> {
        self.by_owner
            .range(LockKey { owner: scope.owner, file: scope.first_file(), last_byte: 0 }..)
            .take_while(move |(key, _)| scope.contains(key.owner, key.file))
            .map(|(key, &node)| self.get(key.file, node))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = HeldLock> {
        self.by_owner.iter().map(|(key, &node)| self.get(key.file, node))
    }

    pub(super) fn first_after(&self, after: Bound<LockKey>) -> Option<HeldLock> {
        let (key, &node) = self.by_owner.range((after, Bound::Unbounded)).next()?;
        Some(self.get(key.file, node))
    }

    /// Whether the owner holds every byte of the claim, in the claim's mode or a stronger one.
    pub(super) fn covers(&self, claim: Claim) -> bool {
        let mut next_byte = claim.range.first;
        for lock in self.overlapping(claim.owner, claim.file, claim.range) {
            if lock.range.first > next_byte || lock.attributes.mode < claim.mode {
                return false;
            }
            if lock.range.last >= claim.range.last {
                return true;
            }
            next_byte = lock.range.last + 1;
        }
        false
    }

    /// Plans giving the owner exactly the claim's mode over its range, whatever it has there now.
    pub(super) fn plan_lock(&self, now: Timestamp, claim: Claim, boot: BootId) -> Edit {
        let new = LockType { mode: claim.mode, boot };
        self.plan(now, claim.owner, claim.file, claim.range, Some(new))
    }

    /// Plans replacing what the owner has in `range` with a `new` lock, or with none to unlock.
    pub(super) fn plan(
        &self,
        now: Timestamp,
        owner: OwnerId,
        file: FileId,
        range: Range,
        new: Option<LockType>,
    ) -> Edit {
        let mut edit =
            Edit { owner, file, remove: SmallVec::new(), add: SmallVec::new(), may_unblock: false };
        let mut merged = range;
        let mut since = now;
        // The range is one byte wider on each side, to find adjacent locks too.
        for old in self.overlapping(owner, file, range.widened()) {
            let attributes = old.attributes;
            if new == Some(attributes.lock_type()) {
                // Merge. The result has the age of its oldest part.
                merged = merged.hull(old.range);
                if now.since(attributes.since) > now.since(since) {
                    since = attributes.since;
                }
                edit.remove.push(old.node);
            } else if old.range.overlaps(range) {
                // Split. What lies outside the range stays as it was.
                for rest in old.range.subtract(range).into_iter().flatten() {
                    edit.add.push(NewLock { range: rest, attributes });
                }
                edit.may_unblock |= new.is_none_or(|new| new.mode < attributes.mode);
                edit.remove.push(old.node);
            }
        }
        if let Some(new) = new {
            edit.add.push(NewLock { range: merged, attributes: LockAttributes::new(new, since) });
        }
        edit
    }

    /// Returns whether the edit may have unblocked a waiter.
    pub(super) fn apply(&mut self, registry: &mut Registry, edit: Edit) -> bool {
        let Edit { owner, file, remove, add, may_unblock } = edit;
        for node in remove {
            self.remove(registry, file, node);
        }
        for NewLock { range, attributes } in add {
            let node = self.insert_node(registry, owner, file, range, attributes);
            let lock = HeldLock { owner, file, node, range, attributes };
            self.by_owner.insert(lock.key(), node);
            registry.log_put(lock.entry());
        }
        may_unblock
    }

    /// Removes a lock from its tree and from the index by owner, and returns that lock.
    pub(super) fn remove(
        &mut self,
        registry: &mut Registry,
        file: FileId,
        node: NodeId,
    ) -> HeldLock {
        let lock = self.get(file, node);
        self.by_owner.remove(&lock.key());
        registry.log_delete(lock.entry());
        self.remove_node(registry, file, node);
        lock
    }

    /// Inserts a node for a pending grant. The node blocks other owners, but is not in the index by
    /// owner, so it is never merged or split. [`Self::remove_node`] removes it.
    pub(super) fn insert_pending(
        &mut self,
        registry: &mut Registry,
        claim: Claim,
        boot: BootId,
    ) -> NodeId {
        let attributes = LockAttributes { mode: claim.mode, boot, since: registry.now };
        self.insert_node(registry, claim.owner, claim.file, claim.range, attributes)
    }

    fn insert_node(
        &mut self,
        registry: &mut Registry,
        owner: OwnerId,
        file: FileId,
        range: Range,
        attributes: LockAttributes,
    ) -> NodeId {
        registry.charge(owner, file, ItemKind::Lock);
        let claim = Claim { owner, file, range, mode: attributes.mode };
        registry.tell_mirror(file, |registry| MirrorNeed::Added(registry.summary(claim)));
        let tree = &mut registry.file_mut(file).locks_by_mode[attributes.mode as usize];
        self.trees.insert(tree, range, owner, attributes)
    }

    /// Removes a node from its tree only.
    pub(super) fn remove_node(&mut self, registry: &mut Registry, file: FileId, node: NodeId) {
        let mode = self.trees[node].value.mode;
        let tree = &mut registry.file_mut(file).locks_by_mode[mode as usize];
        let removed = self.trees.remove(tree, node);
        registry.uncharge(removed.owner, file, ItemKind::Lock);
        registry.tell_mirror(file, |_| MirrorNeed::Removed(removed.range));
    }
}
