//! The machine that replaces `rpc.statd`. It checks the caller of each call, and dispatches the
//! call.

use alloc::boxed::Box;
use core::net::Ipv4Addr;
use core::time::Duration;

use super::callout::{Callout, CalloutId, CalloutProgram, Waiter};
use super::lookups::PendingLookups;
use super::requests::{MonitorOp, MonitorRequests};
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::machine::{Input, Machine, Output};
use crate::api::outcome::{Outcome, Refusal, RpcError};
use crate::api::stats::Stats;
use crate::api::write::{CommitAck, RETRY_WRITE_AFTER, WriteId};
use crate::base::procedure::NSM;
use crate::base::random::Seed;
use crate::base::time::{Time, earliest};
use crate::nsm::{self, Identity, Monitors, Op};
use crate::rpc::{Call, Endpoint, IncomingCall, RetryPolicy};
use crate::storage::records::Saved;

/// A status monitor (NSM) for a lock manager in another program, as a [`Machine`].
///
/// The Linux kernel accepts the monitor's callbacks only from a reserved port on loopback. So where
/// the machine leaves the source port open, the runtime must send from a reserved port.
#[derive(Debug)]
pub struct StatusMonitor {
    io: Endpoint,
    nsm: nsm::Service,
    callout: CalloutProgram,
    requests: MonitorRequests,
    lookups: PendingLookups,
    rewrite: Option<Rewrite>,
}

/// The progress of [`StatusMonitor::store_again`], which restores records that a notifier retired
/// while they were still in use.
#[derive(Debug, Clone, Copy)]
enum Rewrite {
    Writing(WriteId),
    RetryAt(Time),
}

impl StatusMonitor {
    /// The RPC program and version that the monitor serves, to be registered with the portmapper.
    pub const PROGRAMS: &[(u32, u32)] = &[(NSM, nsm::VERSION)];

    /// Creates a monitor that resumes with the `saved` monitor list.
    ///
    /// From `config` it uses the limits, the timeouts of calls and connections, and the allowed
    /// subnets. Loopback callers are always allowed.
    pub fn new(config: &Config, saved: Saved, seed: Seed, now: Time) -> Self {
        let mut io = Endpoint::new(config, now, seed);
        io.allow_loopback();
        // A lock manager that misses a reboot loses locks. So a callback is retransmitted for as
        // long as the host is monitored.
        let retry_policy =
            RetryPolicy { give_up_after: Duration::MAX, ..nsm::retry_policy(config) };
        let monitors = Monitors::new(saved.monitors, retry_policy);
        let nsm = nsm::Service::new(config, &mut io.random, &mut io.storage, saved.state, monitors);
        Self {
            io,
            nsm,
            callout: CalloutProgram::default(),
            requests: MonitorRequests::default(),
            lookups: PendingLookups::default(),
            rewrite: None,
        }
    }

    /// The monitor's current sizes and counters.
    pub fn stats(&self) -> Stats {
        Stats { monitors: self.nsm.monitors.len(), ..self.io.stats() }
    }

    /// Sets the function that starts the high-availability callout program.
    ///
    /// `run` is called for each change to the monitor list and for each reboot notification. That
    /// request, and no other, then waits for [`Self::callout_ended`]. `run` is called inside the
    /// machine and must not block.
    pub fn set_callout(&mut self, run: impl FnMut(Callout) + Send + 'static) {
        self.callout = CalloutProgram(Some(Box::new(run)));
    }

    /// Reports that a callout has ended, successfully or not. Call this once for each callout.
    pub fn callout_ended(&mut self, now: Time, callout: CalloutId) {
        self.io.advance(now);
        match callout.0 {
            Waiter::MonitorRequest(id) => {
                self.requests.run_next_callout(&mut self.io, &mut self.nsm, &mut self.callout, id);
            }
            Waiter::Notification(id) => {
                self.lookups.match_notification(&mut self.io, &mut self.nsm.monitors, id);
            }
        }
        self.finish_input();
    }

    /// Reports the state number that is in the store now. A [`Notifier`](super::Notifier) may have
    /// raised it after this machine started.
    ///
    /// If the number has changed, this also calls [`Self::store_again`].
    pub fn set_state_number(&mut self, now: Time, state: i32) {
        if self.nsm.adopt_state(state | 1) {
            self.store_again(now);
        }
    }

    /// Reports that a notifier has retired the stored records. The entries that the lock manager
    /// has requested in this run are stored again, because it will not repeat its SM_MON calls.
    pub fn store_again(&mut self, now: Time) {
        self.io.advance(now);
        self.rewrite = self.nsm.monitors.store_again(&mut self.io.storage).map(Rewrite::Writing);
    }

    fn dispatch(&mut self, incoming: IncomingCall, call: &Call<'_>) {
        let Self { io, nsm, callout, requests, lookups, .. } = self;
        if call.procedure.program != NSM {
            return io.reject(incoming, RpcError::ProgramUnavailable);
        }
        let Some((incoming, op)) = nsm::decode_call(io, incoming, call) else { return };
        // nfs-utils takes changes to the list only from 127.0.0.1, and not even from ::1.
        let is_local = incoming.origin.peer() == Ipv4Addr::LOCALHOST;
        let monitor_op = match op {
            Op::Stat(name) => return lookups.on_stat(io, nsm, incoming, &name),
            Op::Notify(notification) => {
                return lookups.on_notify(io, &mut nsm.monitors, callout, incoming, notification);
            }
            Op::SimulateCrash if is_local && incoming.origin.is_root_on_this_host() => {
                nsm.monitors.forget_all(&mut io.client);
                io.events.report(Event::CrashSimulated);
                return io.reply(incoming, Outcome::Done, &[]);
            }
            Op::SimulateCrash => {
                return io.reply(incoming, Outcome::Refused(Refusal::NotAllowed), &[]);
            }
            Op::Monitor(key, private) => MonitorOp::Monitor(key, private),
            Op::Unmonitor(key) => MonitorOp::Unmonitor(key),
            Op::UnmonitorAll(lock_manager) => MonitorOp::UnmonitorAll(lock_manager),
        };
        if is_local {
            requests.enqueue(io, incoming, monitor_op);
        } else {
            nsm.reply(io, incoming, monitor_op.result_type(), Err(Refusal::NotAllowed));
        }
    }

    fn on_commit_ack(&mut self, ack: CommitAck) {
        self.nsm.on_commit_ack(&mut self.io, ack);
        self.requests.on_commit_ack(&mut self.io, &mut self.nsm, &mut self.callout, ack);
        if let Some(Rewrite::Writing(write)) = self.rewrite
            && ack.covers(write)
        {
            self.rewrite = if ack.stored {
                None
            } else {
                Some(Rewrite::RetryAt(self.io.now() + RETRY_WRITE_AFTER))
            };
        }
    }

    fn rewrite_due(&self) -> Option<Time> {
        if let Some(Rewrite::RetryAt(at)) = self.rewrite { Some(at) } else { None }
    }

    /// Does the work that the last input has made possible, and sends the resulting calls.
    fn finish_input(&mut self) {
        self.requests.start_ready(&mut self.io, &mut self.nsm);
        self.lookups.dns_refresh.advance(self.io.now(), &mut self.io.outbox, &self.nsm.monitors);
        while let Some(ended) = self.io.client.poll_ended() {
            self.nsm.call_ended(&mut self.io, ended);
        }
        self.io.flush();
    }
}

impl Machine for StatusMonitor {
    type Event = Event;

    fn handle(&mut self, now: Time, mut input: Input<'_>) {
        self.io.handle(now, input);
        if let Some(ack) = self.io.storage.acknowledge(&mut self.io.events, input) {
            self.on_commit_ack(ack);
        }
        match input {
            Input::Timer => {
                self.nsm.on_timer(&mut self.io);
                if self.rewrite_due().is_some_and(|at| at <= self.io.now()) {
                    self.store_again(now);
                }
            }
            Input::Resolved { query, addresses, canonical } => {
                let found = Identity::from_lookup(canonical, addresses);
                self.requests.on_resolved(&mut self.io, &mut self.nsm, query, canonical, &found);
                self.lookups.on_resolved(&mut self.io, &mut self.nsm, query, found);
            }
            _ => {}
        }
        while let Some((origin, message)) = self.io.next_message(&mut input) {
            if let Some((incoming, call)) = self.io.open(origin, &message, None) {
                self.dispatch(incoming, &call);
            }
        }
        self.finish_input();
    }

    fn poll(&mut self) -> Option<Output<'_, Event>> {
        self.io.poll()
    }

    fn deadline(&self) -> Option<Time> {
        earliest([
            self.io.deadline(),
            self.nsm.deadline(),
            self.rewrite_due(),
            self.lookups.dns_refresh.deadline(),
        ])
    }

    fn unread_limit(&self) -> usize {
        self.io.unread_limit()
    }
}
