//! Tells other hosts' status monitors that we have restarted, all at once and until they answer.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::net::IpAddr;

use smallvec::SmallVec;

use super::wire::{self, Notice};
use crate::net::Route;
use crate::procedure::NSM;
use crate::rpc::{CallId, Endpoint, Patience, Request, Style, Target};
use crate::time::Timers;
use crate::{Delivery, Event, Name, QueryId, Recipient, Time, Transport};

/// How many of a name's addresses are tried.
const MAX_ADDRESSES: usize = 16;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Destination {
    /// One notice serves all hosts behind an address, as they share its status monitor.
    Route(Route),
    Name(Name),
}

#[derive(Debug)]
struct Pending {
    to: Destination,
    /// One for each address. The first answer ends them all.
    calls: SmallVec<[CallId; 1]>,
    failed_lookups: u32,
}

/// The notices of one restart.
#[derive(Debug)]
pub(super) struct Notifier {
    args: Vec<u8>,
    began: Time,
    patience: Patience,
    pending: BTreeMap<usize, Pending>,
    by_destination: BTreeMap<Destination, usize>,
    calls: BTreeMap<CallId, usize>,
    queries: BTreeMap<QueryId, usize>,
    lookups_due: Timers<usize>,
    delivered_names: Vec<Name>,
}

impl Notifier {
    pub(super) fn start(
        io: &mut Endpoint,
        notice: &Notice,
        patience: Patience,
        destinations: impl IntoIterator<Item = Destination>,
    ) -> Self {
        let mut notifier = Self {
            args: notice.encode(),
            began: io.now(),
            patience,
            pending: BTreeMap::new(),
            by_destination: BTreeMap::new(),
            calls: BTreeMap::new(),
            queries: BTreeMap::new(),
            lookups_due: Timers::default(),
            delivered_names: Vec::new(),
        };
        for (index, to) in destinations.into_iter().enumerate() {
            notifier.by_destination.insert(to.clone(), index);
            notifier
                .pending
                .insert(index, Pending { to, calls: SmallVec::new(), failed_lookups: 0 });
            notifier.begin(io, index);
        }
        notifier
    }

    pub(super) fn stop(self, io: &mut Endpoint) {
        self.calls.into_keys().for_each(|call| io.cancel(call));
    }

    pub(super) fn owes(&self, to: &Destination) -> bool {
        self.by_destination.contains_key(to)
    }

    pub(super) fn pop_delivered_name(&mut self) -> Option<Name> {
        self.delivered_names.pop()
    }

    fn begin(&mut self, io: &mut Endpoint, index: usize) {
        match self.pending.get(&index).map(|pending| &pending.to) {
            Some(&Destination::Route(route)) => self.send(io, index, route),
            Some(Destination::Name(name)) => match (name.as_address(), name.as_host_name()) {
                (Some(address), _) => self.send(io, index, Route::to(address)),
                (None, Some(name)) => _ = self.queries.insert(io.out.resolve(name), index),
                (None, None) => self.finish(io, index, Delivery::Unanswered),
            },
            None => {}
        }
    }

    fn send(&mut self, io: &mut Endpoint, index: usize, route: Route) {
        let Some(pending) = self.pending.get_mut(&index) else { return };
        let spent = io.now().since(self.began);
        let (transport, version) = (Transport::Udp, wire::VERSION);
        let call = io.call(Request {
            target: Target { route, local_port: 0, transport, program: NSM, version },
            procedure: wire::NOTIFY,
            args: self.args.clone(),
            style: Style::Acknowledged,
            patience: Patience {
                in_all: self.patience.in_all.saturating_sub(spent),
                ..self.patience
            },
        });
        pending.calls.push(call);
        self.calls.insert(call, index);
    }

    pub(super) fn resolved(&mut self, io: &mut Endpoint, query: QueryId, addresses: &[IpAddr]) {
        let Some(index) = self.queries.remove(&query) else { return };
        for address in addresses.iter().take(MAX_ADDRESSES) {
            self.send(io, index, Route::to(address.to_canonical()));
        }
        let Some(pending) = self.pending.get_mut(&index).filter(|_| addresses.is_empty()) else {
            return;
        };
        let elapsed = io.now().since(self.began);
        if elapsed >= self.patience.in_all {
            return self.finish(io, index, Delivery::Unanswered);
        }
        self.lookups_due
            .set(index, io.now() + self.patience.interval(pending.failed_lookups, elapsed));
        pending.failed_lookups += 1;
    }

    pub(super) fn call_ended(&mut self, io: &mut Endpoint, (call, delivery): (CallId, Delivery)) {
        let Some(index) = self.calls.remove(&call) else { return };
        let Some(pending) = self.pending.get_mut(&index) else { return };
        pending.calls.retain(|other| *other != call);
        if delivery == Delivery::Accepted || pending.calls.is_empty() {
            self.finish(io, index, delivery);
        }
    }

    fn finish(&mut self, io: &mut Endpoint, index: usize, delivery: Delivery) {
        let Some(Pending { to, calls, .. }) = self.pending.remove(&index) else { return };
        self.by_destination.remove(&to);
        for call in calls {
            self.calls.remove(&call);
            io.cancel(call);
        }
        let recipient = match to {
            Destination::Route(route) => Recipient::Address(route.peer),
            Destination::Name(name) => Recipient::Name(name),
        };
        if delivery != Delivery::Accepted {
            return io.out.event(Event::NoticeGivenUp(recipient));
        }
        if let Recipient::Name(name) = &recipient {
            self.delivered_names.push(name.clone());
        }
        io.out.event(Event::NoticeDelivered(recipient));
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.lookups_due.next()
    }

    pub(super) fn on_timer(&mut self, io: &mut Endpoint) {
        while let Some(index) = self.lookups_due.pop_due(io.now()) {
            self.begin(io, index);
        }
    }
}
