//! Releasing many locks, waiters and shares at once. A release is planned, and then applied.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;
use core::ops::ControlFlow;

use super::Table;
use super::claim::{Claim, ConflictQuery, Scope};
use super::ids::{ClientId, FileId, OwnerId, WaiterId};
use super::interval_trees::NodeId;
use super::shares::Reservation;
use super::types::{BootId, Owner, Signal};
use crate::api::event::Freed;
use crate::base::range::Range;

/// Selects what to release: every entry that matches all the fields that are set.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Selector<'a> {
    pub(crate) client: Option<ClientId>,
    /// If this is set, waiters are not selected, so they can get the locks that are released.
    pub(crate) file: Option<&'a [u8]>,
    /// The owner's number. An owner with no mount never matches.
    pub(crate) number: Option<i32>,
    pub(crate) server_address: Option<IpAddr>,
}

/// Which of an owner's locks, waiters and shares are released.
#[derive(Debug, Clone, Copy)]
enum ReleaseFilter {
    All,
    AllExceptWaiters,
    /// Everything that is not known to be from this boot.
    AllExceptBoot(NonZeroI32),
    /// Only what is known to be from a boot other than this one.
    KnownOtherBoots(NonZeroI32),
}

impl ReleaseFilter {
    fn includes_boot(self, boot: BootId) -> bool {
        match self {
            Self::All | Self::AllExceptWaiters => true,
            Self::AllExceptBoot(kept) => boot != Some(kept),
            Self::KnownOtherBoots(kept) => boot.is_some_and(|boot| boot != kept),
        }
    }

    fn includes_waiters(self) -> bool {
        !matches!(self, Self::AllExceptWaiters)
    }
}

/// What is to be released. The table must not change before [`Table::apply_release`] gets the plan.
#[derive(Debug, Default)]
pub(crate) struct ReleasePlan {
    pub(crate) by_client: BTreeMap<ClientId, Freed>,
    waiters: Vec<(Claim, WaiterId)>,
    pending_grants: Vec<Claim>,
    locks: Vec<PlannedLock>,
    shares: Vec<Reservation>,
}

impl ReleasePlan {
    pub(crate) fn total(&self) -> Freed {
        let locks = self.pending_grants.len() + self.locks.len();
        Freed { locks, waiters: self.waiters.len(), shares: self.shares.len() }
    }
}

#[derive(Debug, Clone, Copy)]
struct PlannedLock {
    file: FileId,
    node: NodeId,
}

/// Where a lock, pending grant or waiter has been removed. Sorts by file first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ReleasedRange {
    file: FileId,
    range: Range,
    owner: OwnerId,
}

impl ReleasedRange {
    fn of(Claim { owner, file, range, .. }: Claim) -> Self {
        Self { file, range, owner }
    }
}

impl Table {
    /// Releases all that a client has, except the locks and waiters from `kept_boot`, which the
    /// client has announced.
    pub(crate) fn free_client(&mut self, client: ClientId, kept_boot: BootId) -> Freed {
        if kept_boot.is_some() {
            self.registry.set_announced_boot(client, kept_boot);
        }
        let filter = kept_boot.map_or(ReleaseFilter::All, ReleaseFilter::AllExceptBoot);
        let plan = self.plan_release(self.registry.owners_of(client), None, filter);
        self.apply_release(plan)
    }

    /// Releases all that an owner has.
    pub(crate) fn free_owner(&mut self, owner: Owner<'_>) -> Freed {
        let plan = self.plan_release(self.registry.find_owner(owner), None, ReleaseFilter::All);
        self.apply_release(plan)
    }

    /// Releases every lock, waiter and share on a file.
    pub(crate) fn free_file(&mut self, file: &[u8]) -> Freed {
        let Some(file) = self.registry.find_file(file) else { return Freed::default() };
        let plan = self.plan_release(self.owners_on(file), Some(file), ReleaseFilter::All);
        self.apply_release(plan)
    }

    /// Plans the release of a client's locks and waiters that have a boot id other than `boot`.
    pub(crate) fn plan_release_of_other_boots(
        &self,
        client: ClientId,
        boot: NonZeroI32,
    ) -> ReleasePlan {
        let filter = ReleaseFilter::KnownOtherBoots(boot);
        self.plan_release(self.registry.owners_of(client), None, filter)
    }

    /// Plans the release of all that matches the selector.
    pub(crate) fn select(&self, selector: Selector<'_>) -> ReleasePlan {
        let Selector { client, file, number, server_address } = selector;
        let matches = |id: &OwnerId| {
            let owner = self.registry.owner(*id);
            let owner_address = owner.mount.map(|mount| mount.server_address);
            client.is_none_or(|client| client == owner.client)
                && number.is_none_or(|number| owner.mount.is_some() && number == owner.number)
                && server_address.is_none_or(|address| owner_address == Some(address))
        };
        if let Some(file) = file {
            let Some(file) = self.registry.find_file(file) else { return ReleasePlan::default() };
            let owners = self.owners_on(file).into_iter().filter(matches);
            self.plan_release(owners, Some(file), ReleaseFilter::AllExceptWaiters)
        } else if let Some(client) = client {
            let owners = self.registry.owners_of(client).into_iter().filter(matches);
            self.plan_release(owners, None, ReleaseFilter::All)
        } else {
            self.plan_release(self.registry.all_owners().filter(matches), None, ReleaseFilter::All)
        }
    }

    pub(super) fn owners_on(&self, file: FileId) -> BTreeSet<OwnerId> {
        let mut owners: BTreeSet<_> = self.shares.owners_on(file).collect();
        owners.extend(self.waiters.owners_on(file));
        let query = ConflictQuery::any_lock(file, Range::ALL);
        _ = self.locks.visit_conflicts::<()>(&self.registry, query, |lock| {
            owners.insert(lock.owner);
            ControlFlow::Continue(())
        });
        owners
    }

    /// Plans the release of what these owners have on `file`, or on all files if that is `None`.
    fn plan_release(
        &self,
        owners: impl IntoIterator<Item = OwnerId>,
        file: Option<FileId>,
        filter: ReleaseFilter,
    ) -> ReleasePlan {
        let mut plan = ReleasePlan::default();
        for owner in owners {
            let before = plan.total();
            self.add_to_plan(&mut plan, Scope { owner, file }, filter);
            let after = plan.total();
            if after != before {
                let freed = plan.by_client.entry(self.registry.owner(owner).client).or_default();
                freed.locks += after.locks - before.locks;
                freed.waiters += after.waiters - before.waiters;
                freed.shares += after.shares - before.shares;
            }
        }
        plan
    }

    fn add_to_plan(&self, plan: &mut ReleasePlan, scope: Scope, filter: ReleaseFilter) {
        if filter.includes_waiters() {
            for (claim, id) in self.waiters.within(scope) {
                if self.waiters.get(id).is_some_and(|waiter| filter.includes_boot(waiter.boot)) {
                    plan.waiters.push((claim, id));
                }
            }
        }
        for (claim, grant) in self.pending_grants.within(scope) {
            if filter.includes_boot(grant.boot) {
                plan.pending_grants.push(claim);
            }
        }
        for lock in self.locks.within(scope) {
            if filter.includes_boot(lock.attributes.boot) {
                plan.locks.push(PlannedLock { file: lock.file, node: lock.node });
            }
        }
        // A share has no boot id.
        if filter.includes_boot(None) {
            plan.shares.extend(self.shares.within(scope).map(|(reservation, _)| reservation));
        }
    }

    /// Releases all that is in the plan, and only then grants waiters. That way they are granted in
    /// order of arrival, and no waiter is granted that the plan is about to remove.
    pub(crate) fn apply_release(&mut self, plan: ReleasePlan) -> Freed {
        let freed = plan.total();
        let mut released = Vec::new();
        for (claim, id) in plan.waiters {
            self.waiters.remove(&mut self.registry, id);
            self.signals.push_back(Signal::Ended(id));
            released.push(ReleasedRange::of(claim));
        }
        for claim in plan.pending_grants {
            self.remove_grant(claim);
            released.push(ReleasedRange::of(claim));
        }
        for PlannedLock { file, node } in plan.locks {
            let lock = self.locks.remove(&mut self.registry, file, node);
            released.push(ReleasedRange { file, range: lock.range, owner: lock.owner });
        }
        for &reservation in &plan.shares {
            self.shares.remove_all(&mut self.registry, reservation);
        }

        // Search once for each file. A search for each lock could visit every wait queue each time.
        released.sort_unstable();
        let mut candidates = BTreeSet::new();
        for on_file in released.chunk_by(|a, b| a.file == b.file) {
            let first = on_file[0];
            let hull = on_file.iter().fold(first.range, |hull, next| hull.hull(next.range));
            self.waiters.collect_heads(&self.registry, first.file, hull, &mut candidates);
        }
        self.grant_waiters(candidates);

        for ReleasedRange { owner, file, .. } in released {
            self.registry.remove_if_unused(owner, file);
        }
        for Reservation { owner, file, .. } in plan.shares {
            self.registry.remove_if_unused(owner, file);
        }
        freed
    }
}
