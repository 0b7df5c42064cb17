//! DNS lookups of clients' names, which show whether two addresses belong to one client.
//!
//! A name alone proves nothing, because cloned machines share names. Two addresses count as one
//! client only if the name resolves to both. A call or a reply to a grant may wait for such a
//! lookup. The name of each newly monitored host is also looked up, in the background.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::IpAddr;

use super::deferred::DeferredCall;
use super::hosts::Hosts;
use crate::api::limits::{Limit, Limits, SHARE_OF_LOOKUPS};
use crate::api::machine::QueryId;
use crate::api::outbox::Outbox;
use crate::api::outcome::Discard;
use crate::base::name::Host;
use crate::rpc::{Endpoint, ForeignAnswer};
use crate::state::table::ClientId;
use crate::storage::Durability;

/// This is small, so that a burst of new hosts does not delay the lookups that calls wait for.
const MAX_BACKGROUND_LOOKUPS: usize = 2;

/// The messages from one address that wait for the lookup of one name.
#[derive(Debug, Default)]
pub(super) struct PendingLookup {
    pub(super) calls: Vec<DeferredCall>,
    pub(super) answers: Vec<DeferredAnswer>,
}

/// An answer to a grant that came from another address than the grant was sent to.
#[derive(Debug)]
pub(super) struct DeferredAnswer {
    pub(super) answer: ForeignAnswer,
    pub(super) called_address: IpAddr,
}

#[derive(Debug, Default)]
pub(super) struct Lookups {
    /// By the sender's address and the name.
    waiting: BTreeMap<Host, PendingLookup>,
    queries: BTreeMap<QueryId, Host>,
    /// Newly monitored hosts whose background lookups have not started yet.
    unchecked: BTreeSet<ClientId>,
    /// The background lookups in progress.
    background: BTreeMap<QueryId, ClientId>,
}

impl Lookups {
    /// Starts a lookup of the sender's name, or joins the lookup in progress. The name must be a
    /// valid host name.
    fn start(
        &mut self,
        limits: &Limits,
        outbox: &mut Outbox,
        sender: Host,
    ) -> Result<&mut PendingLookup, Limit> {
        if !self.waiting.contains_key(&sender) {
            let by_sender =
                self.waiting.keys().filter(|other| other.address == sender.address).count();
            limits.check_peer_share(
                Limit::NameLookups,
                self.waiting.len(),
                by_sender,
                SHARE_OF_LOOKUPS,
            )?;
            let query = outbox.resolve(sender.name.as_host_name().unwrap_or_default());
            self.queries.insert(query, sender.clone());
        }
        Ok(self.waiting.entry(sender).or_default())
    }

    /// Defers a call until the sender's name has been looked up. If a limit has been reached, the
    /// call is dropped, and the client retransmits it.
    pub(super) fn defer_call(&mut self, io: &mut Endpoint, sender: Host, call: DeferredCall) {
        match self.start(&io.limits, &mut io.outbox, sender) {
            Ok(waiting) => waiting.calls.push(call),
            Err(limit) => io.discard(call.incoming, Discard::Limit(limit)),
        }
    }

    /// Defers an answer from another address to a grant for `host`, until the host's name has been
    /// looked up.
    pub(super) fn defer_answer(
        &mut self,
        limits: &Limits,
        outbox: &mut Outbox,
        host: &Host,
        answer: ForeignAnswer,
    ) {
        const MAX_DEFERRED_ANSWERS: usize = 1024;
        let sender = Host { address: answer.from, name: host.name.clone() };
        if host.name.as_host_name().is_some()
            && let Ok(waiting) = self.start(limits, outbox, sender)
            && waiting.answers.len() < MAX_DEFERRED_ANSWERS
        {
            waiting.answers.push(DeferredAnswer { answer, called_address: host.address });
        }
    }

    /// Removes and returns the messages that waited for `query`.
    pub(super) fn take(&mut self, query: QueryId) -> Option<PendingLookup> {
        self.waiting.remove(&self.queries.remove(&query)?)
    }

    pub(super) fn calls_mut(&mut self) -> impl Iterator<Item = &mut DeferredCall> {
        self.waiting.values_mut().flat_map(|waiting| &mut waiting.calls)
    }

    /// Drops the deferred calls from `address` that predate a reboot. This may also drop a call
    /// from another host at that address, which then retransmits it.
    pub(super) fn drop_calls_before_reboot(
        &mut self,
        io: &mut Endpoint,
        address: IpAddr,
        state: i32,
    ) {
        for (sender, lookup) in &mut self.waiting {
            if sender.address != address {
                continue;
            }
            for call in lookup.calls.extract_if(.., |call| call.predates(state)) {
                io.discard(call.incoming, Discard::HostRebooted);
            }
        }
    }

    /// Checks in the background whether a host's name resolves to its address. Only such a host can
    /// later be followed to a new address, or be recognized at its other addresses.
    pub(super) fn check_name(&mut self, outbox: &mut Outbox, hosts: &Hosts, id: ClientId) {
        // DNS says nothing about a client on loopback.
        if hosts[id].record.name_addresses.is_empty() && !hosts[id].host.address.is_loopback() {
            self.unchecked.insert(id);
            self.start_checks(outbox, hosts);
        }
    }

    pub(super) fn forget(&mut self, id: ClientId) {
        self.unchecked.remove(&id);
    }

    fn start_checks(&mut self, outbox: &mut Outbox, hosts: &Hosts) {
        while self.background.len() < MAX_BACKGROUND_LOOKUPS
            && let Some(id) = self.unchecked.pop_first()
        {
            if let Some(entry) = hosts.get(id)
                && let Some(name) = entry.host.name.as_host_name()
                && entry.host.name.as_address().is_none()
            {
                self.background.insert(outbox.resolve(name), id);
            }
        }
    }

    /// If `query` was a background lookup, stores its result and starts the next lookup.
    pub(super) fn name_checked(
        &mut self,
        storage: &mut Durability,
        outbox: &mut Outbox,
        hosts: &mut Hosts,
        query: QueryId,
        addresses: &[IpAddr],
    ) {
        let Some(id) = self.background.remove(&query) else { return };
        if hosts.get(id).is_some_and(|entry| addresses.contains(&entry.host.address)) {
            hosts.set_name_addresses(id, addresses);
            hosts.update_record(storage, id);
        }
        self.start_checks(outbox, hosts);
    }
}
