//! What the mirror holds on the real files, and what the table needs it to hold.
//!
//! With a mirror, the table grants a new lock only within the *coverage*: the ranges that the back
//! end is known to hold. `state::mirror` extends and narrows the coverage.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::ControlFlow::Continue;

use super::Table;
use super::claim::{Claim, ConflictQuery};
use super::ids::{FileId, WaiterId};
use super::types::{LockSummary, MirrorNeed, Span};
use crate::base::name::FileHandle;
use crate::base::range::{Mode, Range};
use crate::base::range_map::RangeMap;

pub(super) type Coverage = BTreeMap<FileHandle, RangeMap<Mode>>;

/// The coverage.
impl Table {
    pub(crate) fn start_mirroring(&mut self) {
        self.coverage.get_or_insert_default();
        self.registry.mirror_needs.get_or_insert_default();
    }

    /// Whether no foreign lock can conflict with the span. That is always so without a mirror.
    #[inline]
    pub(crate) fn is_covered(&self, span: Span<'_>) -> bool {
        self.coverage.is_none() || self.first_uncovered(span).is_none()
    }

    #[inline]
    pub(super) fn is_claim_covered(&self, Claim { file, range, mode, .. }: Claim) -> bool {
        self.coverage.is_none()
            || self.is_covered(Span { file: self.registry.file_name(file), range, mode })
    }

    /// The first part of the span that the back end holds in a weaker mode, or not at all.
    pub(crate) fn first_uncovered(&self, span: Span<'_>) -> Option<Range> {
        let file = FileHandle::new(span.file);
        let mut rest = span.range;
        loop {
            let (part, held) = self.coverage_prefix(&file, rest);
            if held < Some(span.mode) {
                return Some(part);
            }
            let [_, after] = rest.subtract(part);
            rest = after?;
        }
    }

    /// The longest start of `range` that the back end holds in one mode, or not at all.
    pub(crate) fn coverage_prefix(&self, file: &FileHandle, range: Range) -> (Range, Option<Mode>) {
        let held = self.coverage.as_ref().and_then(|coverage| coverage.get(file));
        held.map_or((range, None), |held| held.prefix(range))
    }

    pub(crate) fn set_coverage(&mut self, file: &FileHandle, range: Range, mode: Option<Mode>) {
        let Some(coverage) = &mut self.coverage else { return };
        let held = coverage.entry(file.clone()).or_default();
        held.set(range, mode);
        if held.is_empty() {
            coverage.remove(file);
        }
    }
}

/// What the mirror must hold.
impl Table {
    pub(crate) fn take_mirror_needs(&mut self) -> Vec<(FileHandle, MirrorNeed)> {
        self.registry.mirror_needs.as_mut().map(core::mem::take).unwrap_or_default()
    }

    /// Whether a lock has been removed since [`Self::take_mirror_needs`].
    #[inline]
    pub(crate) fn has_unmirrored_release(&self) -> bool {
        let mut needs = self.registry.mirror_needs.iter().flatten();
        needs.any(|(_, need)| matches!(need, MirrorNeed::Removed(_)))
    }

    /// Whether the file has a lock or a pending grant.
    pub(crate) fn has_locks_on(&self, file: &[u8]) -> bool {
        let Some(file) = self.registry.find_file(file) else { return false };
        self.registry.file(file).locks_by_mode.iter().any(Option::is_some)
    }

    /// A start of `range` on which the union of all locks and pending grants has one mode, or none.
    pub(crate) fn union_prefix(&self, file: &[u8], mut range: Range) -> (Range, Option<Mode>) {
        let Some(file) = self.registry.find_file(file) else { return (range, None) };
        // An exclusive lock hides the shared locks on its bytes, so those are looked at second.
        for mode in [Mode::Exclusive, Mode::Shared] {
            let Some(lock) = self.locks.first_in_mode(&self.registry, file, range, mode) else {
                continue;
            };
            if lock.first <= range.first {
                return (Range { last: lock.last.min(range.last), ..range }, Some(mode));
            }
            range.last = lock.first - 1;
        }
        (range, None)
    }

    /// The locks and pending grants that overlap `range`.
    pub(crate) fn locks_in(&self, file: &[u8], range: Range) -> Vec<LockSummary> {
        let mut found = Vec::new();
        if let Some(file) = self.registry.find_file(file) {
            let query = ConflictQuery::any_lock(file, range);
            _ = self.locks.visit_conflicts::<()>(&self.registry, query, |lock| {
                found.push(self.registry.summary(lock));
                Continue(())
            });
        }
        found
    }
}

/// The waiters that only the mirror keeps waiting.
impl Table {
    /// Grants the waiters in `range` that are now covered, and asks the mirror for the others.
    pub(crate) fn retry_waiters(&mut self, file: &[u8], range: Range) {
        if let Some(file) = self.registry.find_file(file) {
            self.grant_waiters_in(file, range);
        }
    }

    /// The waiters for exactly this span, in order of arrival.
    pub(crate) fn waiters_for(&self, span: Span<'_>) -> impl Iterator<Item = WaiterId> {
        let in_queue = move |file: FileId| self.waiters.in_queue(file, span.range, span.mode);
        self.registry.find_file(span.file).into_iter().flat_map(in_queue)
    }

    /// Removes a waiter whose request is refused.
    pub(crate) fn end_wait(&mut self, id: WaiterId) {
        let Some(waiter) = self.waiters.get(id) else { return };
        self.remove_waiter(id, waiter.claim);
        self.registry.remove_if_unused(waiter.claim.owner, waiter.claim.file);
    }
}
