//! The NLM program: takes each call through the replay cache to its handler, now or once the
//! store allows, and passes the table's news on to clients.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::mem;
use core::net::IpAddr;
use core::num::NonZeroI32;
use core::time::Duration;

use super::addresses::ServerAddresses;
use super::callbacks::Results;
use super::deferred::{Deferred, read};
use super::grants::Grants;
use super::handler::{Handler, Progress};
use super::lookups::Lookups;
use super::manager::{Admission, Manager};
use super::monitoring::Monitoring;
use super::reclaims::Right;
use super::recovery::Restart;
use super::screening::{Gate, Screening};
use super::wire::{self, Form, LockArgs, Op, Request, Status};
use crate::api::config::{Config, NlmVersions};
use crate::api::event::Delivery;
use crate::api::gate::{Ticket, Verdict, Veto};
use crate::api::machine::QueryId;
use crate::api::outcome::{Discard, Outcome, Refusal};
use crate::api::stats::Stats;
use crate::api::write::{Change, Receipt};
use crate::base::callback::Callback;
use crate::base::name::{Host, Name};
use crate::base::net::Route;
use crate::base::time::{Time, earliest};
use crate::rpc::{Call, CallId, Endpoint, Exchange, Recalled};
use crate::state::table::{ClientId, Signal, WaiterId};
use crate::storage::outbox::Outbox;
use crate::storage::records::HostRecord;
use crate::storage::records::table::{Grant, Holding};

#[derive(Debug)]
pub(crate) struct Service {
    pub(crate) manager: Manager,
    pub(crate) local_waiters: BTreeMap<WaiterId, Vec<Callback<Result<(), Refusal>>>>,
    versions: NlmVersions,
    grants: Grants,
    results: Results,
    addresses: ServerAddresses,
    pub(super) screening: Screening,
    pub(super) lookups: Lookups,
    pub(super) monitoring: Monitoring,
    /// Calls that wait for their host's record.
    pub(super) parked: BTreeMap<ClientId, Vec<Deferred>>,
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
        let mut monitoring = Monitoring::new(config);
        for (_, entry) in manager.hosts.iter() {
            monitoring.restored(out.now(), entry);
        }
        Self {
            manager,
            monitoring,
            local_waiters: BTreeMap::new(),
            versions: config.nlm_versions.clone(),
            screening: Screening::default(),
            grants: Grants::new(out),
            results: Results::default(),
            addresses: ServerAddresses::default(),
            lookups: Lookups::default(),
            parked: BTreeMap::new(),
            grace_put_off_until: Time::ZERO,
            is_waking: false,
        }
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = Change> {
        self.manager
            .table
            .records()
            .chain(self.grants.records())
            .chain([self.manager.eras.record()])
    }

    pub(crate) fn restore_holding(&mut self, now: Time, holding: Holding<'_>) {
        let route = self.manager.restore_holding(now, holding);
        self.addresses.note_restored(route);
    }

    /// Comes after the table's own records.
    pub(crate) fn restore_grant(&mut self, now: Time, waiter: u64, grant: Grant) {
        if !self.manager.table.is_unused(WaiterId(waiter)) {
            self.grants.restore(now, WaiterId(waiter), grant);
        }
    }

    /// Finds out, before any client calls, which of the stored addresses are no longer ours.
    pub(crate) fn check_addresses(&mut self, io: &mut Endpoint) {
        for (_, entry) in self.manager.hosts.iter() {
            for &route in &entry.record.routes {
                self.addresses.note_restored(route);
            }
        }
        self.addresses.check_restored(io);
    }

    /// Goes on with what was restored.
    pub(crate) fn resume_service(&mut self, io: &mut Endpoint) {
        self.check_addresses(io);
        self.grants.resume(&mut io.out, &mut self.manager.table);
        for (id, entry) in self.manager.hosts.iter() {
            if entry.is_on_record() {
                self.lookups.check_name(io, &self.manager.hosts, id);
            }
        }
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
        self.addresses.called(io, exchange.origin.path.local().ip());
        let era = self.manager.eras.of_request(exchange.origin.peer(), &request.op);
        exchange.is_harmless = matches!(request.op, Op::Test(..));
        match io.recall(&mut exchange, call, era) {
            Recalled::New if io.is_backed_up() => {
                let client = self.caller(io, &exchange, &request.op);
                let Self { manager, grants, screening, .. } = self;
                let (verdict, progress) = (&Verdict::Allow, Progress::Nothing);
                let handler =
                    Handler { io, manager, grants, exchange: &exchange, client, verdict, progress };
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
                    self.run(io, exchange, (&request, call.args), verdict, Progress::Nothing);
                }
            }
            Recalled::InProgress => io.discard(exchange, Discard::InProgress),
            Recalled::Answered(results) => {
                if let Op::Lock(args @ LockArgs { block: true, .. }) = request.op
                    && wire::read_status(&results) == Ok(Status::DeniedGracePeriod)
                {
                    let Self { manager, grants, .. } = self;
                    let (peer, name) = (exchange.origin.peer(), args.lock.subject.caller);
                    let client = manager.hosts.directory.find(peer, name);
                    let (verdict, progress) = (&Verdict::Allow, Progress::Nothing);
                    Handler { io, manager, grants, exchange: &exchange, client, verdict, progress }
                        .note_replayed_wait(args);
                }
                self.answer(io, exchange, Outcome::Replayed, &results);
            }
        }
    }

    /// The host that makes a call, if it is known.
    fn caller(&mut self, io: &mut Endpoint, exchange: &Exchange, op: &Op<'_>) -> Option<ClientId> {
        let (manager, route) = (&mut self.manager, exchange.origin.path.route());
        let client = manager.hosts.directory.find(route.peer, op.caller()?)?;
        manager.hosts[client].heard_at = Some(io.now());
        self.monitoring.heard_from(io.now(), &manager.hosts[client]);
        if let Op::Lock(LockArgs { state, .. }) = *op {
            // Also if it is refused, as it will be if the earlier boot's lock is in its way.
            let (entry, number) = (&mut manager.hosts[client], NonZeroI32::new(state));
            self.monitoring.note_state_number(io.now(), client, entry, number);
        }
        if let Some(old) =
            manager.replace_lost_address(&mut io.out, &self.addresses, (client, route), op)
        {
            let host = &manager.hosts[client].host;
            self.grants.replace_server_address(&mut io.out, host, old, route.local);
        }
        Some(client)
    }

    fn run(
        &mut self,
        io: &mut Endpoint,
        exchange: Exchange,
        (request, args): (&Request<'_>, &[u8]),
        verdict: Verdict,
        progress: Progress<'_>,
    ) {
        let mut client = self.caller(io, &exchange, &request.op);
        if self.manager.stale.is_some()
            && let Some(name) = request.op.caller()
            && !self.may_have_moved(io.now(), client, &request.op)
        {
            let route = exchange.origin.path.route();
            self.manager.invite_unlisted(&mut io.out, route, name);
            client = self.manager.hosts.directory.find(route.peer, name);
        }
        io.with_scratch(|io, results| {
            let Self { manager, grants, .. } = self;
            let handler = Handler {
                io,
                manager,
                grants,
                exchange: &exchange,
                client,
                verdict: &verdict,
                progress,
            };
            let admission = handler.run(request, results);
            if admission == Admission::Now(Outcome::Refused(Refusal::StoreFailed))
                && request.op.is_reclaim()
            {
                // A client gives a refused reclaim up for good, and retransmits an unanswered one.
                return io.discard(exchange, Discard::StoreBehind);
            }
            if let Admission::Now(outcome) = admission {
                return self.answer(io, exchange, outcome, results);
            }
            let Some(mut call) = Deferred::new(io, exchange, args, verdict) else { return };
            if let Admission::AfterWrite(client) | Admission::TakenAfterWrite(client) = admission {
                call.is_taken = matches!(admission, Admission::TakenAfterWrite(_));
                self.parked.entry(client).or_default().push(call);
            } else {
                let name = Name::new(request.op.caller().unwrap_or_default());
                self.lookups.defer_call(
                    io,
                    Host { address: call.exchange.origin.peer(), name },
                    call,
                );
            }
        });
    }

    /// Whether this is a TEST from a host that has used an address which is no longer ours. A TEST
    /// does not replace that address, and must not make the new one pass for a second mount.
    fn may_have_moved(&self, now: Time, client: Option<ClientId>, op: &Op<'_>) -> bool {
        let (Some(id), Op::Test(..)) = (client, op) else { return false };
        let routes = &self.manager.hosts[id].record.routes;
        routes.iter().any(|route| self.addresses.is_lost(now, route.local))
    }

    fn resume(&mut self, io: &mut Endpoint, call: Deferred, progress: Progress<'_>) {
        let Deferred { exchange, args, verdict, .. } = call;
        match read(&exchange, &args) {
            Ok(request) => self.run(io, exchange, (&request, &args), verdict, progress),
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
        let parked = self.parked.values_mut().flatten();
        parked.chain(self.screening.calls_mut()).chain(self.lookups.calls_mut())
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
                self.results.send(io, &exchange, results);
                io.remember(&mut exchange, results);
                io.reply(exchange, outcome, &[]);
            }
        }
    }

    pub(crate) fn on_receipt(&mut self, io: &mut Endpoint, receipt: Receipt) {
        self.manager.confirm_grace_end(&mut io.out, receipt);
        for client in self.manager.hosts.on_receipt(&mut io.out, receipt) {
            if self.manager.hosts[client].is_on_record() && receipt.stored {
                self.monitoring.recorded(io.now(), client, &mut self.manager.hosts[client]);
                self.lookups.check_name(io, &self.manager.hosts, client);
            }
            for call in self.parked.remove(&client).unwrap_or_default() {
                let progress = if call.is_taken { Progress::Taken } else { Progress::Nothing };
                self.resume(io, call, progress);
            }
            self.manager.hosts.resumed(&mut io.out, &mut self.manager.table, client);
        }
    }

    pub(crate) fn call_ended(&mut self, io: &mut Endpoint, ended: (CallId, Delivery)) {
        let (call, _) = ended;
        self.results.call_ended(io, ended);
        self.grants.call_ended(io, &mut self.manager.table, ended);
        self.addresses.call_ended(io, &self.manager, ended);
        self.probe_ended(io, call);
    }

    pub(crate) fn address_unavailable(&mut self, io: &mut Endpoint, route: Route) {
        self.addresses.unavailable(io, route);
    }

    /// `addresses` must be canonical.
    pub(crate) fn resolved(&mut self, io: &mut Endpoint, query: QueryId, addresses: &[IpAddr]) {
        self.lookups.name_checked(io, &mut self.manager.hosts, query, addresses);
        let Some(waiting) = self.lookups.take(query) else { return };
        for (answer, called) in waiting.answers {
            if addresses.contains(&called) && addresses.contains(&answer.from) {
                io.trust(answer);
            }
        }
        for call in waiting.calls {
            self.resume(io, call, Progress::Resolved(addresses));
        }
    }

    /// Runs the calls that have got their verdicts, and acts on all that the table has to say.
    pub(crate) fn settle(&mut self, io: &mut Endpoint) {
        self.grants.note_sent(io, &mut self.manager.table);
        while let Some(answer) = io.poll_foreign_answer() {
            if let Some(host) = self.grants.host_called_by(answer.call) {
                self.lookups.defer_answer(io, host, answer);
            }
        }
        loop {
            while let Some(signal) = self.manager.table.poll_signal() {
                self.signal(io, signal);
            }
            if let Some(waiter) = io.out.poll_checkpoint() {
                let waiter = WaiterId(waiter);
                if self.manager.is_offer_of_earlier_boot(waiter) {
                    self.grants.mute(io, waiter);
                }
                self.grants.send(io, &mut self.manager.table, waiter);
            } else if let Some(call) = self.screening.pop_ready() {
                self.resume(io, call, Progress::Nothing);
            } else {
                break;
            }
        }
        for (id, address) in self.manager.hosts.take_removed() {
            self.monitoring.forget(&self.manager, id, address);
            self.lookups.forget(id);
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
                None => self.grants.grant(&mut io.out, waiter),
            },
            Signal::Ended(waiter) => match self.local_waiters.remove(&waiter) {
                Some(waits) => {
                    waits.into_iter().for_each(|done| done.call(Err(Refusal::Cancelled)))
                }
                None => self.grants.withdraw(io, waiter),
            },
            Signal::Outdated(waiter) => self.grants.mute(io, waiter),
            Signal::Emptied(client) => hosts.review(io.now(), table, client),
        }
    }

    pub(crate) fn deadline(&self, now: Time) -> Option<Time> {
        earliest([
            self.manager.grace.deadline().map(|until| until.max(self.grace_put_off_until)),
            self.manager.hosts.deadline(),
            self.manager.late_reclaims_until,
            self.screening.deadline(),
            self.grants.deadline(),
            self.monitoring.deadline(now, &self.manager),
            self.is_waking.then_some(Time::ZERO),
        ])
    }

    /// `owed` says whether a notice is still to be delivered over a route.
    pub(crate) fn on_timer(&mut self, io: &mut Endpoint, owed: impl Fn(Route) -> bool) {
        self.screening.expire(io);
        self.grants.on_timer(io, &mut self.manager.table);
        self.monitoring.on_timer(io, &mut self.manager, &self.addresses);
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
            let may_reclaim_late = entry.record.lapsed && entry.right != Right::Nothing;
            grace.is_on()
                || may_reclaim_late
                || entry.record.routes.iter().any(|&route| owed(route))
        });
        let is_needed = self.has_hosts() || self.manager.stale.is_some();
        let is_over = |until| until <= io.now() || !is_needed;
        if self.manager.late_reclaims_until.is_some_and(is_over) {
            self.manager.end_late_reclaims();
        }
    }

    /// Begins grace if any host may reclaim, and gives the routes over which to say so.
    pub(crate) fn restart(&mut self, out: &mut Outbox, restart: Restart) -> BTreeSet<Route> {
        self.manager.restart(out, restart)
    }

    /// The notices of our restart are on their way.
    pub(crate) fn announced(&mut self, now: Time) {
        self.manager.grace.start_clock(now);
    }

    pub(crate) fn has_hosts(&self) -> bool {
        self.manager.hosts.len() > 0
    }
}
