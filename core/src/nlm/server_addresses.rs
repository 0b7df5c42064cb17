//! Detects server addresses that this host no longer has, and moves their locks to a new address.
//!
//! The server address is part of an owner's identity. Behind DNAT it can change, for example in a
//! failover, while the client goes on calling the same public address. Without this module, the
//! client would then conflict with its own locks.
//!
//! The core cannot list this host's addresses. The runtime only reports that a datagram could not
//! be sent from an address. So an address is checked by sending a NULL call from it to a client.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use super::manager::Manager;
use super::wire::Op;
use crate::api::event::{Delivery, Event};
use crate::api::events::Events;
use crate::base::net::{Route, Transport};
use crate::base::procedure::PORTMAP;
use crate::base::time::Time;
use crate::rpc::{Auth, CallId, Completion, ReplySource, Request, RetryPolicy, RpcClient, Target};
use crate::state::table::{ClientId, Span, Table};
use crate::storage::{Durability, Release};

const NULL: u32 = 0;
/// A single attempt shows whether this host has an address.
const FIRST_CHECK: RetryPolicy =
    RetryPolicy { fast_for: Duration::ZERO, give_up_after: Duration::from_millis(500) };
/// A lost address is retried at least every 5 s, because a floating address may be assigned after
/// the server has started.
const RECHECK: RetryPolicy =
    RetryPolicy { fast_for: Duration::from_mins(1), give_up_after: Duration::from_mins(1) };
/// An address counts as lost for this long after a datagram could not be sent from it.
const LOST_FOR: Duration = Duration::from_secs(6);

#[derive(Debug, Clone, Copy)]
struct LostAddress {
    /// When the runtime last failed to send from the address.
    reported_at: Time,
    route: Route,
    /// The NULL call that keeps testing the address.
    check: CallId,
}

#[derive(Debug, Default)]
pub(super) struct ServerAddresses {
    /// For each server address in the restored state, one route over which to check it.
    restored: BTreeMap<IpAddr, Route>,
    lost: BTreeMap<IpAddr, LostAddress>,
}

/// Starts a NULL call to the client's portmapper, from the server address of `route`.
fn start_check(rpc: &mut RpcClient, route: Route, retry_policy: RetryPolicy) -> CallId {
    // Calls to one program share a port lookup and its backoff. No other call has the portmapper as
    // its target, so these checks delay nothing else.
    let target = Target {
        route,
        local_port: 0,
        transport: Transport::Udp,
        program: PORTMAP,
        version: 2,
        reply_source: ReplySource::CalledAddress,
    };
    rpc.start(Request {
        target,
        procedure: NULL,
        args: Vec::new(),
        write_prefix: None,
        auth: Auth::Root,
        release: Release::AfterCommit,
        completion: Completion::OneWay,
        retry_policy,
    })
}

impl ServerAddresses {
    pub(super) fn note_restored(&mut self, route: Route) {
        self.restored.entry(route.local).or_insert(route);
    }

    pub(super) fn check_restored(&mut self, rpc: &mut RpcClient) {
        while let Some((_, route)) = self.restored.pop_first() {
            start_check(rpc, route, FIRST_CHECK);
        }
    }

    /// Notes that the runtime could not send a datagram from the server address of `route`.
    pub(super) fn note_unavailable(&mut self, now: Time, rpc: &mut RpcClient, route: Route) {
        if let Some(lost) = self.lost.get_mut(&route.local) {
            lost.reported_at = now;
        } else {
            let check = start_check(rpc, route, RECHECK);
            self.lost.insert(route.local, LostAddress { reported_at: now, route, check });
        }
    }

    /// Notes that a call has arrived at `address`, which proves that this host has the address.
    pub(super) fn note_called(&mut self, rpc: &mut RpcClient, address: IpAddr) {
        if let Some(lost) = self.lost.remove(&address) {
            rpc.cancel(lost.check);
        }
    }

    pub(super) fn is_lost(&self, now: Time, address: IpAddr) -> bool {
        self.lost.get(&address).is_some_and(|lost| now.since(lost.reported_at) < LOST_FOR)
    }

    pub(super) fn is_none_lost(&self) -> bool {
        self.lost.is_empty()
    }

    /// If `call` was a check, starts the next check, provided that the address is still lost and
    /// that a known host has used it.
    pub(super) fn call_ended(
        &mut self,
        table: &Table,
        now: Time,
        rpc: &mut RpcClient,
        manager: &Manager,
        call: CallId,
        delivery: Delivery,
    ) {
        let Some((&address, &lost)) = self.lost.iter().find(|(_, lost)| lost.check == call) else {
            return;
        };
        let has_used = |(id, _)| manager.server_addresses_of(table, id).any(|used| used == address);
        if delivery != Delivery::Accepted
            && self.is_lost(now, address)
            && manager.hosts.iter().any(has_used)
        {
            let check = start_check(rpc, lost.route, RECHECK);
            self.lost.insert(address, LostAddress { check, ..lost });
        } else {
            self.lost.remove(&address);
        }
    }
}

impl Manager {
    /// The server addresses that a host has used. An address may appear more than once.
    fn server_addresses_of(&self, table: &Table, id: ClientId) -> impl Iterator<Item = IpAddr> {
        let monitored = self.hosts[id].record.routes.iter().map(|route| route.local);
        monitored.chain(table.server_addresses_of(id))
    }

    /// Returns the lost server address that `route.local` replaces for this host, if there is one.
    ///
    /// Behind DNAT a client does not see the server address change, so its calls to a new address
    /// come from the owners that used the lost address. There are two exceptions. An address that
    /// the host has used before is a separate mount, with its own owners. And if the host has used
    /// two lost addresses, nothing shows which of them the new address replaces.
    pub(super) fn find_replaced_address(
        &self,
        table: &Table,
        now: Time,
        addresses: &ServerAddresses,
        id: ClientId,
        route: Route,
        op: &Op<'_>,
    ) -> Option<IpAddr> {
        if addresses.is_none_lost()
            || self.server_addresses_of(table, id).any(|used| used == route.local)
        {
            return None;
        }
        // A TEST may come from a mount that has never locked anything. A TEST does not record its
        // server address, so the move can wait for a later call, unless the reply would report the
        // caller's own lock as a conflict.
        if let Op::Test(lock, mode) = *op {
            let span = Span {
                file: table.other_name_of(lock.subject.file).unwrap_or(lock.subject.file),
                range: lock.range(),
                mode,
            };
            let holder = table.test(None, span)?.owner;
            if holder.client != id || holder.number != lock.subject.svid {
                return None;
            }
        }
        let is_lost = |&used: &IpAddr| addresses.is_lost(now, used);
        let lost: BTreeSet<_> = self.server_addresses_of(table, id).filter(is_lost).collect();
        if lost.len() == 1 { lost.first().copied() } else { None }
    }

    /// Moves a host's owners and its stored route from the server address `old` to `route.local`.
    pub(super) fn replace_server_address(
        &mut self,
        table: &mut Table,
        events: &mut Events,
        storage: &mut Durability,
        id: ClientId,
        old: IpAddr,
        route: Route,
    ) {
        table.replace_server_address(id, old, route.local);
        self.hosts.replace_route(storage, id, old, route);
        let host = self.hosts[id].host.clone();
        events.report(Event::ServerAddressReplaced { host, old, new: route.local });
    }
}
