//! Finding owners and their waiters, and moving an owner to another mount.

use core::net::IpAddr;
use core::ops::ControlFlow;

use super::Table;
use super::claim::{Claim, ConflictQuery, Scope};
use super::ids::{ClientId, OwnerId, WaiterId};
use super::types::{BootId, Mount, Owner, Signal, Span};
use crate::base::range::{Mode, Range};

/// A blocked request, whether it is still queued or has a pending grant.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Wait<'a> {
    pub(crate) owner: Owner<'a>,
    pub(crate) span: Span<'a>,
    pub(crate) boot: BootId,
}

impl Table {
    /// Whether the owner holds or waits for anything.
    pub(crate) fn has_owner(&self, owner: Owner<'_>) -> bool {
        self.registry.find_owner(owner).is_some()
    }

    /// Whether the owner holds or waits for anything on the file.
    pub(crate) fn has_owner_on(&self, owner: Owner<'_>, file: &[u8]) -> bool {
        let Some(owner) = self.registry.find_owner(owner) else { return false };
        let Some(file) = self.registry.find_file(file) else { return false };
        let scope = Scope::one_file(owner, file);
        self.locks.within(scope).next().is_some()
            || self.pending_grants.within(scope).next().is_some()
            || self.waiters.within(scope).next().is_some()
            || self.shares.within(scope).next().is_some()
    }

    /// The client of one owner that holds something on the file, or else waits for it.
    pub(crate) fn any_client_on(&self, file: &[u8]) -> Option<ClientId> {
        let file = self.registry.find_file(file)?;
        let owner = self
            .conflicting_lock(ConflictQuery::any_lock(file, Range::ALL))
            .map(|holder| holder.owner);
        let mut others = self.shares.owners_on(file).chain(self.waiters.owners_on(file));
        Some(owner.or_else(|| others.next().map(|id| self.registry.owner(id)))?.client)
    }

    /// The server address of each of a client's owners.
    pub(crate) fn server_addresses_of(&self, client: ClientId) -> impl Iterator<Item = IpAddr> {
        self.registry.mounts_of(client).map(|mount| mount.server_address)
    }

    /// Moves an owner to another mount, with its locks, waiters and shares.
    pub(crate) fn move_owner(&mut self, owner: Owner<'_>, to: Mount) {
        if let Some(id) = self.registry.find_owner(owner) {
            self.set_mount(id, to);
        }
    }

    /// Moves each owner of the client that uses the server address `old` to the address `new`.
    pub(crate) fn replace_server_address(&mut self, client: ClientId, old: IpAddr, new: IpAddr) {
        for id in self.registry.owners_of(client) {
            if let Some(mount) = self.registry.owner(id).mount
                && mount.server_address == old
            {
                self.set_mount(id, Mount { server_address: new, ..mount });
            }
        }
    }

    /// Two owners are never merged, so nothing happens if the mount already has an equal owner.
    fn set_mount(&mut self, id: OwnerId, mount: Mount) {
        if self.has_owner(Owner { mount: Some(mount), ..self.registry.owner(id) }) {
            return;
        }
        // An encoder may put the mount in an entry's key, so each entry is deleted and stored
        // again.
        for entry in self.entries_to_log(id) {
            self.registry.log_delete(entry);
        }
        self.registry.set_mount(id, mount);
        for entry in self.entries_to_log(id) {
            self.registry.log_put(entry);
        }
    }

    /// Calls `visit` with the owner of each lock that overlaps the range, until `visit` breaks.
    pub(crate) fn visit_holders(
        &self,
        file: &[u8],
        range: Range,
        mut visit: impl FnMut(Owner<'_>) -> ControlFlow<()>,
    ) {
        let Some(file) = self.registry.find_file(file) else { return };
        let query = ConflictQuery::any_lock(file, range);
        let visit_owner = |lock: Claim| visit(self.registry.owner(lock.owner));
        _ = self.locks.visit_conflicts(&self.registry, query, visit_owner);
    }

    /// The request of a waiter that is queued or has an unanswered grant.
    pub(crate) fn wait_of(&self, waiter: WaiterId) -> Option<Wait<'_>> {
        if let Some(queued) = self.waiters.get(waiter) {
            return Some(self.describe_wait(queued.claim, queued.boot));
        }
        let claim = self.pending_grants.unanswered_claim(waiter)?;
        Some(self.describe_wait(claim, self.pending_grants.get(claim)?.boot))
    }

    fn describe_wait(&self, Claim { owner, file, range, mode }: Claim, boot: BootId) -> Wait<'_> {
        let span = Span { file: self.registry.file_name(file), range, mode };
        Wait { owner: self.registry.owner(owner), span, boot }
    }

    /// The owner's queued waiter for exactly this span.
    pub(crate) fn queued_waiter(&self, owner: Owner<'_>, span: Span<'_>) -> Option<WaiterId> {
        self.waiters.find(self.registry.find_claim(owner, span)?)
    }

    /// The owner's waiter that has a pending grant of this span, even if a part was given up since.
    pub(crate) fn granted_waiter(&self, owner: Owner<'_>, span: Span<'_>) -> Option<WaiterId> {
        let claim = self.registry.find_claim(owner, span)?;
        Some(self.pending_grants.get(claim)?.waiter)
    }

    /// The client that this waiter's grant is for, and the boot in which it made the request.
    pub(crate) fn origin_of_pending_grant(&self, waiter: WaiterId) -> Option<(ClientId, BootId)> {
        let claim = self.pending_grants.unanswered_claim(waiter)?;
        Some((self.registry.owner(claim.owner).client, self.pending_grants.get(claim)?.boot))
    }

    /// If this waiter's grant is exclusive, removes its owner's shared waiter for the same range.
    pub(crate) fn end_weaker_wait(&mut self, waiter: WaiterId) {
        let Some(claim) = self.pending_grants.unanswered_claim(waiter) else { return };
        let shared = claim.with_mode(Mode::Shared);
        if claim.mode == Mode::Exclusive
            && let Some(id) = self.waiters.find(shared)
        {
            self.remove_waiter(id, shared);
        }
    }

    /// Signals that the owner's pending grant of this span must not be retransmitted.
    pub(crate) fn outdate_pending_grant(&mut self, owner: Owner<'_>, span: Span<'_>) {
        if let Some(waiter) = self.granted_waiter(owner, span) {
            self.signals.push_back(Signal::Outdated(waiter));
        }
    }

    /// Turns the owner's pending grant of this span into a lock, unless its request was cancelled.
    pub(crate) fn keep_pending_grant_of(&mut self, owner: Owner<'_>, span: Span<'_>) {
        if let Some(claim) = self.registry.find_claim(owner, span) {
            self.keep_grant_unless_cancelled(claim);
        }
    }
}
