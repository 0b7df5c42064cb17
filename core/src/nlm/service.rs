//! The NLM program: takes each call through the replay cache to its handler, now or once the
//! store allows, and passes the table's news on to clients.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::mem;
use core::net::IpAddr;
use core::time::Duration;

use super::callbacks::Callbacks;
use super::deferred::{Deferred, read};
use super::handler::Handler;
use super::hosts::Admission;
use super::manager::Manager;
use super::screening::{Gate, Screening};
use super::wire::{Form, Op, Request};
use crate::callback::Callback;
use crate::config::NlmVersions;
use crate::gate::{Ticket, Verdict, Veto};
use crate::locks::{ClientId, Signal, WaiterId};
use crate::matching::Matched;
use crate::net::Route;
use crate::nsm::Notice;
use crate::outbox::Outbox;
use crate::rpc::{Call, CallId, Endpoint, Exchange, Recalled};
use crate::saved::HostRecord;
use crate::saved::table::Grant;
use crate::time::earliest;
use crate::write::Receipt;
use crate::{Change, Config, Delivery, Discard, Host, Name, Outcome, Refusal, Stats, Time};

#[derive(Debug)]
pub(crate) struct Service {
    pub(crate) manager: Manager,
    pub(crate) local_waiters: BTreeMap<WaiterId, Vec<Callback<Result<(), Refusal>>>>,
    versions: NlmVersions,
    callbacks: Callbacks,
    screening: Screening,
    /// Calls that wait for their host's record.
    parked: BTreeMap<ClientId, Vec<Deferred>>,
    /// Grace does not close before this, as a reclaim that came in time has not been run yet.
    grace_put_off_until: Time,
    /// The table has been restored, and its waiters have yet to be looked at.
    is_waking: bool,
}

impl Service {
    pub(crate) fn new(
        config: &Config,
        out: &mut Outbox,
        saved: BTreeMap<Host, HostRecord>,
    ) -> Self {
        let mut manager = Manager::new(config, out);
        manager.restore(out.now(), saved);
        Self {
            manager,
            local_waiters: BTreeMap::new(),
            versions: config.nlm_versions.clone(),
            screening: Screening::default(),
            callbacks: Callbacks::default(),
            parked: BTreeMap::new(),
            grace_put_off_until: Time::ZERO,
            is_waking: false,
        }
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = Change> {
        self.manager
            .table
            .records()
            .chain(self.callbacks.records())
            .chain([self.manager.eras.record()])
    }

    /// Comes after the table's own records.
    pub(crate) fn restore_grant(&mut self, waiter: u64, grant: Grant) {
        if !self.manager.table.is_unused(WaiterId(waiter)) {
            self.callbacks.restore(WaiterId(waiter), grant);
        }
    }

    /// Goes on with what was restored.
    pub(crate) fn resume_service(&mut self, io: &mut Endpoint) {
        self.callbacks.resume(io, &mut self.manager.table);
        (self.is_waking, self.manager.has_notified) = (true, true);
    }

    /// Serves those who waited for the embedder's owners, unless these are about to reclaim.
    pub(crate) fn wake(&mut self) {
        if mem::take(&mut self.is_waking) && !self.manager.grace.is_on() {
            self.manager.table.set_paused(false);
        }
    }

    pub(crate) fn fill_in(&self, stats: &mut Stats) {
        [stats.locks, stats.waiters, stats.shares] = self.manager.table.counts();
        stats.hosts = self.manager.hosts.len();
    }

    pub(crate) fn call(&mut self, io: &mut Endpoint, mut exchange: Exchange, call: &Call<'_>) {
        let request = match self
            .versions
            .check(call.procedure.version)
            .and_then(|()| read(&exchange, call.args))
        {
            Ok(request) => request,
            Err(error) => return io.reject(exchange, error),
        };
        if request.op == Op::Null {
            return io.reply_at_once(exchange, Outcome::Done, &[]);
        }
        let era = self.manager.eras.of_request(exchange.origin.peer(), &request.op);
        exchange.is_harmless = matches!(request.op, Op::Test(..));
        match io.recall(&mut exchange, call, era) {
            Recalled::New if io.is_backed_up() => {
                let client = self.manager.caller(&exchange, &request.op);
                let Self { manager, callbacks, screening, .. } = self;
                let handler = Handler {
                    io,
                    manager,
                    callbacks,
                    exchange: &exchange,
                    client,
                    verdict: &Verdict::Allow,
                };
                let mut results = Vec::new();
                match handler.run_without_store(&request, screening.gate.is_some(), &mut results) {
                    Some(outcome) => io.reply_at_once(exchange, outcome, &results),
                    None => io.discard(exchange, Discard::StoreBehind),
                }
            }
            _ if io.is_backed_up() => io.discard(exchange, Discard::StoreBehind),
            Recalled::New => {
                if let Op::FreeAll(_) = request.op {
                    self.address_rebooted(io, exchange.origin.peer(), 0);
                }
                if let Some((exchange, verdict)) =
                    self.screening.screen(io, exchange, call, &request.op)
                {
                    self.run(io, exchange, (&request, call.args), verdict);
                }
            }
            Recalled::InProgress => io.discard(exchange, Discard::InProgress),
            Recalled::Answered(results) => self.answer(io, exchange, Outcome::Replayed, &results),
        }
    }

    fn run(
        &mut self,
        io: &mut Endpoint,
        exchange: Exchange,
        (request, args): (&Request<'_>, &[u8]),
        verdict: Verdict,
    ) {
        let client = self.manager.caller(&exchange, &request.op);
        if let Some(client) = client {
            self.manager.hosts[client].heard_at = Some(io.now());
        }
        io.with_scratch(|io, results| {
            let Self { manager, callbacks, .. } = self;
            let handler =
                Handler { io, manager, callbacks, exchange: &exchange, client, verdict: &verdict };
            match handler.run(request, results) {
                Admission::Now(outcome) => self.answer(io, exchange, outcome, results),
                Admission::AfterWrite(client) => self.park(io, client, exchange, args, verdict),
            }
        });
    }

    fn park(
        &mut self,
        io: &mut Endpoint,
        client: ClientId,
        exchange: Exchange,
        args: &[u8],
        verdict: Verdict,
    ) {
        self.parked.entry(client).or_default().extend(Deferred::new(io, exchange, args, verdict));
    }

    fn resume(&mut self, io: &mut Endpoint, Deferred { exchange, args, verdict, .. }: Deferred) {
        match read(&exchange, &args) {
            Ok(request) => self.run(io, exchange, (&request, &args), verdict),
            Err(error) => io.reject(exchange, error),
        }
    }

    pub(crate) fn set_gate(&mut self, gate: Gate) {
        self.screening.gate = Some(gate);
    }

    pub(crate) fn decide(&mut self, ticket: Ticket, verdict: Verdict) {
        self.screening.decide(ticket, verdict);
    }

    fn deferred(&mut self) -> impl Iterator<Item = &mut Deferred> {
        self.parked.values_mut().flatten().chain(self.screening.calls_mut())
    }

    /// The file is gone, so calls that were allowed while it was there must not run.
    pub(crate) fn refuse_deferred(&mut self, file: &[u8]) {
        self.screening.note_deleted(file);
        for call in self.deferred().filter(|call| call.is_about(file)) {
            call.verdict = Verdict::Refuse(Veto::StaleHandle);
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
            for call in self.parked.remove(&client).unwrap_or_default() {
                self.resume(io, call);
            }
            self.manager.hosts.resumed(&mut io.out, &mut self.manager.table, client);
        }
    }

    pub(crate) fn call_ended(&mut self, io: &mut Endpoint, ended: (CallId, Delivery)) {
        self.callbacks.call_ended(io, &mut self.manager.table, ended);
    }

    /// Runs the calls that have got their verdicts, and acts on all that the table has to say.
    pub(crate) fn settle(&mut self, io: &mut Endpoint) {
        self.callbacks.note_sent(io, &mut self.manager.table);
        loop {
            while let Some(signal) = self.manager.table.poll_signal() {
                self.signal(io, signal);
            }
            if let Some(waiter) = io.out.poll_checkpoint() {
                self.callbacks.send(io, &mut self.manager.table, WaiterId(waiter));
            } else if let Some(call) = self.screening.pop_ready() {
                self.resume(io, call);
            } else {
                return;
            }
        }
    }

    fn signal(&mut self, io: &mut Endpoint, signal: Signal) {
        let Manager { table, hosts, .. } = &mut self.manager;
        match signal {
            Signal::Offered(waiter) => match self.local_waiters.remove(&waiter) {
                Some(waits) => {
                    table.accept(waiter);
                    io.out.call_back(|| waits.into_iter().for_each(|done| done.call(Ok(()))));
                }
                None => self.callbacks.grant(&mut io.out, waiter),
            },
            Signal::Ended(waiter) => match self.local_waiters.remove(&waiter) {
                Some(waits) => {
                    waits.into_iter().for_each(|done| done.call(Err(Refusal::Cancelled)))
                }
                None => self.callbacks.withdraw(io, waiter),
            },
            Signal::Outdated(waiter) => self.callbacks.mute(io, waiter),
            Signal::Emptied(client) => hosts.review(io.now(), table, client),
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        earliest([
            self.manager.grace.deadline().map(|until| until.max(self.grace_put_off_until)),
            self.manager.hosts.deadline(),
            self.screening.deadline(),
            self.is_waking.then_some(Time::ZERO),
        ])
    }

    /// `owed` says whether a notice is still to be delivered over a route.
    pub(crate) fn on_timer(&mut self, io: &mut Endpoint, owed: impl Fn(Route) -> bool) {
        self.screening.expire(io);
        if let Some(until) = self.manager.grace.deadline().filter(|&until| until <= io.now()) {
            if self.deferred().any(|call| call.exchange.arrived < until && call.is_reclaim()) {
                self.grace_put_off_until = io.now() + Duration::from_millis(250);
            } else {
                self.manager.close_grace(&mut io.out);
            }
        }
        let Manager { table, hosts, grace, .. } = &mut self.manager;
        table.release_spare_memory();
        hosts.forget_idle(&mut io.out, table, |entry| {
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

    pub(crate) fn hosts_named(
        &self,
        now: Time,
        from: IpAddr,
        notice: &Notice,
    ) -> Matched<ClientId> {
        self.manager.named(from, notice.name.as_bytes(), |last| last.is_echo(now, notice.state))
    }

    pub(crate) fn hosts_at(&self, address: IpAddr) -> impl Iterator<Item = ClientId> {
        self.manager.hosts.directory.at(address)
    }

    /// Some host at this address says that it has rebooted, whether or not we know it.
    pub(crate) fn address_rebooted(&mut self, io: &mut Endpoint, address: IpAddr, state: i32) {
        self.screening.rebooted(io, address, state);
    }

    pub(crate) fn rebooted(&mut self, io: &mut Endpoint, client: ClientId, state: i32) {
        if self.manager.rebooted(&mut io.out, client, state) {
            self.drop_parked(io, client, state);
        }
    }

    /// An operator has freed all that these hosts had, so others may hold their ranges from now on.
    pub(crate) fn write_off(&mut self, io: &mut Endpoint, clients: &[ClientId]) {
        self.manager.hosts.write_off(&mut io.out, clients);
        for &client in clients {
            self.screening.rebooted(io, self.manager.hosts[client].host.address, 0);
            self.drop_parked(io, client, 0);
        }
    }

    fn drop_parked(&mut self, io: &mut Endpoint, client: ClientId, state: i32) {
        let Some(parked) = self.parked.get_mut(&client) else { return };
        for call in parked.extract_if(.., |call| call.predates(state)) {
            io.discard(call.exchange, Discard::HostRebooted);
        }
    }

    pub(crate) fn ignore_notice(&self, out: &mut Outbox, from: IpAddr, name: &Name) {
        self.manager.ignore_notice(out, from, name.as_bytes());
    }
}
