//! Sends reboot notifications (SM_NOTIFY) to the status monitors of other hosts. All hosts are
//! notified in parallel, and each call is retransmitted until it is answered or the timeout passes.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use smallvec::SmallVec;

use super::identity::MAX_ADDRESSES;
use super::wire::{self, Notification};
use crate::api::event::{Delivery, Event, Recipient};
use crate::api::events::Events;
use crate::api::machine::QueryId;
use crate::api::outbox::Outbox;
use crate::base::name::Name;
use crate::base::net::{Route, Transport};
use crate::base::procedure::NSM;
use crate::base::time::{Time, Timers, earliest};
use crate::rpc::{
    Auth, CallId, Completion, Endpoint, ReplySource, Request, RetryPolicy, RpcClient, Target,
};
use crate::storage::Release;

/// How long a host's other addresses are still tried after one address has replied. A host also
/// matches a notification by its source address, and may know us only by the source address that is
/// used towards another of its addresses.
const OTHER_ADDRESSES_TIMEOUT: Duration = Duration::from_millis(1500);

/// Where a reboot notification is sent.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Destination {
    /// An address. One notification serves all hosts behind it, as they share its status monitor.
    Route(Route),
    /// A host name to resolve, or an address as text.
    Name(Name),
}

/// The names that we announce to one host. It gets one SM_NOTIFY for each, in this order.
pub(crate) type OurNames = SmallVec<[Name; 2]>;

/// A host to notify.
#[derive(Debug)]
pub(crate) struct NotificationTask {
    pub(crate) to: Destination,
    pub(crate) our_names: OurNames,
    /// The addresses by which the host was monitored. Hosts may share a name, so each of these
    /// addresses must reply, unless the name no longer resolves to it.
    pub(crate) required_addresses: Vec<IpAddr>,
}

/// A host whose notifications are in progress.
#[derive(Debug)]
struct PendingHost {
    to: Destination,
    our_names: OurNames,
    /// The [`NotificationTask::required_addresses`] that have not replied yet.
    required_addresses: Vec<IpAddr>,
    /// The calls in progress, one for each address.
    calls: SmallVec<[CallId; 1]>,
    failed_lookups: u32,
    /// The host has acknowledged the notification for each of our names.
    reached: bool,
    /// The server address that the host called is unavailable, so the notification is also sent
    /// from another address.
    is_rerouted: bool,
}

/// One SM_NOTIFY call: one of our names, sent to one address of a host.
#[derive(Debug, Clone, Copy)]
struct NotifyCall {
    host_id: usize,
    route: Route,
    /// The position of the announced name in [`PendingHost::our_names`].
    name_index: usize,
}

/// The status monitor at the other end of a route.
pub(crate) fn target(route: Route) -> Target {
    Target {
        route,
        local_port: 0,
        transport: Transport::Udp,
        program: NSM,
        version: wire::VERSION,
        // A status monitor with several addresses may reply from any of them.
        reply_source: ReplySource::AnyAddress,
    }
}

/// Sends the reboot notifications of one restart.
#[derive(Debug)]
pub(crate) struct NotificationSender {
    state: i32,
    started: Time,
    retry_policy: RetryPolicy,
    next_id: usize,
    hosts: BTreeMap<usize, PendingHost>,
    unreached: BTreeMap<Destination, usize>,
    given_up: Vec<Destination>,
    calls: BTreeMap<CallId, NotifyCall>,
    lookups: BTreeMap<QueryId, usize>,
    /// For a host that is not reached yet, when to retry its DNS lookup. For a host that is
    /// reached, when to stop trying its other addresses.
    timers: Timers<usize>,
}

impl NotificationSender {
    pub(crate) fn start(
        io: &mut Endpoint,
        state: i32,
        retry_policy: RetryPolicy,
        tasks: impl IntoIterator<Item = NotificationTask>,
    ) -> Self {
        let mut sender = Self {
            state,
            started: io.now(),
            retry_policy,
            next_id: 0,
            hosts: BTreeMap::new(),
            unreached: BTreeMap::new(),
            given_up: Vec::new(),
            calls: BTreeMap::new(),
            lookups: BTreeMap::new(),
            timers: Timers::default(),
        };
        for task in tasks {
            sender.add(&mut io.events, &mut io.outbox, &mut io.client, task);
        }
        sender
    }

    pub(super) fn add(
        &mut self,
        events: &mut Events,
        outbox: &mut Outbox,
        rpc: &mut RpcClient,
        task: NotificationTask,
    ) {
        let NotificationTask { to, our_names, required_addresses } = task;
        let host_id = self.next_id;
        self.next_id += 1;
        self.unreached.insert(to.clone(), host_id);
        let host = PendingHost {
            to,
            our_names,
            required_addresses,
            calls: SmallVec::new(),
            failed_lookups: 0,
            reached: false,
            is_rerouted: false,
        };
        self.hosts.insert(host_id, host);
        self.resolve_or_send(events, outbox, rpc, host_id);
    }

    pub(crate) fn stop(self, rpc: &mut RpcClient) {
        for call in self.calls.into_keys() {
            rpc.cancel(call);
        }
    }

    pub(super) fn is_notifying(&self, to: &Destination) -> bool {
        self.unreached.contains_key(to)
    }

    /// The hosts that have not replied and are still being tried.
    pub(super) fn unreached(&self) -> impl ExactSizeIterator<Item = &Destination> + Clone {
        self.unreached.keys()
    }

    /// All hosts that have not replied, including those that are no longer tried.
    pub(super) fn unanswered(&self) -> impl Iterator<Item = &Destination> {
        self.given_up.iter().chain(self.unreached.keys())
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.hosts.is_empty()
    }

    fn resolve_or_send(
        &mut self,
        events: &mut Events,
        outbox: &mut Outbox,
        rpc: &mut RpcClient,
        host_id: usize,
    ) {
        let Some(host) = self.hosts.get(&host_id) else { return };
        match &host.to {
            &Destination::Route(route) => self.send_first(rpc, host_id, route),
            Destination::Name(name) => {
                if let Some(route) = name.as_route() {
                    self.send_first(rpc, host_id, route);
                } else if let Some(host_name) = name.as_host_name() {
                    self.lookups.insert(outbox.resolve(host_name), host_id);
                } else {
                    self.finish(events, rpc, host_id);
                }
            }
        }
    }

    /// Sends the notification for the first of our names. Each reply triggers the next name.
    fn send_first(&mut self, rpc: &mut RpcClient, host_id: usize, route: Route) {
        self.send(rpc, NotifyCall { host_id, route, name_index: 0 });
    }

    /// Starts an SM_NOTIFY call. Returns false if the address has already been sent all our names.
    fn send(&mut self, rpc: &mut RpcClient, notify: NotifyCall) -> bool {
        let Some(host) = self.hosts.get_mut(&notify.host_id) else { return false };
        let Some(name) = host.our_names.get(notify.name_index).cloned() else { return false };
        let call = rpc.start(Request {
            target: target(notify.route),
            procedure: wire::NOTIFY,
            args: Notification { name, state: self.state }.encode(),
            write_prefix: None,
            auth: Auth::None,
            release: Release::AfterCommit,
            completion: Completion::Acknowledged,
            // `on_timer` applies the timeout, to all hosts at once.
            retry_policy: RetryPolicy { give_up_after: Duration::MAX, ..self.retry_policy },
        });
        host.calls.push(call);
        self.calls.insert(call, notify);
        true
    }

    /// Also sends the notification from any other local address, because the local address of
    /// `route` is unavailable.
    pub(super) fn reroute(&mut self, events: &mut Events, rpc: &mut RpcClient, route: Route) {
        if let Some(&host_id) = self.unreached.get(&Destination::Route(route))
            && let Some(host) = self.hosts.get_mut(&host_id)
            && !host.is_rerouted
        {
            host.is_rerouted = true;
            events.report(Event::NoticeRerouted { to: route.peer, server_address: route.local });
            self.send_first(rpc, host_id, route.with_any_source());
        }
    }

    pub(crate) fn on_resolved(
        &mut self,
        now: Time,
        events: &mut Events,
        rpc: &mut RpcClient,
        query: QueryId,
        addresses: &[IpAddr],
    ) {
        let Some(host_id) = self.lookups.remove(&query) else { return };
        let Some(host) = self.hosts.get_mut(&host_id) else { return };
        if addresses.is_empty() {
            if host.failed_lookups == 0
                && let Destination::Name(name) = &host.to
            {
                events.report(Event::NameUnresolved { name: name.clone() });
            }
            let pause = self.retry_policy.interval(host.failed_lookups, now.since(self.started));
            self.timers.set(host_id, now + pause);
            host.failed_lookups += 1;
            return;
        }
        let addresses: Vec<_> = addresses.iter().map(IpAddr::to_canonical).collect();
        host.required_addresses.retain(|required| addresses.contains(required));
        let mut targets = host.required_addresses.clone();
        let others = addresses.iter().filter(|address| !host.required_addresses.contains(address));
        targets.extend(others.take(MAX_ADDRESSES));
        for address in targets {
            self.send_first(rpc, host_id, Route::to(address));
        }
    }

    /// Handles the end of a call. Returns the host if this was the last reply required from it.
    pub(crate) fn on_call_ended(
        &mut self,
        now: Time,
        events: &mut Events,
        rpc: &mut RpcClient,
        call: CallId,
        delivery: Delivery,
    ) -> Option<Destination> {
        let notify = self.calls.remove(&call)?;
        let mut is_address_done = false;
        if delivery == Delivery::Accepted {
            let next = NotifyCall { name_index: notify.name_index + 1, ..notify };
            is_address_done = !self.send(rpc, next);
        }
        let host = self.hosts.get_mut(&notify.host_id)?;
        host.calls.retain(|other| *other != call);
        if is_address_done {
            host.required_addresses.retain(|address| *address != notify.route.peer);
        }

        let mut newly_reached = None;
        if is_address_done && host.required_addresses.is_empty() && !host.reached {
            host.reached = true;
            self.unreached.remove(&host.to);
            let mut until = now + OTHER_ADDRESSES_TIMEOUT;
            if host.is_rerouted {
                // A floating address may still arrive, and the host may know us only by that.
                until = until.max(self.started + self.retry_policy.fast_for);
            }
            self.timers.set(notify.host_id, until);
            events.counters.notice_durations.add(now.since(self.started));
            events.report(Event::NoticeDelivered { to: host.to.clone().into() });
            newly_reached = Some(host.to.clone());
        }
        if host.calls.is_empty() {
            self.finish(events, rpc, notify.host_id);
        }
        newly_reached
    }

    /// Stops notifying a host, and reports it if it was never reached.
    fn finish(&mut self, events: &mut Events, rpc: &mut RpcClient, host_id: usize) {
        let Some(PendingHost { to, calls, reached, .. }) = self.hosts.remove(&host_id) else {
            return;
        };
        self.timers.cancel(host_id);
        for call in calls {
            self.calls.remove(&call);
            rpc.cancel(call);
        }
        if !reached {
            self.unreached.remove(&to);
            self.given_up.push(to.clone());
            events.report(Event::NoticeGivenUp { to: to.into() });
        }
    }

    fn give_up_at(&self) -> Time {
        self.started + self.retry_policy.give_up_after
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        let give_up_at = if self.is_finished() { None } else { Some(self.give_up_at()) };
        earliest([self.timers.next(), give_up_at])
    }

    pub(crate) fn on_timer(&mut self, io: &mut Endpoint) {
        while io.now() >= self.give_up_at()
            && let Some(&host_id) = self.hosts.keys().next()
        {
            self.finish(&mut io.events, &mut io.client, host_id);
        }
        while let Some(host_id) = self.timers.pop_due(io.now()) {
            if self.hosts.get(&host_id).is_some_and(|host| host.reached) {
                self.finish(&mut io.events, &mut io.client, host_id);
            } else {
                self.resolve_or_send(&mut io.events, &mut io.outbox, &mut io.client, host_id);
            }
        }
    }
}

impl From<Destination> for Recipient {
    fn from(to: Destination) -> Self {
        match to {
            Destination::Route(route) => Self::Address(route.peer),
            Destination::Name(name) => Self::Name(name),
        }
    }
}
