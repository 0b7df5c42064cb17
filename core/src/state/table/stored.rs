//! The table as entries to store: noting each change, listing all of them, and taking them back.
//!
//! The table knows no record format. A client whose entries are stored brings an [`EntryEncoder`].

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;

use super::held::Stamp;
use super::ledger::{FileId, Ledger, OwnerId};
use super::pending_grants::PendingGrant;
use super::queue::Waiter;
use super::shares::{Reservation, Stack};
use super::source::Moment;
use super::{BootId, Claim, ClientId, Owner, Scope, Table, WaiterId};
use crate::api::write::Change;
use crate::base::name::FileHandle;
use crate::base::range::{Mode, Range, Share};

/// What an owner has on a file.
#[derive(Debug, Clone)]
pub(crate) enum EntryKind {
    Lock(Range, Mode),
    Waiter(Range, Mode, u64),
    /// Its `parts` are what the owner has not given up of the range.
    PendingGrant {
        range: Range,
        mode: Mode,
        waiter: u64,
        overtaken: bool,
        parts: Vec<Range>,
    },
    Share(Share, u64),
}

/// One entry of the table, with the names of its owner and its file.
#[derive(Debug)]
pub(crate) struct EntryView<'a> {
    pub(crate) owner: Owner<'a>,
    pub(crate) file: &'a [u8],
    pub(crate) what: EntryKind,
    pub(crate) boot: BootId,
    /// In whole seconds.
    pub(crate) since: u32,
}

/// Turns the entries of one client into stored records.
pub(crate) trait EntryEncoder: fmt::Debug + Send {
    fn put(&self, entry: EntryView<'_>) -> Change;
    fn delete(&self, entry: EntryView<'_>) -> Change;
}

/// One entry of the table, ready to be described.
#[derive(Debug)]
pub(super) struct Entry {
    of: (OwnerId, FileId),
    what: EntryKind,
    boot: BootId,
    since: Moment,
}

impl Entry {
    pub(super) fn lock(of: (OwnerId, FileId), range: Range, stamp: Stamp) -> Self {
        let (mode, boot) = stamp.kind();
        Self { of, what: EntryKind::Lock(range, mode), boot, since: stamp.since }
    }

    pub(super) fn waiter(id: WaiterId, Waiter { claim, boot, since }: Waiter) -> Self {
        let what = EntryKind::Waiter(claim.range, claim.mode, id.0);
        Self { of: (claim.owner, claim.file), what, boot, since }
    }

    pub(super) fn pending_grant(
        claim: Claim,
        pending_grant: &PendingGrant,
        parts: Vec<Range>,
    ) -> Self {
        let (Claim { owner, file, range, mode }, overtaken) = (claim, pending_grant.overtaken);
        let what = EntryKind::PendingGrant {
            range,
            mode,
            waiter: pending_grant.waiter.0,
            overtaken,
            parts,
        };
        Self { of: (owner, file), what, boot: pending_grant.boot, since: pending_grant.since }
    }

    pub(super) fn share((owner, file, share): Reservation, stack: Stack) -> Self {
        Self {
            of: (owner, file),
            what: EntryKind::Share(share, stack.count),
            boot: None,
            since: stack.since,
        }
    }
}

impl Ledger {
    /// `None` if the entries of its client are not stored.
    fn describe(&self, entry: Entry) -> Option<(&dyn EntryEncoder, EntryView<'_>)> {
        let Entry { of: (owner, file), what, boot, since } = entry;
        let owner = self.owner(owner);
        let encoder = self.encoder_of(owner.client)?;
        Some((encoder, EntryView { owner, file: self.file_name(file), what, boot, since: since.0 }))
    }

    #[inline]
    pub(super) fn note_put(&mut self, entry: Entry) {
        if self.changes.is_some()
            && let Some((encoder, view)) = self.describe(entry)
        {
            let change = encoder.put(view);
            self.changes.get_or_insert_default().push(change);
        }
    }

    #[inline]
    pub(super) fn note_delete(&mut self, entry: Entry) {
        if self.changes.is_some()
            && let Some((encoder, view)) = self.describe(entry)
        {
            let change = encoder.delete(view);
            self.changes.get_or_insert_default().push(change);
        }
    }
}

impl Table {
    /// Adds a client whose entries are stored.
    pub(crate) fn add_stored_client(
        &mut self,
        encoder: Box<dyn EntryEncoder>,
        boot: BootId,
    ) -> ClientId {
        let client = self.add_client();
        self.ledger.set_encoder(client, encoder);
        self.ledger.note_boot(client, boot);
        client
    }

    pub(crate) fn start_noting_changes(&mut self) {
        self.ledger.changes = Some(Vec::new());
    }

    pub(crate) fn take_changes(&mut self) -> Vec<Change> {
        self.ledger.changes.as_mut().map(core::mem::take).unwrap_or_default()
    }

    fn offer_entry(&self, claim: Claim, pending_grant: &PendingGrant) -> Entry {
        Entry::pending_grant(
            claim,
            pending_grant,
            pending_grant.nodes.iter().map(|&node| self.held.range_of(node)).collect(),
        )
    }

    pub(super) fn note_offer(&mut self, claim: Claim) {
        if let Some(pending_grant) =
            self.pending_grants.get(&claim).filter(|_| self.ledger.changes.is_some())
        {
            self.ledger.note_put(self.offer_entry(claim, pending_grant));
        }
    }

    /// All that an owner has, or nothing if changes are not being noted.
    pub(super) fn noted_entries_of(&self, owner: OwnerId) -> Vec<Entry> {
        if self.ledger.changes.is_none() {
            return Vec::new();
        }
        let scope = Scope { owner, file: None };
        let pending_grants = self
            .offers_within(scope)
            .map(|(claim, pending_grant)| self.offer_entry(claim, pending_grant));
        let shares = self.shares.within(scope).map(|(share, stack)| Entry::share(share, stack));
        self.held
            .entries_of(owner)
            .chain(self.queue.entries_of(owner))
            .chain(pending_grants)
            .chain(shares)
            .collect()
    }

    /// The file and range of each of a client's locks, and the file of each of its shares.
    pub(crate) fn held_by(
        &self,
        client: ClientId,
    ) -> impl Iterator<Item = (FileHandle, Option<Range>)> {
        self.ledger.owners_of(client).into_iter().flat_map(move |owner| {
            let scope = Scope { owner, file: None };
            let locks =
                self.held.within(scope).map(|(file, id, _)| (file, Some(self.held.range_of(id))));
            let shares = self.shares.within(scope).map(|((_, file, _), _)| (file, None));
            locks
                .chain(shares)
                .map(|(file, range)| (FileHandle::new(self.ledger.file_name(file)), range))
        })
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = Change> {
        let pending_grants = self
            .pending_grants
            .iter()
            .map(|(&claim, pending_grant)| self.offer_entry(claim, pending_grant));
        let entries = self.held.entries().chain(self.queue.entries()).chain(pending_grants);
        let entries = entries.chain(self.shares.entries());
        entries
            .filter_map(|entry| self.ledger.describe(entry))
            .map(|(encoder, view)| encoder.put(view))
    }

    /// Takes a stored entry, whatever the limits are by now. Nobody is served until
    /// [`Self::set_paused`], as the embedder's owners may have to reclaim first.
    pub(crate) fn restore(&mut self, EntryView { owner, file, what, boot, since }: EntryView<'_>) {
        let (owner, file) = self.ledger.intern(owner, file);
        let now = self.ledger.now;
        let claim = |range, mode| Claim { owner, file, range, mode };
        (self.paused, self.ledger.now) = (true, Moment(since));
        match what {
            EntryKind::Lock(range, mode) => self.set(claim(range, mode), boot),
            EntryKind::Waiter(range, mode, id) if self.is_unused(WaiterId(id)) => {
                self.queue.restore(&mut self.ledger, WaiterId(id), claim(range, mode), boot);
            }
            EntryKind::PendingGrant { range, mode, waiter, overtaken, parts }
                if self.is_unused(WaiterId(waiter)) =>
            {
                let (claim, waiter, since) = (claim(range, mode), WaiterId(waiter), Moment(since));
                self.end_offer(claim);
                let plant =
                    |range| self.held.plant(&mut self.ledger, Claim { range, ..claim }, boot);
                let nodes = parts.into_iter().map(plant).collect();
                // Whether word of it had left is not stored, and a lost copy looks the same.
                self.pending_grants.insert(
                    claim,
                    PendingGrant {
                        waiter,
                        nodes,
                        boot,
                        since,
                        overtaken,
                        told: true,
                        cancelled: false,
                    },
                );
                self.offered.insert(waiter, claim);
                self.queue.reserve(waiter);
            }
            EntryKind::Share(share, count) => {
                let stack = Stack { count, since: Moment(since) };
                self.shares.restore(&mut self.ledger, (owner, file, share), stack);
            }
            EntryKind::Waiter(..) | EntryKind::PendingGrant { .. } => {}
        }
        self.ledger.now = now;
        self.ledger.tidy(owner, file);
    }

    pub(crate) fn is_unused(&self, id: WaiterId) -> bool {
        self.queue.get(id).is_none() && !self.offered.contains_key(&id)
    }

    pub(crate) fn unanswered_grants(&self) -> Vec<WaiterId> {
        self.offered.keys().copied().collect()
    }
}
