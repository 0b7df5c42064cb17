//! The hosts that we know, and what the disk says of each.

use alloc::boxed::Box;
use alloc::collections::{BTreeSet, VecDeque};
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use slotmap::SecondaryMap;

use super::directory::Directory;
use super::entry::{Entry, ReclaimStatus, Recording};
use super::reclaims::Right;
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::events::Events;
use crate::api::limits::{Limit, Limits};
use crate::api::outcome::Refusal;
use crate::api::write::{Change, CommitAck, WriteId};
use crate::base::name::Host;
use crate::base::net::Route;
use crate::base::time::{Time, Timers};
use crate::state::table::{BootId, ClientId, Table};
use crate::storage::Durability;
use crate::storage::records::{HostRecord, LateReclaim};

#[derive(Debug)]
pub(crate) struct Hosts {
    limits: Limits,
    forget_after: Duration,
    entries: SecondaryMap<ClientId, Entry>,
    pub(crate) directory: Directory,
    writes: VecDeque<(WriteId, ClientId)>,
    idle: Timers<ClientId>,
    /// Hosts that have been written off, until the disk says so too.
    written_off: BTreeSet<ClientId>,
    write_off_write: Option<WriteId>,
    /// Hosts that have just been removed, with their addresses.
    removed: Vec<(ClientId, IpAddr)>,
}

impl Hosts {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            limits: config.limits,
            forget_after: config.forget_after,
            entries: SecondaryMap::new(),
            directory: Directory::default(),
            writes: VecDeque::new(),
            idle: Timers::default(),
            written_off: BTreeSet::new(),
            write_off_write: None,
            removed: Vec::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn get(&self, id: ClientId) -> Option<&Entry> {
        self.entries.get(id)
    }

    /// `None` if the client is not an NLM host.
    pub(crate) fn host(&self, id: ClientId) -> Option<&Host> {
        self.get(id).map(|entry| &entry.host)
    }

    /// How many of the hosts that may reclaim have this standing.
    pub(crate) fn count(&self, reclaim_status: ReclaimStatus) -> usize {
        let entries = self.entries.values();
        entries
            .filter(|entry| entry.reclaim_status == reclaim_status && entry.is_monitored())
            .count()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (ClientId, &Entry)> {
        self.entries.iter()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (ClientId, &mut Entry)> {
        self.entries.iter_mut()
    }

    /// Takes a saved host, whatever the limits are by now.
    pub(super) fn restore(
        &mut self,
        now: Time,
        table: &mut Table,
        host: Host,
        record: HostRecord,
    ) -> ClientId {
        let id = table.add_stored_client(Box::new(host.clone()), record.boot);
        self.directory.insert(&host, id);
        self.directory.set_name_addresses(&host, id, &[], &record.name_addresses);
        self.entries.insert(id, Entry::new(now, host, record));
        self.idle.set(id, now + self.forget_after);
        id
    }

    pub(super) fn add(
        &mut self,
        now: Time,
        table: &mut Table,
        host: Host,
    ) -> Result<ClientId, Limit> {
        self.limits.check(Limit::HostsPerAddress, self.directory.count_at(host.address) + 1)?;
        self.limits.check(Limit::Hosts, self.len() + 1)?;
        let id = self.restore(now, table, host, HostRecord::default());
        self[id].heard_at = Some(now);
        Ok(id)
    }

    /// The host's name resolves to these addresses, one of which is its own.
    pub(super) fn set_name_addresses(&mut self, id: ClientId, addresses: &[IpAddr]) {
        const MOST_KEPT: usize = 16;
        let Entry { host, record, .. } = &mut self.entries[id];
        let kept = addresses[..addresses.len().min(MOST_KEPT)].to_vec();
        self.directory.set_name_addresses(host, id, &record.name_addresses, &kept);
        record.name_addresses = kept;
    }

    pub(super) fn is_being_recorded(&self, id: ClientId) -> bool {
        self[id].recording == Recording::Writing
    }

    pub(super) fn has_write_failed(&self, id: ClientId) -> bool {
        self[id].recording == Recording::Failed
    }

    pub(super) fn is_recorded_for(&self, id: ClientId, route: Route, boot: BootId) -> bool {
        let Entry { record, durable_routes, durable_boot, .. } = &self[id];
        record.routes[..*durable_routes].contains(&route)
            && (boot.is_none() || boot == *durable_boot)
    }

    /// Asks for the record that lets us tell the host, over `route`, of a restart, and know which
    /// of its runs then reclaims.
    pub(super) fn record(
        &mut self,
        now: Time,
        storage: &mut Durability,
        id: ClientId,
        route: Route,
        boot: BootId,
    ) -> Result<(), Refusal> {
        let entry = &mut self.entries[id];
        if entry.recording == Recording::Failed {
            return Err(Refusal::StoreFailed);
        }
        if !entry.record.routes.contains(&route) {
            self.limits.check(Limit::AddressesPerHost, entry.record.routes.len() + 1)?;
            entry.record.routes.push(route);
        }
        entry.record.lapsed = false;
        if boot.is_some() && boot != entry.record.boot {
            entry.record.boot = boot;
            entry.boot_changed_at = now;
        }
        self.write_record(storage, id);
        Ok(())
    }

    fn write_record(&mut self, storage: &mut Durability, id: ClientId) {
        let entry = &mut self.entries[id];
        entry.recording = Recording::Writing;
        self.writes.push_back((storage.store([entry.record.put(&entry.host)]), id));
    }

    pub(super) fn most_late_reclaims(&self) -> usize {
        self.limits[Limit::LateReclaims]
    }

    pub(super) fn check_room_for_late_reclaim(
        &self,
        id: ClientId,
        route: Route,
        wanted: &LateReclaim,
    ) -> Result<(), Refusal> {
        let (entry, record) = (&self[id], &self[id].record);
        if !record.routes.contains(&route) {
            self.limits.check(Limit::AddressesPerHost, record.routes.len() + 1)?;
        }
        if record.lapsed && !entry.has_listed(wanted) {
            self.limits.check(Limit::LateReclaims, record.late_reclaims.len() + 1)?;
        }
        Ok(())
    }

    /// Asks for the record that lets the host reclaim this after a further restart, and gives it no
    /// other right. Says whether that needs a write.
    pub(super) fn record_late_reclaim(
        &mut self,
        now: Time,
        storage: &mut Durability,
        id: ClientId,
        route: Route,
        wanted: LateReclaim,
    ) -> Result<bool, Refusal> {
        if !self[id].record.lapsed {
            let is_new = !self.is_recorded_for(id, route, None);
            if is_new {
                self.record(now, storage, id, route, None)?;
            }
            return Ok(is_new);
        }
        self.check_room_for_late_reclaim(id, route, &wanted)?;
        let entry = &mut self.entries[id];
        if !entry.record.routes.contains(&route) {
            entry.record.routes.push(route);
            entry.are_late_reclaims_stored = false;
        }
        if !entry.has_listed(&wanted) {
            entry.record.late_reclaims.push(wanted);
            entry.are_late_reclaims_stored = false;
        }
        if entry.are_late_reclaims_stored {
            return Ok(false);
        }
        if entry.recording == Recording::Failed {
            return Err(Refusal::StoreFailed);
        }
        self.write_record(storage, id);
        Ok(true)
    }

    /// The host calls over `route` what it used to call at the address `old`.
    pub(super) fn replace_route(
        &mut self,
        storage: &mut Durability,
        id: ClientId,
        old: IpAddr,
        route: Route,
    ) {
        let entry = &mut self.entries[id];
        for recorded in entry.record.routes.iter_mut().filter(|recorded| recorded.local == old) {
            *recorded = route;
        }
        for address in entry.unreclaimed.iter_mut().filter(|address| **address == old) {
            *address = route.local;
        }
        // Nothing waits for this write. Until it is stored the old route serves, as a notification
        // that cannot leave from its address is sent from another.
        self.update_record(storage, id);
    }

    /// Forgets the reboot notifications that SM_STAT has yet to confirm, as the locks that they would
    /// free were lost with the table. A reclaim from Linux has no state number, so a confirmation
    /// would free what the host's new boot has reclaimed.
    pub(super) fn drop_announcements(&mut self, storage: &mut Durability) {
        let mut changes = Vec::new();
        for entry in self.entries.values_mut() {
            if entry.record.announcement.take().is_some() {
                changes.push(entry.record.put(&entry.host));
            }
        }
        if !changes.is_empty() {
            storage.store(changes);
        }
    }

    /// Stores a change that nothing waits for. It is left out rather than let a flood of such
    /// changes pile up.
    pub(super) fn update_record(&self, storage: &mut Durability, id: ClientId) {
        let Entry { host, record, .. } = &self[id];
        if !record.routes.is_empty()
            && storage.writes().pending() < self.limits[Limit::PendingWrites]
        {
            storage.store([record.put(host)]);
        }
    }

    /// Takes the right to reclaim from these hosts, at any time and not only as grace ends.
    pub(super) fn revoke_reclaim_rights(&mut self, storage: &mut Durability, hosts: &[ClientId]) {
        for &id in hosts {
            self[id].lapse();
            self[id].reclaim_status = ReclaimStatus::NotExpected;
            self[id].right = Right::Nothing;
            self[id].unreclaimed.clear();
        }
        self.written_off.extend(hosts);
        self.store_write_offs(storage);
    }

    fn store_write_offs(&mut self, storage: &mut Durability) {
        self.written_off
            .retain(|&id| self.entries.get(id).is_some_and(|e| !e.record.routes.is_empty()));
        self.write_off_write =
            (!self.written_off.is_empty()).then(|| storage.store(self.unstored_write_offs()));
    }

    fn unstored_write_offs(&self) -> impl Iterator<Item = Change> {
        self.written_off
            .iter()
            .filter_map(|&id| self.get(id))
            .map(|entry| entry.record.put(&entry.host))
    }

    /// The record of each host that is monitored, or is about to be.
    pub(crate) fn records(&self) -> impl Iterator<Item = Change> {
        let monitored = self.entries.values().filter(|entry| !entry.record.routes.is_empty());
        monitored.map(|entry| entry.record.put(&entry.host))
    }

    pub(crate) fn are_revocations_stored(&self) -> bool {
        self.written_off.is_empty()
    }

    /// A write-off that has failed is tried again as soon as any write succeeds.
    fn confirm_write_offs(&mut self, storage: &mut Durability, ack: CommitAck) {
        match (self.write_off_write.take_if(|write| ack.covers(*write)), ack.stored) {
            (Some(_), true) => self.written_off.clear(),
            (None, true) if self.write_off_write.is_none() => self.store_write_offs(storage),
            _ => {}
        }
    }

    /// The hosts whose writes have ended. Pass each to [`Self::resumed`] after running the
    /// requests that waited.
    pub(super) fn on_commit_ack(
        &mut self,
        events: &mut Events,
        storage: &mut Durability,
        ack: CommitAck,
    ) -> Vec<ClientId> {
        let mut ended = Vec::new();
        while let Some((_, id)) = self.writes.pop_front_if(|(write, _)| ack.covers(*write)) {
            let entry = &mut self.entries[id];
            entry.recording = if ack.stored { Recording::Idle } else { Recording::Failed };
            entry.ever_stored |= ack.stored;
            if ack.stored {
                entry.durable_boot = entry.record.boot;
                entry.are_late_reclaims_stored = true;
            } else if entry.durable_boot != entry.record.boot {
                // The disk may now have either number.
                entry.durable_boot = None;
            }
            if !ack.stored {
                // A later write of this record must not give it a right that it never got.
                entry.record.lapsed = !entry.is_monitored();
            } else if !entry.record.lapsed {
                entry.durable_routes = entry.record.routes.len();
                entry.record.late_reclaims.clear();
                events.report(Event::HostRecorded { host: entry.host.clone() });
            }
            ended.push(id);
        }
        self.confirm_write_offs(storage, ack);
        ended
    }

    pub(super) fn resumed(&mut self, storage: &mut Durability, table: &mut Table, id: ClientId) {
        let Some(entry) = self.entries.get_mut(id) else { return };
        if entry.recording != Recording::Failed {
            return;
        }
        entry.recording = Recording::Idle;
        // Hosts that a full disk turned away must not use up the limit on hosts.
        if !entry.ever_stored {
            entry.record.routes.clear();
            storage.amend_retry(HostRecord::delete(&entry.host));
            if table.is_idle(id) {
                self.remove(table, id);
            }
        }
    }

    /// Starts the time after which a host that has nothing is forgotten.
    pub(super) fn review(&mut self, now: Time, table: &mut Table, id: ClientId) {
        let Some(entry) = self.entries.get_mut(id).filter(|_| table.is_idle(id)) else { return };
        if entry.record.routes.is_empty() {
            self.remove(table, id);
        } else {
            entry.idle_since = now;
            self.idle.set_no_later(id, now + self.forget_after);
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.idle.next()
    }

    /// `needed` says whether a record must stay although its host is idle.
    pub(super) fn forget_idle(
        &mut self,
        now: Time,
        events: &mut Events,
        storage: &mut Durability,
        table: &mut Table,
        needed: impl Fn(&Entry) -> bool,
    ) {
        const LOOK_AGAIN_AFTER: Duration = Duration::from_secs(30);
        /// The rest stay due, and other clients get their turn first.
        const AT_ONCE: usize = 1000;
        let (now, mut deletions) = (now, Vec::new());
        for _ in 0..AT_ONCE {
            let Some(id) = self.idle.pop_due(now) else { break };
            let entry = &self[id];
            let due = entry.idle_since + self.forget_after;
            if !table.is_idle(id) {
                continue;
            } else if due > now {
                self.idle.set(id, due);
            } else if entry.recording != Recording::Idle
                || self.written_off.contains(&id)
                || needed(entry)
            {
                self.idle.set(id, now + LOOK_AGAIN_AFTER);
            } else {
                // If this fails, the stale record costs the next start a notice, and no more.
                deletions.push(HostRecord::delete(&entry.host));
                events.report(Event::HostForgotten { host: entry.host.clone() });
                self.remove(table, id);
            }
        }
        if !deletions.is_empty() {
            storage.store(deletions);
        }
        if self.entries.is_empty() {
            self.entries = SecondaryMap::new();
            self.writes.shrink_to_fit();
        }
    }

    fn remove(&mut self, table: &mut Table, id: ClientId) {
        let Some(Entry { host, record, .. }) = self.entries.remove(id) else { return };
        self.directory.set_name_addresses(&host, id, &record.name_addresses, &[]);
        self.directory.remove(&host, id);
        self.idle.cancel(id);
        self.removed.push((id, host.address));
        table.remove_client(id);
    }

    pub(super) fn take_removed(&mut self) -> Vec<(ClientId, IpAddr)> {
        core::mem::take(&mut self.removed)
    }
}

impl core::ops::Index<ClientId> for Hosts {
    type Output = Entry;

    fn index(&self, id: ClientId) -> &Entry {
        &self.entries[id]
    }
}

impl core::ops::IndexMut<ClientId> for Hosts {
    fn index_mut(&mut self, id: ClientId) -> &mut Entry {
        &mut self.entries[id]
    }
}
