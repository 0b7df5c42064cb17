//! Two servers that share a database: their clocks, the database as arbiter, and a driver for each
//! server's `Failover`, which is the one that the daemon drives.

use std::time::Duration;

use fastrand::Rng;
use lockward_core::internal::{AddressOrder, Failover, Step, StepOutcome};
use lockward_core::lease::{Answer, Epoch, Request};
use lockward_core::{Input, LockServer, Machine, Output, Saved, Time};
use lockward_testkit::internal::nlm::{LOCK, TEST, whole};

use crate::server::LastWrites;
use crate::world::World;

/// What [`World::settle_pair`] makes the lease last until.
pub(crate) const NEVER: Duration = Duration::from_hours(1000);

/// A clock that runs at this many thousandths of the database's rate.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Clock(u128);

impl Clock {
    pub(crate) const TRUE: Self = Self(1000);

    pub(crate) fn span(self, real: Duration) -> Duration {
        Duration::from_nanos((real.as_nanos() * self.0 / 1000) as u64)
    }

    pub(crate) fn reading(self, real: Time) -> Time {
        Time::ZERO + self.span(real.since(Time::ZERO))
    }

    /// When it first shows `reading`.
    pub(crate) fn real(self, reading: Time) -> Time {
        let nanos = (reading.since(Time::ZERO).as_nanos() * 1000).div_ceil(self.0);
        Time::ZERO + Duration::from_nanos(nanos as u64)
    }
}

struct Node {
    clock: Clock,
    /// `None` while it is down.
    failover: Option<Failover>,
    /// Count its starts, and its timers, of which only the latest fires.
    life: u32,
    alarm: u64,
    frozen_until: Time,
    cut_off_until: Time,
    /// Its server, if the other took over while it was frozen.
    sleeper: Option<LockServer>,
    loaded: Option<(Saved, Duration)>,
    /// With the epoch that they are fenced by.
    last_writes: Option<(u64, LastWrites)>,
    has_address: bool,
    /// The end of its latest term, on its own clock.
    term_ends: Time,
}

pub(crate) struct Pair {
    length: Duration,
    order: AddressOrder,
    nodes: [Node; 2],
    /// Whose the server is, or was last.
    active: usize,
    /// The database's row.
    epoch: u64,
    expires: Time,
    is_settled: bool,
}

impl Pair {
    pub(crate) fn new(rng: &mut Rng) -> Self {
        let length = Duration::from_secs(rng.u64(3..=10));
        let nodes = [(); 2].map(|()| Node {
            clock: Clock(rng.u128(920..=1080)),
            failover: None,
            life: 0,
            alarm: 0,
            frozen_until: Time::ZERO,
            cut_off_until: Time::ZERO,
            sleeper: None,
            loaded: None,
            last_writes: None,
            has_address: false,
            term_ends: Time::ZERO,
        });
        let order = if rng.bool() { AddressOrder::AfterPorts } else { AddressOrder::BeforePorts };
        Self { length, order, nodes, active: 0, epoch: 0, expires: Time::ZERO, is_settled: false }
    }

    pub(crate) fn clock(&self) -> Clock {
        self.nodes[self.active].clock
    }

    pub(crate) fn frozen_until(&self) -> Time {
        self.nodes[self.active].frozen_until
    }

    pub(crate) fn is_cut_off(&self, now: Time) -> bool {
        now < self.nodes[self.active].cut_off_until
    }

    fn judge(&mut self, now: Time, request: Request) -> Answer {
        let length = match request {
            Request::Acquire { length } if self.expires <= now => {
                self.epoch += 1;
                length
            }
            Request::Renew { epoch, length } if epoch.get() == self.epoch => length,
            Request::Release { epoch } if epoch.get() == self.epoch => {
                (self.epoch, self.expires) = (self.epoch + 1, now);
                return Answer::NotHeld;
            }
            _ => return Answer::NotHeld,
        };
        self.expires = now + length;
        Answer::Held(Epoch::new(self.epoch))
    }
}

impl World {
    fn pair(&mut self) -> &mut Pair {
        self.server.pair.as_mut().expect("there are two servers")
    }

    fn node(&mut self, index: usize) -> &mut Node {
        &mut self.pair().nodes[index]
    }

    pub(crate) fn start_node(&mut self, index: usize) {
        let (now, length, order) = (self.now, self.pair().length, self.pair().order);
        let node = self.node(index);
        node.failover = Some(Failover::new(length, order, node.clock.reading(now)));
        node.frozen_until = now;
        self.tend(index);
    }

    fn end_node(&mut self, index: usize, down: Duration) {
        let node = self.node(index);
        node.failover = None;
        node.life += 1;
        self.after(down, move |world| world.start_node(index));
    }

    /// The active server's process has died.
    pub(crate) fn crash_node(&mut self, down: Duration) {
        let index = self.pair().active;
        self.end_node(index, down);
    }

    /// The active server's process is asked to stop.
    pub(crate) fn stop_node(&mut self) {
        let index = self.pair().active;
        if let Some(failover) = &mut self.node(index).failover {
            failover.stop();
        }
        self.tend(index);
    }

    pub(crate) fn inject_pair_faults(&mut self) {
        let (now, index, longest) = (self.now, self.rng.usize(..2), 3 * self.pair().length);
        let time = self.up_to(longest);
        if self.chance(self.faults.freeze_per_second)
            && self.pair().nodes[index].frozen_until <= now
        {
            self.trace(format_args!("server {index} is frozen for {time:?}"));
            self.pair().nodes[index].frozen_until = now + time;
            self.after(time, move |world| world.tend(index));
        } else if self.chance(self.faults.outage_per_second) {
            let both = self.rng.bool();
            self.trace(format_args!(
                "server {index} (both: {both}) loses the database for {time:?}"
            ));
            for (_, node) in (0..).zip(&mut self.pair().nodes).filter(|(n, _)| both || *n == index)
            {
                node.cut_off_until = now + time;
            }
        }
    }

    /// Ends the renewals, which would take most of a run's time, by making the lease last.
    pub(crate) fn settle_pair(&mut self) {
        self.pair().is_settled = true;
        match &mut self.server.machine {
            Some(machine) => machine.serve_until(Time::ZERO + NEVER),
            None => self.fail(format_args!("liveness: neither server has become active")),
        }
    }

    /// Does what the daemon's two threads do whenever something has changed.
    fn tend(&mut self, index: usize) {
        let (real, pair) = (self.now, self.pair());
        let (is_settled, is_active, node) =
            (pair.is_settled, pair.active == index, &mut pair.nodes[index]);
        let now = node.clock.reading(real);
        let Some(failover) =
            node.failover.as_mut().filter(|_| !is_settled && node.frozen_until <= real)
        else {
            return;
        };
        let (term, step, request) =
            (failover.term(now), failover.poll_step(now), failover.poll_request(now));
        let deadline = failover.deadline().map(|at| node.clock.real(at).since(real));
        node.alarm += 1;
        let (alarm, life) = (node.alarm, node.life);
        if let Some(term) = term {
            node.term_ends = term.until;
        }
        let is_unfinished = node.has_address || node.last_writes.is_some();
        if matches!(request, Some(Request::Release { .. })) && is_unfinished && now < node.term_ends
        {
            self.fail(format_args!(
                "safety: server {index} gives the lease up before it has finished"
            ));
        }
        if let (Some(term), Some(machine)) =
            (term, self.server.machine.as_mut().filter(|_| is_active))
        {
            machine.serve_until(term.until);
        }
        if let Some(request) = request {
            self.ask_arbiter(index, request);
        }
        if let Some(delay) = deadline {
            self.in_node_life((index, life), delay, move |world| {
                if world.node(index).alarm == alarm {
                    world.tend(index);
                }
            });
        }
        if let Some(step) = step {
            self.begin_step(index, step, term.map(|term| term.until));
        }
    }

    /// Like [`Self::after`], unless the process has ended by then. It waits for one that is frozen.
    fn in_node_life(
        &mut self,
        node: (usize, u32),
        delay: Duration,
        action: impl FnOnce(&mut Self) + 'static,
    ) {
        self.in_node_life_boxed(node, delay, Box::new(action));
    }

    fn in_node_life_boxed(
        &mut self,
        (index, life): (usize, u32),
        delay: Duration,
        action: Box<dyn FnOnce(&mut Self)>,
    ) {
        self.after(delay, move |world| {
            let frozen_for = world.pair().nodes[index].frozen_until.since(world.now);
            if !frozen_for.is_zero() {
                world.in_node_life_boxed((index, life), frozen_for, action);
            } else if world.node(index).life == life && !world.pair().is_settled {
                action(world);
            }
        });
    }

    /// `until` is the end of the node's term, if it has one.
    fn begin_step(&mut self, index: usize, step: Step, until: Option<Time>) {
        self.trace(format_args!("server {index}: {step:?}"));
        let (now, life) = (self.now, self.node(index).life);
        if matches!(step, Step::Load | Step::TakeAddress | Step::Serve) {
            let pair = self.pair();
            let epoch = pair.nodes[index].failover.as_ref().and_then(Failover::epoch);
            if epoch != Some(Epoch::new(pair.epoch)) || pair.expires < now {
                self.fail(format_args!("safety: server {index} begins {step:?} without the lease"));
            }
        }
        match step {
            Step::Load => self.displace_other_server(index),
            Step::TakeAddress => self.node(index).has_address = true,
            Step::Serve => self.serve(index, until),
            Step::Discard => {
                self.count("fail-over: gave up before it served");
                self.node(index).loaded = None;
            }
            Step::BeginStop => self.stop_answering(index, until.is_some()),
            Step::ReleaseAddress | Step::FinishStop | Step::StandBy => {}
            Step::Exit => {
                let down = self.time_down();
                self.end_node(index, down);
            }
        }
        let is_slow = matches!(
            step,
            Step::Load | Step::TakeAddress | Step::ReleaseAddress | Step::FinishStop
        );
        let longest = self.pair().length * 3 / 2;
        let time = if is_slow {
            self.latency(self.faults.slow_write / 4.0, longest)
        } else {
            Duration::ZERO
        };
        self.in_node_life((index, life), time, move |world| world.end_step(index, step));
    }

    fn end_step(&mut self, index: usize, step: Step) {
        let fails = matches!(step, Step::Load | Step::TakeAddress)
            && self.chance(self.faults.failed_write / 4.0);
        let pair = self.pair();
        let epoch = pair.epoch;
        let has_lease = pair.nodes[index].failover.as_ref().and_then(Failover::epoch)
            == Some(Epoch::new(epoch));
        match step {
            // Without the lease it would be discarded, and the other server may be using the store.
            Step::Load if !fails && has_lease => self.node(index).loaded = Some(self.load_store()),
            Step::ReleaseAddress => self.node(index).has_address = false,
            Step::FinishStop => {
                if let Some((ours, writes)) = self.node(index).last_writes.take()
                    && ours == epoch
                {
                    self.finish_stop(writes);
                }
            }
            _ => {}
        }
        if let Some(failover) = &mut self.node(index).failover {
            failover.finish_step(if fails { StepOutcome::Failed } else { StepOutcome::Done });
        }
        self.tend(index);
    }

    /// The other server can still be there only if it is frozen.
    fn displace_other_server(&mut self, index: usize) {
        let Some(machine) = self.server.machine.take() else { return };
        if self.pair().frozen_until() < self.now {
            self.fail(format_args!("safety: both servers are active"));
        }
        self.end_life();
        self.node(1 - index).sleeper = Some(machine);
    }

    fn serve(&mut self, index: usize, until: Option<Time>) {
        let Some(loaded) = self.node(index).loaded.take() else {
            return self.fail(format_args!("safety: server {index} serves what it has not loaded"));
        };
        if std::mem::replace(&mut self.pair().active, index) != index {
            self.count("fail-over: the standby took over");
        }
        self.start_server_from(loaded, until);
    }

    fn stop_answering(&mut self, index: usize, has_term: bool) {
        let real = self.now;
        let now = self.node(index).clock.reading(real);
        if let Some(machine) = self.node(index).sleeper.take() {
            self.count("fail-over: a frozen server woke deposed");
            self.check_is_silent(machine, now);
        } else if has_term {
            let epoch = self.pair().epoch;
            self.node(index).last_writes = self.begin_stop().map(|writes| (epoch, writes));
        } else if let Some(machine) = self.server.machine.take() {
            self.count("fail-over: stepped down");
            self.check_is_silent(machine, now);
            self.end_life();
        }
    }

    /// A server whose lease has run out gets the calls that were waiting for it.
    fn check_is_silent(&mut self, mut machine: LockServer, now: Time) {
        let path = self.path_to_server(self.hosts[0].address(), 0);
        for procedure in [LOCK, TEST] {
            machine.handle(now, Input::Datagram { path, bytes: &whole().call(procedure).encode() });
        }
        machine.handle(now, Input::Timer);
        while let Some(output) = machine.poll() {
            if !matches!(output, Output::Event(_)) {
                self.fail(format_args!("safety: a server with no lease goes on: {output:?}"));
            }
        }
    }

    fn ask_arbiter(&mut self, index: usize, request: Request) {
        let (now, slow) = (self.now, self.faults.slow_write / 8.0);
        let node = &self.pair().nodes[index];
        let (life, is_cut_off) = (node.life, now < node.cut_off_until);
        let Some(patience) = node.failover.as_ref().map(Failover::patience) else { return };
        let [there, back] = [(); 2].map(|()| self.latency(slow, 2 * patience));
        let is_heard = !is_cut_off && there + back < patience;
        // A request that gets no answer may still arrive, and long after later ones.
        if !is_cut_off || self.chance(0.2) {
            self.after(there, move |world| {
                let now = world.now;
                if world.pair().is_settled {
                    return;
                }
                let answer = world.pair().judge(now, request);
                if is_heard {
                    world.answer_node(back, (index, life), answer);
                }
            });
        }
        if !is_heard {
            self.answer_node(patience, (index, life), Answer::Unknown);
        }
    }

    fn answer_node(&mut self, delay: Duration, (index, life): (usize, u32), answer: Answer) {
        self.in_node_life((index, life), delay, move |world| {
            let now = world.now;
            let node = world.node(index);
            if let Some(failover) = &mut node.failover {
                failover.answer(node.clock.reading(now), answer);
            }
            world.tend(index);
        });
    }
}
