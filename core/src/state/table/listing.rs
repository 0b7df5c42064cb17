//! Iterating over the whole table a few entries at a time, while the table continues to change.

use core::ops::Bound::{self, Excluded, Unbounded};
use core::time::Duration;

use super::Table;
use super::claim::Claim;
use super::ids::{FileId, OwnerId, WaiterId};
use super::locks::{LockAttributes, LockKey};
use super::shares::Reservation;
use super::timestamp::Timestamp;
use super::types::{BootId, Holder, Owner};
use crate::base::range::{Mode, Range, Share};

/// Where a listing resumes. It is a key and not an index, so it stays valid when entries are
/// removed.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Cursor(Section);

/// The sections in the order in which they are listed. A waiter becomes a pending grant and then a
/// lock, so it can move only to a later section.
#[derive(Debug, Clone, Copy)]
enum Section {
    Waiters(Bound<WaiterId>),
    PendingGrants(Bound<Claim>),
    Locks(Bound<LockKey>),
    Shares(Bound<Reservation>),
}

impl Cursor {
    pub(crate) const START: Self = Self(Section::Waiters(Unbounded));
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct ListedEntry<'a> {
    pub(crate) owner: Owner<'a>,
    pub(crate) file: &'a [u8],
    pub(crate) kind: ListedKind<'a>,
    pub(crate) boot: BootId,
    pub(crate) age: Duration,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum ListedKind<'a> {
    Waiter { range: Range, mode: Mode, blocked_by: Option<Holder<'a>> },
    PendingGrant { range: Range, mode: Mode },
    Lock { range: Range, mode: Mode },
    Share { share: Share, count: u64 },
}

impl Table {
    /// Returns the next entry and advances the cursor. `None` at the end of the table.
    pub(crate) fn list(&self, Cursor(section): &mut Cursor) -> Option<ListedEntry<'_>> {
        loop {
            match *section {
                Section::Waiters(after) => {
                    let Some((id, waiter)) = self.waiters.first_after(after) else {
                        *section = Section::PendingGrants(Unbounded);
                        continue;
                    };
                    *section = Section::Waiters(Excluded(id));
                    let Claim { owner, file, range, mode } = waiter.claim;
                    let blocked_by = self.conflicting_lock(waiter.claim.conflict_query());
                    let kind = ListedKind::Waiter { range, mode, blocked_by };
                    return Some(self.listed(owner, file, kind, waiter.boot, waiter.since));
                }
                Section::PendingGrants(after) => {
                    let mut rest = self.pending_grants.by_claim.range((after, Unbounded));
                    let Some((&claim, grant)) = rest.next() else {
                        *section = Section::Locks(Unbounded);
                        continue;
                    };
                    *section = Section::PendingGrants(Excluded(claim));
                    let Claim { owner, file, range, mode } = claim;
                    let kind = ListedKind::PendingGrant { range, mode };
                    return Some(self.listed(owner, file, kind, grant.boot, grant.since));
                }
                Section::Locks(after) => {
                    let Some(lock) = self.locks.first_after(after) else {
                        *section = Section::Shares(Unbounded);
                        continue;
                    };
                    *section = Section::Locks(Excluded(lock.key()));
                    let LockAttributes { mode, boot, since } = lock.attributes;
                    let kind = ListedKind::Lock { range: lock.range, mode };
                    return Some(self.listed(lock.owner, lock.file, kind, boot, since));
                }
                Section::Shares(after) => {
                    let (reservation, held) = self.shares.first_after(after)?;
                    *section = Section::Shares(Excluded(reservation));
                    let Reservation { owner, file, share } = reservation;
                    let kind = ListedKind::Share { share, count: held.count };
                    return Some(self.listed(owner, file, kind, None, held.since));
                }
            }
        }
    }

    fn listed<'a>(
        &'a self,
        owner: OwnerId,
        file: FileId,
        kind: ListedKind<'a>,
        boot: BootId,
        since: Timestamp,
    ) -> ListedEntry<'a> {
        ListedEntry {
            owner: self.registry.owner(owner),
            file: self.registry.file_name(file),
            kind,
            boot,
            age: self.registry.now.since(since),
        }
    }

    /// The age of the oldest waiter.
    pub(crate) fn longest_wait(&self) -> Option<Duration> {
        let (_, oldest) = self.waiters.first_after(Unbounded)?;
        Some(self.registry.now.since(oldest.since))
    }
}
