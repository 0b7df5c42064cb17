//! Tells other hosts' status monitors that we have restarted, all at once and until they answer.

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
use crate::rpc::RpcClient;
use crate::rpc::{Auth, CallId, Completion, Endpoint, ReplySource, Request, RetryPolicy, Target};
use crate::storage::Release;

/// How long a host's other addresses are still tried once one has answered. A host matches a
/// notice by its source too, and may know us only by the address that another one sees.
const STRAGGLERS_GET: Duration = Duration::from_millis(1500);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Destination {
    /// One notice serves all hosts behind an address, as they share its status monitor.
    Route(Route),
    Name(Name),
}

/// What we call ourselves to one host: a notice for each, in this order.
pub(crate) type OurNames = SmallVec<[Name; 2]>;

/// A host to tell.
#[derive(Debug)]
pub(crate) struct NotificationTask {
    pub(crate) to: Destination,
    pub(crate) our_names: OurNames,
    /// The addresses by which it was monitored. Hosts may share a name, so each of these must
    /// reply itself, unless the name no longer has it.
    pub(crate) monitored: Vec<IpAddr>,
}

#[derive(Debug)]
struct Pending {
    to: Destination,
    our_names: OurNames,
    /// What is left of [`NotificationTask::monitored`].
    owing: Vec<IpAddr>,
    /// One for each address.
    calls: SmallVec<[CallId; 1]>,
    failed_lookups: u32,
    /// It has taken every notice.
    reached: bool,
    /// It is also sent from another address, as the one that the host called is not ours.
    is_rerouted: bool,
}

/// One notice on its way to one address.
#[derive(Debug, Clone, Copy)]
struct Step {
    index: usize,
    route: Route,
    our_name: usize,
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

/// The notices of one restart.
#[derive(Debug)]
pub(crate) struct NotificationSender {
    state: i32,
    began: Time,
    retry_policy: RetryPolicy,
    next_index: usize,
    pending: BTreeMap<usize, Pending>,
    unreached: BTreeMap<Destination, usize>,
    given_up: Vec<Destination>,
    calls: BTreeMap<CallId, Step>,
    queries: BTreeMap<QueryId, usize>,
    /// The next look-up of a host, or the end of its stragglers.
    timers: Timers<usize>,
}

impl NotificationSender {
    pub(crate) fn start(
        io: &mut Endpoint,
        state: i32,
        retry_policy: RetryPolicy,
        hosts: impl IntoIterator<Item = NotificationTask>,
    ) -> Self {
        let (pending, unreached, given_up, calls, queries, timers) = Default::default();
        let mut notifications = Self {
            state,
            began: io.now(),
            retry_policy,
            next_index: 0,
            pending,
            unreached,
            given_up,
            calls,
            queries,
            timers,
        };
        for host in hosts {
            notifications.add(&mut io.events, &mut io.outbox, &mut io.client, host);
        }
        notifications
    }

    pub(super) fn add(
        &mut self,
        events: &mut Events,
        outbox: &mut Outbox,
        rpc: &mut RpcClient,
        host: NotificationTask,
    ) {
        let NotificationTask { to, our_names, monitored: owing } = host;
        let index = self.next_index;
        self.next_index += 1;
        self.unreached.insert(to.clone(), index);
        let pending = Pending {
            to,
            our_names,
            owing,
            calls: SmallVec::new(),
            failed_lookups: 0,
            reached: false,
            is_rerouted: false,
        };
        self.pending.insert(index, pending);
        self.begin(events, outbox, rpc, index);
    }

    pub(crate) fn stop(self, rpc: &mut RpcClient) {
        self.calls.into_keys().for_each(|call| rpc.cancel(call));
    }

    pub(super) fn owes(&self, to: &Destination) -> bool {
        self.unreached.contains_key(to)
    }

    pub(super) fn owed(&self) -> impl ExactSizeIterator<Item = &Destination> + Clone {
        self.unreached.keys()
    }

    pub(super) fn unanswered(&self) -> impl Iterator<Item = &Destination> {
        self.given_up.iter().chain(self.unreached.keys())
    }

    pub(crate) fn have_ended(&self) -> bool {
        self.pending.is_empty()
    }

    fn begin(
        &mut self,
        events: &mut Events,
        outbox: &mut Outbox,
        rpc: &mut RpcClient,
        index: usize,
    ) {
        let route = match self.pending.get(&index).map(|pending| &pending.to) {
            Some(&Destination::Route(route)) => route,
            Some(Destination::Name(name)) => match (name.as_route(), name.as_host_name()) {
                (Some(route), _) => route,
                (None, Some(name)) => {
                    self.queries.insert(outbox.resolve(name), index);
                    return;
                }
                (None, None) => return self.finish(events, rpc, index),
            },
            None => return,
        };
        self.send(rpc, Step { index, route, our_name: 0 });
    }

    /// False if there is no such notice, as the address has had them all.
    fn send(&mut self, rpc: &mut RpcClient, step: Step) -> bool {
        let Some(pending) = self.pending.get_mut(&step.index) else { return false };
        let Some(name) = pending.our_names.get(step.our_name).cloned() else { return false };
        let call = rpc.start(Request {
            target: target(step.route),
            procedure: wire::NOTIFY,
            args: Notification { name, state: self.state }.encode(),
            write_prefix: None,
            auth: Auth::None,
            release: Release::AfterCommit,
            completion: Completion::Acknowledged,
            retry_policy: RetryPolicy { give_up_after: Duration::MAX, ..self.retry_policy },
        });
        pending.calls.push(call);
        self.calls.insert(call, step);
        true
    }

    /// The local address of the route is not ours, so the notification is sent from another too.
    pub(super) fn reroute(&mut self, events: &mut Events, rpc: &mut RpcClient, route: Route) {
        if let Some(&index) = self.unreached.get(&Destination::Route(route))
            && let Some(pending) = self.pending.get_mut(&index)
            && !pending.is_rerouted
        {
            pending.is_rerouted = true;
            events.report(Event::NoticeRerouted { to: route.peer, server_address: route.local });
            self.send(rpc, Step { index, route: route.with_any_source(), our_name: 0 });
        }
    }

    pub(crate) fn resolved(
        &mut self,
        now: Time,
        events: &mut Events,
        rpc: &mut RpcClient,
        query: QueryId,
        addresses: &[IpAddr],
    ) {
        let Some(index) = self.queries.remove(&query) else { return };
        let Some(pending) = self.pending.get_mut(&index) else { return };
        if !addresses.is_empty() {
            let addresses = addresses.iter().map(IpAddr::to_canonical);
            pending.owing.retain(|owing| addresses.clone().any(|address| address == *owing));
            let others =
                addresses.filter(|address| !pending.owing.contains(address)).take(MAX_ADDRESSES);
            for address in pending.owing.iter().copied().chain(others).collect::<Vec<_>>() {
                self.send(rpc, Step { index, route: Route::to(address), our_name: 0 });
            }
            return;
        }
        if let (Destination::Name(name), 0) = (&pending.to, pending.failed_lookups) {
            events.report(Event::NameUnresolved { name: name.clone() });
        }
        let pause = self.retry_policy.interval(pending.failed_lookups, now.since(self.began));
        self.timers.set(index, now + pause);
        pending.failed_lookups += 1;
    }

    /// Gives the host if this has been the last reply that it owed.
    pub(crate) fn call_ended(
        &mut self,
        now: Time,
        events: &mut Events,
        rpc: &mut RpcClient,
        (call, delivery): (CallId, Delivery),
    ) -> Option<Destination> {
        let step = self.calls.remove(&call)?;
        let next = Step { our_name: step.our_name + 1, ..step };
        let has_had_all = delivery == Delivery::Accepted && !self.send(rpc, next);
        let pending = self.pending.get_mut(&step.index)?;
        pending.calls.retain(|other| *other != call);
        pending.owing.retain(|owing| !has_had_all || *owing != step.route.peer);
        let reached = (has_had_all && pending.owing.is_empty() && !pending.reached)
            .then(|| pending.to.clone());
        if let Some(to) = &reached {
            pending.reached = true;
            self.unreached.remove(to);
            let mut until = now + STRAGGLERS_GET;
            if pending.is_rerouted {
                // A floating address may yet arrive, and the host may know us only by that.
                until = until.max(self.began + self.retry_policy.fast_for);
            }
            self.timers.set(step.index, until);
            let took = now.since(self.began);
            events.counters.notice_durations.add(took);
            events.report(Event::NoticeDelivered { to: to.clone().into() });
        }
        if pending.calls.is_empty() {
            self.finish(events, rpc, step.index);
        }
        reached
    }

    fn finish(&mut self, events: &mut Events, rpc: &mut RpcClient, index: usize) {
        let Some(Pending { to, calls, reached, .. }) = self.pending.remove(&index) else { return };
        self.timers.cancel(index);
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

    fn end(&self) -> Time {
        self.began + self.retry_policy.give_up_after
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        earliest([self.timers.next(), (!self.have_ended()).then(|| self.end())])
    }

    pub(crate) fn on_timer(&mut self, io: &mut Endpoint) {
        while io.now() >= self.end()
            && let Some(&index) = self.pending.keys().next()
        {
            self.finish(&mut io.events, &mut io.client, index);
        }
        while let Some(index) = self.timers.pop_due(io.now()) {
            match self.pending.get(&index) {
                Some(Pending { reached: true, .. }) => {
                    self.finish(&mut io.events, &mut io.client, index)
                }
                _ => self.begin(&mut io.events, &mut io.outbox, &mut io.client, index),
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
