//! Taking much out of the table at once.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;
use core::ops::ControlFlow;

use super::forest::NodeId;
use super::ledger::{FileId, OwnerId};
use super::shares::Reservation;
use super::{BootId, Claim, ClientId, Owner, Scope, Signal, Table, WaiterId};
use crate::api::event::Freed;
use crate::base::range::{Mode, Range};

/// What an operator can have freed: whatever matches each field that is set.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Selector<'a> {
    pub(crate) client: Option<ClientId>,
    /// The waiters for this file stay, and are served.
    pub(crate) file: Option<&'a [u8]>,
    pub(crate) number: Option<i32>,
    pub(crate) server_address: Option<IpAddr>,
}

/// Which of an owner's locks, waiters and shares go.
#[derive(Debug, Clone, Copy)]
enum Which {
    AllButOf(BootId),
    /// What is known to be of another boot than this.
    OfOtherBoots(NonZeroI32),
    Held,
}

impl Which {
    fn takes(self, boot: BootId) -> bool {
        match self {
            Self::AllButOf(spare) => spare.is_none() || boot != spare,
            Self::OfOtherBoots(spare) => boot.is_some_and(|boot| boot != spare),
            Self::Held => true,
        }
    }
}

/// What is about to go. The table must not change before it is given to [`Table::apply_release`].
#[derive(Debug, Default)]
pub(crate) struct ReleasePlan {
    pub(crate) by_client: BTreeMap<ClientId, Freed>,
    waiters: Vec<(Claim, WaiterId)>,
    pending_grants: Vec<Claim>,
    locks: Vec<(OwnerId, FileId, NodeId)>,
    shares: Vec<Reservation>,
}

impl ReleasePlan {
    pub(crate) fn total(&self) -> Freed {
        let locks = self.pending_grants.len() + self.locks.len();
        Freed { locks, waiters: self.waiters.len(), shares: self.shares.len() }
    }
}

impl Table {
    /// Frees all that a client has, but for the locks and waiters of the boot to `spare`.
    pub(crate) fn free_client(&mut self, client: ClientId, spare: BootId) -> Freed {
        self.apply_release(self.doom(self.ledger.owners_of(client), None, Which::AllButOf(spare)))
    }

    pub(crate) fn free_owner(&mut self, owner: Owner<'_>) -> Freed {
        self.apply_release(self.doom(self.ledger.find_owner(owner), None, Which::AllButOf(None)))
    }

    pub(crate) fn free_file(&mut self, file: &[u8]) -> Freed {
        let Some(file) = self.ledger.find_file(file) else { return Freed::default() };
        self.apply_release(self.doom(self.owners_on(file), Some(file), Which::AllButOf(None)))
    }

    /// The locks and waiters that a client asked for with a state number other than `boot`.
    pub(crate) fn select_other_boots(&self, client: ClientId, boot: NonZeroI32) -> ReleasePlan {
        self.doom(self.ledger.owners_of(client), None, Which::OfOtherBoots(boot))
    }

    pub(crate) fn select(&self, selector: Selector<'_>) -> ReleasePlan {
        let Selector { client, file, number, server_address } = selector;
        let matches = |id: &OwnerId| {
            let owner = self.ledger.owner(*id);
            let through = owner.mount.map(|mount| mount.server_address);
            client.is_none_or(|client| client == owner.client)
                && number.is_none_or(|number| owner.mount.is_some() && number == owner.number)
                && server_address.is_none_or(|address| through == Some(address))
        };
        let everything = Which::AllButOf(None);
        match (file.map(|file| self.ledger.find_file(file)), client) {
            (Some(None), _) => ReleasePlan::default(),
            (Some(Some(file)), _) => {
                self.doom(self.owners_on(file).into_iter().filter(matches), Some(file), Which::Held)
            }
            (None, Some(client)) => self.doom(
                self.ledger.owners_of(client).into_iter().filter(matches),
                None,
                everything,
            ),
            (None, None) => self.doom(self.ledger.all_owners().filter(matches), None, everything),
        }
    }

    fn owners_on(&self, file: FileId) -> BTreeSet<OwnerId> {
        let mut owners: BTreeSet<_> = self.shares.owners_on(file).collect();
        owners.extend(self.queue.owners_on(file));
        let everything = (Range::ALL, Mode::Exclusive);
        _ = self.held.visit_conflicts::<()>(&self.ledger, (None, file), everything, |lock| {
            owners.insert(lock.owner);
            ControlFlow::Continue(())
        });
        owners
    }

    fn doom(
        &self,
        owners: impl IntoIterator<Item = OwnerId>,
        file: Option<FileId>,
        which: Which,
    ) -> ReleasePlan {
        let mut doomed = ReleasePlan::default();
        for owner in owners {
            let (scope, before) = (Scope { owner, file }, doomed.total());
            let waiters = self.queue.within(scope).filter(|_| !matches!(which, Which::Held));
            let goes = |id| self.queue.get(id).is_some_and(|(_, boot)| which.takes(boot));
            doomed.waiters.extend(waiters.filter(|&(_, id)| goes(id)));

            let pending_grants = self
                .offers_within(scope)
                .filter(|(_, pending_grant)| which.takes(pending_grant.boot));
            doomed.pending_grants.extend(pending_grants.map(|(claim, _)| claim));

            let locks = self.held.within(scope).filter(|&(.., boot)| which.takes(boot));
            doomed.locks.extend(locks.map(|(file, id, _)| (owner, file, id)));

            if which.takes(None) {
                doomed.shares.extend(self.shares.within(scope).map(|(reservation, _)| reservation));
            }

            let after = doomed.total();
            if after != before {
                let freed = doomed.by_client.entry(self.ledger.owner(owner).client).or_default();
                freed.locks += after.locks - before.locks;
                freed.waiters += after.waiters - before.waiters;
                freed.shares += after.shares - before.shares;
            }
        }
        doomed
    }

    /// Waiters are served only when all of it is gone, so that they are served in order, and
    /// none of them is about to go itself.
    pub(crate) fn apply_release(&mut self, doomed: ReleasePlan) -> Freed {
        let (freed, mut room) = (doomed.total(), Vec::new());
        for (claim, id) in doomed.waiters {
            self.queue.remove(&mut self.ledger, id);
            self.signals.push_back(Signal::Ended(id));
            room.push((claim.file, claim.range, claim.owner));
        }
        for claim in doomed.pending_grants {
            self.end_offer(claim);
            room.push((claim.file, claim.range, claim.owner));
        }
        for (owner, file, id) in doomed.locks {
            room.push((file, self.held.remove(&mut self.ledger, file, id), owner));
        }
        for &reservation in &doomed.shares {
            self.shares.remove(&mut self.ledger, reservation);
        }
        // One search for each file: a search for each lock could meet every line each time.
        room.sort_unstable();
        let mut candidates = BTreeSet::new();
        for room in room.chunk_by(|a, b| a.0 == b.0) {
            let hull = room.iter().fold(room[0].1, |hull, &(_, range, _)| hull.hull(range));
            self.queue.collect_firsts(&self.ledger, (room[0].0, hull), &mut candidates);
        }
        self.serve(candidates);
        let unshared = doomed.shares.into_iter().map(|(owner, file, _)| (owner, file));
        for (owner, file) in room.into_iter().map(|(file, _, owner)| (owner, file)).chain(unshared)
        {
            self.ledger.tidy(owner, file);
        }
        freed
    }
}
