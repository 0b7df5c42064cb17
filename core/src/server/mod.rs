//! The lock server: NLM and NSM on one endpoint. It only routes.

pub mod admin;
mod keeper;
pub mod local;
mod notices;
mod rewrite;

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use self::keeper::Keeper;
use self::notices::Lookup;
use self::rewrite::Rewrite;
use crate::api::config::Config;
use crate::api::counters::Counters;
use crate::api::event::Event;
use crate::api::gate::{Inquiry, Ticket, Verdict};
use crate::api::machine::{Input, Machine, Output, QueryId};
use crate::api::outcome::RpcError;
use crate::api::stats::Stats;
use crate::base::callback::Callback;
use crate::base::net::{Path, Transport};
use crate::base::procedure::{LOCK_SERVER_PROGRAMS, NLM, NSM};
use crate::base::random::Seed;
use crate::base::time::{Time, earliest};
use crate::nlm::{self, Restart};
use crate::nsm;
use crate::rpc::{Call, Endpoint, Exchange, Origin, Via};
use crate::server::admin::Admin;
use crate::server::local::Local;
use crate::storage::records::{self, Saved, ServiceRecord};

const CHECK_STORE_AFTER: Duration = Duration::from_secs(5);

/// A lock manager (NLM) and its status monitor (NSM), as one [`Machine`].
#[derive(Debug)]
pub struct LockServer {
    pub(crate) io: Endpoint,
    pub(crate) nlm: nlm::Service,
    pub(crate) nsm: nsm::Service,
    /// Each with the calls that wait for it.
    lookups: BTreeMap<QueryId, (Lookup, Vec<Exchange>)>,
    keeper: Keeper,
    rewrite: Rewrite,
    service: Option<ServiceRecord>,
    /// The end of its lease, if it has one.
    serves_until: Option<Time>,
    is_deposed: bool,
}

impl LockServer {
    /// The programs and versions that it serves, to be registered with the portmapper.
    /// If [`ConfigBuilder::nlm_versions`](crate::ConfigBuilder::nlm_versions) is set, use
    /// [`Config::programs`].
    pub const PROGRAMS: &[(u32, u32)] = LOCK_SERVER_PROGRAMS;

    /// A server that goes on from what its last run `saved`.
    ///
    /// After [`Input::Stop`], or with durable locks, that is the whole table. Otherwise, if hosts
    /// are monitored or the store is [stale](crate::Staleness), it starts in a grace period and
    /// notifies the hosts. They reclaim at once, so listen and register with the portmapper before
    /// running it.
    pub fn new(config: Config, saved: Saved, seed: Seed, now: Time) -> Self {
        let stale = saved.staleness();
        let Saved { state, mut hosts, monitors, table, age, service, is_service_new, .. } = saved;
        let must_announce = !hosts.is_empty() || !monitors.is_empty() || stale.is_some();
        let mut io = Endpoint::new(&config, now, seed);
        io.out.journal = Self::first_journal(&config, &table);
        if let Some(reason) = stale {
            io.out.event(Event::StoreStale { reason });
            for record in hosts.values_mut() {
                record.keep_only_addresses();
            }
        }
        if let Some(service) = service.as_ref().filter(|_| is_service_new) {
            io.out.store([service.put()]);
        }
        let mut nlm = nlm::Service::new(&config, &mut io.out, hosts);
        nlm.manager.stale = stale;
        let monitors = nsm::Monitors::new(monitors, nsm::patience(&config));
        let nsm = nsm::Service::new(&config, &mut io.out, state, monitors);
        let keeper = Keeper::new(&config, now);
        let mut server = Self {
            io,
            nlm,
            nsm,
            lookups: BTreeMap::new(),
            keeper,
            rewrite: Rewrite::NotNeeded,
            service,
            serves_until: None,
            is_deposed: false,
        };
        server.advance(now);
        if !server.take_over(&config, table, age) && must_announce {
            server.restart(Restart::TableLost);
        }
        if server.wants_header() {
            server.io.out.guard_table();
        }
        server.finish();
        server
    }

    /// Lets it answer only before `until`, which is that of a [`Term`](crate::lease::Term). Call
    /// this before the server runs, and at each renewal.
    ///
    /// Any input from then on deposes it for good: it answers nothing, and stores nothing.
    pub fn serve_until(&mut self, until: Time) {
        self.serves_until = Some(until);
    }

    /// Whether the time given to [`Self::serve_until`] has passed before it was extended.
    pub fn is_deposed(&self) -> bool {
        self.is_deposed
    }

    /// What the server holds, and what it has seen.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats { monitors: self.nsm.monitors.len(), ..self.io.stats() };
        self.nlm.fill_in(&mut stats);
        stats
    }

    /// What the server has done, in more detail.
    pub fn counters(&self) -> &Counters {
        &self.io.out.counters
    }

    /// Takes one whole call that the embedding server has read from its own port, with no record
    /// mark. Hand over the calls for [`Self::PROGRAMS`], and register those on that port.
    ///
    /// `reply` is called once, now or later, with the message to send back the way that the call
    /// came, or with `None`. It runs inside the machine and must not block.
    pub fn handle_call(
        &mut self,
        now: Time,
        path: Path,
        transport: Transport,
        message: &[u8],
        reply: impl FnOnce(Option<Vec<u8>>) + Send + 'static,
    ) {
        if !self.begin(now) {
            return reply(None);
        }
        let origin = Origin::new(path, Via::Embedder(transport));
        if let Some((exchange, call)) = self.io.open(origin, message, Some(Callback::new(reply))) {
            self.dispatch(exchange, &call);
        }
        self.finish();
    }

    /// Has `gate` judge each NLM request that names a file, before it is run. Without one, all
    /// are allowed, and a handle is its file's identity.
    ///
    /// It runs inside the machine and must not block: for I/O it answers [`Verdict::Later`].
    /// Set it before the server runs.
    pub fn set_gate(&mut self, gate: impl FnMut(&Inquiry<'_>) -> Verdict + Send + 'static) {
        self.nlm.set_gate(Box::new(gate));
    }

    /// Gives the verdict that the gate put off. One for a request that has ended is ignored.
    pub fn decide(&mut self, now: Time, ticket: Ticket, verdict: Verdict) {
        if self.begin(now) {
            self.nlm.decide(ticket, verdict);
            self.finish();
        }
    }

    /// The lock table and the grace period, for the embedding server's own owners.
    pub fn local(&mut self, now: Time) -> Local<'_> {
        self.advance(now);
        Local(self)
    }

    /// What an operator can see and do.
    pub fn admin(&mut self, now: Time) -> Admin<'_> {
        self.advance(now);
        Admin(self)
    }

    fn advance(&mut self, now: Time) {
        self.io.out.advance(now);
        let now = self.io.now();
        self.nlm.manager.table.advance(Time::ZERO + self.keeper.clock(now));
        if self.serves_until.is_some_and(|until| until <= now) && !self.io.out.has_halted() {
            self.is_deposed = true;
            self.io.out.halt();
            self.io.out.event(Event::Deposed);
        }
    }

    /// Begins an input, and says whether it is to be taken.
    fn begin(&mut self, now: Time) -> bool {
        self.advance(now);
        self.nlm.wake();
        !self.io.out.has_halted()
    }

    fn restart(&mut self, restart: Restart) {
        self.nsm.monitors.retire();
        self.nlm.check_addresses(&mut self.io);
        self.announce_restart(restart);
    }

    /// Other lock managers on this host have lost nothing, so their peers are not told.
    pub(crate) fn announce_restart(&mut self, restart: Restart) {
        let routes = self.nlm.restart(&mut self.io.out, restart);
        self.nsm.restart(&mut self.io, routes);
    }

    /// A store that has failed is tried again even if nothing needs it, or it would never be
    /// known to work.
    fn store_check_due(&self) -> Option<Time> {
        let writes = &self.io.out.writes;
        let is_needed = writes.pending() == 0 && self.io.out.journal.is_none();
        writes.failed_at().filter(|_| is_needed).map(|at| at + CHECK_STORE_AFTER)
    }

    fn dispatch(&mut self, exchange: Exchange, call: &Call<'_>) {
        match call.procedure.program {
            NLM => self.nlm.call(&mut self.io, exchange, call),
            NSM => match self.nsm.call(&mut self.io, exchange, call) {
                nsm::Handled::Nothing => {}
                nsm::Handled::Notice(exchange, notice) => self.notice(exchange, notice),
                nsm::Handled::SimulatedCrash => self.restart(Restart::Simulated),
            },
            _ => self.io.reject(exchange, RpcError::ProgramUnavailable),
        }
    }

    fn on_receipt(&mut self, input: Input<'_>) {
        let Some(receipt) = self.io.out.receipt(input) else { return };
        self.journal_receipt(receipt);
        self.confirm_rewrite(receipt);
        if self.nsm.on_receipt(&mut self.io, receipt) {
            self.nlm.announced(self.io.now());
        }
        self.nlm.on_receipt(&mut self.io, receipt);
    }

    /// Ends each input: our calls go out only now, so that none is sent which it has made void.
    pub(crate) fn finish(&mut self) {
        if self.io.out.has_halted() {
            return;
        }
        loop {
            self.settle();
            self.io.flush();
            self.settle();
            self.keep_up();
            if !self.io.out.has_reached_checkpoint() {
                return;
            }
        }
    }

    /// Passes news between the parts until none is left.
    fn settle(&mut self) {
        loop {
            self.nlm.settle(&mut self.io);
            while let Some(route) = self.nlm.manager.unnotified_routes.pop() {
                self.nsm.notify_too(&mut self.io, route);
            }
            let Some(ended) = self.io.poll_ended() else { return };
            self.nlm.call_ended(&mut self.io, ended);
            self.nsm.call_ended(&mut self.io, ended);
        }
    }
}

impl Machine for LockServer {
    type Event = Event;

    fn handle(&mut self, now: Time, mut input: Input<'_>) {
        if !self.begin(now) {
            return;
        }
        self.io.handle(now, input);
        match input {
            Input::Datagram { .. } | Input::Received { .. } => {
                while let Some((origin, message)) = self.io.next_message(&mut input) {
                    if let Some((exchange, call)) = self.io.open(origin, &message, None) {
                        self.dispatch(exchange, &call);
                    }
                    self.settle();
                }
            }
            Input::Timer => {
                self.nsm.on_timer(&mut self.io);
                self.nlm.on_timer(&mut self.io, |route| self.nsm.owes(route));
                if self.store_check_due().is_some_and(|due| due <= self.io.now()) {
                    self.io.out.store([records::put_state(self.nsm.state())]);
                }
            }
            Input::Stored(_) | Input::StoreFailed(_) => self.on_receipt(input),
            Input::StoreRolledBack => self.store_rolled_back(),
            Input::Stop => {
                self.settle();
                self.save();
                self.io.out.halt();
            }
            Input::Resolved { query, addresses, .. } => {
                let addresses: Vec<_> = addresses.iter().map(IpAddr::to_canonical).collect();
                self.nsm.resolved(&mut self.io, query, &addresses);
                self.nlm.resolved(&mut self.io, query, &addresses);
                self.resolved(query, &addresses);
            }
            Input::AddressUnavailable(path) => {
                self.nlm.address_unavailable(&mut self.io, path.route());
                self.nsm.address_unavailable(&mut self.io, path.route());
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
        self.io.out.poll()
    }

    fn deadline(&self) -> Option<Time> {
        earliest([
            self.io.deadline(),
            self.nlm.deadline(self.io.now()),
            self.nsm.deadline(),
            self.store_check_due(),
            self.keeper_deadline(),
            self.rewrite_deadline(),
            self.serves_until,
        ])
        .filter(|_| !self.io.out.has_halted())
    }

    fn unread_limit(&self) -> usize {
        self.io.unread_limit()
    }

    fn is_leased(&self) -> bool {
        self.serves_until.is_some()
    }
}
