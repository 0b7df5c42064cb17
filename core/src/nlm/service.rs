//! The NLM program: takes each call through the replay cache to its handler, now or once the
//! store allows, and passes the table's news on to clients.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;

use super::addresses::ServerAddresses;
use super::callbacks::Results;
use super::deferred::{Deferred, read};
use super::generations::{Cause, Generations};
use super::grants::Grants;
use super::handler::{Handler, Progress};
use super::hosts::Hosts;
use super::lookups::Lookups;
use super::manager::{Admission, Manager};
use super::monitoring::Monitoring;
use super::reclaims::Right;
use super::recovery::Restart;
use super::screening::{Gate, Screening};
use super::wire::{self, Form, LockArgs, Op, Request, Status};
use crate::api::config::{Config, NlmVersions};
use crate::api::event::Delivery;
use crate::api::events::Events;
use crate::api::gate::{Ticket, Verdict, Veto};
use crate::api::limits::Limits;
use crate::api::machine::QueryId;
use crate::api::outbox::Outbox;
use crate::api::outcome::{Discard, Outcome, Refusal};
use crate::api::write::{Change, CommitAck};
use crate::base::name::{Host, Name};
use crate::base::net::Route;
use crate::base::random::HashKey;
use crate::base::random::Random;
use crate::base::time::{Time, earliest};
use crate::rpc::RpcClient;
use crate::rpc::{CacheLookup, Call, CallId, Endpoint, IncomingCall};
use crate::state::SharedState;
use crate::state::table::Table;
use crate::state::table::{ClientId, Signal, WaiterId};
use crate::storage::Durability;
use crate::storage::records::HostRecord;
use crate::storage::records::table::{Grant, Holding};

#[derive(Debug)]
pub(crate) struct Service {
    pub(super) manager: Manager,
    versions: NlmVersions,
    grants: Grants,
    results: Results,
    addresses: ServerAddresses,
    pub(super) screening: Screening,
    pub(super) lookups: Lookups,
    pub(super) monitoring: Monitoring,
    /// Calls that wait for their host's record.
    pub(super) parked: BTreeMap<ClientId, Vec<Deferred>>,
}

impl Service {
    pub(crate) fn new(
        table: &mut Table,
        config: &Config,
        now: Time,
        random: &mut Random,
        saved: BTreeMap<Host, HostRecord>,
    ) -> Self {
        let mut manager = Manager::new(config, random);
        manager.restore(table, now, saved);
        let mut monitoring = Monitoring::new(config);
        for (_, entry) in manager.hosts.iter() {
            monitoring.restored(now, entry);
        }
        Self {
            manager,
            monitoring,
            versions: config.nlm_versions.clone(),
            screening: Screening::default(),
            grants: Grants::new(random),
            results: Results::default(),
            addresses: ServerAddresses::default(),
            lookups: Lookups::default(),
            parked: BTreeMap::new(),
        }
    }

    pub(crate) fn hosts(&self) -> &Hosts {
        &self.manager.hosts
    }

    pub(crate) fn generations(&mut self) -> &mut Generations {
        &mut self.manager.generations
    }

    pub(crate) fn generation_key(&self) -> HashKey {
        self.manager.generations.key
    }

    /// The records that a later run needs beside the table's own.
    pub(crate) fn table_records(&self) -> impl Iterator<Item = Change> {
        self.grants.records().chain([self.manager.generations.record()])
    }

    /// An operator has freed locks of this host, so a retransmitted LOCK must run again.
    pub(crate) fn note_cleared(&mut self, host: &Host) {
        self.manager.generations.advance(Cause::Cleared, host);
    }

    /// A route that a stale store did not list, and over which our restart has yet to be announced.
    pub(crate) fn poll_unnotified_route(&mut self) -> Option<Route> {
        self.manager.unnotified_routes.pop()
    }

    pub(crate) fn restore_holding(&mut self, table: &mut Table, now: Time, holding: Holding<'_>) {
        let route = self.manager.restore_holding(table, now, holding);
        self.addresses.note_restored(route);
    }

    /// Comes after the table's own records.
    pub(crate) fn restore_grant(&mut self, table: &Table, now: Time, waiter: u64, grant: Grant) {
        if !table.is_unused(WaiterId(waiter)) {
            self.grants.restore(now, WaiterId(waiter), grant);
        }
    }

    /// Finds out, before any client calls, which of the stored addresses are no longer ours.
    pub(crate) fn check_addresses(&mut self, rpc: &mut RpcClient) {
        for (_, entry) in self.manager.hosts.iter() {
            for &route in &entry.record.routes {
                self.addresses.note_restored(route);
            }
        }
        self.addresses.check_restored(rpc);
    }

    /// Goes on with what was restored.
    pub(crate) fn resume_service(&mut self, table: &mut Table, io: &mut Endpoint) {
        self.check_addresses(&mut io.client);
        self.grants.resume(&mut io.events, &mut io.storage, table);
        for (id, entry) in self.manager.hosts.iter() {
            if entry.is_monitored() {
                self.lookups.check_name(&mut io.outbox, &self.manager.hosts, id);
            }
        }
        self.manager.has_notified = true;
    }

    pub(crate) fn call(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        mut incoming: IncomingCall,
        call: &Call<'_>,
    ) {
        let request = match self
            .versions
            .check(call.procedure.version)
            .and_then(|()| read(&incoming, call.args))
        {
            Ok(request) => request,
            Err(error) => return io.reject(incoming, error),
        };
        if request.op == Op::Null {
            return io.reply_at_once(incoming, Outcome::Done, &[]);
        }
        self.addresses.called(&mut io.client, incoming.origin.path.local().ip());
        let generation = self.manager.generations.of_request(incoming.origin.peer(), &request.op);
        incoming.is_idempotent = matches!(request.op, Op::Test(..));
        match io.look_up_reply(&mut incoming, call, generation) {
            CacheLookup::New if io.is_backed_up() => {
                let client = self.caller(
                    &mut shared.table,
                    io.now(),
                    &mut io.events,
                    &mut io.storage,
                    &incoming,
                    &request.op,
                );
                let Self { manager, grants, screening, .. } = self;
                let (verdict, progress) = (&Verdict::Allow, Progress::Nothing);
                let handler = Handler {
                    io,
                    shared,
                    manager,
                    grants,
                    incoming: &incoming,
                    client,
                    verdict,
                    progress,
                };
                let mut results = Vec::new();
                match handler.run_without_store(&request, screening.gate.is_some(), &mut results) {
                    Some(outcome) => io.reply_at_once(incoming, outcome, &results),
                    None => io.discard(incoming, Discard::StoreBehind),
                }
            }
            _ if io.is_backed_up() => io.discard(incoming, Discard::StoreBehind),
            CacheLookup::New => {
                if let Op::FreeAll(_) = request.op {
                    self.on_address_reboot(io, incoming.origin.peer(), 0);
                }
                if let Some((incoming, verdict)) =
                    self.screening.screen(io, incoming, call, &request.op)
                {
                    self.run(
                        shared,
                        io,
                        incoming,
                        (&request, call.args),
                        verdict,
                        Progress::Nothing,
                    );
                }
            }
            CacheLookup::InProgress => io.discard(incoming, Discard::InProgress),
            CacheLookup::Answered(results) => {
                if let Op::Lock(args @ LockArgs { block: true, .. }) = request.op
                    && wire::read_status(&results) == Ok(Status::DeniedGracePeriod)
                {
                    let Self { manager, grants, .. } = self;
                    let (peer, name) = (incoming.origin.peer(), args.lock.subject.caller);
                    let client = manager.hosts.directory.find(peer, name);
                    let (verdict, progress) = (&Verdict::Allow, Progress::Nothing);
                    Handler {
                        io,
                        shared,
                        manager,
                        grants,
                        incoming: &incoming,
                        client,
                        verdict,
                        progress,
                    }
                    .note_replayed_wait(args);
                }
                self.answer(io, incoming, Outcome::Replayed, &results);
            }
        }
    }

    /// The host that makes a call, if it is known.
    fn caller(
        &mut self,
        table: &mut Table,
        now: Time,
        events: &mut Events,
        storage: &mut Durability,
        incoming: &IncomingCall,
        op: &Op<'_>,
    ) -> Option<ClientId> {
        let (manager, route) = (&mut self.manager, incoming.origin.path.route());
        let client = manager.hosts.directory.find(route.peer, op.caller()?)?;
        manager.hosts[client].heard_at = Some(now);
        self.monitoring.heard_from(now, &manager.hosts[client]);
        if let Op::Lock(LockArgs { state, .. }) = *op {
            // Also if it is refused, as it will be if the earlier boot's lock is in its way.
            let (entry, number) = (&mut manager.hosts[client], NonZeroI32::new(state));
            self.monitoring.note_state_number(now, client, entry, number);
        }
        if let Some(old) = manager.replace_lost_address(
            table,
            now,
            events,
            storage,
            &self.addresses,
            (client, route),
            op,
        ) {
            let host = &manager.hosts[client].host;
            self.grants.replace_server_address(storage, host, old, route.local);
        }
        Some(client)
    }

    fn run(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        incoming: IncomingCall,
        (request, args): (&Request<'_>, &[u8]),
        verdict: Verdict,
        progress: Progress<'_>,
    ) {
        let mut client = self.caller(
            &mut shared.table,
            io.now(),
            &mut io.events,
            &mut io.storage,
            &incoming,
            &request.op,
        );
        if shared.stale.is_some()
            && let Some(name) = request.op.caller()
            && !self.may_have_moved(io.now(), client, &request.op)
        {
            let route = incoming.origin.path.route();
            self.manager.invite_unlisted(shared, io.now(), &mut io.storage, route, name);
            client = self.manager.hosts.directory.find(route.peer, name);
        }
        io.with_scratch(|io, results| {
            let Self { manager, grants, .. } = self;
            let handler = Handler {
                io,
                shared,
                manager,
                grants,
                incoming: &incoming,
                client,
                verdict: &verdict,
                progress,
            };
            let admission = handler.run(request, results);
            if admission == Admission::Now(Outcome::Refused(Refusal::StoreFailed))
                && request.op.is_reclaim()
            {
                // A client gives a refused reclaim up for good, and retransmits an unanswered one.
                return io.discard(incoming, Discard::StoreBehind);
            }
            if let Admission::Now(outcome) = admission {
                return self.answer(io, incoming, outcome, results);
            }
            let Some(mut call) = Deferred::new(io, incoming, args, verdict) else { return };
            if let Admission::AfterWrite(client) | Admission::TakenAfterWrite(client) = admission {
                call.is_taken = matches!(admission, Admission::TakenAfterWrite(_));
                self.parked.entry(client).or_default().push(call);
            } else {
                let name = Name::new(request.op.caller().unwrap_or_default());
                self.lookups.defer_call(
                    io,
                    Host { address: call.incoming.origin.peer(), name },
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

    fn resume(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        call: Deferred,
        progress: Progress<'_>,
    ) {
        let Deferred { incoming, args, verdict, .. } = call;
        match read(&incoming, &args) {
            Ok(request) => self.run(shared, io, incoming, (&request, &args), verdict, progress),
            Err(error) => io.reject(incoming, error),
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
        mut incoming: IncomingCall,
        outcome: Outcome,
        results: &[u8],
    ) {
        match Form::of(incoming.procedure.number) {
            Form::Call => io.reply(incoming, outcome, results),
            Form::Message => {
                self.results.send(&io.limits, &mut io.events, &mut io.client, &incoming, results);
                io.remember(&mut incoming, results);
                io.reply(incoming, outcome, &[]);
            }
        }
    }

    pub(crate) fn on_commit_ack(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        ack: CommitAck,
    ) {
        for client in self.manager.hosts.on_commit_ack(&mut io.events, &mut io.storage, ack) {
            if self.manager.hosts[client].is_monitored() && ack.stored {
                self.monitoring.recorded(io.now(), client, &mut self.manager.hosts[client]);
                self.lookups.check_name(&mut io.outbox, &self.manager.hosts, client);
            }
            for call in self.parked.remove(&client).unwrap_or_default() {
                let progress = if call.is_taken { Progress::Taken } else { Progress::Nothing };
                self.resume(shared, io, call, progress);
            }
            self.manager.hosts.resumed(&mut io.storage, &mut shared.table, client);
        }
    }

    pub(crate) fn call_ended(
        &mut self,
        table: &mut Table,
        io: &mut Endpoint,
        ended: (CallId, Delivery),
    ) {
        let (call, _) = ended;
        self.results.call_ended(&mut io.events, ended);
        self.grants.call_ended(io.now(), &mut io.events, table, ended);
        self.addresses.call_ended(table, io.now(), &mut io.client, &self.manager, ended);
        self.probe_ended(table, io, call);
    }

    pub(crate) fn address_unavailable(&mut self, now: Time, rpc: &mut RpcClient, route: Route) {
        self.addresses.unavailable(now, rpc, route);
    }

    /// `addresses` must be canonical.
    pub(crate) fn resolved(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        query: QueryId,
        addresses: &[IpAddr],
    ) {
        self.lookups.name_checked(
            &mut io.storage,
            &mut io.outbox,
            &mut self.manager.hosts,
            query,
            addresses,
        );
        let Some(waiting) = self.lookups.take(query) else { return };
        for (answer, called) in waiting.answers {
            if addresses.contains(&called) && addresses.contains(&answer.from) {
                io.client.trust(answer);
            }
        }
        for call in waiting.calls {
            self.resume(shared, io, call, Progress::Resolved(addresses));
        }
    }

    /// Takes note of what the RPC client has sent and received for our grants.
    pub(crate) fn update_grants(
        &mut self,
        table: &mut Table,
        limits: &Limits,
        outbox: &mut Outbox,
        rpc: &mut RpcClient,
    ) {
        self.grants.note_sent(rpc, table);
        while let Some(answer) = rpc.poll_foreign_answer() {
            if let Some(host) = self.grants.host_called_by(answer.call) {
                self.lookups.defer_answer(limits, outbox, host, answer);
            }
        }
    }

    /// Sends one grant whose offer has been stored, or runs one call that has got its verdict.
    /// False if there is neither.
    pub(crate) fn run_next(&mut self, shared: &mut SharedState, io: &mut Endpoint) -> bool {
        if let Some(waiter) = io.storage.poll_checkpoint() {
            let waiter = WaiterId(waiter);
            if self.manager.is_offer_of_earlier_boot(&shared.table, waiter) {
                self.grants.mute(&mut io.storage, &mut io.client, waiter);
            }
            self.grants.send(io.now(), &mut io.client, &mut shared.table, waiter);
        } else if let Some(call) = self.screening.pop_ready() {
            self.resume(shared, io, call, Progress::Nothing);
        } else {
            return false;
        }
        true
    }

    /// Stops the probes and lookups of hosts that are no longer known.
    pub(crate) fn forget_removed_hosts(&mut self) {
        for (id, address) in self.manager.hosts.take_removed() {
            self.monitoring.forget(&self.manager, id, address);
            self.lookups.forget(id);
        }
    }

    /// Acts on what the table says of an NLM waiter or host.
    pub(crate) fn on_signal(&mut self, table: &mut Table, io: &mut Endpoint, signal: Signal) {
        match signal {
            Signal::Granted(waiter) => self.grants.grant(&mut io.events, &mut io.storage, waiter),
            Signal::Ended(waiter) => {
                self.grants.withdraw(&mut io.events, &mut io.storage, &mut io.client, waiter)
            }
            Signal::Outdated(waiter) => self.grants.mute(&mut io.storage, &mut io.client, waiter),
            Signal::Emptied(client) => self.manager.hosts.review(io.now(), table, client),
        }
    }

    pub(crate) fn deadline(&self, shared: &SharedState, now: Time) -> Option<Time> {
        earliest([
            self.manager.hosts.deadline(),
            self.manager.late_reclaims_until,
            self.screening.deadline(),
            self.grants.deadline(),
            self.monitoring.deadline(&shared.grace, now),
        ])
    }

    pub(crate) fn on_timer(&mut self, shared: &mut SharedState, io: &mut Endpoint) {
        self.screening.expire(io);
        self.grants.on_timer(io, &mut shared.table);
        self.monitoring.on_timer(
            shared,
            io.now(),
            &mut io.events,
            &mut io.client,
            &mut self.manager,
            &self.addresses,
        );
    }

    /// Forgets idle hosts, and rights to reclaim that have run out. `owed` says whether a reboot
    /// notification has yet to be delivered over a route.
    pub(crate) fn expire(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        events: &mut Events,
        storage: &mut Durability,
        owed: impl Fn(Route) -> bool,
    ) {
        if shared.table.is_empty() {
            self.manager.has_owners_without_protocol = false;
        }
        let is_in_grace = shared.grace.is_on();
        self.manager.hosts.forget_idle(now, events, storage, &mut shared.table, |entry| {
            let may_reclaim_late = entry.record.lapsed && entry.right != Right::Nothing;
            is_in_grace || may_reclaim_late || entry.record.routes.iter().any(|&route| owed(route))
        });
        let is_needed = self.has_hosts() || shared.stale.is_some();
        let is_over = |until| until <= now || !is_needed;
        if self.manager.late_reclaims_until.is_some_and(is_over) {
            self.manager.end_late_reclaims(&mut shared.table);
        }
    }

    /// Begins grace if any host may reclaim, and gives the routes over which to say so.
    pub(crate) fn restart(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        events: &mut Events,
        storage: &mut Durability,
        restart: Restart,
    ) -> BTreeSet<Route> {
        self.manager.restart(shared, now, events, storage, restart)
    }

    /// Whether a reclaim that arrived before `time` has yet to run.
    pub(crate) fn has_deferred_reclaim(&mut self, time: Time) -> bool {
        self.deferred().any(|call| call.incoming.arrived < time && call.is_reclaim())
    }

    /// Gives the changes that must be stored before grace may end.
    pub(crate) fn close_grace(&mut self, shared: &SharedState) -> Vec<Change> {
        self.manager.close_grace(shared)
    }

    /// Gives how many hosts have reclaimed nothing.
    pub(crate) fn grace_ended(&mut self, now: Time, events: &mut Events) -> usize {
        self.manager.grace_ended(now, events)
    }

    pub(crate) fn has_hosts(&self) -> bool {
        self.manager.hosts.len() > 0
    }
}
