//! What reboots do to locks: ours begins a grace period, and a client's frees what it held.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;
use core::time::Duration;

use super::entry::ReclaimStatus;
use super::generations::Cause;
use super::manager::Manager;
use super::reclaims::Right;
use crate::api::event::{Event, Freed};
use crate::api::events::Events;
use crate::api::write::Change;
use crate::base::name::{Host, Name};
use crate::base::net::Route;
use crate::base::time::Time;
use crate::nsm::matching::{self, LastNotification, Matched};
use crate::state::SharedState;
use crate::state::table::Table;
use crate::state::table::{ClientId, EntryView, Mount, Owner};
use crate::storage::Durability;
use crate::storage::records::table::Holding;
use crate::storage::records::{HostRecord, LateReclaim};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Restart {
    TableLost,
    /// Hosts are told of a restart, and all locks stay held.
    Simulated,
}

impl Manager {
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

    /// A host that has only unmonitored locks has no record.
    /// Gives the route by which the holding was asked for.
    pub(super) fn restore_holding(
        &mut self,
        table: &mut Table,
        now: Time,
        holding: Holding<'_>,
    ) -> Route {
        let Holding { host, .. } = &holding;
        let known = self.hosts.directory.find(host.address, host.name.as_bytes());
        let id = known
            .unwrap_or_else(|| self.hosts.restore(now, table, host.clone(), HostRecord::default()));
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

    /// Begins grace if any host may reclaim, and gives the routes over which to say so.
    pub(super) fn restart(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        events: &mut Events,
        storage: &mut Durability,
        restart: Restart,
    ) -> BTreeSet<Route> {
        let (mut routes, mut hosts) = (BTreeSet::new(), 0);
        // The table still knows all that it has granted since the real restart.
        let keeps_late_reclaims =
            restart == Restart::Simulated && self.late_reclaims_until.is_some();
        for (_, entry) in self.hosts.iter_mut() {
            routes.extend(&entry.record.routes);
            if !keeps_late_reclaims || entry.right != Right::All {
                entry.right = entry.stored_right();
            }
            if entry.right == Right::Nothing {
                entry.reclaim_status = ReclaimStatus::NotExpected;
                continue;
            }
            entry.reclaim_status = ReclaimStatus::Awaited;
            hosts += 1;
            if restart == Restart::TableLost {
                entry.unreclaimed = entry.record.routes.iter().map(|route| route.local).collect();
            }
        }
        if restart == Restart::TableLost {
            self.hosts.drop_announcements(storage);
        }
        self.has_notified = true;
        if hosts > 0 || shared.stale.is_some() {
            // The end is set when grace ends.
            self.late_reclaims_until = Some(now + Duration::MAX);
            if !keeps_late_reclaims {
                shared.table.start_tracking_grants();
            }
            shared.begin_grace(events, hosts);
        }
        routes
    }

    /// A stale store may not list a client that holds locks. So whoever calls during its grace
    /// period is monitored, is told of our restart, and may reclaim. That cannot make things
    /// worse: a client that is refused goes on believing in its locks.
    pub(super) fn invite_unlisted(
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
            // The call waits for that write, and then comes here again.
            Some(id) if self.hosts.is_being_recorded(id) => return,
            Some(id) => id,
            None => {
                let host = Host { address: route.peer, name: Name::new(name) };
                let Ok(id) = self.hosts.add(now, &mut shared.table, host) else { return };
                id
            }
        };
        if self.hosts.record(now, storage, id, route, None).is_err() {
            return;
        }
        let entry = &mut self.hosts[id];
        entry.right = Right::All;
        if entry.reclaim_status == ReclaimStatus::NotExpected {
            entry.reclaim_status = ReclaimStatus::Awaited;
        }
        self.unnotified_routes.push(route);
    }

    /// Takes the right to reclaim from the hosts that have not used it. Gives the changes that must be
    /// stored before grace may end.
    pub(super) fn close_grace(&mut self, shared: &SharedState) -> Vec<Change> {
        let mut changes = Vec::new();
        let most_listed = self.hosts.most_late_reclaims();
        let invited = self
            .hosts
            .iter_mut()
            .filter(|(_, entry)| entry.reclaim_status != ReclaimStatus::NotExpected);
        for (id, entry) in invited {
            if entry.reclaim_status == ReclaimStatus::Awaited && shared.table.is_idle(id) {
                entry.lapse();
                changes.push(entry.record.put(&entry.host));
                continue;
            }
            // It has reclaimed, or has kept its locks through a simulated crash.
            entry.reclaim_status = ReclaimStatus::Reclaiming;
            if entry.record.lapsed {
                // Others may now get whatever it had listed and does not hold.
                let held = shared.table.held_by(id).take(most_listed);
                entry.record.late_reclaims =
                    held.map(|(file, range)| LateReclaim { file, range }).collect();
                changes.push(entry.record.put(&entry.host));
            }
        }
        if shared.stale.is_some() {
            // The stale mark is about to go, so every record must be right.
            return self.hosts.records().collect();
        }
        changes
    }

    /// Gives how many hosts have reclaimed nothing.
    pub(super) fn grace_ended(&mut self, now: Time, events: &mut Events) -> usize {
        self.report_missing_reclaims(events);
        if let Some(until) = &mut self.late_reclaims_until {
            *until = (*until).min(now + self.late_reclaims_for);
        }
        let mut lapsed = 0;
        for (_, entry) in self.hosts.iter_mut() {
            lapsed += usize::from(entry.reclaim_status == ReclaimStatus::Awaited);
            entry.reclaim_status = ReclaimStatus::NotExpected;
        }
        lapsed
    }

    pub(super) fn named(
        &self,
        from: IpAddr,
        name: &[u8],
        is_echo: impl Fn(LastNotification) -> bool,
    ) -> Matched<ClientId> {
        let candidate = |id| {
            (
                id,
                &self.hosts[id].host.name,
                self.hosts[id].last_notification().is_some_and(&is_echo),
            )
        };
        let candidates = || self.hosts.directory.alike(from, name).map(candidate);
        match matching::pick(name, candidates()) {
            Matched::Nobody => {
                matching::pick_mdns(name, candidates().map(|(id, name, _)| (id, name)))
            }
            matched => matched,
        }
    }

    /// Frees what the host held before it rebooted. False if this notice was seen before.
    pub(super) fn rebooted(
        &mut self,
        table: &mut Table,
        now: Time,
        events: &mut Events,
        storage: &mut Durability,
        id: ClientId,
        state: i32,
    ) -> bool {
        let entry = &mut self.hosts[id];
        if entry.record.last_notification.replace(state) == Some(state) {
            return false;
        }
        entry.noticed_at = now;
        entry.heard_at = Some(now);
        entry.boot_changed_at = now;
        entry.state_number = NonZeroI32::new(state);
        entry.record.announcement = None;
        // What it has not reclaimed, it no longer believes in.
        entry.unreclaimed.clear();
        self.hosts.update_record(storage, id);
        self.generations.advance(Cause::Reboot, &self.hosts[id].host);
        let freed = table.free_client(id, NonZeroI32::new(state));
        let host = self.hosts[id].host.clone();
        events.report(Event::HostRebooted { host, state_number: state, freed });
        true
    }

    /// A notification from another address has the number with which this host now locks. It may be
    /// a clone's, so it frees only what is known to be of an earlier boot. Says whether there was any.
    pub(super) fn free_earlier_boots(
        &mut self,
        table: &mut Table,
        events: &mut Events,
        id: ClientId,
        state: NonZeroI32,
    ) -> bool {
        let freed = table.apply_release(table.select_other_boots(id, state));
        if freed != Freed::default() {
            let host = self.hosts[id].host.clone();
            events.report(Event::HostRebooted { host, state_number: state.get(), freed });
        }
        freed != Freed::default()
    }

    pub(super) fn free_all(
        &mut self,
        table: &mut Table,
        events: &mut Events,
        from: IpAddr,
        name: &[u8],
    ) {
        let Matched::These(ids) = self.named(from, name, |_| false) else {
            // Windows sends this at every boot, also to servers on which it held nothing.
            return self.ignore_notification(events, from, name);
        };
        for id in ids {
            self.generations.advance(Cause::Reboot, &self.hosts[id].host);
            let freed = table.free_client(id, None);
            events.report(Event::HostFreed { host: self.hosts[id].host.clone(), freed });
        }
    }

    pub(super) fn ignore_notification(&self, events: &mut Events, from: IpAddr, name: &[u8]) {
        let (name, hosts_at_address) = (Name::new(name), self.hosts.directory.count_at(from));
        events.report(Event::NoticeIgnored { name, from, hosts_at_address });
    }
}
