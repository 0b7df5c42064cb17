//! The lock server: NLM and NSM on one endpoint. It only routes.

mod notices;

use alloc::collections::BTreeMap;

use self::notices::Lookup;
use crate::procedure::{NLM, NSM};
use crate::rpc::{Call, Endpoint, Exchange};
use crate::time::earliest;
use crate::{
    Config, Event, Input, Limit, Machine, Output, QueryId, RpcError, Saved, Seed, Stats, Time,
    WriteId, nlm, nsm,
};

/// A lock manager (NLM) and its status monitor (NSM), as one [`Machine`].
#[derive(Debug)]
pub struct LockServer {
    io: Endpoint,
    nlm: nlm::Service,
    nsm: nsm::Service,
    lookups: BTreeMap<QueryId, Lookup>,
}

impl LockServer {
    /// The programs and versions that it serves, to be registered with the portmapper.
    pub const PROGRAMS: &[(u32, u32)] = &[(NLM, 1), (NLM, 3), (NLM, 4), (NSM, nsm::VERSION)];

    /// A server that goes on from what its last run `saved`.
    ///
    /// If hosts are on record it starts in a grace period and notifies them. They reclaim at
    /// once, so listen and register with the portmapper before running it.
    pub fn new(config: Config, saved: Saved, seed: Seed, now: Time) -> Self {
        let Saved { state, hosts, monitors } = saved;
        let anybody_on_record = !hosts.is_empty() || !monitors.is_empty();
        let mut io = Endpoint::new(&config, now, seed);
        let nlm = nlm::Service::new(&config, &mut io.out, hosts);
        let nsm = nsm::Service::new(&config, &mut io.out, state, monitors);
        let mut server = Self { io, nlm, nsm, lookups: BTreeMap::new() };
        if anybody_on_record {
            server.restart();
        }
        server
    }

    /// What the server holds, and what it has seen.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats { monitors: self.nsm.monitors(), ..self.io.stats() };
        self.nlm.fill_in(&mut stats);
        stats
    }

    fn restart(&mut self) {
        let routes = self.nlm.restart(&mut self.io.out);
        self.nsm.restart(&mut self.io, routes);
    }

    fn dispatch(&mut self, exchange: Exchange, call: &Call<'_>) {
        match call.procedure.program {
            NLM => self.nlm.call(&mut self.io, exchange, call),
            NSM => match self.nsm.call(&mut self.io, exchange, call) {
                nsm::Handled::Nothing => {}
                nsm::Handled::Notice(exchange, notice) => self.notice(exchange, notice),
                nsm::Handled::SimulatedCrash => self.restart(),
            },
            _ => self.io.reject(exchange, RpcError::ProgramUnavailable),
        }
    }

    fn receipt(&mut self, up_to: WriteId, stored: bool) {
        let Some(receipt) = self.io.out.receipt(up_to, stored) else { return };
        if !stored {
            self.io.out.event(Event::StoreFailed);
        }
        if self.nsm.on_receipt(&mut self.io, receipt) {
            self.nlm.announced(self.io.now());
        }
        self.nlm.on_receipt(&mut self.io, receipt);
    }

    /// Passes news between the parts until none is left.
    fn settle(&mut self) {
        loop {
            self.nlm.settle(&mut self.io);
            let Some(ended) = self.io.poll_ended() else { return };
            self.nlm.call_ended(&mut self.io, ended);
            self.nsm.call_ended(&mut self.io, ended);
        }
    }
}

impl Machine for LockServer {
    type Event = Event;

    fn handle(&mut self, now: Time, input: Input<'_>) {
        self.io.out.advance(now);
        self.io.handle(input);
        match input {
            Input::Datagram { path, bytes } => {
                if let Some((exchange, call)) = self.io.datagram(path, bytes) {
                    self.dispatch(exchange, &call);
                }
            }
            Input::Received { stream, mut bytes } => {
                while let Some((origin, message)) = self.io.next_record(stream, &mut bytes) {
                    if let Some((exchange, call)) = self.io.message(origin, &message) {
                        self.dispatch(exchange, &call);
                    }
                    self.settle();
                }
            }
            Input::Timer => {
                self.nsm.on_timer(&mut self.io);
                self.nlm.on_timer(&mut self.io.out, |route| self.nsm.owes(route));
            }
            Input::Stored(write) => self.receipt(write, true),
            Input::StoreFailed(write) => self.receipt(write, false),
            Input::Resolved { query, addresses } => {
                self.nsm.resolved(&mut self.io, query, addresses);
                self.resolved(query, addresses);
            }
            Input::Opened { .. } | Input::Stalled(_) | Input::Closed(_) => {}
        }
        self.settle();
        self.io.flush();
        self.settle();
    }

    fn poll(&mut self) -> Option<Output<'_, Event>> {
        self.io.out.poll()
    }

    fn deadline(&self) -> Option<Time> {
        earliest([self.io.deadline(), self.nlm.deadline(), self.nsm.deadline()])
    }

    fn unread_limit(&self) -> usize {
        self.io.limits[Limit::UnreadBytes]
    }
}
