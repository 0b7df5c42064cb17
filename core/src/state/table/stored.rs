//! The table as records: noting each change, writing all of it out, and reading it back.
//!
//! Only what hosts have is stored. An embedder's own owners reclaim.

use alloc::vec::Vec;

use super::held::Stamp;
use super::ledger::{FileId, Ledger, OwnerId};
use super::offers::Offer;
use super::queue::Waiter;
use super::shares::{Reservation, Stack};
use super::source::Moment;
use super::{Boot, Claim, ClientId, Mount, Owner, Scope, Table, WaiterId};
use crate::api::write::Change;
use crate::base::name::{FileHandle, Host};
use crate::base::range::Range;
use crate::storage::records::table::{Held, Holding};

/// One entry of the table, ready to be described.
#[derive(Debug)]
pub(super) struct Entry {
    of: (OwnerId, FileId),
    what: Held,
    boot: Boot,
    since: Moment,
}

impl Entry {
    pub(super) fn lock(of: (OwnerId, FileId), range: Range, stamp: Stamp) -> Self {
        let (mode, boot) = stamp.kind();
        Self { of, what: Held::Lock(range, mode), boot, since: stamp.since }
    }

    pub(super) fn waiter(id: WaiterId, Waiter { claim, boot, since }: Waiter) -> Self {
        let what = Held::Waiter(claim.range, claim.mode, id.0);
        Self { of: (claim.owner, claim.file), what, boot, since }
    }

    pub(super) fn offer(claim: Claim, offer: &Offer, parts: Vec<Range>) -> Self {
        let (Claim { owner, file, range, mode }, overtaken) = (claim, offer.overtaken);
        let what = Held::Offer { range, mode, waiter: offer.waiter.0, overtaken, parts };
        Self { of: (owner, file), what, boot: offer.boot, since: offer.since }
    }

    pub(super) fn share((owner, file, share): Reservation, stack: Stack) -> Self {
        Self {
            of: (owner, file),
            what: Held::Share(share, stack.count),
            boot: None,
            since: stack.since,
        }
    }
}

impl Ledger {
    fn describe(
        &self,
        Entry { of: (owner, file), what, boot, since }: Entry,
    ) -> Option<Holding<'_>> {
        let Owner { client, number, name, mount } = self.owner(owner);
        Some(Holding {
            host: self.host_of(client)?.clone(),
            number,
            owner: name,
            file: self.file_name(file),
            what,
            boot,
            server_address: Some(mount?.server_address),
            protocol: mount?.protocol,
            since: since.0,
        })
    }

    pub(super) fn note_put(&mut self, entry: Entry) {
        self.note(entry, |holding| holding.put());
    }

    pub(super) fn note_delete(&mut self, entry: Entry) {
        self.note(entry, |holding| holding.delete());
    }

    #[inline]
    fn note(&mut self, entry: Entry, change: fn(Holding<'_>) -> Change) {
        if let Some(mut changes) = self.changes.take() {
            changes.extend(self.describe(entry).map(change));
            self.changes = Some(changes);
        }
    }
}

impl Table {
    /// Makes a client one whose entries are stored.
    pub(crate) fn name_client(&mut self, client: ClientId, host: Host, boot: Boot) {
        self.ledger.set_host(client, host);
        self.ledger.note_boot(client, boot);
    }

    pub(crate) fn start_noting_changes(&mut self) {
        self.ledger.changes = Some(Vec::new());
    }

    pub(crate) fn take_changes(&mut self) -> Vec<Change> {
        self.ledger.changes.as_mut().map(core::mem::take).unwrap_or_default()
    }

    fn offer_entry(&self, claim: Claim, offer: &Offer) -> Entry {
        Entry::offer(
            claim,
            offer,
            offer.nodes.iter().map(|&node| self.held.range_of(node)).collect(),
        )
    }

    pub(super) fn note_offer(&mut self, claim: Claim) {
        if let Some(offer) = self.offers.get(&claim).filter(|_| self.ledger.changes.is_some()) {
            self.ledger.note_put(self.offer_entry(claim, offer));
        }
    }

    /// All that an owner has, or nothing if changes are not being noted.
    pub(super) fn noted_entries_of(&self, owner: OwnerId) -> Vec<Entry> {
        if self.ledger.changes.is_none() {
            return Vec::new();
        }
        let scope = Scope { owner, file: None };
        let offers = self.offers_within(scope).map(|(claim, offer)| self.offer_entry(claim, offer));
        let shares = self.shares.within(scope).map(|(share, stack)| Entry::share(share, stack));
        self.held
            .entries_of(owner)
            .chain(self.queue.entries_of(owner))
            .chain(offers)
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
        let offers = self.offers.iter().map(|(&claim, offer)| self.offer_entry(claim, offer));
        let entries = self.held.entries().chain(self.queue.entries()).chain(offers);
        let entries = entries.chain(self.shares.entries());
        entries.filter_map(|entry| Some(self.ledger.describe(entry)?.put()))
    }

    /// Takes a stored entry, whatever the limits are by now. Nobody is served until
    /// [`Self::set_paused`], as the embedder's owners may have to reclaim first.
    pub(crate) fn restore(&mut self, client: ClientId, mount: Mount, holding: Holding<'_>) {
        let Holding { number, owner: name, file, what, boot, since, .. } = holding;
        let (owner, file) =
            self.ledger.intern(Owner { client, number, name, mount: Some(mount) }, file);
        self.has_owners_without_protocol |= mount.protocol.is_none();
        let now = self.ledger.now;
        let claim = |range, mode| Claim { owner, file, range, mode };
        (self.paused, self.ledger.now) = (true, Moment(since));
        match what {
            Held::Lock(range, mode) => self.set(claim(range, mode), boot),
            Held::Waiter(range, mode, id) if self.is_unused(WaiterId(id)) => {
                self.queue.restore(&mut self.ledger, WaiterId(id), claim(range, mode), boot);
            }
            Held::Offer { range, mode, waiter, overtaken, parts }
                if self.is_unused(WaiterId(waiter)) =>
            {
                let (claim, waiter, since) = (claim(range, mode), WaiterId(waiter), Moment(since));
                self.end_offer(claim);
                let plant =
                    |range| self.held.plant(&mut self.ledger, Claim { range, ..claim }, boot);
                let nodes = parts.into_iter().map(plant).collect();
                // Whether word of it had left is not stored, and a lost copy looks the same.
                self.offers.insert(
                    claim,
                    Offer { waiter, nodes, boot, since, overtaken, told: true, cancelled: false },
                );
                self.offered.insert(waiter, claim);
                self.queue.reserve(waiter);
            }
            Held::Share(share, count) => {
                let stack = Stack { count, since: Moment(since) };
                self.shares.restore(&mut self.ledger, (owner, file, share), stack);
            }
            Held::Waiter(..) | Held::Offer { .. } => {}
        }
        self.ledger.now = now;
        self.ledger.tidy(owner, file);
    }

    pub(crate) fn is_unused(&self, id: WaiterId) -> bool {
        self.queue.get(id).is_none() && !self.offered.contains_key(&id)
    }

    pub(crate) fn open_offers(&self) -> Vec<WaiterId> {
        self.offered.keys().copied().collect()
    }
}
