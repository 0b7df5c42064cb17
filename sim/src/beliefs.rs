//! The judge of safety. It knows what each owner believes, and nothing of the server's table.

use std::ops::RangeInclusive;

use lockward_testkit::internal::nlm::{READ, WRITE};

pub(crate) const FILES: usize = 2;
/// The last stands for all bytes from there to the end of the file.
pub(crate) const CELLS: usize = 4;
/// A file's share reservation is kept as one more cell, which no byte range reaches.
pub(crate) const SHARE_CELL: usize = CELLS;

/// The ways in which NLM itself lets a client believe in a lock that it does not have.
/// `docs/guarantees.md` states each. A conflict is excused only by one of these.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hole {
    /// The server sent it a notice, and a whole grace period passed with no reclaim of this lock.
    MissedGrace { run: u32 },
    /// It reclaimed such a lock after a further restart, being on record for other locks.
    ReclaimedTooLate,
    /// The server has started from a stale store, which did not list its host for this mount,
    /// and it has not reclaimed the lock in that run.
    Unlisted { run: u32 },
    /// It took the lock with NM_LOCK, and the server has restarted.
    Unmonitored,
    /// It took a grant that was sent before the server had answered this wait.
    StaleGrant,
    /// The network doubled a grant. It took one copy, and refused the other.
    DoubledGrant,
    /// The server ran a request that the owner had finished with, and could not know for a repeat.
    StaleRequest,
    /// A notice of an earlier reboot arrived after a later one.
    StaleNotice,
    /// The embedder dropped the file's locks.
    Cleared,
}

impl Hole {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::MissedGrace { .. } => "excused: missed grace",
            Self::ReclaimedTooLate => "excused: reclaimed too late",
            Self::Unlisted { .. } => "excused: not in a stale store",
            Self::Unmonitored => "excused: unmonitored lock",
            Self::StaleGrant => "excused: stale grant",
            Self::DoubledGrant => "excused: doubled grant",
            Self::StaleRequest => "excused: stale request",
            Self::StaleNotice => "excused: stale notice",
            Self::Cleared => "excused: cleared",
        }
    }
}

/// What an owner does with some bytes, and what it denies to others. That describes locks too.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Rights {
    pub(crate) access: u32,
    pub(crate) deny: u32,
}

impl Rights {
    pub(crate) const SHARED: Self = Self { access: READ, deny: WRITE };
    pub(crate) const EXCLUSIVE: Self = Self { access: READ | WRITE, deny: READ | WRITE };

    fn conflicts(self, other: Self) -> bool {
        self.access & other.deny != 0 || self.deny & other.access != 0
    }
}

/// A lock or a share.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Item {
    pub(crate) file: usize,
    pub(crate) first: usize,
    pub(crate) last: usize,
    pub(crate) rights: Rights,
}

impl Item {
    pub(crate) fn is_share(self) -> bool {
        self.first == SHARE_CELL
    }

    pub(crate) fn offset_and_length(self) -> (u64, u64) {
        (
            self.first as u64,
            if self.last >= CELLS - 1 { 0 } else { (self.last - self.first + 1) as u64 },
        )
    }

    pub(crate) fn slots(self) -> RangeInclusive<usize> {
        let base = self.file * (CELLS + 1);
        base + self.first..=base + self.last
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Belief {
    pub(crate) rights: Rights,
    /// The run of the server that last confirmed it.
    pub(crate) run: u32,
    pub(crate) hole: Option<Hole>,
    /// False once a reclaim has failed. The application is not told, so it still believes.
    pub(crate) reclaimable: bool,
    /// Another owner has rightly had a conflicting lock since this was last confirmed.
    pub(crate) was_overrun: bool,
}

pub(crate) const SLOTS: usize = FILES * (CELLS + 1);

#[derive(Debug, Clone, Default)]
pub(crate) struct Beliefs([Option<Belief>; SLOTS]);

impl Beliefs {
    pub(crate) fn take_up(&mut self, item: Item, run: u32, hole: Option<Hole>) {
        self.0[item.slots()].fill(Some(Belief {
            rights: item.rights,
            run,
            hole,
            reclaimable: true,
            was_overrun: false,
        }));
    }

    pub(crate) fn give_up(&mut self, item: Item) {
        self.0[item.slots()].fill(None);
    }

    pub(crate) fn within(
        &mut self,
        slots: RangeInclusive<usize>,
    ) -> impl Iterator<Item = &mut Belief> {
        self.0[slots].iter_mut().flatten()
    }

    /// What it believes that it holds, in the longest pieces that `wanted` allows.
    pub(crate) fn items(&self, wanted: impl Fn(&Belief) -> bool) -> Vec<Item> {
        let mut items: Vec<Item> = Vec::new();
        for (slot, belief) in self.0.iter().enumerate() {
            let Some(Belief { rights, .. }) = belief.filter(&wanted) else { continue };
            let (file, cell) = (slot / (CELLS + 1), slot % (CELLS + 1));
            match items.last_mut() {
                Some(last)
                    if (last.file, last.last + 1, last.rights) == (file, cell, rights)
                        && cell != SHARE_CELL =>
                {
                    last.last = cell;
                }
                _ => items.push(Item { file, first: cell, last: cell, rights }),
            }
        }
        items
    }

    /// Another owner has come to believe in `item`, and has these beliefs.
    pub(crate) fn note_overrun(&mut self, other: &Self, item: Item) {
        for slot in item.slots() {
            if let (Some(ours), Some(theirs)) = (&mut self.0[slot], other.0[slot]) {
                ours.was_overrun |= theirs.hole.is_none() && ours.rights.conflicts(theirs.rights);
            }
        }
    }

    /// For each cell of `item` where the two conflict: the hole that excuses it, if any does.
    pub(crate) fn conflicts(&self, other: &Self, item: Item) -> impl Iterator<Item = Option<Hole>> {
        item.slots().filter_map(|slot| {
            let (ours, theirs) = (self.0[slot]?, other.0[slot]?);
            ours.rights.conflicts(theirs.rights).then_some(ours.hole.or(theirs.hole))
        })
    }
}
