//! Finding owners and their waits, and moving an owner to another mount.

use core::net::IpAddr;
use core::ops::ControlFlow;

use super::ledger::OwnerId;
use super::{BootId, Claim, ClientId, Mount, Owner, Signal, Span, Table, WaiterId};
use crate::base::range::{Mode, Range};

/// A blocked request, whether it is still queued or has been offered its lock.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Wait<'a> {
    pub(crate) owner: Owner<'a>,
    pub(crate) span: Span<'a>,
    pub(crate) boot: BootId,
}

impl Table {
    /// The server address of each of a client's owners.
    pub(crate) fn server_addresses_of(&self, client: ClientId) -> impl Iterator<Item = IpAddr> {
        self.ledger.mounts_of(client).map(|mount| mount.server_address)
    }

    /// Gives an owner another mount, with all that it has.
    pub(crate) fn move_owner(&mut self, owner: Owner<'_>, to: Mount) {
        if let Some(id) = self.ledger.find_owner(owner) {
            self.set_mount(id, to);
        }
    }

    /// Moves each owner of the client that uses the server address `old` to the address `new`.
    pub(crate) fn replace_server_address(&mut self, client: ClientId, old: IpAddr, new: IpAddr) {
        for id in self.ledger.owners_of(client) {
            if let Some(mount) = self.ledger.owner(id).mount
                && mount.server_address == old
            {
                self.set_mount(id, Mount { server_address: new, ..mount });
            }
        }
    }

    /// Two owners are never merged, so nothing happens if the mount has such an owner already.
    fn set_mount(&mut self, id: OwnerId, mount: Mount) {
        if self.knows(Owner { mount: Some(mount), ..self.ledger.owner(id) }) {
            return;
        }
        // The mount may be part of each record's key.
        for entry in self.noted_entries_of(id) {
            self.ledger.note_delete(entry);
        }
        self.ledger.set_mount(id, mount);
        for entry in self.noted_entries_of(id) {
            self.ledger.note_put(entry);
        }
    }

    /// Shows `visit` the owner of each lock that overlaps the range, until it breaks.
    pub(crate) fn visit_holders(
        &self,
        file: &[u8],
        range: Range,
        mut visit: impl FnMut(Owner<'_>) -> ControlFlow<()>,
    ) {
        if let Some(file) = self.ledger.find_file(file) {
            _ = self.held.visit_conflicts(
                &self.ledger,
                (None, file),
                (range, Mode::Exclusive),
                |lock| visit(self.ledger.owner(lock.owner)),
            );
        }
    }

    fn find_claim(&self, owner: Owner<'_>, span: Span<'_>) -> Option<Claim> {
        let (owner, file) = self.ledger.find(owner, span.file)?;
        Some(Claim { owner, file, range: span.range, mode: span.mode })
    }

    pub(crate) fn wait_of(&self, waiter: WaiterId) -> Option<Wait<'_>> {
        let (claim, boot) = match self.queue.get(waiter) {
            Some(queued) => queued,
            None => {
                let claim = *self.offered.get(&waiter)?;
                (claim, self.pending_grants.get(&claim)?.boot)
            }
        };
        let span =
            Span { file: self.ledger.file_name(claim.file), range: claim.range, mode: claim.mode };
        Some(Wait { owner: self.ledger.owner(claim.owner), span, boot })
    }

    /// The owner's queued wait for exactly this span.
    pub(crate) fn queued_waiter(&self, owner: Owner<'_>, span: Span<'_>) -> Option<WaiterId> {
        self.queue.find(self.find_claim(owner, span)?)
    }

    /// The owner's wait that has been offered this span, whatever is left of that offer.
    pub(crate) fn granted_waiter(&self, owner: Owner<'_>, span: Span<'_>) -> Option<WaiterId> {
        Some(self.pending_grants.get(&self.find_claim(owner, span)?)?.waiter)
    }

    /// Whose offer this is, and the boot in which it was asked for.
    pub(crate) fn origin_of_pending_grant(&self, waiter: WaiterId) -> Option<(ClientId, BootId)> {
        let claim = self.offered.get(&waiter)?;
        Some((self.ledger.owner(claim.owner).client, self.pending_grants.get(claim)?.boot))
    }

    /// Ends the shared wait for the bytes of this exclusive offer, if its owner has one.
    pub(crate) fn end_weaker_wait(&mut self, waiter: WaiterId) {
        let Some(&claim) = self.offered.get(&waiter) else { return };
        let shared = Claim { mode: Mode::Shared, ..claim };
        if claim.mode == Mode::Exclusive
            && let Some(id) = self.queue.find(shared)
        {
            self.end_wait(id, shared);
        }
    }

    /// Signals that the owner must not be told again of its offer of this span.
    pub(crate) fn outdate_pending_grant(&mut self, owner: Owner<'_>, span: Span<'_>) {
        if let Some(waiter) = self.granted_waiter(owner, span) {
            self.signals.push_back(Signal::Outdated(waiter));
        }
    }

    /// Turns the owner's offer of this span into a lock, unless the owner has cancelled its wait.
    pub(crate) fn keep_pending_grant_of(&mut self, owner: Owner<'_>, span: Span<'_>) {
        if let Some(claim) = self.find_claim(owner, span) {
            self.keep_unless_cancelled(claim);
        }
    }
}
