//! The clients, owners and files that the table knows, and how many items each of them has.
//!
//! Every index reports its insertions and removals here. So the registry also keeps the log of
//! changes to store, and the time that new entries get.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;

use slotmap::SlotMap;

use super::claim::Claim;
use super::entry::{EntryEncoder, EntryView, InternedEntry};
use super::handles::{HandleChange, Handles};
use super::ids::{ClientId, FileId, OwnerId};
use super::interner::Interner;
use super::interval_trees::Tree;
use super::quota::{Counts, Growth, ItemKind, Quota, Usage};
use super::timestamp::Timestamp;
use super::types::{BootId, LockSummary, MirrorNeed, Mount, Owner, Span};
use crate::api::limits::{Limit, Limits};
use crate::api::write::Change;
use crate::base::name::FileHandle;
use crate::base::random::HashKey;

/// The fixed-size fields of an [`Owner`]: all except its name.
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

#[derive(Debug, Default)]
struct ClientState {
    counts: Counts,
    owners: Vec<OwnerId>,
    /// The boot id in the client's latest lock request.
    boot: BootId,
    /// The last boot that the client has announced.
    announced_boot: BootId,
    /// `None` if the client's entries are not stored.
    encoder: Option<Box<dyn EntryEncoder>>,
}

#[derive(Debug, Default)]
struct OwnerState {
    usage: Usage,
    /// The owner's index in [`ClientState::owners`].
    index_in_client: u32,
}

#[derive(Debug, Default)]
pub(super) struct FileState {
    /// One tree of locks for each mode, so that a shared request never visits other shared locks.
    pub(super) locks_by_mode: [Tree; 2],
    pub(super) wait_queues: Tree,
    usage: Usage,
}

#[derive(Debug)]
pub(super) struct Registry {
    quota: Quota,
    clients: SlotMap<ClientId, ClientState>,
    owners: Interner<OwnerKey, OwnerState>,
    files: Interner<(), FileState>,
    pub(super) handles: Handles,
    /// The clients that have lost their last item, and have not been signalled yet.
    emptied: Vec<ClientId>,
    /// The creation time for new entries.
    pub(super) now: Timestamp,
    /// The changes that have yet to be stored. `None` unless changes are being logged.
    change_log: Option<Vec<Change>>,
    /// Empty unless changes are being logged.
    handle_changes: Vec<HandleChange>,
    /// What the mirror has yet to act on. `None` without a mirror.
    pub(super) mirror_needs: Option<Vec<(FileHandle, MirrorNeed)>>,
}

impl Registry {
    pub(super) fn new(limits: Limits, key: HashKey) -> Self {
        Self {
            quota: Quota::new(limits),
            clients: SlotMap::with_key(),
            owners: Interner::new(key),
            files: Interner::new(key),
            handles: Handles::default(),
            emptied: Vec::new(),
            now: Timestamp::default(),
            change_log: None,
            handle_changes: Vec::new(),
            mirror_needs: None,
        }
    }

    pub(super) fn limits(&self) -> &Limits {
        &self.quota.limits
    }

    pub(super) fn release_spare_memory(&mut self) {
        self.owners.shrink();
        self.files.shrink();
        self.emptied.shrink_to_fit();
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.quota.used == 0 && self.owners.is_empty() && self.files.is_empty()
    }
}

/// Clients.
impl Registry {
    pub(super) fn add_client(&mut self) -> ClientId {
        self.clients.insert(ClientState::default())
    }

    pub(super) fn remove_client(&mut self, client: ClientId) {
        debug_assert!(self.is_idle(client));
        self.clients.remove(client);
    }

    pub(super) fn is_idle(&self, client: ClientId) -> bool {
        self.counts_of(client).total() == 0
    }

    pub(super) fn counts_of(&self, client: ClientId) -> Counts {
        self.clients.get(client).map(|client| client.counts).unwrap_or_default()
    }

    /// A request from the announced boot is no news. If another boot has been seen since, that
    /// request was delayed, and the other boot is still the latest.
    pub(super) fn set_latest_boot(&mut self, client: ClientId, boot: BootId) {
        let client = &mut self.clients[client];
        if boot.is_none() || boot != client.announced_boot {
            client.boot = boot;
        }
    }

    pub(super) fn set_announced_boot(&mut self, client: ClientId, boot: BootId) {
        let client = &mut self.clients[client];
        client.announced_boot = boot;
        client.boot = boot;
    }

    /// The boot id in the latest lock request from this owner's client.
    pub(super) fn latest_boot(&self, owner: OwnerId) -> BootId {
        self.clients[self.owner(owner).client].boot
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
}

/// Owners and files.
impl Registry {
    pub(super) fn all_owners(&self) -> impl Iterator<Item = OwnerId> {
        self.clients.values().flat_map(|client| client.owners.iter().copied())
    }

    pub(super) fn find_owner(&self, owner: Owner<'_>) -> Option<OwnerId> {
        self.owners.find(OwnerKey::of(owner), owner.name).map(OwnerId)
    }

    pub(super) fn find_file(&self, file: &[u8]) -> Option<FileId> {
        self.files.find((), file).map(FileId)
    }

    /// `None` if the owner or the file is not registered.
    pub(super) fn find_claim(&self, owner: Owner<'_>, span: Span<'_>) -> Option<Claim> {
        let owner = self.find_owner(owner)?;
        let file = self.find_file(span.file)?;
        Some(Claim { owner, file, range: span.range, mode: span.mode })
    }

    /// Registers the owner if it is new. Call [`Self::remove_if_unused`] after the request.
    pub(super) fn intern_owner(&mut self, owner: Owner<'_>) -> OwnerId {
        let interned = self.owners.intern(OwnerKey::of(owner), owner.name);
        if interned.is_new {
            let siblings = &mut self.clients[owner.client].owners;
            self.owners[interned.id].value.index_in_client = siblings.len() as u32;
            siblings.push(OwnerId(interned.id));
        }
        OwnerId(interned.id)
    }

    /// Registers the file if it is new. Call [`Self::remove_if_unused`] after the request.
    pub(super) fn intern_file(&mut self, file: &[u8]) -> FileId {
        FileId(self.files.intern((), file).id)
    }

    /// Removes the owner if it has no items, and likewise the file. Their ids stay valid until this
    /// call, so a request can remove an owner's last lock and then add another.
    pub(super) fn remove_if_unused(&mut self, owner: OwnerId, file: FileId) {
        if let Some(removed) = self.owners.remove_if(owner.0, |owner| owner.usage.is_zero()) {
            let siblings = &mut self.clients[removed.prefix.client].owners;
            let index = removed.value.index_in_client;
            siblings.swap_remove(index as usize);
            if let Some(moved) = siblings.get(index as usize) {
                self.owners[moved.0].value.index_in_client = index;
            }
            if siblings.capacity() > 4 * siblings.len().max(16) {
                siblings.shrink_to_fit();
            }
        }
        if let Some(removed) = self.files.remove_if(file.0, |file| file.usage.is_zero()) {
            for handle in self.handles.remove_file(file) {
                if self.is_logging() {
                    let file = removed.name.as_slice().into();
                    self.handle_changes.push(HandleChange { handle, file, is_added: false });
                }
            }
        }
    }

    /// Remembers a handle of a file, until the file is removed.
    pub(super) fn add_handle(&mut self, handle: &[u8], id: FileId) {
        if handle != self.file_name(id) && self.handles.insert(handle, id) && self.is_logging() {
            let file = self.file_name(id).into();
            self.handle_changes.push(HandleChange { handle: handle.into(), file, is_added: true });
        }
    }

    pub(super) fn file_count(&self) -> usize {
        self.files.len()
    }

    pub(super) fn file_names(&self) -> impl Iterator<Item = &[u8]> {
        self.files.names()
    }

    pub(super) fn owner(&self, id: OwnerId) -> Owner<'_> {
        let slot = &self.owners[id.0];
        let OwnerKey { client, number, mount } = slot.prefix;
        Owner { client, number, name: &slot.name, mount }
    }

    /// Changes an owner's mount. The result must not equal an owner that is already registered.
    pub(super) fn set_mount(&mut self, id: OwnerId, mount: Mount) {
        let key = OwnerKey { mount: Some(mount), ..self.owners[id.0].prefix };
        self.owners.set_prefix(id.0, key);
    }

    pub(super) fn is_waiting(&self, id: OwnerId) -> bool {
        self.owners[id.0].value.usage.waiters > 0
    }

    pub(super) fn file(&self, id: FileId) -> &FileState {
        &self.files[id.0].value
    }

    pub(super) fn file_mut(&mut self, id: FileId) -> &mut FileState {
        &mut self.files[id.0].value
    }

    pub(super) fn file_name(&self, id: FileId) -> &[u8] {
        &self.files[id.0].name
    }

    pub(super) fn file_hash(&self, id: FileId) -> u32 {
        self.files[id.0].hash
    }

    /// What [`Self::file_hash`] would return for a file that need not be registered.
    pub(super) fn hash_file_name(&self, name: &[u8]) -> u32 {
        self.files.hash((), name)
    }
}

/// Quota accounting.
impl Registry {
    pub(super) fn check_quota(
        &self,
        owner: OwnerId,
        file: FileId,
        growth: Growth,
    ) -> Result<(), Limit> {
        let client = &self.clients[self.owners[owner.0].prefix.client];
        self.quota.check(growth, self.file(file).usage, client.counts)
    }

    /// Counts a new item against its file, its owner, its client and the table.
    pub(super) fn charge(&mut self, owner: OwnerId, file: FileId, kind: ItemKind) {
        *self.file_mut(file).usage.get_mut(kind) += 1;
        let owner = &mut self.owners[owner.0];
        *owner.value.usage.get_mut(kind) += 1;
        *self.clients[owner.prefix.client].counts.get_mut(kind) += 1;
        self.quota.used += 1;
    }

    /// Undoes [`Self::charge`] for an item that has been removed.
    pub(super) fn uncharge(&mut self, owner: OwnerId, file: FileId, kind: ItemKind) {
        *self.file_mut(file).usage.get_mut(kind) -= 1;
        let owner = &mut self.owners[owner.0];
        *owner.value.usage.get_mut(kind) -= 1;
        let client = &mut self.clients[owner.prefix.client];
        *client.counts.get_mut(kind) -= 1;
        if client.counts.total() == 0 {
            self.emptied.push(owner.prefix.client);
        }
        self.quota.used -= 1;
    }
}

/// The change log.
impl Registry {
    pub(super) fn set_encoder(&mut self, client: ClientId, encoder: Box<dyn EntryEncoder>) {
        self.clients[client].encoder = Some(encoder);
    }

    pub(super) fn start_logging(&mut self) {
        self.change_log = Some(Vec::new());
    }

    pub(super) fn is_logging(&self) -> bool {
        self.change_log.is_some()
    }

    pub(super) fn take_changes(&mut self) -> Vec<Change> {
        self.change_log.as_mut().map(mem::take).unwrap_or_default()
    }

    pub(super) fn take_handle_changes(&mut self) -> Vec<HandleChange> {
        mem::take(&mut self.handle_changes)
    }

    #[inline]
    pub(super) fn log_put(&mut self, entry: InternedEntry) {
        if self.is_logging()
            && let Some(change) = self.encode_put(entry)
        {
            self.change_log.get_or_insert_default().push(change);
        }
    }

    #[inline]
    pub(super) fn log_delete(&mut self, entry: InternedEntry) {
        if self.is_logging()
            && let Some(encoder) = self.encoder_of(entry.owner)
        {
            let change = encoder.delete(self.view(entry));
            self.change_log.get_or_insert_default().push(change);
        }
    }

    /// The change that stores the entry. `None` if its client's entries are not stored.
    pub(super) fn encode_put(&self, entry: InternedEntry) -> Option<Change> {
        let encoder = self.encoder_of(entry.owner)?;
        Some(encoder.put(self.view(entry)))
    }

    fn encoder_of(&self, owner: OwnerId) -> Option<&dyn EntryEncoder> {
        self.clients[self.owners[owner.0].prefix.client].encoder.as_deref()
    }

    fn view(&self, entry: InternedEntry) -> EntryView<'_> {
        EntryView {
            owner: self.owner(entry.owner),
            file: self.file_name(entry.file),
            what: entry.kind,
            boot: entry.boot,
            since: entry.since.0,
        }
    }
}

/// The log for the mirror.
impl Registry {
    #[inline]
    pub(super) fn tell_mirror(&mut self, file: FileId, need: impl FnOnce(&Self) -> MirrorNeed) {
        if self.mirror_needs.is_some() {
            let entry = (FileHandle::new(self.file_name(file)), need(self));
            self.mirror_needs.get_or_insert_default().push(entry);
        }
    }

    pub(super) fn summary(&self, Claim { owner, range, mode, .. }: Claim) -> LockSummary {
        let Owner { client, number, .. } = self.owner(owner);
        LockSummary { client, number, range, mode }
    }
}
