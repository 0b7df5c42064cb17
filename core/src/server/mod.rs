//! The lock server: NLM and NSM on one endpoint. This module only routes inputs between the parts.

pub mod admin;
mod grace;
pub mod local;
mod local_owners;
mod mirroring;
mod notifications;
mod persistence;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::net::IpAddr;

use self::local_owners::LocalOwners;
use self::notifications::PendingLookup;
use self::persistence::UnnotifiedList;
use crate::api::config::Config;
use crate::api::counters::Counters;
use crate::api::event::Event;
use crate::api::gate::{Inquiry, Ticket, Verdict};
use crate::api::machine::{Input, Machine, Output, QueryId};
use crate::api::outcome::RpcError;
use crate::api::stats::Stats;
use crate::api::write::CommitAck;
use crate::base::callback::Callback;
use crate::base::net::{Path, Transport};
use crate::base::procedure::{LOCK_SERVER_PROGRAMS, NLM, NSM};
use crate::base::random::Seed;
use crate::base::time::{Time, earliest};
use crate::nfs3::Identities;
use crate::nlm::{self, Restart};
use crate::nsm::{self, Handled};
use crate::rpc::{Call, Endpoint, IncomingCall, Origin, Via};
use crate::server::admin::Admin;
use crate::server::local::Local;
use crate::state::SharedState;
use crate::state::table::Counts;
use crate::storage::Startup;
use crate::storage::records::{self, Saved, ServiceRecord};

/// A lock manager (NLM) and its status monitor (NSM), as one [`Machine`].
#[derive(Debug)]
pub struct LockServer {
    io: Endpoint,
    shared: SharedState,
    nlm: nlm::Service,
    nsm: nsm::Service,
    local: LocalOwners,
    /// The reboot notifications whose names are being resolved.
    lookups: BTreeMap<QueryId, PendingLookup>,
    /// Describes the stored list of unnotified clients. `None` if the store has no such list.
    stored_unnotified: Option<UnnotifiedList>,
    service: Option<ServiceRecord>,
    /// The end of the server's lease, if it has one.
    serves_until: Option<Time>,
    is_deposed: bool,
}

impl LockServer {
    /// The RPC programs and versions that the server implements, to be registered with the
    /// portmapper. If [`ConfigBuilder::nlm_versions`](crate::ConfigBuilder::nlm_versions) is set,
    /// use [`Config::programs`] instead.
    pub const PROGRAMS: &[(u32, u32)] = LOCK_SERVER_PROGRAMS;

    /// Creates a server from the state that its last run `saved`.
    ///
    /// After [`Input::Stop`], or with durable locks, the server resumes with the whole lock table.
    /// Otherwise, if hosts are monitored or the store is [stale](crate::Staleness), it starts in a
    /// grace period and sends reboot notifications. The hosts reclaim at once, so listen and
    /// register with the portmapper before you run the server.
    pub fn new(config: Config, saved: Saved, seed: Seed, now: Time) -> Self {
        let stale = saved.staleness();
        let mut io = Endpoint::new(&config, now, seed);
        let startup = io.storage.start(&config, &saved);
        let identities = Identities::new(&config, &mut io, saved.nfs_port);
        let Saved { state, mut hosts, monitors, table, service, is_service_new, .. } = saved;
        let must_announce = !hosts.is_empty() || !monitors.is_empty() || stale.is_some();
        if let Some(reason) = stale {
            io.events.report(Event::StoreStale { reason });
            for record in hosts.values_mut() {
                record.keep_only_addresses();
            }
        }
        if is_service_new && let Some(service) = &service {
            io.storage.store([service.put()]);
        }
        let mut shared = SharedState::new(&config, &mut io.random, stale);
        let nlm = nlm::Service::new(
            &mut shared.table,
            &config,
            io.now(),
            &mut io.random,
            hosts,
            identities,
        );
        let monitors = nsm::Monitors::new(monitors, nsm::retry_policy(&config));
        let nsm = nsm::Service::new(&config, &mut io.random, &mut io.storage, state, monitors);
        let mut server = Self {
            io,
            shared,
            nlm,
            nsm,
            local: LocalOwners::default(),
            lookups: BTreeMap::new(),
            stored_unnotified: None,
            service,
            serves_until: None,
            is_deposed: false,
        };
        server.advance(now);
        server.load_table(&config, startup, table);
        if must_announce && !matches!(startup, Startup::Resume { .. }) {
            server.restart(Restart::TableLost);
        }
        if !server.shared.grace.is_active() {
            server.io.storage.table_completed();
        }
        server.finish();
        server
    }

    /// Sets the end of the server's lease, which is the `until` of a [`Term`](crate::lease::Term).
    /// Call this before the server runs, and at each renewal.
    ///
    /// Any input at or after that time fences the server permanently: it answers nothing and stores
    /// nothing. See [`Self::is_deposed`].
    pub fn serve_until(&mut self, until: Time) {
        self.serves_until = Some(until);
    }

    /// Whether the server is fenced, because the lease given to [`Self::serve_until`] expired
    /// before it was renewed.
    #[doc(alias = "fenced")]
    pub fn is_deposed(&self) -> bool {
        self.is_deposed
    }

    /// The current size of the server's state, and totals of its traffic.
    pub fn stats(&self) -> Stats {
        let Counts { locks, waiters, shares } = self.shared.table.counts();
        let hosts = self.nlm.hosts().len();
        Stats {
            locks,
            waiters,
            shares,
            hosts,
            monitors: self.nsm.monitors.len(),
            ..self.io.stats()
        }
    }

    /// Detailed counters of the server's activity.
    pub fn counters(&self) -> &Counters {
        &self.io.events.counters
    }

    /// Handles one complete RPC call, without a record mark, that the embedding server has read
    /// from its own port. Pass on the calls for [`Self::PROGRAMS`], and register those programs on
    /// that port.
    ///
    /// `reply` is called once, now or later, with the message to send back over the call's path, or
    /// with `None` if there is no reply. It runs inside the machine and must not block.
    pub fn handle_call(
        &mut self,
        now: Time,
        path: Path,
        transport: Transport,
        message: &[u8],
        reply: impl FnOnce(Option<Vec<u8>>) + Send + 'static,
    ) {
        if !self.begin_input(now) {
            return reply(None);
        }
        let origin = Origin::new(path, Via::Embedder(transport));
        if let Some((incoming, call)) = self.io.open(origin, message, Some(Callback::new(reply))) {
            self.dispatch(incoming, &call);
        }
        self.finish();
    }

    /// Sets the authorization hook, which checks each NLM request that names a file before the
    /// request runs. Without a gate every request is allowed, and a file is identified by its
    /// handle.
    ///
    /// The gate runs inside the machine and must not block. If it needs I/O, it returns
    /// [`Verdict::Later`]. Set the gate before the server runs.
    #[doc(alias = "authorization")]
    pub fn set_gate(&mut self, gate: impl FnMut(&Inquiry<'_>) -> Verdict + Send + 'static) {
        self.nlm.set_gate(Box::new(gate));
    }

    /// Supplies the decision for a request that the gate deferred with [`Verdict::Later`]. The
    /// decision is ignored if that request has already ended.
    pub fn decide(&mut self, now: Time, ticket: Ticket, verdict: Verdict) {
        if self.begin_input(now) {
            self.nlm.decide(ticket, verdict);
            self.finish();
        }
    }

    /// The lock table and the grace period, for the embedding server's own owners.
    pub fn local(&mut self, now: Time) -> Local<'_> {
        self.advance(now);
        Local { server: self }
    }

    /// The administrative interface: status, listings, clearing locks, and the grace period.
    pub fn admin(&mut self, now: Time) -> Admin<'_> {
        self.advance(now);
        Admin { server: self }
    }

    fn advance(&mut self, now: Time) {
        self.io.advance(now);
        let now = self.io.now();
        self.shared.table.advance(Time::ZERO + self.io.storage.table_clock().read(now));
        if self.serves_until.is_some_and(|until| until <= now) && !self.io.storage.has_halted() {
            self.is_deposed = true;
            self.io.halt();
            self.io.events.report(Event::Deposed);
        }
    }

    /// Begins an input. Returns false if the server has halted and must ignore the input.
    fn begin_input(&mut self, now: Time) -> bool {
        self.advance(now);
        self.shared.serve_restored_waiters();
        !self.io.storage.has_halted()
    }

    /// Ends all SM_MON monitoring, as a restart does, and sends reboot notifications.
    fn restart(&mut self, restart: Restart) {
        self.nsm.monitors.retire();
        self.nlm.check_addresses(&mut self.io.client);
        self.announce_restart(restart);
    }

    /// Notifies the NLM hosts of a restart. This alone does not notify the peers of other lock
    /// managers on this host, which have lost nothing.
    fn announce_restart(&mut self, restart: Restart) {
        let routes = self.nlm.restart(
            &mut self.shared,
            self.io.now(),
            &mut self.io.events,
            &mut self.io.storage,
            restart,
        );
        self.nsm.restart(&mut self.io.random, &mut self.io.storage, &mut self.io.client, routes);
    }

    fn dispatch(&mut self, incoming: IncomingCall, call: &Call<'_>) {
        match call.procedure.program {
            NLM => self.nlm.call(&mut self.shared, &mut self.io, incoming, call),
            NSM => match self.nsm.call(&mut self.io, incoming, call) {
                Handled::Nothing => {}
                Handled::Notification(incoming, notification) => {
                    self.on_notification(incoming, notification)
                }
                Handled::SimulatedCrash => self.restart(Restart::Simulated),
            },
            _ => self.io.reject(incoming, RpcError::ProgramUnavailable),
        }
    }

    fn on_commit_ack(&mut self, ack: CommitAck) {
        let io = &mut self.io;
        io.storage.on_commit_ack(&mut io.events, &mut io.outbox, &self.shared.grace, ack);
        if self.nsm.on_commit_ack(io, ack) {
            // Our reboot notifications are on their way.
            self.shared.grace.start_clock(io.now());
        }
        self.end_grace_if_stored(ack);
        self.nlm.on_commit_ack(&mut self.shared, &mut self.io, ack);
    }

    fn on_timer(&mut self) {
        self.nsm.on_timer(&mut self.io);
        self.nlm.on_timer(&mut self.shared, &mut self.io);
        self.shared.mirror.on_timer(self.io.now(), &mut self.shared.table);
        self.close_grace_if_due();
        self.shared.table.release_spare_memory();
        self.nlm.expire(
            &mut self.shared,
            self.io.now(),
            &mut self.io.events,
            &mut self.io.storage,
            |route| self.nsm.is_notifying(route),
        );
        if self.io.storage.health_check_at().is_some_and(|at| at <= self.io.now()) {
            self.io.storage.store([records::put_state_number(self.nsm.state())]);
        }
    }

    /// Gives each of the table's signals to the protocol whose waiter or client it is about.
    fn route_signals(&mut self) {
        while let Some(signal) = self.shared.table.poll_signal() {
            if !self.local.on_signal(&mut self.io.storage, &mut self.shared.table, signal) {
                self.nlm.on_signal(&mut self.shared.table, &mut self.io, signal);
            }
        }
    }

    /// Ends each input. The server's own calls are sent only now, so that it sends none that the
    /// input has made obsolete.
    fn finish(&mut self) {
        if self.io.storage.has_halted() {
            return;
        }
        loop {
            self.process_pending();
            self.io.flush();
            self.process_pending();
            self.flush_storage();
            if !self.io.storage.has_reached_checkpoint() {
                return;
            }
        }
    }

    /// Passes signals, queued requests and ended calls between the parts, until none is left.
    fn process_pending(&mut self) {
        loop {
            self.nlm.update_grants(
                &mut self.shared.table,
                &self.io.limits,
                &mut self.io.outbox,
                &mut self.io.client,
            );
            self.nlm.check_identities(&mut self.shared.table, &mut self.io);
            self.route_signals();
            while self.nlm.run_next(&mut self.shared, &mut self.io) {
                self.route_signals();
            }
            if self.advance_mirror() {
                continue;
            }
            self.nlm.identities.send_calls(&mut self.io);
            self.nlm.forget_removed_hosts();
            while let Some(route) = self.nlm.poll_unnotified_route() {
                self.nsm.notify_too(
                    &mut self.io.events,
                    &mut self.io.outbox,
                    &mut self.io.client,
                    route,
                );
            }
            let Some(ended) = self.io.client.poll_ended() else { return };
            self.nlm.call_ended(&mut self.shared.table, &mut self.io, ended);
            self.nsm.call_ended(&mut self.io, ended);
        }
    }
}

impl Machine for LockServer {
    type Event = Event;

    fn handle(&mut self, now: Time, mut input: Input<'_>) {
        if !self.begin_input(now) {
            return;
        }
        self.io.handle(now, input);
        match input {
            Input::Datagram { .. } | Input::Received { .. } => {
                while let Some((origin, message)) = self.io.next_message(&mut input) {
                    if let Some((incoming, call)) = self.io.open(origin, &message, None) {
                        self.dispatch(incoming, &call);
                    }
                    self.process_pending();
                }
            }
            Input::Timer => self.on_timer(),
            Input::Stored(_) | Input::StoreFailed(_) => {
                if let Some(ack) = self.io.storage.acknowledge(&mut self.io.events, input) {
                    self.on_commit_ack(ack);
                }
            }
            Input::StoreRolledBack => self.io.storage.on_rollback(&mut self.io.events),
            Input::Stop => {
                self.process_pending();
                self.save();
                self.io.halt();
            }
            Input::Resolved { query, addresses, .. } => {
                let addresses: Vec<_> = addresses.iter().map(IpAddr::to_canonical).collect();
                self.nsm.resolved(
                    self.io.now(),
                    &mut self.io.events,
                    &mut self.io.client,
                    query,
                    &addresses,
                );
                self.nlm.resolved(&mut self.shared, &mut self.io, query, &addresses);
                self.on_resolved(query, &addresses);
            }
            Input::AddressUnavailable(path) => {
                self.nlm.address_unavailable(self.io.now(), &mut self.io.client, path.route());
                self.nsm.address_unavailable(
                    &mut self.io.events,
                    &mut self.io.client,
                    path.route(),
                );
            }
            Input::Opened { .. }
            | Input::OpenedLocally { .. }
            | Input::OutOfDescriptors(_)
            | Input::Stalled(_)
            | Input::Closed(_) => {}
        }
        self.finish();
    }

    fn poll(&mut self) -> Option<Output<'_, Event>> {
        self.io.poll()
    }

    fn deadline(&self) -> Option<Time> {
        if self.io.storage.has_halted() {
            return None;
        }
        if self.shared.has_restored_waiters {
            return Some(Time::ZERO);
        }
        earliest([
            self.io.deadline(),
            self.io.storage.deadline(self.has_clients()),
            self.shared.grace.deadline(),
            self.shared.mirror.deadline(),
            self.nlm.deadline(&self.shared, self.io.now()),
            self.nsm.deadline(),
            self.serves_until,
        ])
    }

    fn unread_limit(&self) -> usize {
        self.io.unread_limit()
    }

    fn is_leased(&self) -> bool {
        self.serves_until.is_some()
    }
}
