//! Which of the addresses that clients have called are no longer ours, and what replaces them.
//!
//! Only a runtime knows this host's addresses, and it speaks only of a datagram that could not
//! leave. So an address is checked by calling a client from it.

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
use crate::rpc::RpcClient;
use crate::rpc::{Auth, CallId, Completion, ReplySource, Request, RetryPolicy, Target};
use crate::state::table::Table;
use crate::state::table::{ClientId, Span};
use crate::storage::Durability;
use crate::storage::Release;

const NULL: u32 = 0;
/// One attempt shows whether an address is ours.
const FIRST_CHECK: RetryPolicy =
    RetryPolicy { fast_for: Duration::ZERO, give_up_after: Duration::from_millis(500) };
/// A lost address is tried at least every 5 s, as a floating one may arrive after we have started.
const RECHECK: RetryPolicy =
    RetryPolicy { fast_for: Duration::from_mins(1), give_up_after: Duration::from_mins(1) };
/// An address counts as lost for this long after a datagram could not leave from it.
const LOST_FOR: Duration = Duration::from_secs(6);

#[derive(Debug, Clone, Copy)]
struct Lost {
    reported_at: Time,
    route: Route,
    check: CallId,
}

#[derive(Debug, Default)]
pub(super) struct ServerAddresses {
    /// A client of each address in the restored table and records.
    restored: BTreeMap<IpAddr, Route>,
    lost: BTreeMap<IpAddr, Lost>,
}

fn check(rpc: &mut RpcClient, route: Route, retry_policy: RetryPolicy) -> CallId {
    // Calls to one program share their lookup and its pauses, and nothing else calls this one.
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
            check(rpc, route, FIRST_CHECK);
        }
    }

    pub(super) fn unavailable(&mut self, now: Time, rpc: &mut RpcClient, route: Route) {
        let reported_at = now;
        let lost = self.lost.entry(route.local);
        lost.or_insert_with(|| Lost { reported_at, route, check: check(rpc, route, RECHECK) })
            .reported_at = reported_at;
    }

    /// A call has come to this address, so it is ours.
    pub(super) fn called(&mut self, rpc: &mut RpcClient, address: IpAddr) {
        if let Some(lost) = self.lost.remove(&address) {
            rpc.cancel(lost.check);
        }
    }

    pub(super) fn is_lost(&self, now: Time, address: IpAddr) -> bool {
        self.lost.get(&address).is_some_and(|lost| now.since(lost.reported_at) < LOST_FOR)
    }

    pub(super) fn are_all_ours(&self) -> bool {
        self.lost.is_empty()
    }

    /// Goes on checking an address for as long as it is lost and some host has used it.
    pub(super) fn call_ended(
        &mut self,
        table: &Table,
        now: Time,
        rpc: &mut RpcClient,
        manager: &Manager,
        (call, delivery): (CallId, Delivery),
    ) {
        let Some((&address, &lost)) = self.lost.iter().find(|(_, lost)| lost.check == call) else {
            return;
        };
        let has_used = |(id, _)| manager.server_addresses_of(table, id).any(|used| used == address);
        if delivery != Delivery::Accepted
            && self.is_lost(now, address)
            && manager.hosts.iter().any(has_used)
        {
            self.lost.insert(address, Lost { check: check(rpc, lost.route, RECHECK), ..lost });
        } else {
            self.lost.remove(&address);
        }
    }
}

impl Manager {
    /// The addresses of ours that a host has used, some of them several times.
    fn server_addresses_of(&self, table: &Table, id: ClientId) -> impl Iterator<Item = IpAddr> {
        let monitored = self.hosts[id].record.routes.iter().map(|route| route.local);
        monitored.chain(table.server_addresses_of(id))
    }

    /// Behind DNAT a client sees no change when our address does, so its calls to a new address
    /// come from the owners that used the lost one. Moves them, and gives the lost address.
    ///
    /// An address that the host has used before is another mount, with owners of its own. And if
    /// the host has lost two addresses, nothing says which of them the new one stands for.
    pub(super) fn replace_lost_address(
        &mut self,
        table: &mut Table,
        now: Time,
        events: &mut Events,
        storage: &mut Durability,
        addresses: &ServerAddresses,
        (id, route): (ClientId, Route),
        op: &Op<'_>,
    ) -> Option<IpAddr> {
        if addresses.are_all_ours()
            || self.server_addresses_of(table, id).any(|used| used == route.local)
        {
            return None;
        }
        // A TEST may come from a mount that has never locked. It leaves no trace of its address,
        // so the move can wait for another call, unless the answer would name the caller's own lock.
        if let Op::Test(lock, mode) = *op {
            let span = Span { file: lock.subject.file, range: lock.range(), mode };
            let holder = table.test(None, span)?.owner;
            if (holder.client, holder.number) != (id, lock.subject.svid) {
                return None;
            }
        }
        let is_lost = |&used: &IpAddr| addresses.is_lost(now, used);
        let mut lost: BTreeSet<_> = self.server_addresses_of(table, id).filter(is_lost).collect();
        let old = lost.pop_first()?;
        if !lost.is_empty() {
            return None;
        }
        table.replace_server_address(id, old, route.local);
        self.hosts.replace_route(storage, id, old, route);
        let host = self.hosts[id].host.clone();
        events.report(Event::ServerAddressReplaced { host, old, new: route.local });
        Some(old)
    }
}
