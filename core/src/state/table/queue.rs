//! The blocked requests.
//!
//! Those for the same bytes in the same mode stand in one *line*. What blocks the first in a line
//! blocks the rest, so handing a lock over does not look at everyone who waits.

use alloc::collections::{BTreeMap, BTreeSet};
use core::ops::{Bound, ControlFlow};

use super::forest::{Forest, NodeId};
use super::ledger::{FileId, Item, Ledger, OwnerId};
use super::source::Moment;
use super::stored::Entry;
use super::{BootId, Claim, Scope, WaiterId};
use crate::base::range::{Mode, Range};

pub(super) type Line = (FileId, Range, Mode);

impl Claim {
    pub(super) fn line(self) -> Line {
        (self.file, self.range, self.mode)
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Waiter {
    pub(super) claim: Claim,
    pub(super) boot: BootId,
    pub(super) since: Moment,
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    last_id: u64,
    waiters: BTreeMap<WaiterId, Waiter>,
    by_claim: BTreeMap<Claim, WaiterId>,
    lines: BTreeMap<Line, NodeId>,
    members: Forest<(), BTreeSet<WaiterId>>,
}

impl Queue {
    pub(super) fn len(&self) -> usize {
        self.waiters.len()
    }

    /// Nobody may be waiting.
    pub(super) fn release_spare_memory(&mut self) {
        *self = Self { last_id: self.last_id, ..Self::default() };
    }

    pub(super) fn get(&self, id: WaiterId) -> Option<(Claim, BootId)> {
        self.waiters.get(&id).map(|waiter| (waiter.claim, waiter.boot))
    }

    /// In order of arrival.
    pub(super) fn first_after(&self, after: Bound<WaiterId>) -> Option<(WaiterId, Waiter)> {
        self.waiters.range((after, Bound::Unbounded)).next().map(|(&id, &waiter)| (id, waiter))
    }

    pub(super) fn find(&self, claim: Claim) -> Option<WaiterId> {
        self.by_claim.get(&claim).copied()
    }

    /// Finds the waiter that a request repeats, which keeps its place.
    pub(super) fn renew(
        &mut self,
        ledger: &mut Ledger,
        claim: Claim,
        boot: BootId,
    ) -> Option<WaiterId> {
        let id = self.find(claim)?;
        let waiter = self.waiters.get_mut(&id)?;
        waiter.boot = boot;
        ledger.note_put(Entry::waiter(id, *waiter));
        Some(id)
    }

    pub(super) fn within(&self, scope: Scope) -> impl Iterator<Item = (Claim, WaiterId)> {
        let from_first = self.by_claim.range(Claim::least(scope.owner, scope.first_file())..);
        from_first.map_while(move |(&c, &id)| scope.contains(c.owner, c.file).then_some((c, id)))
    }

    pub(super) fn owners_on(&self, file: FileId) -> impl Iterator<Item = OwnerId> {
        let from_first = self.lines.range(Claim::least(OwnerId::MIN, file).line()..);
        let lines = from_first.take_while(move |((of, ..), _)| *of == file);
        let waiters = lines.flat_map(|(_, &line)| &self.members[line].value);
        waiters.filter_map(|&id| self.get(id)).map(|(claim, _)| claim.owner)
    }

    /// The first waiter of every line.
    pub(super) fn all_firsts(&self) -> BTreeSet<WaiterId> {
        self.lines.keys().filter_map(|&line| self.first_in(line)).collect()
    }

    pub(super) fn push(&mut self, ledger: &mut Ledger, claim: Claim, boot: BootId) -> WaiterId {
        let id = WaiterId(self.last_id + 1);
        self.insert(ledger, id, claim, boot);
        id
    }

    pub(super) fn restore(
        &mut self,
        ledger: &mut Ledger,
        id: WaiterId,
        claim: Claim,
        boot: BootId,
    ) {
        if self.find(claim).is_none() {
            self.insert(ledger, id, claim, boot);
        }
    }

    /// No later waiter gets this id.
    pub(super) fn reserve(&mut self, id: WaiterId) {
        self.last_id = self.last_id.max(id.0);
    }

    pub(super) fn entries_of(&self, owner: OwnerId) -> impl Iterator<Item = Entry> {
        let ids = self.within(Scope { owner, file: None });
        ids.filter_map(|(_, id)| Some(Entry::waiter(id, *self.waiters.get(&id)?)))
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> {
        self.waiters.iter().map(|(&id, &waiter)| Entry::waiter(id, waiter))
    }

    fn insert(&mut self, ledger: &mut Ledger, id: WaiterId, claim: Claim, boot: BootId) {
        let waiter = Waiter { claim, boot, since: ledger.now };
        self.reserve(id);
        self.waiters.insert(id, waiter);
        ledger.note_put(Entry::waiter(id, waiter));
        self.by_claim.insert(claim, id);
        let tree = &mut ledger.file_mut(claim.file).lines;
        let new_line = || self.members.insert(tree, claim.range, (), BTreeSet::new());
        let line = *self.lines.entry(claim.line()).or_insert_with(new_line);
        self.members[line].value.insert(id);
        ledger.charge(claim.owner, claim.file, Item::Waiter);
    }

    pub(super) fn remove(&mut self, ledger: &mut Ledger, id: WaiterId) {
        let Some(waiter @ Waiter { claim, .. }) = self.waiters.remove(&id) else { return };
        ledger.note_delete(Entry::waiter(id, waiter));
        self.by_claim.remove(&claim);
        ledger.refund(claim.owner, claim.file, Item::Waiter);
        let Some(&line) = self.lines.get(&claim.line()) else { return };
        self.members[line].value.remove(&id);
        if self.members[line].value.is_empty() {
            self.members.remove(&mut ledger.file_mut(claim.file).lines, line);
            self.lines.remove(&claim.line());
        }
    }

    pub(super) fn next_in(&self, line: Line, after: WaiterId) -> Option<WaiterId> {
        self.members[*self.lines.get(&line)?].value.range(WaiterId(after.0 + 1)..).next().copied()
    }

    fn first_in(&self, line: Line) -> Option<WaiterId> {
        self.members[*self.lines.get(&line)?].value.first().copied()
    }

    pub(super) fn has_line_over(&self, ledger: &Ledger, file: FileId, range: Range) -> bool {
        let lines = ledger.file(file).lines;
        self.members.visit(lines, range, None, &mut |_| ControlFlow::Break(())).is_break()
    }

    /// Adds the first waiter of each line that overlaps `range`.
    pub(super) fn collect_firsts(
        &self,
        ledger: &Ledger,
        (file, range): (FileId, Range),
        firsts: &mut BTreeSet<WaiterId>,
    ) {
        _ = self.members.visit::<()>(ledger.file(file).lines, range, None, &mut |line| {
            firsts.extend(line.value.first());
            ControlFlow::Continue(())
        });
    }
}
