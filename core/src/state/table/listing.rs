//! Going through the whole table a few entries at a time, while it goes on changing.

use core::ops::Bound::{self, Excluded, Unbounded};
use core::time::Duration;

use super::held::Position;
use super::ledger::{FileId, OwnerId};
use super::shares::Reservation;
use super::source::Moment;
use super::{BootId, Claim, Holder, Owner, Table, WaiterId};
use crate::base::range::{Mode, Range, Share};

/// Where a listing goes on. It is a key and not a place, so it outlives what it was taken from.
///
/// A waiter becomes an offer and then a lock, so this order misses none on its way.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Cursor(Part);

#[derive(Debug, Clone, Copy)]
enum Part {
    Waiters(Bound<WaiterId>),
    Offers(Bound<Claim>),
    Locks(Bound<Position>),
    Shares(Bound<Reservation>),
}

impl Cursor {
    pub(crate) const START: Self = Self(Part::Waiters(Unbounded));
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Listed<'a> {
    pub(crate) owner: Owner<'a>,
    pub(crate) file: &'a [u8],
    pub(crate) what: What<'a>,
    pub(crate) boot: BootId,
    pub(crate) age: Duration,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum What<'a> {
    Waiter(Range, Mode, Option<Holder<'a>>),
    PendingGrant(Range, Mode),
    Lock(Range, Mode),
    Share(Share, u64),
}

impl Table {
    /// The next entry, or `None` at the end.
    pub(crate) fn list(&self, Cursor(part): &mut Cursor) -> Option<Listed<'_>> {
        loop {
            match *part {
                Part::Waiters(after) => match self.queue.first_after(after) {
                    Some((id, waiter)) => {
                        *part = Part::Waiters(Excluded(id));
                        let Claim { owner, file, range, mode } = waiter.claim;
                        let what =
                            What::Waiter(range, mode, self.holder(Some(owner), file, range, mode));
                        return Some(self.listed((owner, file), what, waiter.boot, waiter.since));
                    }
                    None => *part = Part::Offers(Unbounded),
                },
                Part::Offers(after) => match self.pending_grants.range((after, Unbounded)).next() {
                    Some((&claim @ Claim { owner, file, range, mode }, pending_grant)) => {
                        *part = Part::Offers(Excluded(claim));
                        let what = What::PendingGrant(range, mode);
                        return Some(self.listed(
                            (owner, file),
                            what,
                            pending_grant.boot,
                            pending_grant.since,
                        ));
                    }
                    None => *part = Part::Locks(Unbounded),
                },
                Part::Locks(after) => match self.held.first_after(after) {
                    Some((position @ (owner, file, _), range, stamp)) => {
                        *part = Part::Locks(Excluded(position));
                        let what = What::Lock(range, stamp.mode);
                        return Some(self.listed((owner, file), what, stamp.boot, stamp.since));
                    }
                    None => *part = Part::Shares(Unbounded),
                },
                Part::Shares(after) => {
                    let (reservation @ (owner, file, share), stack) =
                        self.shares.first_after(after)?;
                    *part = Part::Shares(Excluded(reservation));
                    let what = What::Share(share, stack.count);
                    return Some(self.listed((owner, file), what, None, stack.since));
                }
            }
        }
    }

    fn listed<'a>(
        &'a self,
        (owner, file): (OwnerId, FileId),
        what: What<'a>,
        boot: BootId,
        since: Moment,
    ) -> Listed<'a> {
        let ledger = &self.ledger;
        let age = ledger.now.since(since);
        Listed { owner: ledger.owner(owner), file: ledger.file_name(file), what, boot, age }
    }

    pub(crate) fn longest_wait(&self) -> Option<Duration> {
        self.queue.first_after(Unbounded).map(|(_, waiter)| self.ledger.now.since(waiter.since))
    }
}
