//! Matches a reboot notification to hosts: by its name, and otherwise by that name's addresses.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::net::IpAddr;

use super::LockServer;
use crate::api::limits::{Limit, SHARE_OF_LOOKUPS};
use crate::api::machine::QueryId;
use crate::api::outcome::{Discard, Outcome};
use crate::nsm::Notification;
use crate::nsm::matching::Matched;
use crate::rpc::IncomingCall;

/// A reboot notification whose name must be resolved.
#[derive(Debug, PartialEq, Eq)]
struct Lookup {
    from: IpAddr,
    notification: Notification,
    /// The notification has matched an SM_MON entry. It may match other hosts too.
    matched_monitor: bool,
    /// The name has matched a host at the sender's address. Only hosts with the same name at other
    /// addresses remain to be checked.
    matched_by_name: bool,
}

/// A lookup that the resolver has not answered yet.
#[derive(Debug)]
pub(super) struct PendingLookup {
    lookup: Lookup,
    /// The SM_NOTIFY calls that get their replies when the lookup ends.
    calls: Vec<IncomingCall>,
}

impl LockServer {
    pub(super) fn on_notification(&mut self, incoming: IncomingCall, notification: Notification) {
        let from = incoming.origin.peer();
        let matched_monitor =
            self.nsm.peer_rebooted(self.io.now(), &mut self.io.client, from, &notification);
        // If this server is the status monitor of a client on this host, it receives its own
        // notification.
        let has_our_name =
            notification.name == self.nsm.name || notification.name.as_address() == Some(from);
        if has_our_name && notification.state == self.nsm.state() {
            return self.io.reply(incoming, Outcome::Done, &[]);
        }
        self.nlm.on_address_reboot(&mut self.io, from, notification.state);
        let matched_by_name = match self.nlm.hosts_named(self.io.now(), from, &notification) {
            Matched::These(hosts) => {
                for host in hosts {
                    self.nlm.rebooted(
                        &mut self.shared.table,
                        &mut self.io,
                        host,
                        notification.state,
                    );
                }
                true
            }
            Matched::Ambiguous => {
                self.nlm.ignore_notification(&mut self.io.events, from, &notification.name);
                return self.io.reply(incoming, Outcome::Done, &[]);
            }
            Matched::Nobody => false,
        };
        if matched_by_name && self.nlm.same_named(from, &notification.name).next().is_none() {
            return self.io.reply(incoming, Outcome::Done, &[]);
        }
        match self.start_lookup(Lookup { from, notification, matched_monitor, matched_by_name }) {
            Ok(None) => self.io.reply(incoming, Outcome::Done, &[]),
            // Reply only after the lookup. If the server replied first and then stopped, the next
            // run would keep the rebooted host's locks.
            Ok(Some(query)) => {
                if let Some(pending) = self.lookups.get_mut(&query) {
                    pending.calls.extend(self.io.defer(incoming, 0));
                }
            }
            // Without a reply, the sender retransmits.
            Err(limit) => self.io.discard(incoming, Discard::Limit(limit)),
        }
    }

    /// Starts a lookup, or joins an equal one. Returns `None` if the notification needed no
    /// resolver and has been handled.
    fn start_lookup(&mut self, lookup: Lookup) -> Result<Option<QueryId>, Limit> {
        let name = &lookup.notification.name;
        let address = name.as_address();
        let needs_resolver = self.has_clients() && address.is_none();
        let name = match name.as_host_name() {
            Some(name) if needs_resolver => name,
            _ => {
                self.match_by_addresses(&lookup, address.as_slice());
                return Ok(None);
            }
        };
        for (&query, pending) in &self.lookups {
            if pending.lookup == lookup {
                return Ok(Some(query));
            }
        }
        let by_sender =
            self.lookups.values().filter(|pending| pending.lookup.from == lookup.from).count();
        self.io.limits.check_peer_share(
            Limit::NameLookups,
            self.lookups.len(),
            by_sender,
            SHARE_OF_LOOKUPS,
        )?;
        let query = self.io.outbox.resolve(name);
        self.lookups.insert(query, PendingLookup { lookup, calls: Vec::new() });
        Ok(Some(query))
    }

    pub(super) fn on_resolved(&mut self, query: QueryId, addresses: &[IpAddr]) {
        if let Some(PendingLookup { lookup, calls }) = self.lookups.remove(&query) {
            self.match_by_addresses(&lookup, addresses);
            for call in calls {
                self.io.reply(call, Outcome::Done, &[]);
            }
        }
    }

    /// Applies a notification whose name resolves to `addresses`. The sender is trusted to report
    /// on those addresses only if its own address is among them.
    fn match_by_addresses(&mut self, lookup: &Lookup, addresses: &[IpAddr]) {
        let Lookup { from, ref notification, matched_monitor, matched_by_name } = *lookup;
        let mut matches_any_host = matched_monitor || matched_by_name;
        if !matched_by_name && addresses.contains(&from) {
            for address in addresses.iter().copied().collect::<BTreeSet<_>>() {
                self.nlm.on_address_reboot(&mut self.io, address, notification.state);
                matches_any_host |= self.nsm.on_address_reboot(
                    self.io.now(),
                    &mut self.io.client,
                    address,
                    notification.state,
                );
                for host in self.nlm.hosts_at(address).collect::<Vec<_>>() {
                    self.nlm.rebooted(
                        &mut self.shared.table,
                        &mut self.io,
                        host,
                        notification.state,
                    );
                    matches_any_host = true;
                }
            }
        }
        self.nlm.match_same_named(
            &mut self.shared.table,
            &mut self.io,
            (from, notification),
            addresses,
            matches_any_host,
        );
    }
}
