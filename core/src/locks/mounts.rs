//! Owners that differ only in their mount or their client, and moving an owner to another mount.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::ops::ControlFlow::{Break, Continue};

use super::ledger::OwnerId;
use super::{Claim, ClientId, Mount, Owner, Signal, Span, Table, WaiterId};
use crate::{Mode, Range};

/// How many locks are looked at for an UNLOCK that has freed nothing.
const SEARCH_BUDGET: usize = 1024;

impl Table {
    /// The server address of each of a client's owners.
    pub(crate) fn server_addresses_of(&self, client: ClientId) -> impl Iterator<Item = IpAddr> {
        self.ledger.mounts_of(client).map(|mount| mount.server_address)
    }

    /// Gives `owner` what was stored for it without a transport and a version.
    pub(crate) fn adopt(&mut self, owner: Owner<'_>) {
        if self.has_owners_without_protocol
            && let Some(mount) = owner.mount
            && let Some(id) =
                self.ledger.find_owner(Owner { mount: Some(mount.without_protocol()), ..owner })
        {
            self.move_owner(id, mount);
        }
    }

    /// The client now reaches at `new` the server that it used to reach at `old`.
    pub(crate) fn replace_server_address(&mut self, client: ClientId, old: IpAddr, new: IpAddr) {
        for id in self.ledger.owners_of(client) {
            if let Some(mount) = self.ledger.owner(id).mount
                && mount.server_address == old
            {
                self.move_owner(id, Mount { server_address: new, ..mount });
            }
        }
    }

    /// Two owners are never merged, so nothing happens if the mount has such an owner already.
    fn move_owner(&mut self, id: OwnerId, mount: Mount) {
        if self.knows(Owner { mount: Some(mount), ..self.ledger.owner(id) }) {
            return;
        }
        // The mount is part of each record's key.
        for entry in self.noted_entries_of(id) {
            self.ledger.note_delete(entry);
        }
        self.ledger.set_mount(id, mount);
        for entry in self.noted_entries_of(id) {
            self.ledger.note_put(entry);
        }
    }

    /// The holders within `range` that are like `owner` in all but their client, whatever that is.
    pub(crate) fn lookalikes<'a>(
        &self,
        owner: Owner<'a>,
        file: &[u8],
        range: Range,
    ) -> Vec<Owner<'a>> {
        let (mut found, mut budget) = (Vec::new(), SEARCH_BUDGET);
        let Some(file) = self.ledger.find_file(file) else { return found };
        let mounts = [owner.mount, owner.mount.map(Mount::without_protocol)];
        _ = self.held.visit_conflicts(
            &self.ledger,
            (None, file),
            (range, Mode::Exclusive),
            |lock| {
                let Owner { client, number, name, mount } = self.ledger.owner(lock.owner);
                let lookalike = Owner { client, mount, ..owner };
                if number == owner.number
                    && name == owner.name
                    && mounts.contains(&mount)
                    && !found.contains(&lookalike)
                {
                    found.push(lookalike);
                }
                budget -= 1;
                if budget == 0 { Break(()) } else { Continue(()) }
            },
        );
        found
    }

    /// The claims, in either mode, of the owner that differs from `owner` only in its transport.
    ///
    /// Linux matches a grant by server address, svid, file and range, so each of these two owners
    /// would take the other's grant.
    fn twin_claims(&self, owner: Owner<'_>, file: &[u8], range: Range) -> Option<[Claim; 2]> {
        let twin = Owner { mount: Some(owner.mount?.over_other_transport()?), ..owner };
        let (owner, file) = self.ledger.find(twin, file)?;
        Some(Mode::ALL.map(|mode| Claim { owner, file, range, mode }))
    }

    /// Whether the grant of this offer could be taken by another process that waits: one that uses
    /// the other transport, or one that has the same svid in another boot of the client.
    pub(crate) fn has_waiting_twin(&self, waiter: WaiterId) -> bool {
        let Some(&claim) = self.offered.get(&waiter) else { return false };
        let Claim { owner, file, range, .. } = claim;
        let boot = self.offers.get(&claim).and_then(|offer| offer.boot);
        let is_of_another_boot = |mode| {
            let wait = self.queue.find(Claim { mode, ..claim }).and_then(|id| self.queue.get(id));
            wait.is_some_and(|(_, other)| other != boot)
        };
        let twins = self.twin_claims(self.ledger.owner(owner), self.ledger.file_name(file), range);
        Mode::ALL.into_iter().any(is_of_another_boot)
            || twins.into_iter().flatten().any(|claim| self.queue.find(claim).is_some())
    }

    /// The owner begins to wait for the span, and would take another owner's grant for its own.
    pub(crate) fn silence_twin_offers(&mut self, owner: Owner<'_>, span: Span<'_>) {
        for claim in self.twin_claims(owner, span.file, span.range).into_iter().flatten() {
            if let Some(offer) = self.offers.get(&claim) {
                self.signals.push_back(Signal::Outdated(offer.waiter));
            }
        }
    }
}
