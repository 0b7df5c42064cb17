//! Two servers that share a database: their clocks, their leases, and the database as arbiter.

use std::time::Duration;

use fastrand::Rng;
use lockward_core::lease::{Answer, Epoch, Lease, Request};
use lockward_core::{Input, LockServer, Machine, Output, Time};
use lockward_test_wire::nlm::{LOCK, TEST, whole};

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
    lease: Option<Lease>,
    /// Count its starts, and its timers, of which only the latest fires.
    life: u32,
    alarm: u64,
    frozen_until: Time,
    cut_off_until: Time,
    /// Its server, if the other took over while it was frozen.
    sleeper: Option<LockServer>,
    is_leaving: bool,
}

pub(crate) struct Pair {
    length: Duration,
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
            lease: None,
            life: 0,
            alarm: 0,
            frozen_until: Time::ZERO,
            cut_off_until: Time::ZERO,
            sleeper: None,
            is_leaving: false,
        });
        Self { length, nodes, active: 0, epoch: 0, expires: Time::ZERO, is_settled: false }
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

    pub(crate) fn start_node(&mut self, index: usize) {
        let (now, length) = (self.now, self.pair().length);
        let node = &mut self.pair().nodes[index];
        node.lease = Some(Lease::new(length, node.clock.reading(now)));
        (node.life, node.frozen_until, node.is_leaving) = (node.life + 1, now, false);
        self.tend(index);
    }

    /// The active server's process has ended. If it `resigns`, it first gives the lease up.
    pub(crate) fn end_node(&mut self, resigns: bool, down: Duration) {
        let (now, index) = (self.now, self.pair().active);
        let node = &mut self.pair().nodes[index];
        node.is_leaving = true;
        match &mut node.lease {
            Some(lease) if resigns => lease.resign(node.clock.reading(now)),
            lease => *lease = None,
        }
        self.tend(index);
        self.after(down, move |world| world.start_node(index));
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

    /// Does what a daemon does about its lease.
    fn tend(&mut self, index: usize) {
        let (real, is_serving) = (self.now, self.server.machine.is_some());
        let pair = self.pair();
        let (is_active, node) = (is_serving && pair.active == index, &mut pair.nodes[index]);
        if pair.is_settled || real < node.frozen_until {
            return;
        }
        let (now, sleeper, is_leaving) =
            (node.clock.reading(real), node.sleeper.take(), node.is_leaving);
        node.lease.take_if(|lease| is_leaving && lease.is_standby());
        let Some(lease) = &mut node.lease else { return };
        let (term, request) = (lease.term(now), lease.poll(now));
        if let Some(machine) = sleeper {
            self.count("fail-over: a frozen server woke deposed");
            self.check_is_silent(machine, now);
        }
        match (term, &mut self.server.machine) {
            (Some(term), Some(machine)) if is_active => machine.serve_until(term.until),
            (Some(term), _) if !is_leaving => self.take_over(index, term.until),
            (None, machine) if is_active => {
                let machine = machine.take().expect("it is active");
                self.count("fail-over: stepped down");
                self.check_is_silent(machine, now);
                self.end_life();
            }
            _ => {}
        }
        request.into_iter().for_each(|request| self.ask_arbiter(index, request));

        let node = &mut self.pair().nodes[index];
        node.alarm += 1;
        if let Some(deadline) = node.lease.as_ref().and_then(Lease::deadline) {
            let (alarm, delay) = (node.alarm, node.clock.real(deadline).since(real));
            self.after(delay, move |world| {
                if world.pair().nodes[index].alarm == alarm {
                    world.tend(index);
                }
            });
        }
    }

    fn take_over(&mut self, index: usize, until: Time) {
        let now = self.now;
        if let Some(machine) = self.server.machine.take() {
            if self.pair().frozen_until() < now {
                self.fail(format_args!("safety: both servers are active"));
            }
            self.end_life();
            self.pair().nodes[1 - index].sleeper = Some(machine);
        }
        self.trace(format_args!("server {index} has the lease"));
        if std::mem::replace(&mut self.pair().active, index) != index {
            self.count("fail-over: the standby took over");
        }
        self.start_server_until(Some(until));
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
        let Some(patience) = node.lease.as_ref().map(Lease::patience) else { return };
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
        self.after(delay, move |world| {
            let now = world.now;
            let node = &mut world.pair().nodes[index];
            if now < node.frozen_until {
                let delay = node.frozen_until.since(now);
                world.answer_node(delay, (index, life), answer);
            } else if let Some(lease) = node.lease.as_mut().filter(|_| node.life == life) {
                lease.answer(node.clock.reading(now), answer);
                world.tend(index);
            }
        });
    }
}
