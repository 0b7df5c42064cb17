//! Recovery from a server restart: restoring hosts and locks, and the start and end of the grace
//! period.
//!
//! 1. [`Manager::restart`] gives each stored host its right to reclaim, and begins grace.
//! 2. Hosts are notified, and reclaim their locks (see `reclaims`).
//! 3. [`Manager::close_grace`] marks the hosts that have reclaimed nothing as lapsed.
//! 4. Once that is stored, grace ends, and [`Manager::grace_ended`] is called.
//!
//! Step 3 must be durable before any new lock is granted. Otherwise, after a second restart, a
//! lapsed host could reclaim a lock that another owner has held in between.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::time::Duration;

use super::host_entry::ReclaimStatus;
use super::manager::Manager;
use super::reclaims::ReclaimRight;
use crate::api::events::Events;
use crate::api::write::Change;
use crate::base::name::{Host, Name};
use crate::base::net::Route;
use crate::base::time::Time;
use crate::state::SharedState;
use crate::state::table::{EntryView, Mount, Owner, Table};
use crate::storage::Durability;
use crate::storage::records::table::Holding;
use crate::storage::records::{HostRecord, LateReclaim};

/// Why the server notifies its hosts and begins a grace period.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Restart {
    /// The server has started without its lock table.
    TableLost,
    /// Hosts are notified as after a restart, but all locks stay held. SM_SIMU_CRASH does this.
    Simulated,
}

impl Manager {
    /// Adds the stored hosts.
    pub(super) fn restore(
        &mut self,
        table: &mut Table,
        now: Time,
        saved: BTreeMap<Host, HostRecord>,
    ) {
        for (host, record) in saved {
            self.hosts.restore(now, table, host, record);
        }
    }

    /// Puts a stored lock, waiter or share into the table, and returns the route over which it was
    /// requested.
    pub(super) fn restore_holding(
        &mut self,
        table: &mut Table,
        now: Time,
        holding: Holding<'_>,
    ) -> Route {
        let Holding { host, .. } = &holding;
        let id = match self.hosts.directory.find(host.address, host.name.as_bytes()) {
            Some(id) => id,
            // A host that has only non-monitored locks has no record.
            None => self.hosts.restore(now, table, host.clone(), HostRecord::default()),
        };
        let routes = &self.hosts[id].record.routes;
        let mut route = routes.first().copied().unwrap_or(Route::to(host.address));
        route.local = holding.server_address.unwrap_or(route.local);
        let mount = Mount { server_address: route.local, protocol: holding.protocol };
        self.has_owners_without_protocol |= mount.protocol.is_none();
        let Holding { number, owner: name, file, what, boot, since, .. } = holding;
        let owner = Owner { client: id, number, name, mount: Some(mount) };
        table.restore(EntryView { owner, file, what, boot, since });
        route
    }

    /// Begins a grace period if any host may reclaim. Returns the routes over which to send reboot
    /// notifications.
    pub(super) fn restart(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        events: &mut Events,
        storage: &mut Durability,
        restart: Restart,
    ) -> BTreeSet<Route> {
        let mut routes = BTreeSet::new();
        let mut hosts = 0;
        // After a simulated restart, the table still knows on which files it has granted locks
        // since the real restart. So the rights from the real restart remain safe.
        let keeps_late_reclaims =
            restart == Restart::Simulated && self.late_reclaims_until.is_some();
        for (_, entry) in self.hosts.iter_mut() {
            routes.extend(&entry.record.routes);
            if !keeps_late_reclaims || entry.reclaim_right != ReclaimRight::All {
                entry.reclaim_right = entry.stored_right();
            }
            if entry.reclaim_right == ReclaimRight::Nothing {
                entry.reclaim_status = ReclaimStatus::NotExpected;
                continue;
            }
            entry.reclaim_status = ReclaimStatus::Awaited;
            hosts += 1;
            if restart == Restart::TableLost {
                entry.unreclaimed_addresses =
                    entry.record.routes.iter().map(|route| route.local).collect();
            }
        }
        if restart == Restart::TableLost {
            self.hosts.drop_unconfirmed_notifications(storage);
        }
        self.has_notified = true;
        // A stale store may be missing hosts, so it needs a grace period even if it lists none.
        if hosts > 0 || shared.stale.is_some() {
            // `grace_ended` sets the real deadline.
            self.late_reclaims_until = Some(now + Duration::MAX);
            if !keeps_late_reclaims {
                shared.table.start_tracking_grants();
            }
            shared.begin_grace(events, hosts);
        }
        routes
    }

    /// Monitors and notifies a host that calls during the grace period of a stale store, and lets
    /// it reclaim.
    ///
    /// A stale store may be missing a client that holds locks. Allowing the reclaim cannot make
    /// things worse, because a client whose reclaim is refused still believes in its lock. Linux
    /// only logs the failure, and does not tell the application.
    pub(super) fn monitor_unlisted_host(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        storage: &mut Durability,
        route: Route,
        name: &[u8],
    ) {
        if shared.grace.is_closing() {
            return;
        }
        let id = match self.hosts.directory.find(route.peer, name) {
            Some(id) if self.hosts[id].record.routes.contains(&route) => return,
            // The call is deferred until that write ends, and then comes here again.
            Some(id) if self.hosts.is_being_recorded(id) => return,
            Some(id) => id,
            None => {
                let host = Host { address: route.peer, name: Name::new(name) };
                let Ok(id) = self.hosts.add(now, &mut shared.table, host) else { return };
                id
            }
        };
        if self.hosts.monitor(now, storage, id, route, None).is_err() {
            return;
        }
        let entry = &mut self.hosts[id];
        entry.reclaim_right = ReclaimRight::All;
        if entry.reclaim_status == ReclaimStatus::NotExpected {
            entry.reclaim_status = ReclaimStatus::Awaited;
        }
        self.unnotified_routes.push(route);
    }

    /// Makes the hosts that have reclaimed nothing lapse. Returns the changes that must be stored
    /// before the grace period may end.
    pub(super) fn close_grace(&mut self, shared: &SharedState) -> Vec<Change> {
        let mut changes = Vec::new();
        let max_listed = self.hosts.max_late_reclaims();
        for (id, entry) in self.hosts.iter_mut() {
            if entry.reclaim_status == ReclaimStatus::NotExpected {
                continue;
            }
            if entry.reclaim_status == ReclaimStatus::Awaited && shared.table.is_idle(id) {
                entry.lapse();
                changes.push(entry.record.put(&entry.host));
                continue;
            }
            // The host has reclaimed, or has kept its locks through a simulated restart.
            entry.reclaim_status = ReclaimStatus::Reclaiming;
            if entry.record.lapsed {
                // Other owners may now lock whatever the record listed and the host did not
                // reclaim, so list only what the host holds.
                let held = shared.table.held_by(id).take(max_listed);
                entry.record.late_reclaims =
                    held.map(|(file, range)| LateReclaim { file, range }).collect();
                changes.push(entry.record.put(&entry.host));
            }
        }
        if shared.stale.is_some() {
            // The store is about to lose its stale mark, so every record must be up to date.
            return self.hosts.records().collect();
        }
        changes
    }

    /// Starts the period for late reclaims. Returns how many hosts have reclaimed nothing.
    pub(super) fn grace_ended(&mut self, now: Time, events: &mut Events) -> usize {
        self.report_missing_reclaims(events);
        if let Some(until) = &mut self.late_reclaims_until {
            *until = (*until).min(now + self.late_reclaims_for);
        }
        let mut lapsed = 0;
        for (_, entry) in self.hosts.iter_mut() {
            if entry.reclaim_status == ReclaimStatus::Awaited {
                lapsed += 1;
            }
            entry.reclaim_status = ReclaimStatus::NotExpected;
        }
        lapsed
    }
}
