//! Owners that differ only in their mount or their client, and moving an owner to another mount.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::ops::ControlFlow::{Break, Continue};

use smallvec::SmallVec;

use super::ledger::OwnerId;
use super::{Boot, Claim, ClientId, Mount, Owner, Signal, Span, Table, WaiterId};
use crate::base::range::{Mode, Range};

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

    /// The waits, offered or not, that a client cannot tell from this one when a grant comes. Linux
    /// matches a grant by server address, svid, file and range. So it cannot tell apart two owners
    /// that differ only in their transport, nor two modes from two of its boots.
    pub(crate) fn twins_of(&self, waiter: WaiterId) -> SmallVec<[WaiterId; 3]> {
        let mut twins = SmallVec::new();
        let offer = || {
            let claim = *self.offered.get(&waiter)?;
            Some((claim, self.offers.get(&claim)?.boot))
        };
        let Some((claim, boot)) = self.queue.get(waiter).or_else(offer) else { return twins };
        let owner = self.ledger.owner(claim.owner);
        let twin = owner.mount.and_then(Mount::over_other_transport);
        let twin =
            twin.and_then(|mount| self.ledger.find_owner(Owner { mount: Some(mount), ..owner }));
        for mode in Mode::ALL {
            if let Some(id) = self.queue.find(Claim { mode, ..claim })
                && self.queue.get(id).is_some_and(|(_, other)| other != boot)
            {
                twins.push(id);
            }
            if let Some(owner) = twin {
                let claim = Claim { owner, mode, ..claim };
                twins.extend(
                    self.queue.find(claim).or_else(|| Some(self.offers.get(&claim)?.waiter)),
                );
            }
        }
        twins
    }

    /// Ends the waits for these bytes, in either mode and over either transport, that a process has
    /// left behind at this address of its client.
    pub(crate) fn end_waits_left_behind(&mut self, owner: Owner<'_>, span: Span<'_>) {
        for mount in [owner.mount, owner.mount.and_then(Mount::over_other_transport)] {
            for mode in Mode::ALL {
                self.end_untold_wait(Owner { mount, ..owner }, Span { mode, ..span });
            }
        }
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

    /// Whose offer this is, and the state number with which it was asked for.
    pub(crate) fn origin_of_offer(&self, waiter: WaiterId) -> Option<(ClientId, Boot)> {
        let claim = self.offered.get(&waiter)?;
        Some((self.ledger.owner(claim.owner).client, self.offers.get(claim)?.boot))
    }

    /// Another owner begins to wait for the span, and would take this owner's grant for its own.
    pub(crate) fn silence_offers(&mut self, owner: Owner<'_>, Span { file, range, .. }: Span<'_>) {
        let Some((owner, file)) = self.ledger.find(owner, file) else { return };
        for mode in Mode::ALL {
            if let Some(offer) = self.offers.get(&Claim { owner, file, range, mode }) {
                self.signals.push_back(Signal::Outdated(offer.waiter));
            }
        }
    }

    /// The same for the owner that differs from this one only in its transport.
    pub(crate) fn silence_twin_offers(&mut self, owner: Owner<'_>, span: Span<'_>) {
        if let Some(mount) = owner.mount.and_then(Mount::over_other_transport) {
            self.silence_offers(Owner { mount: Some(mount), ..owner }, span);
        }
    }
}
