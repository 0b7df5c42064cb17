//! The NLM program: takes each call through the replay cache to its handler, now or once the
//! store allows, and passes the table's news on to clients.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::IpAddr;

use super::callbacks::Callbacks;
use super::handler::Handler;
use super::hosts::Admission;
use super::manager::Manager;
use super::recovery::Matched;
use super::wire::{Form, Op, Request};
use crate::locks::{ClientId, Signal};
use crate::net::Route;
use crate::outbox::Outbox;
use crate::rpc::{Call, CallId, Endpoint, Exchange, Recalled};
use crate::saved::HostRecord;
use crate::time::earliest;
use crate::write::Receipt;
use crate::{Config, Delivery, Discard, Host, Name, Outcome, RpcError, Stats, Time};

/// A call that waits for its host's record.
#[derive(Debug)]
struct Parked {
    exchange: Exchange,
    args: Box<[u8]>,
}

fn read<'a>(exchange: &Exchange, args: &'a [u8]) -> Result<Request<'a>, RpcError> {
    Request::read(exchange.procedure.version, exchange.procedure.number, args)
}

#[derive(Debug)]
pub(crate) struct Service {
    manager: Manager,
    callbacks: Callbacks,
    parked: BTreeMap<ClientId, Vec<Parked>>,
}

impl Service {
    pub(crate) fn new(
        config: &Config,
        out: &mut Outbox,
        saved: BTreeMap<Host, HostRecord>,
    ) -> Self {
        let mut manager = Manager::new(config, out);
        manager.restore(out.now(), saved);
        Self { manager, callbacks: Callbacks::default(), parked: BTreeMap::new() }
    }

    pub(crate) fn fill_in(&self, stats: &mut Stats) {
        [stats.locks, stats.waiters, stats.shares] = self.manager.table.counts();
        stats.hosts = self.manager.hosts.len();
    }

    pub(crate) fn call(&mut self, io: &mut Endpoint, mut exchange: Exchange, call: &Call<'_>) {
        let request = match read(&exchange, call.args) {
            Ok(request) => request,
            Err(error) => return io.reject(exchange, error),
        };
        if request.op == Op::Null {
            return io.reply(exchange, Outcome::Done, &[]);
        }
        match io.recall(&mut exchange, call) {
            Recalled::New => self.run(io, exchange, &request, call.args),
            Recalled::InProgress => io.discard(exchange, Discard::InProgress),
            Recalled::Answered(results) => self.answer(io, exchange, Outcome::Replayed, &results),
        }
    }

    fn run(&mut self, io: &mut Endpoint, exchange: Exchange, request: &Request<'_>, args: &[u8]) {
        let hosts = &self.manager.hosts;
        let client = request.op.caller().and_then(|name| hosts.find(exchange.origin.peer(), name));
        // An UNLOCK or a CANCEL must not overtake the LOCK that it is meant to undo.
        if let Some(client) = client.filter(|&client| hosts.is_being_recorded(client)) {
            return self.park(io, client, exchange, args);
        }
        io.with_scratch(|io, results| {
            let Self { manager, callbacks, .. } = self;
            let handler = Handler { io, manager, callbacks, exchange: &exchange, client };
            match handler.run(request, results) {
                Admission::Now(outcome) => self.answer(io, exchange, outcome, results),
                Admission::AfterWrite(client) => self.park(io, client, exchange, args),
            }
        });
    }

    fn park(&mut self, io: &mut Endpoint, client: ClientId, exchange: Exchange, args: &[u8]) {
        if let Some(exchange) = io.defer(exchange, args.len()) {
            self.parked.entry(client).or_default().push(Parked { exchange, args: args.into() });
        }
    }

    fn answer(
        &mut self,
        io: &mut Endpoint,
        mut exchange: Exchange,
        outcome: Outcome,
        results: &[u8],
    ) {
        match Form::of(exchange.procedure.number) {
            Form::Call => io.reply(exchange, outcome, results),
            Form::Message => {
                self.callbacks.result(io, &exchange, results);
                io.remember(&mut exchange, results);
                io.reply(exchange, outcome, &[]);
            }
        }
    }

    pub(crate) fn on_receipt(&mut self, io: &mut Endpoint, receipt: Receipt) {
        self.manager.confirm_grace_end(&mut io.out, receipt);
        for client in self.manager.hosts.on_receipt(&mut io.out, receipt) {
            for Parked { exchange, args } in self.parked.remove(&client).unwrap_or_default() {
                match read(&exchange, &args) {
                    Ok(request) => self.run(io, exchange, &request, &args),
                    Err(error) => io.reject(exchange, error),
                }
            }
            self.manager.hosts.resumed(&mut self.manager.table, client);
        }
    }

    pub(crate) fn call_ended(&mut self, io: &mut Endpoint, ended: (CallId, Delivery)) {
        self.callbacks.call_ended(io, &mut self.manager.table, ended);
    }

    /// Acts on all that the table has to say.
    pub(crate) fn settle(&mut self, io: &mut Endpoint) {
        let Manager { table, hosts, .. } = &mut self.manager;
        while let Some(signal) = table.poll_signal() {
            match signal {
                Signal::Offered(waiter) => self.callbacks.grant(io, waiter),
                Signal::Ended(waiter) => self.callbacks.withdraw(io, waiter),
                Signal::Emptied(client) => hosts.review(io.now(), table, client),
            }
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        earliest([self.manager.grace.deadline(), self.manager.hosts.deadline()])
    }

    /// `owed` says whether a notice is still to be delivered over a route.
    pub(crate) fn on_timer(&mut self, out: &mut Outbox, owed: impl Fn(Route) -> bool) {
        if self.manager.grace.deadline().is_some_and(|until| until <= out.now()) {
            self.manager.close_grace(out);
        }
        let Manager { table, hosts, grace, .. } = &mut self.manager;
        hosts.forget_idle(out, table, |entry| {
            grace.is_on() || entry.record.routes.iter().any(|&route| owed(route))
        });
    }

    /// Begins grace if any host may reclaim, and gives the routes over which to say so.
    pub(crate) fn restart(&mut self, out: &mut Outbox) -> BTreeSet<Route> {
        self.manager.restart(out)
    }

    /// The notices of our restart are on their way.
    pub(crate) fn announced(&mut self, now: Time) {
        self.manager.grace.start_clock(now);
    }

    pub(crate) fn has_hosts(&self) -> bool {
        self.manager.hosts.len() > 0
    }

    pub(crate) fn hosts_named(&self, from: IpAddr, name: &Name, state: i32) -> Matched {
        self.manager.named(from, name.as_bytes(), Some(state))
    }

    pub(crate) fn hosts_at(&self, address: IpAddr) -> impl Iterator<Item = ClientId> {
        self.manager.hosts.at(address)
    }

    pub(crate) fn rebooted(&mut self, io: &mut Endpoint, client: ClientId, state: i32) {
        if !self.manager.rebooted(&mut io.out, client, state) {
            return;
        }
        // Run later, a LOCK from before the reboot would leave a lock that nobody releases.
        let stale = |parked: &mut Parked| match read(&parked.exchange, &parked.args) {
            Ok(Request { op: Op::Lock(args), .. }) => state == 0 || args.state != state,
            Ok(Request { op, .. }) => matches!(op, Op::Share { .. }),
            Err(_) => false,
        };
        for parked in self.parked.get_mut(&client).into_iter().flat_map(|p| p.extract_if(.., stale))
        {
            io.discard(parked.exchange, Discard::HostRebooted);
        }
    }

    pub(crate) fn ignore_notice(&self, out: &mut Outbox, from: IpAddr, name: &Name) {
        self.manager.ignore_notice(out, from, name.as_bytes());
    }
}
