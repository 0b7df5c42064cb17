//! The known hosts, and the writes of their records.
//!
//! A host is added by its first lock, waiter or share. Its record is written in three ways:
//!
//! - [`Hosts::monitor`] and [`Hosts::record_late_reclaim`] start a write that the host's calls wait
//!   for. A host has at most one such write in flight.
//! - [`Hosts::update_record`] stores a change on a best-effort basis.
//! - [`Hosts::revoke_reclaim_rights`] repeats its write until that succeeds.
//!
//! A host that holds nothing is removed at once if it has no record, and otherwise after
//! `forget_after`.

use alloc::boxed::Box;
use alloc::collections::{BTreeSet, VecDeque};
use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;
use core::time::Duration;

use slotmap::SecondaryMap;

use super::host_directory::HostDirectory;
use super::host_entry::{HostEntry, ReclaimStatus, RecordWrite};
use super::reclaims::ReclaimRight;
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

/// A write of a host's record that the host's calls wait for.
#[derive(Debug)]
struct HostWrite {
    write: WriteId,
    host: ClientId,
}

/// A host that has been removed, and whose probes and lookups have yet to be stopped.
#[derive(Debug)]
pub(super) struct RemovedHost {
    pub(super) id: ClientId,
    pub(super) address: IpAddr,
}

/// All hosts that the server knows, by their ids in the lock table.
#[derive(Debug)]
pub(crate) struct Hosts {
    limits: Limits,
    forget_after: Duration,
    entries: SecondaryMap<ClientId, HostEntry>,
    pub(crate) directory: HostDirectory,
    /// Oldest first.
    writes: VecDeque<HostWrite>,
    /// When to check whether each host can be forgotten.
    idle: Timers<ClientId>,
    /// The hosts whose right to reclaim has been revoked, until the revocation is stored.
    unstored_revocations: BTreeSet<ClientId>,
    /// The write in flight for `unstored_revocations`.
    revocation_write: Option<WriteId>,
    removed: Vec<RemovedHost>,
}

impl Hosts {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            limits: config.limits,
            forget_after: config.forget_after,
            entries: SecondaryMap::new(),
            directory: HostDirectory::default(),
            writes: VecDeque::new(),
            idle: Timers::default(),
            unstored_revocations: BTreeSet::new(),
            revocation_write: None,
            removed: Vec::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn get(&self, id: ClientId) -> Option<&HostEntry> {
        self.entries.get(id)
    }

    /// The name and address of a client, or `None` if the client is not an NLM host.
    pub(crate) fn host(&self, id: ClientId) -> Option<&Host> {
        self.get(id).map(|entry| &entry.host)
    }

    /// How many monitored hosts have this reclaim status.
    pub(crate) fn count(&self, reclaim_status: ReclaimStatus) -> usize {
        let entries = self.entries.values();
        entries
            .filter(|entry| entry.reclaim_status == reclaim_status && entry.is_monitored())
            .count()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (ClientId, &HostEntry)> {
        self.entries.iter()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (ClientId, &mut HostEntry)> {
        self.entries.iter_mut()
    }

    /// Adds a stored host. The limits do not apply, as they may have been lowered since it was
    /// stored.
    pub(super) fn restore(
        &mut self,
        now: Time,
        table: &mut Table,
        host: Host,
        record: HostRecord,
    ) -> ClientId {
        let announced = record.last_notification.and_then(NonZeroI32::new);
        let id = table.add_stored_client(Box::new(host.clone()), announced, record.boot);
        self.directory.insert(&host, id);
        self.directory.set_name_addresses(&host, id, &[], &record.name_addresses);
        self.entries.insert(id, HostEntry::new(now, host, record));
        self.idle.set(id, now + self.forget_after);
        id
    }

    /// Adds a new host, which is not monitored yet.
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

    /// Notes the addresses that the host's name resolves to, which include the host's own address.
    pub(super) fn set_name_addresses(&mut self, id: ClientId, addresses: &[IpAddr]) {
        const MAX_NAME_ADDRESSES: usize = 16;
        let HostEntry { host, record, .. } = &mut self.entries[id];
        let kept = addresses[..addresses.len().min(MAX_NAME_ADDRESSES)].to_vec();
        self.directory.set_name_addresses(host, id, &record.name_addresses, &kept);
        record.name_addresses = kept;
    }

    /// Whether the host's calls must wait for a write of its record.
    pub(super) fn is_being_recorded(&self, id: ClientId) -> bool {
        self[id].record_write == RecordWrite::Writing
    }

    pub(super) fn has_write_failed(&self, id: ClientId) -> bool {
        self[id].record_write == RecordWrite::Failed
    }

    /// Whether the stored record is known to have this route, and this state number if one is
    /// given.
    pub(super) fn is_recorded_for(&self, id: ClientId, route: Route, boot: BootId) -> bool {
        let HostEntry { record, durable_routes, durable_boot, .. } = &self[id];
        record.routes[..*durable_routes].contains(&route)
            && (boot.is_none() || boot == *durable_boot)
    }

    /// Starts the write that makes the host monitored. After a restart, the route lets the server
    /// notify the host, and the state number shows which of the host's boots is reclaiming.
    pub(super) fn monitor(
        &mut self,
        now: Time,
        storage: &mut Durability,
        id: ClientId,
        route: Route,
        boot: BootId,
    ) -> Result<(), Refusal> {
        let entry = &mut self.entries[id];
        if entry.record_write == RecordWrite::Failed {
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
        entry.record_write = RecordWrite::Writing;
        let write = storage.store([entry.record.put(&entry.host)]);
        self.writes.push_back(HostWrite { write, host: id });
    }

    pub(super) fn max_late_reclaims(&self) -> usize {
        self.limits[Limit::LateReclaims]
    }

    /// Checks that the limits allow the host's record to take this late reclaim and its route.
    pub(super) fn check_room_for_late_reclaim(
        &self,
        id: ClientId,
        route: Route,
        wanted: &LateReclaim,
    ) -> Result<(), Refusal> {
        let entry = &self[id];
        let record = &entry.record;
        if !record.routes.contains(&route) {
            self.limits.check(Limit::AddressesPerHost, record.routes.len() + 1)?;
        }
        if record.lapsed && !entry.has_listed(wanted) {
            self.limits.check(Limit::LateReclaims, record.late_reclaims.len() + 1)?;
        }
        Ok(())
    }

    /// Makes the host's record allow this reclaim after a further restart, without giving a lapsed
    /// host any other right. Returns whether a write has been started.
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
                self.monitor(now, storage, id, route, None)?;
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
        if entry.record_write == RecordWrite::Failed {
            return Err(Refusal::StoreFailed);
        }
        self.write_record(storage, id);
        Ok(true)
    }

    /// Replaces the host's route to the server address `old` with `route`.
    pub(super) fn replace_route(
        &mut self,
        storage: &mut Durability,
        id: ClientId,
        old: IpAddr,
        route: Route,
    ) {
        let entry = &mut self.entries[id];
        for recorded in &mut entry.record.routes {
            if recorded.local == old {
                *recorded = route;
            }
        }
        for address in &mut entry.unreclaimed_addresses {
            if *address == old {
                *address = route.local;
            }
        }
        // No call waits for this write. Until it is stored the old route still works, because a
        // reboot notification that cannot be sent from its server address is sent from another.
        self.update_record(storage, id);
    }

    /// Forgets the reboot notifications that SM_STAT has not confirmed yet.
    ///
    /// The locks that they would release were lost with the table. And a reclaim from Linux has no
    /// state number, so a later confirmation would release what the host's new boot has reclaimed.
    pub(super) fn drop_unconfirmed_notifications(&mut self, storage: &mut Durability) {
        let mut changes = Vec::new();
        for entry in self.entries.values_mut() {
            if entry.record.unconfirmed_notification.take().is_some() {
                changes.push(entry.record.put(&entry.host));
            }
        }
        if !changes.is_empty() {
            storage.store(changes);
        }
    }

    /// Stores a change to the record that no call waits for. The write is skipped if too many
    /// writes are pending, so that a flood of such changes cannot grow the queue.
    pub(super) fn update_record(&self, storage: &mut Durability, id: ClientId) {
        let HostEntry { host, record, .. } = &self[id];
        if !record.routes.is_empty()
            && storage.writes().pending() < self.limits[Limit::PendingWrites]
        {
            storage.store([record.put(host)]);
        }
    }

    /// Makes these hosts lapse now, as a host otherwise does by missing a grace period.
    pub(super) fn revoke_reclaim_rights(&mut self, storage: &mut Durability, hosts: &[ClientId]) {
        for &id in hosts {
            self[id].lapse();
            self[id].reclaim_status = ReclaimStatus::NotExpected;
            self[id].reclaim_right = ReclaimRight::Nothing;
            self[id].unreclaimed_addresses.clear();
        }
        self.unstored_revocations.extend(hosts);
        self.store_revocations(storage);
    }

    fn store_revocations(&mut self, storage: &mut Durability) {
        // A host without routes has no stored record, and so no right to revoke.
        self.unstored_revocations.retain(|&id| {
            self.entries.get(id).is_some_and(|entry| !entry.record.routes.is_empty())
        });
        if self.unstored_revocations.is_empty() {
            self.revocation_write = None;
        } else {
            let entries = self.unstored_revocations.iter().filter_map(|&id| self.entries.get(id));
            let write = storage.store(entries.map(|entry| entry.record.put(&entry.host)));
            self.revocation_write = Some(write);
        }
    }

    /// The records of all hosts that have a route, including those that are still being written.
    pub(crate) fn records(&self) -> impl Iterator<Item = Change> {
        let monitored = self.entries.values().filter(|entry| !entry.record.routes.is_empty());
        monitored.map(|entry| entry.record.put(&entry.host))
    }

    /// Whether every revocation by [`Self::revoke_reclaim_rights`] is durable.
    pub(crate) fn are_revocations_stored(&self) -> bool {
        self.unstored_revocations.is_empty()
    }

    /// Completes the write of the revocations. If it has failed, it is repeated as soon as any
    /// other write succeeds.
    fn update_revocations(&mut self, storage: &mut Durability, ack: CommitAck) {
        match self.revocation_write {
            Some(write) if ack.covers(write) => {
                self.revocation_write = None;
                if ack.stored {
                    self.unstored_revocations.clear();
                }
            }
            None if ack.stored => self.store_revocations(storage),
            _ => {}
        }
    }

    /// Returns the hosts whose writes have ended. For each, the caller must run the deferred calls,
    /// and then call [`Self::clear_failed_write`].
    pub(super) fn on_commit_ack(
        &mut self,
        events: &mut Events,
        storage: &mut Durability,
        ack: CommitAck,
    ) -> Vec<ClientId> {
        let mut ended = Vec::new();
        while let Some(HostWrite { host: id, .. }) =
            self.writes.pop_front_if(|oldest| ack.covers(oldest.write))
        {
            let entry = &mut self.entries[id];
            if ack.stored {
                entry.record_write = RecordWrite::Idle;
                entry.ever_stored = true;
                entry.durable_boot = entry.record.boot;
                entry.are_late_reclaims_stored = true;
                if !entry.record.lapsed {
                    entry.durable_routes = entry.record.routes.len();
                    entry.record.late_reclaims.clear();
                    events.report(Event::HostRecorded { host: entry.host.clone() });
                }
            } else {
                entry.record_write = RecordWrite::Failed;
                if entry.durable_boot != entry.record.boot {
                    // A failed write may still have reached the store, which may have either
                    // number.
                    entry.durable_boot = None;
                }
                // A later write of this record must not give the host a right that it never had.
                entry.record.lapsed = !entry.is_monitored();
            }
            ended.push(id);
        }
        self.update_revocations(storage, ack);
        ended
    }

    /// If the host's write has failed, lets its next call try again. The deferred calls must have
    /// been refused by now.
    pub(super) fn clear_failed_write(
        &mut self,
        storage: &mut Durability,
        table: &mut Table,
        id: ClientId,
    ) {
        let Some(entry) = self.entries.get_mut(id) else { return };
        if entry.record_write != RecordWrite::Failed {
            return;
        }
        entry.record_write = RecordWrite::Idle;
        // Hosts that were refused because of a full disk must not use up the limit on hosts.
        if !entry.ever_stored {
            entry.record.routes.clear();
            storage.amend_retry(HostRecord::delete(&entry.host));
            if table.is_idle(id) {
                self.remove(table, id);
            }
        }
    }

    /// If the host holds nothing, removes it, or starts its idle timer if it has a record.
    pub(super) fn check_idle(&mut self, now: Time, table: &mut Table, id: ClientId) {
        let Some(entry) = self.entries.get_mut(id) else { return };
        if !table.is_idle(id) {
            return;
        }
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

    /// Removes the hosts that have been idle for `forget_after`, except those whose records are
    /// still `needed`.
    pub(super) fn forget_idle(
        &mut self,
        now: Time,
        events: &mut Events,
        storage: &mut Durability,
        table: &mut Table,
        needed: impl Fn(&HostEntry) -> bool,
    ) {
        const RECHECK_AFTER: Duration = Duration::from_secs(30);
        /// Any further hosts stay due, so that clients' calls are handled in between.
        const BATCH_SIZE: usize = 1000;
        let mut deletions = Vec::new();
        for _ in 0..BATCH_SIZE {
            let Some(id) = self.idle.pop_due(now) else { break };
            let entry = &self[id];
            let due = entry.idle_since + self.forget_after;
            if !table.is_idle(id) {
                continue;
            }
            if due > now {
                self.idle.set(id, due);
            } else if entry.record_write != RecordWrite::Idle
                || self.unstored_revocations.contains(&id)
                || needed(entry)
            {
                self.idle.set(id, now + RECHECK_AFTER);
            } else {
                // If the deletion fails, the only cost is a needless notification at the next
                // restart.
                deletions.push(HostRecord::delete(&entry.host));
                events.report(Event::HostForgotten { host: entry.host.clone() });
                self.remove(table, id);
            }
        }
        if !deletions.is_empty() {
            storage.store(deletions);
        }
        // Give back the memory that a burst of hosts has used.
        if self.entries.is_empty() {
            self.entries = SecondaryMap::new();
            self.writes.shrink_to_fit();
        }
    }

    fn remove(&mut self, table: &mut Table, id: ClientId) {
        let Some(HostEntry { host, record, .. }) = self.entries.remove(id) else { return };
        self.directory.set_name_addresses(&host, id, &record.name_addresses, &[]);
        self.directory.remove(&host, id);
        self.idle.cancel(id);
        self.removed.push(RemovedHost { id, address: host.address });
        table.remove_client(id);
    }

    pub(super) fn take_removed(&mut self) -> Vec<RemovedHost> {
        core::mem::take(&mut self.removed)
    }
}

impl core::ops::Index<ClientId> for Hosts {
    type Output = HostEntry;

    fn index(&self, id: ClientId) -> &HostEntry {
        &self.entries[id]
    }
}

impl core::ops::IndexMut<ClientId> for Hosts {
    fn index_mut(&mut self, id: ClientId) -> &mut HostEntry {
        &mut self.entries[id]
    }
}
