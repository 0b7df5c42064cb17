//! The blocked lock requests.
//!
//! Waiters for the same range of a file in the same mode share one *wait queue*, in order of
//! arrival. A lock that blocks the head of a queue blocks the other owners in it too, so an unlock
//! needs to look only at the heads.

use alloc::collections::{BTreeMap, BTreeSet};
use core::ops::{Bound, ControlFlow};

use super::claim::{Claim, Scope};
use super::entry::{EntryKind, InternedEntry};
use super::ids::{FileId, OwnerId, WaiterId};
use super::interval_trees::{IntervalTrees, NodeId};
use super::quota::ItemKind;
use super::registry::Registry;
use super::timestamp::Timestamp;
use super::types::BootId;
use crate::base::range::{Mode, Range};

/// Identifies a wait queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct QueueKey {
    file: FileId,
    range: Range,
    mode: Mode,
}

impl QueueKey {
    pub(super) fn of(Claim { file, range, mode, .. }: Claim) -> Self {
        Self { file, range, mode }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Waiter {
    pub(super) claim: Claim,
    pub(super) boot: BootId,
    pub(super) since: Timestamp,
}

impl Waiter {
    fn entry(self, id: WaiterId) -> InternedEntry {
        let Claim { owner, file, range, mode } = self.claim;
        let kind = EntryKind::Waiter { range, mode, waiter: id.0 };
        InternedEntry { owner, file, kind, boot: self.boot, since: self.since }
    }
}

#[derive(Debug, Default)]
pub(super) struct Waiters {
    last_id: u64,
    by_id: BTreeMap<WaiterId, Waiter>,
    by_claim: BTreeMap<Claim, WaiterId>,
    /// One node for each wait queue. The registry has the root of each file's tree.
    queues: IntervalTrees<(), BTreeSet<WaiterId>>,
    queue_nodes: BTreeMap<QueueKey, NodeId>,
}

impl Waiters {
    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }

    /// There must be no waiters.
    pub(super) fn release_spare_memory(&mut self) {
        *self = Self { last_id: self.last_id, ..Self::default() };
    }

    pub(super) fn get(&self, id: WaiterId) -> Option<Waiter> {
        self.by_id.get(&id).copied()
    }

    pub(super) fn find(&self, claim: Claim) -> Option<WaiterId> {
        self.by_claim.get(&claim).copied()
    }

    /// The next waiter in order of arrival.
    pub(super) fn first_after(&self, after: Bound<WaiterId>) -> Option<(WaiterId, Waiter)> {
        self.by_id.range((after, Bound::Unbounded)).next().map(|(&id, &waiter)| (id, waiter))
    }

    pub(super) fn within(&self, scope: Scope) -> impl Iterator<Item = (Claim, WaiterId)> {
        self.by_claim
            .range(scope.first_claim()..)
            .take_while(move |(claim, _)| scope.contains(claim.owner, claim.file))
            .map(|(&claim, &id)| (claim, id))
    }

    pub(super) fn owners_on(&self, file: FileId) -> impl Iterator<Item = OwnerId> {
        self.queue_nodes
            .range(QueueKey::of(Claim::lower_bound(OwnerId::MIN, file))..)
            .take_while(move |(key, _)| key.file == file)
            .flat_map(|(_, &node)| &self.queues[node].value)
            .filter_map(|&id| self.get(id))
            .map(|waiter| waiter.claim.owner)
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = InternedEntry> {
        self.by_id.iter().map(|(&id, waiter)| waiter.entry(id))
    }

    pub(super) fn entries_within(&self, scope: Scope) -> impl Iterator<Item = InternedEntry> {
        self.within(scope).filter_map(|(_, id)| Some(self.get(id)?.entry(id)))
    }

    /// Adds a waiter at the end of its queue.
    pub(super) fn push(&mut self, registry: &mut Registry, claim: Claim, boot: BootId) -> WaiterId {
        let id = WaiterId(self.last_id + 1);
        self.insert(registry, id, claim, boot);
        id
    }

    /// If a request repeats that of a waiter, updates the waiter's boot and returns its id. The
    /// waiter keeps its position in the queue.
    pub(super) fn renew(
        &mut self,
        registry: &mut Registry,
        claim: Claim,
        boot: BootId,
    ) -> Option<WaiterId> {
        let id = self.find(claim)?;
        let waiter = self.by_id.get_mut(&id)?;
        waiter.boot = boot;
        registry.log_put(waiter.entry(id));
        Some(id)
    }

    /// Adds a stored waiter under its old id, unless the claim already has a waiter.
    pub(super) fn restore(
        &mut self,
        registry: &mut Registry,
        id: WaiterId,
        claim: Claim,
        boot: BootId,
    ) {
        if self.find(claim).is_none() {
            self.insert(registry, id, claim, boot);
        }
    }

    /// Ensures that every later waiter gets a greater id.
    pub(super) fn reserve_id(&mut self, id: WaiterId) {
        self.last_id = self.last_id.max(id.0);
    }

    fn insert(&mut self, registry: &mut Registry, id: WaiterId, claim: Claim, boot: BootId) {
        let waiter = Waiter { claim, boot, since: registry.now };
        self.reserve_id(id);
        self.by_id.insert(id, waiter);
        registry.log_put(waiter.entry(id));
        self.by_claim.insert(claim, id);
        let tree = &mut registry.file_mut(claim.file).wait_queues;
        let new_queue = || self.queues.insert(tree, claim.range, (), BTreeSet::new());
        let node = *self.queue_nodes.entry(QueueKey::of(claim)).or_insert_with(new_queue);
        self.queues[node].value.insert(id);
        registry.charge(claim.owner, claim.file, ItemKind::Waiter);
    }

    pub(super) fn remove(&mut self, registry: &mut Registry, id: WaiterId) {
        let Some(waiter) = self.by_id.remove(&id) else { return };
        let claim = waiter.claim;
        registry.log_delete(waiter.entry(id));
        self.by_claim.remove(&claim);
        registry.uncharge(claim.owner, claim.file, ItemKind::Waiter);
        let key = QueueKey::of(claim);
        let Some(&node) = self.queue_nodes.get(&key) else { return };
        self.queues[node].value.remove(&id);
        if self.queues[node].value.is_empty() {
            self.queues.remove(&mut registry.file_mut(claim.file).wait_queues, node);
            self.queue_nodes.remove(&key);
        }
    }

    /// The first waiter in the queue for `claim` that arrived later than `after`.
    pub(super) fn next_in_queue(&self, claim: Claim, after: WaiterId) -> Option<WaiterId> {
        let node = *self.queue_nodes.get(&QueueKey::of(claim))?;
        self.queues[node].value.range(WaiterId(after.0 + 1)..).next().copied()
    }

    pub(super) fn in_queue(
        &self,
        file: FileId,
        range: Range,
        mode: Mode,
    ) -> impl Iterator<Item = WaiterId> {
        let node = self.queue_nodes.get(&QueueKey { file, range, mode });
        node.into_iter().flat_map(|&node| self.queues[node].value.iter().copied())
    }

    /// The head of every queue.
    pub(super) fn all_heads(&self) -> BTreeSet<WaiterId> {
        let nodes = self.queue_nodes.values();
        nodes.filter_map(|&node| self.queues[node].value.first().copied()).collect()
    }

    /// Adds the head of each queue that overlaps `range` to `heads`.
    pub(super) fn collect_heads(
        &self,
        registry: &Registry,
        file: FileId,
        range: Range,
        heads: &mut BTreeSet<WaiterId>,
    ) {
        _ = self.queues.visit::<()>(registry.file(file).wait_queues, range, None, &mut |queue| {
            heads.extend(queue.value.first());
            ControlFlow::Continue(())
        });
    }

    /// Whether any waiter wants a byte of `range`.
    pub(super) fn any_overlaps(&self, registry: &Registry, file: FileId, range: Range) -> bool {
        let tree = registry.file(file).wait_queues;
        self.queues.visit(tree, range, None, &mut |_| ControlFlow::Break(())).is_break()
    }
}
