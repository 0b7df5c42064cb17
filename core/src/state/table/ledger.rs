//! Which clients, owners and files the table knows, and how much of each limit they use.

use alloc::boxed::Box;
use alloc::vec::Vec;

use slotmap::SlotMap;

use super::forest::Tree;
use super::interner::Interner;
use super::source::{Moment, Mount};
use super::stored::EntryEncoder;
use super::{BootId, Owner};
use crate::api::limits::{Limit, Limits};
use crate::api::write::Change;
use crate::base::random::HashKey;

slotmap::new_key_type! {
    /// A machine whose owners are limited, and freed, together.
    pub(crate) struct ClientId;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct OwnerId(u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FileId(u32);

impl OwnerId {
    pub(super) const MIN: Self = Self(0);
}

impl FileId {
    pub(super) const MIN: Self = Self(0);
}

/// All of an [`Owner`] but its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct OwnerKey {
    client: ClientId,
    number: i32,
    mount: Option<Mount>,
}

impl OwnerKey {
    fn of(Owner { client, number, mount, .. }: Owner<'_>) -> Self {
        Self { client, number, mount }
    }
}

/// What an owner can have on a file.
#[derive(Debug, Clone, Copy)]
pub(super) enum Item {
    /// Or an offer.
    Lock = 0,
    Waiter = 1,
    Share = 2,
}

impl Item {
    /// Owners and files count what is held together, and waiters apart.
    fn column(self) -> usize {
        usize::from(matches!(self, Self::Waiter))
    }
}

#[derive(Debug, Default)]
struct Client {
    /// By [`Item`].
    items: [usize; 3],
    owners: Vec<OwnerId>,
    /// In its latest request.
    boot: BootId,
    /// `None` if its entries are not stored.
    encoder: Option<Box<dyn EntryEncoder>>,
}

#[derive(Debug, Default)]
struct Account {
    /// By [`Item::column`].
    items: [u32; 2],
    /// Where it is among its client's owners.
    place: u32,
}

#[derive(Debug, Default)]
pub(super) struct File {
    /// Its locks, by mode. Apart, so that a reader's search never meets other readers.
    pub(super) locks: [Tree; 2],
    /// The lines that its waiters stand in.
    pub(super) lines: Tree,
    /// By [`Item::column`].
    items: [u32; 2],
}

#[derive(Debug)]
pub(super) struct Ledger {
    limits: Limits,
    items: usize,
    clients: SlotMap<ClientId, Client>,
    owners: Interner<OwnerKey, Account>,
    files: Interner<(), File>,
    emptied: Vec<ClientId>,
    pub(super) now: Moment,
    /// What has changed, if that is being noted.
    pub(super) changes: Option<Vec<Change>>,
}

impl Ledger {
    pub(super) fn new(limits: Limits, key: HashKey) -> Self {
        Self {
            limits,
            items: 0,
            clients: SlotMap::with_key(),
            owners: Interner::new(key),
            files: Interner::new(key),
            emptied: Vec::new(),
            now: Moment::default(),
            changes: None,
        }
    }

    pub(super) fn add_client(&mut self) -> ClientId {
        self.clients.insert(Client::default())
    }

    pub(super) fn remove_client(&mut self, client: ClientId) {
        debug_assert!(self.is_idle(client));
        self.clients.remove(client);
    }

    pub(super) fn is_idle(&self, client: ClientId) -> bool {
        self.items_of(client) == [0; 3]
    }

    pub(super) fn items_of(&self, client: ClientId) -> [usize; 3] {
        self.clients.get(client).map_or([0; 3], |client| client.items)
    }

    pub(super) fn note_boot(&mut self, client: ClientId, boot: BootId) {
        self.clients[client].boot = boot;
    }

    pub(super) fn set_encoder(&mut self, client: ClientId, encoder: Box<dyn EntryEncoder>) {
        self.clients[client].encoder = Some(encoder);
    }

    pub(super) fn encoder_of(&self, client: ClientId) -> Option<&dyn EntryEncoder> {
        self.clients[client].encoder.as_deref()
    }

    pub(super) fn latest_boot(&self, owner: OwnerId) -> BootId {
        self.clients[self.owner(owner).client].boot
    }

    pub(super) fn release_spare_memory(&mut self) {
        self.owners.shrink();
        self.files.shrink();
        self.emptied.shrink_to_fit();
    }

    pub(super) fn pop_emptied(&mut self) -> Option<ClientId> {
        self.emptied.pop()
    }

    pub(super) fn owners_of(&self, client: ClientId) -> Vec<OwnerId> {
        self.clients.get(client).map(|client| client.owners.clone()).unwrap_or_default()
    }

    pub(super) fn mounts_of(&self, client: ClientId) -> impl Iterator<Item = Mount> {
        let owners = self.clients.get(client).into_iter().flat_map(|client| &client.owners);
        owners.filter_map(|id| self.owners[id.0].prefix.mount)
    }

    pub(super) fn all_owners(&self) -> impl Iterator<Item = OwnerId> {
        self.clients.values().flat_map(|client| client.owners.iter().copied())
    }

    pub(super) fn find_owner(&self, owner: Owner<'_>) -> Option<OwnerId> {
        self.owners.find(OwnerKey::of(owner), owner.name).map(OwnerId)
    }

    pub(super) fn find_file(&self, file: &[u8]) -> Option<FileId> {
        self.files.find((), file).map(FileId)
    }

    pub(super) fn find(&self, owner: Owner<'_>, file: &[u8]) -> Option<(OwnerId, FileId)> {
        Some((self.find_owner(owner)?, self.find_file(file)?))
    }

    /// Call [`Self::tidy`] when the request is over.
    pub(super) fn intern(&mut self, owner: Owner<'_>, file: &[u8]) -> (OwnerId, FileId) {
        let (id, new) = self.owners.intern(OwnerKey::of(owner), owner.name);
        if new {
            let siblings = &mut self.clients[owner.client].owners;
            self.owners[id].value.place = siblings.len() as u32;
            siblings.push(OwnerId(id));
        }
        (OwnerId(id), FileId(self.files.intern((), file).0))
    }

    /// Forgets the owner and the file if they have no items. Until then their ids stay valid.
    pub(super) fn tidy(&mut self, owner: OwnerId, file: FileId) {
        if let Some(gone) = self.owners.remove_if(owner.0, |owner| owner.items == [0; 2]) {
            let (siblings, place) =
                (&mut self.clients[gone.prefix.client].owners, gone.value.place);
            siblings.swap_remove(place as usize);
            if let Some(moved) = siblings.get(place as usize) {
                self.owners[moved.0].value.place = place;
            }
            if siblings.capacity() > 4 * siblings.len().max(16) {
                siblings.shrink_to_fit();
            }
        }
        self.files.remove_if(file.0, |file| file.items == [0; 2]);
    }

    pub(super) fn owner(&self, id: OwnerId) -> Owner<'_> {
        let entry = &self.owners[id.0];
        let OwnerKey { client, number, mount } = entry.prefix;
        Owner { client, number, name: &entry.name, mount }
    }

    /// No owner may exist yet that differs from this one only by having `mount`.
    pub(super) fn set_mount(&mut self, id: OwnerId, mount: Mount) {
        let key = OwnerKey { mount: Some(mount), ..self.owners[id.0].prefix };
        self.owners.set_prefix(id.0, key);
    }

    pub(super) fn owner_has(&self, id: OwnerId, item: Item) -> bool {
        self.owners[id.0].value.items[item.column()] > 0
    }

    pub(super) fn file(&self, id: FileId) -> &File {
        &self.files[id.0].value
    }

    pub(super) fn file_name(&self, id: FileId) -> &[u8] {
        &self.files[id.0].name
    }

    pub(super) fn file_hash(&self, id: FileId) -> u32 {
        self.files[id.0].hash
    }

    pub(super) fn hash_of_file(&self, name: &[u8]) -> u32 {
        self.files.hash((), name)
    }

    pub(super) fn file_mut(&mut self, id: FileId) -> &mut File {
        &mut self.files[id.0].value
    }

    pub(super) fn charge(&mut self, owner: OwnerId, file: FileId, item: Item) {
        self.file_mut(file).items[item.column()] += 1;
        let owner = &mut self.owners[owner.0];
        owner.value.items[item.column()] += 1;
        self.clients[owner.prefix.client].items[item as usize] += 1;
        self.items += 1;
    }

    pub(super) fn refund(&mut self, owner: OwnerId, file: FileId, item: Item) {
        self.file_mut(file).items[item.column()] -= 1;
        let owner = &mut self.owners[owner.0];
        owner.value.items[item.column()] -= 1;
        let client = &mut self.clients[owner.prefix.client];
        client.items[item as usize] -= 1;
        if client.items == [0; 3] {
            self.emptied.push(owner.prefix.client);
        }
        self.items -= 1;
    }

    pub(super) fn admit_holdings(
        &self,
        owner: OwnerId,
        file: FileId,
        more: usize,
    ) -> Result<(), Limit> {
        self.admit(owner, file, Item::Lock, more, 1)
    }

    pub(super) fn admit_split(
        &self,
        owner: OwnerId,
        file: FileId,
        more: usize,
    ) -> Result<(), Limit> {
        self.admit(owner, file, Item::Lock, more, 2)
    }

    pub(super) fn admit_waiter(&self, owner: OwnerId, file: FileId) -> Result<(), Limit> {
        self.admit(owner, file, Item::Waiter, 1, 1)
    }

    /// Whether `more` items stay within `times` each limit. What adds nothing always does.
    fn admit(
        &self,
        owner: OwnerId,
        file: FileId,
        item: Item,
        more: usize,
        times: usize,
    ) -> Result<(), Limit> {
        let per_file = match item {
            Item::Lock | Item::Share => Limit::LocksPerFile,
            Item::Waiter => Limit::WaitersPerFile,
        };
        let counts = [
            (per_file, self.file(file).items[item.column()] as usize),
            (
                Limit::LocksPerHost,
                self.clients[self.owners[owner.0].prefix.client].items.iter().sum(),
            ),
            (Limit::Locks, self.items),
        ];
        let passed = |&(limit, count): &_| more > 0 && count + more > times * self.limits[limit];
        counts.into_iter().find(passed).map_or(Ok(()), |(limit, _)| Err(limit))
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.items == 0 && self.owners.is_empty() && self.files.is_empty()
    }
}
