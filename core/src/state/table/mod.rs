//! The lock table: byte-range locks, their waiters, and share reservations.
//!
//! It knows no wire type; clients, owners and files are opaque. A lock is a node in an interval
//! tree of its file, and an entry in an index by owner. So a request costs a few logarithmic
//! searches, and freeing a client costs only what it holds.
//!
//! A waiter whose turn has come gets an *offer*: a lock that keeps others out, but is not yet
//! merged with its owner's. Undoing it therefore leaves exactly what the owner had before.

mod deadlock;
mod forest;
mod free;
mod granted;
mod held;
mod interner;
mod ledger;
mod listing;
#[cfg(test)]
mod model;
mod owners;
mod pending_grants;
mod queue;
mod shares;
mod source;
mod stored;

use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::vec::Vec;
use core::mem;
use core::ops::ControlFlow::{Break, Continue};

pub(crate) use self::free::Selector;
use self::granted::GrantedFiles;
use self::held::Held;
pub(crate) use self::ledger::ClientId;
use self::ledger::{FileId, Item, Ledger, OwnerId};
pub(crate) use self::listing::{Cursor, Listed, What};
use self::pending_grants::PendingGrant;
use self::queue::Queue;
use self::shares::Shares;
use self::source::Moment;
pub(crate) use self::source::{BootId, Mount, Protocol};
pub(crate) use self::stored::{EntryEncoder, EntryKind, EntryView};
use crate::api::limits::{Limit, Limits};
use crate::api::outcome::Refusal;
use crate::base::random::HashKey;
use crate::base::range::{Access, Mode, Range, Share};
use crate::base::time::Time;

/// A process on a client, or whatever else holds locks as one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Owner<'a> {
    pub(crate) client: ClientId,
    pub(crate) number: i32,
    pub(crate) name: &'a [u8],
    /// `None` for an owner of the embedder.
    pub(crate) mount: Option<Mount>,
}

/// Some bytes of a file in some mode: what an owner asks for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Span<'a> {
    pub(crate) file: &'a [u8],
    pub(crate) range: Range,
    pub(crate) mode: Mode,
}

/// A lock that is in the way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Holder<'a> {
    pub(crate) owner: Owner<'a>,
    pub(crate) range: Range,
    pub(crate) mode: Mode,
}

/// What to do about a conflict.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnConflict {
    Refuse,
    /// The same for a reclaim, which has nothing to wait for, and is no new grant.
    RefuseReclaim,
    Wait,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Locked {
    Now,
    Later(WaiterId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unlocked {
    /// The owner had no lock in the range.
    Nothing,
    Freed,
    /// Cutting a hole makes two locks of one, and that must not grow memory without bound. So at
    /// twice a limit the hole stays locked, until an unlock reaches an edge.
    StillLocked(Limit),
}

/// Names a blocked request until its offer is settled. Later arrivals have greater ids.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WaiterId(pub(crate) u64);

/// What the table's user must act on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Signal {
    /// Tell the waiter, then [`Table::accept`], [`Table::keep`] or [`Table::retract`] the offer.
    Granted(WaiterId),
    /// The offer is no longer what the waiter asked for, so it must not be told again.
    Outdated(WaiterId),
    /// The waiter or its offer is gone.
    Ended(WaiterId),
    /// The client had nothing left, at least for a moment.
    Emptied(ClientId),
}

/// A [`Span`] and its owner, by their ids. The order keeps an owner's claims on a file together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    owner: OwnerId,
    file: FileId,
    range: Range,
    mode: Mode,
}

impl Claim {
    /// Sorts before all other claims of this owner on this file.
    fn least(owner: OwnerId, file: FileId) -> Self {
        Self { owner, file, range: Range { first: 0, last: 0 }, mode: Mode::Shared }
    }
}

/// What one owner has, on one file or on all.
#[derive(Debug, Clone, Copy)]
struct Scope {
    owner: OwnerId,
    file: Option<FileId>,
}

impl Scope {
    fn first_file(self) -> FileId {
        self.file.unwrap_or(FileId::MIN)
    }

    fn contains(self, owner: OwnerId, file: FileId) -> bool {
        owner == self.owner && self.file.is_none_or(|only| only == file)
    }
}

#[derive(Debug)]
pub(crate) struct Table {
    ledger: Ledger,
    held: Held,
    queue: Queue,
    pending_grants: BTreeMap<Claim, PendingGrant>,
    offered: BTreeMap<WaiterId, Claim>,
    /// Shared waiters that may be served once the present change is complete.
    held_back: BTreeSet<WaiterId>,
    shares: Shares,
    signals: VecDeque<Signal>,
    /// No waiter is served.
    paused: bool,
    /// Kept only while a late reclaim may come.
    granted: Option<GrantedFiles>,
}

impl Table {
    pub(crate) fn new(limits: Limits, key: HashKey) -> Self {
        Self {
            ledger: Ledger::new(limits, key),
            held: Held::default(),
            queue: Queue::default(),
            pending_grants: BTreeMap::new(),
            offered: BTreeMap::new(),
            held_back: BTreeSet::new(),
            shares: Shares::default(),
            signals: VecDeque::new(),
            paused: false,
            granted: None,
        }
    }

    /// Sets the time from which the ages of new entries run.
    pub(crate) fn advance(&mut self, now: Time) {
        self.ledger.now = Moment::of(now);
    }

    pub(crate) fn add_client(&mut self) -> ClientId {
        self.ledger.add_client()
    }

    /// The client must be idle.
    pub(crate) fn remove_client(&mut self, client: ClientId) {
        self.ledger.remove_client(client);
    }

    /// Whether the client holds nothing and waits for nothing.
    pub(crate) fn is_idle(&self, client: ClientId) -> bool {
        self.ledger.is_idle(client)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.counts() == [0; 3]
    }

    /// How many locks, waiters and shares there are.
    pub(crate) fn counts(&self) -> [usize; 3] {
        [self.held.len(), self.queue.len(), self.shares.len()]
    }

    /// The same for one client.
    pub(crate) fn counts_of(&self, client: ClientId) -> [usize; 3] {
        self.ledger.items_of(client)
    }

    /// Arenas cannot shrink while anything is in them, so they start afresh when nothing is.
    pub(crate) fn release_spare_memory(&mut self) {
        if self.is_empty() {
            self.held = Held::default();
            self.queue.release_spare_memory();
            self.ledger.release_spare_memory();
            self.signals.shrink_to_fit();
        }
    }

    pub(crate) fn poll_signal(&mut self) -> Option<Signal> {
        if !self.held_back.is_empty() {
            let waiters = mem::take(&mut self.held_back);
            self.serve(waiters);
        }
        self.signals.pop_front().or_else(|| self.ledger.pop_emptied().map(Signal::Emptied))
    }

    /// A lock in the way of `requester`, who is `None` if its client is unknown.
    pub(crate) fn test(&self, requester: Option<Owner<'_>>, span: Span<'_>) -> Option<Holder<'_>> {
        let file = self.ledger.find_file(span.file)?;
        let requester = requester.and_then(|requester| self.ledger.find_owner(requester));
        self.holder(requester, file, span.range, span.mode)
    }

    fn holder(
        &self,
        requester: Option<OwnerId>,
        file: FileId,
        range: Range,
        mode: Mode,
    ) -> Option<Holder<'_>> {
        let lock = self.held.conflict(&self.ledger, requester, file, range, mode)?;
        Some(Holder { owner: self.ledger.owner(lock.owner), range: lock.range, mode: lock.mode })
    }

    /// Whether reading or writing the span meets a lock or a share of another owner, on a client
    /// that `counts`.
    pub(crate) fn forbids(
        &self,
        actor: Option<Owner<'_>>,
        span: Span<'_>,
        access: Access,
        counts: impl Fn(ClientId) -> bool,
    ) -> bool {
        let Some(file) = self.ledger.find_file(span.file) else { return false };
        let actor = actor.and_then(|actor| self.ledger.find_owner(actor));
        let counts = |owner| Some(owner) != actor && counts(self.ledger.owner(owner).client);
        let stop = |lock: Claim| if counts(lock.owner) { Break(()) } else { Continue(()) };
        self.shares.rivals(file, Share::new(access, Access::None)).any(counts)
            || self
                .held
                .visit_conflicts(&self.ledger, (actor, file), (span.range, span.mode), stop)
                .is_break()
    }

    pub(crate) fn lock(
        &mut self,
        owner: Owner<'_>,
        span: Span<'_>,
        boot: BootId,
        on_conflict: OnConflict,
    ) -> Result<Locked, Refusal> {
        self.ledger.note_boot(owner.client, boot);
        let (owner, file) = self.ledger.intern(owner, span.file);
        let claim = Claim { owner, file, range: span.range, mode: span.mode };
        let result = match (self.blocker(claim), on_conflict) {
            (None, _) => self.take(claim, boot).map(|()| Locked::Now).map_err(Refusal::from),
            (Some(_), OnConflict::Refuse | OnConflict::RefuseReclaim) => Err(Refusal::Conflict),
            (Some(_), OnConflict::Wait) => self.wait(claim, boot).map(Locked::Later),
        };
        if result == Ok(Locked::Now) && on_conflict != OnConflict::RefuseReclaim {
            self.note_grant(file);
        }
        self.ledger.tidy(owner, file);
        result
    }

    fn blocker(&self, claim: Claim) -> Option<OwnerId> {
        let Claim { owner, file, range, mode } = claim;
        self.held.conflict(&self.ledger, Some(owner), file, range, mode).map(|lock| lock.owner)
    }

    fn take(&mut self, claim: Claim, boot: BootId) -> Result<(), Limit> {
        let Claim { owner, file, range, mode } = claim;
        // The repeat of a request that was granted meanwhile is past all limits.
        if self.end_offer(claim).is_none() {
            let edit = self.held.plan(self.ledger.now, (owner, file), range, Some((mode, boot)));
            self.ledger.admit_holdings(owner, file, edit.growth())?;
            if !self.has_offers(owner, file, range) {
                if self.held.apply(&mut self.ledger, edit) {
                    self.wake(file, range);
                }
                return Ok(());
            }
        }
        self.overtake_offers(owner, file, range, Some(mode));
        self.set(claim, boot);
        if mode == Mode::Shared {
            self.wake(file, range);
        }
        Ok(())
    }

    /// Gives the owner exactly this mode over the range, whatever it had there.
    fn set(&mut self, claim: Claim, boot: BootId) {
        let edit = self.held.plan(
            self.ledger.now,
            (claim.owner, claim.file),
            claim.range,
            Some((claim.mode, boot)),
        );
        self.held.apply(&mut self.ledger, edit);
    }

    fn wait(&mut self, claim: Claim, boot: BootId) -> Result<WaiterId, Refusal> {
        if let Some(id) = self.queue.renew(&mut self.ledger, claim, boot) {
            // An owner with several threads can close a cycle by taking a lock while it waits.
            if !self.would_deadlock(claim) {
                return Ok(id);
            }
            self.end_wait(id, claim);
            return Err(Refusal::Deadlock);
        }
        // One more copy of an earlier grant for these bytes would be taken for this wait's.
        for mode in [Mode::Shared, Mode::Exclusive] {
            self.keep_unless_cancelled(Claim { mode, ..claim });
        }
        self.ledger.admit_waiter(claim.owner, claim.file)?;
        if self.would_deadlock(claim) {
            return Err(Refusal::Deadlock);
        }
        Ok(self.queue.push(&mut self.ledger, claim, boot))
    }

    fn end_wait(&mut self, id: WaiterId, claim: Claim) {
        self.queue.remove(&mut self.ledger, id);
        self.signals.push_back(Signal::Ended(id));
        self.wake_held_back(claim);
    }

    /// An owner that unlocks all that it waits for no longer waits: it has taken a stale grant, or
    /// its LOCK has timed out. If another of its threads does still wait, that one asks again.
    fn end_waits_within(&mut self, owner: OwnerId, file: FileId, range: Range) {
        if !self.ledger.owner_has(owner, Item::Waiter) {
            return;
        }
        let waits = self.queue.within(Scope { owner, file: Some(file) });
        let ended: Vec<_> = waits.filter(|(claim, _)| range.hull(claim.range) == range).collect();
        // A shared wait sorts first, so it is gone before the end of an exclusive one can serve it.
        for (claim, id) in ended {
            self.end_wait(id, claim);
        }
    }

    pub(crate) fn unlock(&mut self, owner: Owner<'_>, file: &[u8], range: Range) -> Unlocked {
        let Some((owner, file)) = self.ledger.find(owner, file) else { return Unlocked::Nothing };
        self.end_waits_within(owner, file, range);
        let offered = self.has_offers(owner, file, range);
        self.overtake_offers(owner, file, range, None);
        let edit = self.held.plan(self.ledger.now, (owner, file), range, None);
        let admitted = self.ledger.admit_split(owner, file, edit.growth());
        let unlocked = match admitted {
            Err(limit) => Unlocked::StillLocked(limit),
            Ok(()) if offered || edit.removes_any() => Unlocked::Freed,
            Ok(()) => Unlocked::Nothing,
        };
        if (admitted.is_ok() && self.held.apply(&mut self.ledger, edit)) || offered {
            self.wake(file, range);
        }
        self.ledger.tidy(owner, file);
        unlocked
    }

    /// Removes a waiter, or an offer that the owner cannot have heard of, and never a lock. Fails
    /// if the owner has the lock by now.
    pub(crate) fn cancel(&mut self, owner: Owner<'_>, span: Span<'_>) -> Result<(), Refusal> {
        if self.end_wait_unless_grant_sent(owner, span) {
            return Ok(());
        }
        let Some((owner, file)) = self.ledger.find(owner, span.file) else { return Ok(()) };
        let claim = Claim { owner, file, range: span.range, mode: span.mode };
        // The owner may take our refusal as its grant, so the offer can no longer be undone.
        self.keep_offer(claim);
        let has_it = self.is_whole_offer(claim) || self.held.covers(claim);
        if has_it { Err(Refusal::AlreadyGranted) } else { Ok(()) }
    }

    /// Ends the wait for this span, unless word of its grant may have left. Says whether it did.
    pub(crate) fn end_wait_unless_grant_sent(&mut self, owner: Owner<'_>, span: Span<'_>) -> bool {
        let Some((owner, file)) = self.ledger.find(owner, span.file) else { return false };
        let claim = Claim { owner, file, range: span.range, mode: span.mode };
        if let Some(id) = self.queue.find(claim) {
            self.end_wait(id, claim);
        } else if !self.is_told(claim) && self.end_offer(claim).is_some() {
            self.wake(file, span.range);
        } else {
            return false;
        }
        self.ledger.tidy(owner, file);
        true
    }

    /// Whether the owner holds or awaits anything.
    pub(crate) fn knows(&self, owner: Owner<'_>) -> bool {
        self.ledger.find_owner(owner).is_some()
    }

    /// Whether the owner holds all of the span, in that mode or a stronger one.
    pub(crate) fn holds(&self, owner: Owner<'_>, Span { file, range, mode }: Span<'_>) -> bool {
        let Some((owner, file)) = self.ledger.find(owner, file) else { return false };
        self.held.covers(Claim { owner, file, range, mode })
    }

    /// The owner says that it holds the span, so it has heard of its offers there. Says whether
    /// it does hold all of it, in that mode or a stronger one.
    pub(crate) fn confirm(
        &mut self,
        owner: Owner<'_>,
        Span { file, range, mode }: Span<'_>,
    ) -> bool {
        let Some((owner, file)) = self.ledger.find(owner, file) else { return false };
        self.keep_told_offers(owner, file, range);
        self.held.covers(Claim { owner, file, range, mode })
    }
}
