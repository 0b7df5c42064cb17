//! The machine that stands in for `rpc.statd`. It checks who calls, and routes.

use alloc::boxed::Box;
use core::net::Ipv4Addr;
use core::time::Duration;

use super::callout::{Callout, CalloutId, Program, Waiter};
use super::hearings::Hearings;
use super::requests::{Requests, Task};
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::machine::{Input, Machine, Output};
use crate::api::outcome::{Outcome, Refusal, RpcError};
use crate::api::stats::Stats;
use crate::api::write::{CommitAck, RETRY_WRITE_AFTER, WriteId};
use crate::base::procedure::NSM;
use crate::base::random::Seed;
use crate::base::time::{Time, earliest};
use crate::nsm::{self, Identity, Monitors, Op, Results};
use crate::rpc::{Call, Endpoint, IncomingCall, RetryPolicy};
use crate::storage::records::Saved;

/// A status monitor (NSM) for a lock manager in another program, as a [`Machine`].
///
/// The kernel takes its calls only from a reserved port on loopback, so the runtime must send
/// from one where the machine leaves it the choice.
#[derive(Debug)]
pub struct StatusMonitor {
    parts: Parts,
    requests: Requests,
    hearings: Hearings,
    rewrite: Option<Rewrite>,
}

/// What every kind of call works on.
#[derive(Debug)]
pub(super) struct Parts {
    pub(super) io: Endpoint,
    pub(super) nsm: nsm::Service,
    pub(super) callout: Program,
}

/// Putting back the records that a notifier has taken while they were in use.
#[derive(Debug, Clone, Copy)]
enum Rewrite {
    Writing(WriteId),
    Due(Time),
}

impl Parts {
    pub(super) fn answer(
        &mut self,
        call: IncomingCall,
        results: Results,
        result: Result<(), Refusal>,
    ) {
        self.nsm.answer(&mut self.io, call, results, result.map(|()| None));
    }
}

impl StatusMonitor {
    /// The program and version that it serves, to be registered with the portmapper.
    pub const PROGRAMS: &[(u32, u32)] = &[(NSM, nsm::VERSION)];

    /// A monitor that goes on with the list that was `saved`. Of `config` it uses the limits, the
    /// timers of calls and connections, and who is allowed besides this host itself.
    pub fn new(config: &Config, saved: Saved, seed: Seed, now: Time) -> Self {
        let mut io = Endpoint::new(config, now, seed);
        io.allow_loopback();
        // A lock manager that misses a reboot loses locks, so it is called for as long as it cares.
        let retry_policy =
            RetryPolicy { give_up_after: Duration::MAX, ..nsm::retry_policy(config) };
        let monitors = Monitors::new(saved.monitors, retry_policy);
        let nsm = nsm::Service::new(config, &mut io.random, &mut io.storage, saved.state, monitors);
        Self {
            parts: Parts { io, nsm, callout: Program::default() },
            requests: Requests::default(),
            hearings: Hearings::default(),
            rewrite: None,
        }
    }

    /// What the monitor holds, and what it has seen.
    pub fn stats(&self) -> Stats {
        Stats { monitors: self.parts.nsm.monitors.len(), ..self.parts.io.stats() }
    }

    /// Has `run` start the callout program for each change to the list, and for each notice.
    /// That request alone then waits for [`Self::callout_ended`].
    ///
    /// `run` is called inside the machine and must not block.
    pub fn set_callout(&mut self, run: impl FnMut(Callout) + Send + 'static) {
        self.parts.callout = Program(Some(Box::new(run)));
    }

    /// Says that a callout has ended, however it did. Call this once for each.
    pub fn callout_ended(&mut self, now: Time, callout: CalloutId) {
        self.parts.io.advance(now);
        match callout.0 {
            Waiter::Request(id) => self.requests.call_out(&mut self.parts, id),
            Waiter::Hearing(id) => self.hearings.match_notice(&mut self.parts, id),
        }
        self.finish();
    }

    /// Says what state number the store has now, since a [`Notifier`](super::Notifier) may run
    /// after this machine has started.
    ///
    /// If the number is new, this does [`Self::store_again`] too.
    pub fn set_state_number(&mut self, now: Time, state: i32) {
        if self.parts.nsm.adopt_state(state | 1) {
            self.store_again(now);
        }
    }

    /// Says that a notifier has retired the records. Those that the lock manager has asked for in
    /// this run are stored again, as it will not ask twice.
    pub fn store_again(&mut self, now: Time) {
        self.parts.io.advance(now);
        let Parts { io, nsm, .. } = &mut self.parts;
        self.rewrite = nsm.monitors.store_again(&mut io.storage).map(Rewrite::Writing);
    }

    fn dispatch(&mut self, incoming: IncomingCall, call: &Call<'_>) {
        let parts = &mut self.parts;
        if call.procedure.program != NSM {
            return parts.io.reject(incoming, RpcError::ProgramUnavailable);
        }
        let Some((incoming, op)) = nsm::admit(&mut parts.io, incoming, call) else { return };
        let is_local = incoming.origin.peer() == Ipv4Addr::LOCALHOST;
        let task = match op {
            Op::Stat(name) => return self.hearings.stat(parts, incoming, &name),
            Op::Notify(notification) => {
                return self.hearings.notification(parts, incoming, notification);
            }
            Op::SimulateCrash if is_local && incoming.origin.is_root_on_this_host() => {
                parts.nsm.monitors.forget_all(&mut parts.io.client);
                parts.io.events.report(Event::CrashSimulated);
                return parts.io.reply(incoming, Outcome::Done, &[]);
            }
            Op::SimulateCrash => {
                return parts.io.reply(incoming, Outcome::Refused(Refusal::NotAllowed), &[]);
            }
            Op::Monitor(key, private) => Task::Monitor(key, private),
            Op::Unmonitor(key) => Task::Unmonitor(key),
            Op::UnmonitorAll(lock_manager) => Task::UnmonitorAll(lock_manager),
        };
        if is_local {
            self.requests.take(parts, incoming, task);
        } else {
            parts.answer(incoming, task.results(), Err(Refusal::NotAllowed));
        }
    }

    fn on_commit_ack(&mut self, ack: CommitAck) {
        self.parts.nsm.on_commit_ack(&mut self.parts.io, ack);
        self.requests.on_commit_ack(&mut self.parts, ack);
        if matches!(self.rewrite, Some(Rewrite::Writing(write)) if ack.covers(write)) {
            let retry = Rewrite::Due(self.parts.io.now() + RETRY_WRITE_AFTER);
            self.rewrite = (!ack.stored).then_some(retry);
        }
    }

    fn rewrite_due(&self) -> Option<Time> {
        if let Some(Rewrite::Due(at)) = self.rewrite { Some(at) } else { None }
    }

    fn finish(&mut self) {
        self.requests.start_all(&mut self.parts);
        self.hearings.survey.advance(&mut self.parts);
        let Parts { io, nsm, .. } = &mut self.parts;
        while let Some(ended) = io.client.poll_ended() {
            nsm.call_ended(io, ended);
        }
        io.flush();
    }
}

impl Machine for StatusMonitor {
    type Event = Event;

    fn handle(&mut self, now: Time, mut input: Input<'_>) {
        self.parts.io.handle(now, input);
        if let Some(ack) = self.parts.io.storage.acknowledge(&mut self.parts.io.events, input) {
            self.on_commit_ack(ack);
        }
        match input {
            Input::Timer => {
                self.parts.nsm.on_timer(&mut self.parts.io);
                if self.rewrite_due().is_some_and(|at| at <= self.parts.io.now()) {
                    self.store_again(now);
                }
            }
            Input::Resolved { query, addresses, canonical } => {
                let found = Identity::found(canonical, addresses);
                self.requests.resolved(&mut self.parts, query, canonical, &found);
                self.hearings.resolved(&mut self.parts, query, found);
            }
            _ => {}
        }
        while let Some((origin, message)) = self.parts.io.next_message(&mut input) {
            if let Some((incoming, call)) = self.parts.io.open(origin, &message, None) {
                self.dispatch(incoming, &call);
            }
        }
        self.finish();
    }

    fn poll(&mut self) -> Option<Output<'_, Event>> {
        self.parts.io.poll()
    }

    fn deadline(&self) -> Option<Time> {
        earliest([
            self.parts.io.deadline(),
            self.parts.nsm.deadline(),
            self.rewrite_due(),
            self.hearings.survey.deadline(),
        ])
    }

    fn unread_limit(&self) -> usize {
        self.parts.io.unread_limit()
    }
}
