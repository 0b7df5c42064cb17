//! The NSM program: checks who calls, and holds back what depends on a write.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::mem;
use core::net::IpAddr;
use core::time::Duration;

use super::monitors::Monitors;
use super::notifier::{Destination, Notifier};
use super::state::{Durability, StateNumber};
use super::wire::{Notice, Op, Results};
use crate::net::Route;
use crate::outbox::Outbox;
use crate::rpc::{Call, CallId, Endpoint, Exchange, Patience, Recalled};
use crate::saved::{MonitorKey, Private};
use crate::time::earliest;
use crate::write::Receipt;
use crate::{Config, Delivery, Discard, Name, Outcome, QueryId, Refusal, Time, WriteId};

/// What a call leaves for the machine to do.
#[derive(Debug)]
pub(crate) enum Handled {
    Nothing,
    /// The call has not been answered yet.
    Notice(Exchange, Notice),
    SimulatedCrash,
}

/// A reply that waits for a write.
#[derive(Debug)]
struct Held {
    exchange: Exchange,
    results: Results,
    write: WriteId,
}

#[derive(Debug)]
pub(crate) struct Service {
    name: Name,
    patience: Patience,
    state: StateNumber,
    monitors: Monitors,
    /// Who is to be told of our restart, once the new number is stored.
    unannounced: Option<BTreeSet<Destination>>,
    notifier: Option<Notifier>,
    held: Vec<Held>,
}

impl Service {
    pub(crate) fn new(
        config: &Config,
        out: &mut Outbox,
        state: Option<i32>,
        monitors: BTreeMap<MonitorKey, Private>,
    ) -> Self {
        // A notice is worth most while its host can still reclaim.
        let patience =
            Patience { brisk: config.grace.max(Duration::from_mins(1)), in_all: config.notify_for };
        Self {
            name: config.name.clone(),
            patience,
            state: StateNumber::new(out, state),
            monitors: Monitors::new(monitors, patience),
            unannounced: None,
            notifier: None,
            held: Vec::new(),
        }
    }

    pub(crate) fn monitors(&self) -> usize {
        self.monitors.len()
    }

    pub(crate) fn call(
        &mut self,
        io: &mut Endpoint,
        mut exchange: Exchange,
        call: &Call<'_>,
    ) -> Handled {
        match Op::read(call.procedure.version, call.procedure.number, call.args) {
            Err(error) => io.reject(exchange, error),
            Ok(Op::Null) => io.reply(exchange, Outcome::Done, &[]),
            Ok(op) => match io.recall(&mut exchange, call, 0) {
                Recalled::New => return self.run(io, exchange, op),
                Recalled::InProgress => io.discard(exchange, Discard::InProgress),
                Recalled::Answered(results) => io.reply(exchange, Outcome::Replayed, &results),
            },
        }
        Handled::Nothing
    }

    fn run(&mut self, io: &mut Endpoint, exchange: Exchange, op: Op) -> Handled {
        let local =
            if exchange.origin.peer().is_loopback() { Ok(()) } else { Err(Refusal::NotAllowed) };
        let (results, write) = match op {
            Op::Notify(notice) => return Handled::Notice(exchange, notice),
            Op::SimulateCrash if exchange.origin.is_root_on_this_host() => {
                io.reply(exchange, Outcome::Done, &[]);
                return Handled::SimulatedCrash;
            }
            Op::SimulateCrash => {
                io.reply(exchange, Outcome::Refused(Refusal::NotAllowed), &[]);
                return Handled::Nothing;
            }
            Op::Null | Op::Stat => (Results::SuccessAndState, Ok(None)),
            Op::Monitor(key, private) => {
                let write = local.and_then(|()| self.monitors.monitor(io, key, private));
                (Results::SuccessAndState, write.map(Some))
            }
            Op::Unmonitor(key) => {
                let done = local.map(|()| self.monitors.unmonitor(&mut io.out, &key));
                (Results::State, done.map(|()| None))
            }
            Op::UnmonitorAll(watcher) => {
                let done = local.map(|()| self.monitors.unmonitor_all(&mut io.out, &watcher));
                (Results::State, done.map(|()| None))
            }
        };
        self.answer(io, exchange, results, write);
        Handled::Nothing
    }

    /// Answers once the call's own write, and then our state number, are on disk.
    fn answer(
        &mut self,
        io: &mut Endpoint,
        exchange: Exchange,
        results: Results,
        write: Result<Option<WriteId>, Refusal>,
    ) {
        let decided = match (write, self.state.durability) {
            (Ok(Some(write)), _) | (Ok(None), Durability::Writing(write)) => {
                let held = io.defer(exchange, 0).map(|exchange| Held { exchange, results, write });
                return self.held.extend(held);
            }
            (Ok(None), Durability::Stored) => Ok(()),
            (Ok(None), Durability::Failed { .. }) => Err(Refusal::StoreFailed),
            (Err(refusal), _) => Err(refusal),
        };
        let told = match results {
            Results::SuccessAndState => decided.is_ok(),
            Results::State => self.state.durability == Durability::Stored,
        };
        io.reply(exchange, decided.into(), &results.encode(told.then_some(self.state.number)));
    }

    /// Raises our number, and then tells `routes` and the monitored hosts.
    pub(crate) fn restart(&mut self, io: &mut Endpoint, routes: BTreeSet<Route>) {
        let names = self.monitors.retire().into_iter().map(Destination::Name);
        let destinations: BTreeSet<_> =
            routes.into_iter().map(Destination::Route).chain(names).collect();
        if let Some(outdated) = self.notifier.take() {
            outdated.stop(io);
        }
        self.state.raise(&mut io.out);
        self.unannounced = Some(destinations);
    }

    /// Says whether the notices of a restart have just been started.
    pub(crate) fn on_receipt(&mut self, io: &mut Endpoint, receipt: Receipt) -> bool {
        self.state.on_receipt(io.now(), receipt);
        for held in mem::take(&mut self.held) {
            if receipt.covers(held.write) {
                let write = if receipt.stored { Ok(None) } else { Err(Refusal::StoreFailed) };
                self.answer(io, held.exchange, held.results, write);
            } else {
                self.held.push(held);
            }
        }
        let stored = self.state.durability == Durability::Stored;
        let Some(destinations) = self.unannounced.take_if(|_| stored) else { return false };
        let notice = Notice { name: self.name.clone(), state: self.state.number };
        self.notifier = Some(Notifier::start(io, &notice, self.patience, destinations));
        true
    }

    /// Whether a notice is still to be delivered over this route.
    pub(crate) fn owes(&self, route: Route) -> bool {
        let to = Destination::Route(route);
        self.unannounced.as_ref().is_some_and(|all| all.contains(&to))
            || self.notifier.as_ref().is_some_and(|notifier| notifier.owes(&to))
    }

    /// Tells the lock managers that monitor this name or address. Says whether there are any.
    pub(crate) fn peer_rebooted(
        &mut self,
        io: &mut Endpoint,
        from: IpAddr,
        notice: &Notice,
    ) -> bool {
        self.monitors.named_rebooted(io, notice) | self.address_rebooted(io, from, notice.state)
    }

    pub(crate) fn address_rebooted(
        &mut self,
        io: &mut Endpoint,
        address: IpAddr,
        state: i32,
    ) -> bool {
        self.monitors.address_rebooted(io, address, state)
    }

    pub(crate) fn resolved(&mut self, io: &mut Endpoint, query: QueryId, addresses: &[IpAddr]) {
        if let Some(notifier) = &mut self.notifier {
            notifier.resolved(io, query, addresses);
        }
    }

    pub(crate) fn call_ended(&mut self, io: &mut Endpoint, ended: (CallId, Delivery)) {
        self.monitors.call_ended(&mut io.out, ended);
        let Some(notifier) = &mut self.notifier else { return };
        notifier.call_ended(io, ended);
        while let Some(name) = notifier.pop_delivered_name() {
            self.monitors.notified(&mut io.out, &name);
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        earliest([self.state.deadline(), self.notifier.as_ref().and_then(Notifier::deadline)])
    }

    pub(crate) fn on_timer(&mut self, io: &mut Endpoint) {
        self.state.on_timer(&mut io.out);
        if let Some(notifier) = &mut self.notifier {
            notifier.on_timer(io);
        }
    }
}
