//! Lookups of clients' names, which show whether two addresses are one client.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::IpAddr;

use super::deferred::Deferred;
use super::hosts::Hosts;
use crate::api::limits::Limits;
use crate::api::limits::{Limit, SHARE_OF_LOOKUPS};
use crate::api::machine::QueryId;
use crate::api::outbox::Outbox;
use crate::api::outcome::Discard;
use crate::base::name::Host;
use crate::rpc::{Endpoint, ForeignAnswer};
use crate::state::table::ClientId;
use crate::storage::Durability;

/// Few, so that a burst of new hosts does not keep the resolver from lookups that a call waits for.
const MOST_IN_BACKGROUND: usize = 2;

/// What waits for the lookup of one name, for one sender.
#[derive(Debug, Default)]
pub(super) struct Waiting {
    pub(super) calls: Vec<Deferred>,
    /// Each with the address that its grant went to.
    pub(super) answers: Vec<(ForeignAnswer, IpAddr)>,
}

#[derive(Debug, Default)]
pub(super) struct Lookups {
    /// By the sender's address and the name.
    waiting: BTreeMap<Host, Waiting>,
    queries: BTreeMap<QueryId, Host>,
    /// Hosts that have just been monitored, whose names are yet to be looked up.
    unchecked: BTreeSet<ClientId>,
    background: BTreeMap<QueryId, ClientId>,
}

impl Lookups {
    /// The sender's name must be a host name.
    fn start(
        &mut self,
        limits: &Limits,
        outbox: &mut Outbox,
        sender: Host,
    ) -> Result<&mut Waiting, Limit> {
        if !self.waiting.contains_key(&sender) {
            let by_sender =
                self.waiting.keys().filter(|other| other.address == sender.address).count();
            limits.check_part(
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

    /// With no room the call is dropped, and its client sends it again.
    pub(super) fn defer_call(&mut self, io: &mut Endpoint, sender: Host, call: Deferred) {
        match self.start(&io.limits, &mut io.outbox, sender) {
            Ok(waiting) => waiting.calls.push(call),
            Err(limit) => io.discard(call.incoming, Discard::Limit(limit)),
        }
    }

    /// `host` was sent the grant that another address has answered.
    pub(super) fn defer_answer(
        &mut self,
        limits: &Limits,
        outbox: &mut Outbox,
        host: &Host,
        answer: ForeignAnswer,
    ) {
        const MOST_ANSWERS: usize = 1024;
        let sender = Host { address: answer.from, name: host.name.clone() };
        if host.name.as_host_name().is_some()
            && let Ok(waiting) = self.start(limits, outbox, sender)
            && waiting.answers.len() < MOST_ANSWERS
        {
            waiting.answers.push((answer, host.address));
        }
    }

    pub(super) fn take(&mut self, query: QueryId) -> Option<Waiting> {
        self.waiting.remove(&self.queries.remove(&query)?)
    }

    pub(super) fn calls_mut(&mut self) -> impl Iterator<Item = &mut Deferred> {
        self.waiting.values_mut().flat_map(|waiting| &mut waiting.calls)
    }

    /// Some host at this address has rebooted. If this drops a neighbour's request too, the
    /// neighbour sends it again.
    pub(super) fn rebooted(&mut self, io: &mut Endpoint, address: IpAddr, state: i32) {
        for (_, waiting) in self.waiting.iter_mut().filter(|(sender, _)| sender.address == address)
        {
            for call in waiting.calls.extract_if(.., |call| call.predates(state)) {
                io.discard(call.incoming, Discard::HostRebooted);
            }
        }
    }

    /// Finds out in the background whether a host's name resolves to its address. Only such a host
    /// can later be followed to a new address, or be known at its other addresses.
    pub(super) fn check_name(&mut self, outbox: &mut Outbox, hosts: &Hosts, id: ClientId) {
        // No DNS says anything of a program on this host.
        if hosts[id].record.name_addresses.is_empty() && !hosts[id].host.address.is_loopback() {
            self.unchecked.insert(id);
            self.start_checks(outbox, hosts);
        }
    }

    pub(super) fn forget(&mut self, id: ClientId) {
        self.unchecked.remove(&id);
    }

    fn start_checks(&mut self, outbox: &mut Outbox, hosts: &Hosts) {
        while self.background.len() < MOST_IN_BACKGROUND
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
