//! Releases a client's locks and drops its deferred calls, when the client has rebooted or an
//! operator has cleared it.
//!
//! A reboot notification (SM_NOTIFY) carries only a name and a state number. Matching it to the
//! wrong host would release locks that are still in use, so a name counts only together with an
//! address. The server first tries the hosts at the notification's source address. For a host at
//! another address, it needs evidence from DNS or from an SM_STAT probe (see `monitoring`).

use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;

use super::Service;
use super::generations::ReleaseCause;
use super::manager::Manager;
use super::monitoring::{ConfirmedReboot, UnmatchedNotification};
use crate::api::event::{Event, Freed};
use crate::api::events::Events;
use crate::api::outcome::Discard;
use crate::base::name::Name;
use crate::base::time::Time;
use crate::nsm::Notification;
use crate::nsm::matching::{self, LastNotification, Matched};
use crate::rpc::{CallId, Endpoint};
use crate::state::table::{ClientId, Table};
use crate::storage::Durability;
use crate::storage::records::UnconfirmedNotification;

/// If more hosts than this share a name, they are clones. They are not probed, because each reboot
/// of one would cost a probe of all.
const MAX_SAME_NAMED_HOSTS: usize = 16;

impl Service {
    /// The hosts at the address `from` that match the notification's name.
    pub(crate) fn hosts_named(
        &self,
        now: Time,
        from: IpAddr,
        notification: &Notification,
    ) -> Matched<ClientId> {
        let is_duplicate = |last: LastNotification| last.is_duplicate(now, notification.state);
        self.manager.match_name(from, notification.name.as_bytes(), is_duplicate)
    }

    pub(crate) fn hosts_at(&self, address: IpAddr) -> impl Iterator<Item = ClientId> {
        self.manager.hosts.directory.at(address)
    }

    /// The hosts that have this name, at addresses other than `from`.
    pub(crate) fn same_named(&self, from: IpAddr, name: &Name) -> impl Iterator<Item = ClientId> {
        let hosts = &self.manager.hosts;
        hosts.directory.named(name.as_bytes()).filter(move |&id| hosts[id].host.address != from)
    }

    /// Matches a reboot notification to the hosts that have its name at other addresses.
    ///
    /// `addresses` are what the name resolves to. A host counts as rebooted if both its address and
    /// `from` are among them. The other hosts are probed. If the notification matches none of them,
    /// it is reported as ignored, unless it `has_matched` something else.
    pub(crate) fn match_same_named(
        &mut self,
        table: &mut Table,
        io: &mut Endpoint,
        (from, notification): (IpAddr, &Notification),
        addresses: &[IpAddr],
        mut has_matched: bool,
    ) {
        let mut unconfirmed = Vec::new();
        let is_from_name = addresses.contains(&from);
        for id in self.same_named(from, &notification.name).collect::<Vec<_>>() {
            let address = self.manager.hosts[id].host.address;
            if is_from_name && addresses.contains(&address) {
                self.on_address_reboot(io, address, notification.state);
                self.rebooted(table, io, id, notification.state);
                has_matched = true;
            } else {
                unconfirmed.push(id);
            }
        }
        if unconfirmed.len() > MAX_SAME_NAMED_HOSTS {
            // A client that often changes its address leaves idle hosts behind, which do not count.
            unconfirmed.retain(|&id| !table.is_idle(id));
        }
        if unconfirmed.len() > MAX_SAME_NAMED_HOSTS {
            unconfirmed.clear();
        }
        for &id in &unconfirmed {
            // The name now leads to the sender and not to the host. That says nothing about a host
            // whose name differs by a domain.
            let hosts = &mut self.manager.hosts;
            let has_moved = is_from_name && hosts[id].host.name.is_same(&notification.name);
            let to_verify = UnconfirmedNotification { state: notification.state, has_moved };
            self.monitoring.verify_notification(
                table,
                io.now(),
                &mut io.storage,
                hosts,
                id,
                to_verify,
            );
        }
        if !has_matched {
            let unmatched = UnmatchedNotification {
                from,
                notification: notification.clone(),
                same_named: unconfirmed,
            };
            self.monitoring.report_unless_confirmed(
                io.now(),
                &io.limits,
                &mut io.events,
                &self.manager,
                unmatched,
            );
        }
    }

    /// If `call` was an SM_STAT probe, releases the locks of the hosts whose reboots it confirms.
    pub(super) fn probe_ended(&mut self, table: &mut Table, io: &mut Endpoint, call: CallId) {
        let Some(rebooted) = self.monitoring.call_ended(io, &mut self.manager, call) else {
            return;
        };
        let mut confirmed = Vec::new();
        for ConfirmedReboot { host: id, state } in rebooted {
            if self.manager.hosts[id].record.boot == Some(state) {
                if self.manager.free_earlier_boots(table, &mut io.events, id, state) {
                    confirmed.push(id);
                }
            } else {
                self.on_address_reboot(io, self.manager.hosts[id].host.address, state.get());
                self.rebooted(table, io, id, state.get());
            }
        }
        self.monitoring.report_ignored(io.now(), &mut io.events, &self.manager, &confirmed);
    }

    /// Drops the calls from `address` that wait for the gate, a name lookup or the mirror, and that
    /// predate the boot with this state number. Their host need not be known yet.
    pub(crate) fn on_address_reboot(&mut self, io: &mut Endpoint, address: IpAddr, state: i32) {
        self.authorizations.drop_calls_before_reboot(io, address, state);
        self.lookups.drop_calls_before_reboot(io, address, state);
        self.mirror_queue.drop_calls_before_reboot(io, address, state);
    }

    /// Handles a reboot notification that has been matched to `client`.
    pub(crate) fn rebooted(
        &mut self,
        table: &mut Table,
        io: &mut Endpoint,
        client: ClientId,
        state: i32,
    ) {
        if self.manager.rebooted(table, io.now(), &mut io.events, &mut io.storage, client, state) {
            self.drop_deferred_calls_of(io, client, state);
        }
    }

    /// Takes the right to reclaim from hosts whose locks an operator has all released, because
    /// other owners may hold those ranges from now on.
    pub(crate) fn revoke_reclaim_rights(&mut self, io: &mut Endpoint, clients: &[ClientId]) {
        self.manager.hosts.revoke_reclaim_rights(&mut io.storage, clients);
        for &client in clients {
            self.on_address_reboot(io, self.manager.hosts[client].host.address, 0);
            self.drop_deferred_calls_of(io, client, 0);
        }
    }

    /// Drops the calls that wait for the write of the host's record or for the mirror, and that
    /// predate the boot with this state number.
    fn drop_deferred_calls_of(&mut self, io: &mut Endpoint, client: ClientId, state: i32) {
        // The notification may have come from another address than the host's calls.
        if let Some(host) = self.manager.hosts.host(client) {
            self.mirror_queue.drop_calls_before_reboot(io, host.address, state);
        }
        let Some(calls) = self.awaiting_write.get_mut(&client) else { return };
        for call in calls.extract_if(.., |call| call.predates(state)) {
            io.discard(call.incoming, Discard::HostRebooted);
        }
    }

    pub(crate) fn ignore_notification(&self, events: &mut Events, from: IpAddr, name: &Name) {
        self.manager.ignore_notification(events, from, name.as_bytes());
    }
}

impl Manager {
    /// Matches the name in a reboot notification or FREE_ALL to the hosts at the address `from`.
    ///
    /// `is_duplicate` says whether this message only repeats a host's last notification: sm-notify
    /// sends its fully qualified name, and then its short name with the same state number.
    fn match_name(
        &self,
        from: IpAddr,
        name: &[u8],
        is_duplicate: impl Fn(LastNotification) -> bool,
    ) -> Matched<ClientId> {
        let candidates = || self.hosts.directory.with_same_stem(from, name);
        let with_history = candidates().map(|id| {
            let entry = &self.hosts[id];
            (id, &entry.host.name, entry.last_notification().is_some_and(&is_duplicate))
        });
        match matching::pick(name, with_history) {
            // Early in a boot, macOS may call itself `NAME.local`.
            Matched::Nobody => {
                matching::pick_mdns(name, candidates().map(|id| (id, &self.hosts[id].host.name)))
            }
            matched => matched,
        }
    }

    /// Releases what the host held before it rebooted, and returns true. Returns false if the
    /// host's previous notification had the same state number.
    ///
    /// Locks that were requested with the new state number are kept (XNFS, NLM_LOCK), because the
    /// notification may arrive after the new boot's first LOCK.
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
        entry.notified_at = now;
        entry.heard_at = Some(now);
        entry.boot_changed_at = now;
        entry.state_number = NonZeroI32::new(state);
        entry.record.unconfirmed_notification = None;
        // The rebooted host has nothing left to reclaim.
        entry.unreclaimed_addresses.clear();
        self.hosts.update_record(storage, id);
        self.generations.advance(ReleaseCause::Reboot, &self.hosts[id].host);
        let freed = table.free_client(id, NonZeroI32::new(state));
        let host = self.hosts[id].host.clone();
        events.report(Event::HostRebooted { host, state_number: state, freed });
        true
    }

    /// Releases only the locks that are known to be from a boot other than `state`. Returns whether
    /// there were any.
    ///
    /// This is for a notification from another address whose state number the host already uses in
    /// its LOCKs. SM_STAT cannot show that the host sent it, as a clone may have the same number.
    fn free_earlier_boots(
        &mut self,
        table: &mut Table,
        events: &mut Events,
        id: ClientId,
        state: NonZeroI32,
    ) -> bool {
        let freed = table.apply_release(table.plan_release_of_other_boots(id, state));
        if freed == Freed::default() {
            return false;
        }
        let host = self.hosts[id].host.clone();
        events.report(Event::HostRebooted { host, state_number: state.get(), freed });
        true
    }

    /// FREE_ALL: releases all locks and shares of a client that has rebooted and has no status
    /// monitor (XNFS, NLM_FREE_ALL). The name is matched only among the hosts at `from`.
    pub(super) fn free_all(
        &mut self,
        table: &mut Table,
        events: &mut Events,
        from: IpAddr,
        name: &[u8],
    ) {
        let Matched::These(ids) = self.match_name(from, name, |_| false) else {
            // Windows sends this at every boot, also to servers on which it held nothing.
            self.ignore_notification(events, from, name);
            return;
        };
        for id in ids {
            self.generations.advance(ReleaseCause::Reboot, &self.hosts[id].host);
            let freed = table.free_client(id, None);
            events.report(Event::HostFreed { host: self.hosts[id].host.clone(), freed });
        }
    }

    /// Reports that a reboot notification or FREE_ALL has matched no host.
    pub(super) fn ignore_notification(&self, events: &mut Events, from: IpAddr, name: &[u8]) {
        let name = Name::new(name);
        let hosts_at_address = self.hosts.directory.count_at(from);
        events.report(Event::NoticeIgnored { name, from, hosts_at_address });
    }
}
