//! Routes a reboot notice to whomever it is about: by its name, and failing that by its addresses.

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

/// A notice whose name is being resolved.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Lookup {
    from: IpAddr,
    notification: Notification,
    /// It was about a monitored host, whatever else it turns out to be about.
    monitored: bool,
    /// Its name has matched a host at the sender's address, so only namesakes at others are left.
    has_matched: bool,
}

impl LockServer {
    pub(super) fn notification(&mut self, incoming: IncomingCall, notification: Notification) {
        let from = incoming.origin.peer();
        let monitored =
            self.nsm.peer_rebooted(self.io.now(), &mut self.io.client, from, &notification);
        // We are the status monitor of a client on this host, so its notification comes back to us.
        let has_our_name =
            notification.name == self.nsm.name || notification.name.as_address() == Some(from);
        if has_our_name && notification.state == self.nsm.state() {
            return self.io.reply(incoming, Outcome::Done, &[]);
        }
        self.nlm.on_address_reboot(&mut self.io, from, notification.state);
        let has_matched = match self.nlm.hosts_named(self.io.now(), from, &notification) {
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
        if has_matched && self.nlm.same_named(from, &notification.name).next().is_none() {
            return self.io.reply(incoming, Outcome::Done, &[]);
        }
        match self.look_up(Lookup { from, notification, monitored, has_matched }) {
            Ok(None) => self.io.reply(incoming, Outcome::Done, &[]),
            // If we stopped between the reply and the look-up, the next run would keep the locks.
            Ok(Some(query)) => {
                if let Some((_, calls)) = self.lookups.get_mut(&query) {
                    calls.extend(self.io.defer(incoming, 0));
                }
            }
            // Without a reply the sender tries again.
            Err(limit) => self.io.discard(incoming, Discard::Limit(limit)),
        }
    }

    /// `None` if it has needed no resolver.
    fn look_up(&mut self, lookup: Lookup) -> Result<Option<QueryId>, Limit> {
        let name = &lookup.notification.name;
        let anybody_known = self.has_clients();
        let address = name.as_address();
        let Some(name) = name.as_host_name().filter(|_| anybody_known && address.is_none()) else {
            self.apply(&lookup, address.as_slice());
            return Ok(None);
        };
        if let Some((&query, _)) = self.lookups.iter().find(|(_, (other, _))| *other == lookup) {
            return Ok(Some(query));
        }
        let by_sender =
            self.lookups.values().filter(|(other, _)| other.from == lookup.from).count();
        self.io.limits.check_part(
            Limit::NameLookups,
            self.lookups.len(),
            by_sender,
            SHARE_OF_LOOKUPS,
        )?;
        let query = self.io.outbox.resolve(name);
        self.lookups.insert(query, (lookup, Vec::new()));
        Ok(Some(query))
    }

    pub(super) fn resolved(&mut self, query: QueryId, addresses: &[IpAddr]) {
        if let Some((lookup, calls)) = self.lookups.remove(&query) {
            self.apply(&lookup, addresses);
            calls.into_iter().for_each(|call| self.io.reply(call, Outcome::Done, &[]));
        }
    }

    /// The sender speaks for the other addresses of a name only if it is one of them itself.
    fn apply(&mut self, lookup: &Lookup, addresses: &[IpAddr]) {
        let Lookup { from, ref notification, monitored, has_matched } = *lookup;
        let mut about_anybody = monitored || has_matched;
        if !has_matched && addresses.contains(&from) {
            for address in addresses.iter().copied().collect::<BTreeSet<_>>() {
                self.nlm.on_address_reboot(&mut self.io, address, notification.state);
                about_anybody |= self.nsm.on_address_reboot(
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
                    about_anybody = true;
                }
            }
        }
        self.nlm.match_same_named(
            &mut self.shared.table,
            &mut self.io,
            (from, notification),
            addresses,
            about_anybody,
        );
    }
}
