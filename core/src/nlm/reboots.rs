//! What a client's reboot, or an operator who writes the client off, does to its locks and calls.

use alloc::vec::Vec;
use core::net::IpAddr;

use super::Service;
use crate::api::events::Events;
use crate::api::outcome::Discard;
use crate::base::name::Name;
use crate::base::time::Time;
use crate::nsm::Notification;
use crate::nsm::matching::Matched;
use crate::rpc::{CallId, Endpoint};
use crate::state::table::ClientId;
use crate::state::table::Table;

/// A name that more hosts share is that of clones. It would cost a probe of each at every reboot.
const MOST_NAMESAKES: usize = 16;

impl Service {
    pub(crate) fn hosts_named(
        &self,
        now: Time,
        from: IpAddr,
        notification: &Notification,
    ) -> Matched<ClientId> {
        self.manager
            .named(from, notification.name.as_bytes(), |last| last.is_echo(now, notification.state))
    }

    pub(crate) fn hosts_at(&self, address: IpAddr) -> impl Iterator<Item = ClientId> {
        self.manager.hosts.directory.at(address)
    }

    /// The hosts at other addresses than `from` that have this name.
    pub(crate) fn same_named(&self, from: IpAddr, name: &Name) -> impl Iterator<Item = ClientId> {
        let hosts = &self.manager.hosts;
        hosts.directory.named(name.as_bytes()).filter(move |&id| hosts[id].host.address != from)
    }

    /// Deals with the namesakes of a notification whose name resolves to `addresses`. Unless it
    /// `has_matched` otherwise, it is reported as ignored if it proves to be from none of them.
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
        if unconfirmed.len() > MOST_NAMESAKES {
            // The earlier addresses of a client that keeps moving hold nothing.
            unconfirmed.retain(|&id| !table.is_idle(id));
        }
        if unconfirmed.len() > MOST_NAMESAKES {
            unconfirmed.clear();
        }
        for &id in &unconfirmed {
            // `addresses` say nothing of a host whose name differs by a domain.
            let has_moved =
                is_from_name && self.manager.hosts[id].host.name.is_same(&notification.name);
            self.monitoring.announce(
                table,
                io.now(),
                &mut io.storage,
                &mut self.manager,
                id,
                notification.state,
                has_moved,
            );
        }
        if !has_matched {
            self.monitoring.unmatched(
                io.now(),
                &io.limits,
                &mut io.events,
                &self.manager,
                (from, notification.clone()),
                unconfirmed,
            );
        }
    }

    pub(super) fn probe_ended(&mut self, table: &mut Table, io: &mut Endpoint, call: CallId) {
        let Some(rebooted) = self.monitoring.call_ended(io, &mut self.manager, call) else {
            return;
        };
        let mut confirmed = Vec::new();
        for (id, state) in rebooted {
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

    /// Some host at this address says that it has rebooted, whether or not we know it.
    pub(crate) fn on_address_reboot(&mut self, io: &mut Endpoint, address: IpAddr, state: i32) {
        self.screening.rebooted(io, address, state);
        self.lookups.rebooted(io, address, state);
    }

    pub(crate) fn rebooted(
        &mut self,
        table: &mut Table,
        io: &mut Endpoint,
        client: ClientId,
        state: i32,
    ) {
        if self.manager.rebooted(table, io.now(), &mut io.events, &mut io.storage, client, state) {
            self.drop_parked(io, client, state);
        }
    }

    /// An operator has freed all that these hosts had, so others may hold their ranges from now on.
    pub(crate) fn revoke_reclaim_rights(&mut self, io: &mut Endpoint, clients: &[ClientId]) {
        self.manager.hosts.revoke_reclaim_rights(&mut io.storage, clients);
        for &client in clients {
            self.on_address_reboot(io, self.manager.hosts[client].host.address, 0);
            self.drop_parked(io, client, 0);
        }
    }

    fn drop_parked(&mut self, io: &mut Endpoint, client: ClientId, state: i32) {
        let Some(parked) = self.parked.get_mut(&client) else { return };
        for call in parked.extract_if(.., |call| call.predates(state)) {
            io.discard(call.incoming, Discard::HostRebooted);
        }
    }

    pub(crate) fn ignore_notification(&self, events: &mut Events, from: IpAddr, name: &Name) {
        self.manager.ignore_notification(events, from, name.as_bytes());
    }
}
