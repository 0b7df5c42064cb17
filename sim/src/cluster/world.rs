//! The hosts, their clocks, the arbiter and the faults, on one queue of happenings.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use fastrand::Rng;
use lockward_core::dlm::{
    Config, Event, Fault, Journal, Mode, Node, NodeId, Phase, Question, Ruling, Wait,
};
use lockward_core::{Input, Machine, Output, StreamId, Time};

use super::application::Use;
use super::judge::{Cache, Judge, RESOURCES, Verdict, Who};
use super::network::{End, address_of};
use super::path_of_event;
use crate::Report;

pub(super) type Micros = u64;
pub(super) const LEASE: Micros = 1_000_000;
const USERS: usize = 3;

/// One process on one host.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Run {
    pub(super) node: usize,
    serial: u32,
}

impl Run {
    pub(super) fn id(self) -> NodeId {
        NodeId::new(self.node as u32 + 1).expect("few nodes")
    }
}

#[derive(Debug)]
pub(super) struct Host {
    pub(super) run: Run,
    pub(super) node: Option<Node>,
    /// How often this run has lapsed.
    pub(super) term: u32,
    pub(super) paused_until: Micros,
    pub(super) streams: BTreeMap<StreamId, usize>,
    pub(super) users: [Option<Use>; USERS],
    pub(super) cache: Cache,
    /// Its clock's nanoseconds in a true microsecond.
    rate: u64,
    timer_at: Option<Micros>,
    master: Option<NodeId>,
}

impl Host {
    fn new(run: Run, rate: u64) -> Self {
        let (streams, users, cache) = Default::default();
        Self {
            run,
            node: None,
            term: 0,
            paused_until: 0,
            streams,
            users,
            cache,
            rate,
            timer_at: None,
            master: None,
        }
    }

    pub(super) fn clock(&self, now: Micros) -> Time {
        Time::ZERO + Duration::from_nanos(now * self.rate)
    }

    pub(super) fn true_time(&self, time: Time) -> Micros {
        (time.since(Time::ZERO).as_nanos() as u64).div_ceil(self.rate)
    }
}

#[derive(Debug)]
pub(super) enum Happening {
    Start(usize),
    Timer(Run),
    Arrival(usize),
    User(Who),
    Replayed((Run, u32), Journal),
    Question(Run, Box<Question>),
    Ruling(Run, Box<Ruling>),
    Fault,
    Heal(Vec<(usize, usize)>),
}

pub(super) struct World {
    pub(super) rng: Rng,
    pub(super) now: Micros,
    pub(super) hosts: Vec<Host>,
    pub(super) ends: Vec<End>,
    /// Nothing gets from the first to the second. The arbiter is the number after the last host.
    pub(super) cuts: BTreeSet<(usize, usize)>,
    pub(super) judge: Judge,
    pub(super) is_faulty: bool,
    /// Users begin nothing more, and give nothing up.
    pub(super) is_ending: bool,
    pub(super) modes: Vec<Mode>,
    pub(super) resources: usize,
    pub(super) pace: Micros,
    pub(super) replay_time: Micros,
    latency: Micros,
    fault_gap: Micros,
    record: Option<Vec<u8>>,
    queue: BTreeMap<(Micros, u64), Happening>,
    serial: u64,
    digest: DefaultHasher,
    is_traced: bool,
    report: Report,
}

impl World {
    pub(super) fn new(seed: u64, is_traced: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let hosts = (0..rng.usize(3..=7))
            .map(|node| Host::new(Run { node, serial: 0 }, rng.u64(905..1100)));
        let hosts = hosts.collect();
        let mut pick = |choices: &[Micros]| choices[rng.usize(..choices.len())];
        Self {
            pace: pick(&[LEASE / 10, LEASE / 3, LEASE]),
            replay_time: pick(&[1000, LEASE / 2, 3 * LEASE]),
            latency: pick(&[200, 5000, 30_000]),
            fault_gap: pick(&[LEASE / 2, 2 * LEASE, 5 * LEASE]),
            modes: (0..6).map(|_| Mode::ALL[rng.usize(..6)]).chain([Mode::Exclusive]).collect(),
            resources: rng.usize(1..=RESOURCES),
            rng,
            hosts,
            is_traced,
            is_faulty: true,
            is_ending: false,
            now: 0,
            serial: 0,
            record: None,
            ends: Vec::new(),
            cuts: BTreeSet::new(),
            judge: Judge::default(),
            queue: BTreeMap::new(),
            digest: DefaultHasher::new(),
            report: Report::default(),
        }
    }

    pub(super) fn run(mut self) -> Report {
        let failure = self.play().err();
        Report { failure, digest: self.digest.finish(), ..self.report }
    }

    fn play(&mut self) -> Verdict {
        (0..self.hosts.len()).for_each(|node| self.within(LEASE, Happening::Start(node)));
        self.within(2 * LEASE, Happening::Fault);
        self.run_until("the faults end", |world| world.now >= 10 * LEASE)?;
        self.note(|| "the faults end".into());
        (self.is_faulty, self.is_ending) = (false, true);
        self.cuts.clear();
        let is_calm =
            |world: &Self| world.hosts.iter().all(|host| host.users.iter().all(Option::is_none));
        self.run_until("all users are served", is_calm)?;
        // A lapse may still follow from what has happened, and its journal must be done too.
        let quiet_from = self.now + 3 * LEASE;
        let all: Vec<_> = (0..self.hosts.len()).collect();
        self.run_until("all are in one view", |world| {
            world.now >= quiet_from && world.are_one_view(&all)
        })?;
        self.pace = LEASE / 50;
        let mut served = all;
        if self.rng.u8(..4) == 0 {
            self.count("node: cut off for long");
            let (victim, is_deaf) =
                (served.remove(self.rng.usize(..served.len())), self.rng.bool());
            self.cuts
                .extend(served.iter().map(|&n| if is_deaf { (n, victim) } else { (victim, n) }));
            self.run_until("the others go on alone", |world| world.are_one_view(&served))?;
            let (end, is_whole) = (self.now + 3 * LEASE, |world: &Self| world.has_members(&served));
            self.run_until("time passes", |world| world.now >= end || !is_whole(world))?;
            is_whole(self).then_some(()).ok_or("a node that is cut off disturbs the others")?;
        }
        for (node, user) in
            served.into_iter().flat_map(|node| (0..USERS).map(move |user| (node, user)))
        {
            let who = (self.hosts[node].run, user);
            self.lock(who, user % self.resources, Mode::Exclusive, Wait::Forever);
            self.within(LEASE / 10, Happening::User(who));
        }
        self.run_until("each user gets one more lock", |world| {
            is_calm(world) && world.judge.is_clear()
        })
    }

    fn has_members(&self, nodes: &[usize]) -> bool {
        let members = |node: usize| Some(self.hosts[node].node.as_ref()?.status().members.len());
        members(nodes[0]) == Some(nodes.len())
    }

    fn are_one_view(&self, nodes: &[usize]) -> bool {
        let all = || nodes.iter().map(|&node| self.hosts[node].node.as_ref());
        all().all(|node| node.is_some_and(|node| node.phase() == Phase::Ready))
            && all().flatten().map(Node::status).all(|status| {
                status.members.len() == nodes.len()
                    && status.members.iter().all(|member| member.is_linked)
                    && status.recovering.is_empty()
            })
    }

    fn run_until(&mut self, goal: &str, is_reached: impl Fn(&Self) -> bool) -> Verdict {
        let end = self.now + 60 * LEASE;
        for _ in 0..1_000_000 {
            if let Some(failure) = self.report.failure.take() {
                return Err(failure);
            } else if is_reached(self) {
                return Ok(());
            }
            let Some(((at, _), happening)) = self.queue.pop_first().filter(|_| self.now < end)
            else {
                break;
            };
            self.now = at;
            self.happen(happening)?;
        }
        Err(format!("it never comes about that {goal}"))
    }

    fn happen(&mut self, happening: Happening) -> Verdict {
        if let Happening::Timer(run)
        | Happening::User((run, _))
        | Happening::Replayed((run, _), _)
        | Happening::Ruling(run, _) = happening
        {
            let host = &self.hosts[run.node];
            if host.run != run || host.node.is_none() {
                return Ok(());
            } else if host.paused_until > self.now {
                self.after(host.paused_until - self.now, happening);
                return Ok(());
            }
        }
        match happening {
            Happening::Start(node) => self.start(node),
            Happening::Timer(run) => {
                if self.hosts[run.node].timer_at.take_if(|at| *at <= self.now).is_some() {
                    self.input(run, Input::Timer);
                }
            }
            Happening::Arrival(end) => self.arrive(end),
            Happening::User(who) => self.user_acts(who),
            Happening::Replayed(term, journal) => self.replay_ends(term, journal)?,
            Happening::Question(run, question) => self.rule(run, &question)?,
            Happening::Ruling(run, ruling) => self.call(run, |node, now| node.answer(now, *ruling)),
            Happening::Fault if self.is_faulty => self.fault(),
            Happening::Fault => {}
            Happening::Heal(cuts) => self.cuts.retain(|cut| !cuts.contains(cut)),
        }
        Ok(())
    }

    fn start(&mut self, index: usize) {
        let (earlier, lease) = (&self.hosts[index], Duration::from_micros(LEASE));
        let mut host = Host::new(Run { node: index, serial: earlier.run.serial + 1 }, earlier.rate);
        let config = Config::builder(host.run.id(), address_of(index))
            .lease(lease)
            .dead_after(lease * 3 / 2);
        let config =
            config.bast_timeout(lease / 2).lock_timeout(2 * lease).build().expect("valid settings");
        host.node =
            Some(Node::new(config, self.rng.u128(..).to_le_bytes().into(), host.clock(self.now)));
        let run = host.run;
        self.hosts[index] = host;
        self.note(|| format!("{run:?} starts"));
        (0..self.rng.usize(1..=USERS))
            .for_each(|user| self.within(self.pace, Happening::User((run, user))));
        self.carry_out(run);
    }

    fn stop(&mut self, run: Run) {
        // A power cut closes no connection.
        if self.rng.bool() {
            let streams: Vec<_> = self.hosts[run.node].streams.keys().copied().collect();
            streams.into_iter().for_each(|stream| self.close(run, stream));
        }
        (self.hosts[run.node].node, self.hosts[run.node].users) = (None, [None; USERS]);
        self.within(3 * LEASE, Happening::Start(run.node));
    }

    fn fault(&mut self) {
        self.within(self.fault_gap, Happening::Fault);
        let (count, length) = (self.hosts.len(), self.rng.u64(..3 * LEASE));
        // The lower of two, so that it is often the master.
        let victim = self.rng.usize(..count).min(self.rng.usize(..count));
        let (run, is_up) = (self.hosts[victim].run, self.hosts[victim].node.is_some());
        let (side, other) = (self.rng.u8(..), self.rng.usize(..=count));
        let pairs = (0..=count).flat_map(|a| (0..=count).map(move |b| (a, b)));
        let (kind, mut cuts) = (self.rng.u8(..12), Vec::new());
        self.note(|| format!("fault {kind} for {run:?}, {length} µs"));
        match kind {
            0 | 1 if is_up => self.stop(run),
            2 => self.hosts[victim].paused_until = self.now + length,
            3 if is_up && self.hosts[victim].paused_until <= self.now => {
                self.call(run, Node::leave)
            }
            4 => cuts = [(victim, other), (other, victim)][usize::from(side % 2)..][..1].into(),
            5 => cuts.extend(pairs.filter(|&(a, b)| a < count && b == victim)),
            6 => cuts
                .extend(pairs.filter(|&(a, b)| a.max(b) < count && side >> a & 1 != side >> b & 1)),
            7 => cuts.extend(pairs.filter(|&(a, b)| a == victim || b == victim)),
            8 if side < 128 => cuts.extend(pairs.filter(|&(_, b)| b == count)),
            _ => self.reset_a_connection(),
        }
        self.cuts.extend(&cuts);
        self.after(length, Happening::Heal(cuts));
    }

    pub(super) fn ask_arbiter(&mut self, run: Run, question: Question) {
        let happening = Happening::Question(run, question.into());
        if self.cuts.contains(&(run.node, self.hosts.len())) {
            return;
        } else if self.is_faulty && self.rng.u8(..100) == 0 {
            self.count("arbiter: acted late");
            return self.within(2 * LEASE, happening);
        }
        self.after_latency(happening);
    }

    fn rule(&mut self, run: Run, question: &Question) -> Verdict {
        let ruled = question.rule(self.record.as_deref(), Duration::from_micros(self.now));
        let (record, ruling) = ruled.map_err(|error| error.to_string())?;
        self.record = Some(record);
        if !self.cuts.contains(&(self.hosts.len(), run.node)) {
            self.after_latency(Happening::Ruling(run, ruling.into()));
        }
        Ok(())
    }

    pub(super) fn input(&mut self, run: Run, input: Input<'_>) {
        self.call(run, |node, now| node.handle(now, input));
    }

    pub(super) fn call(&mut self, run: Run, work: impl FnOnce(&mut Node, Time)) {
        let now = self.hosts[run.node].clock(self.now);
        if let Some(node) = &mut self.hosts[run.node].node {
            work(node, now);
            self.carry_out(run);
        }
    }

    pub(super) fn carry_out(&mut self, run: Run) {
        while let Some(action) = self.hosts[run.node].node.as_mut().and_then(Node::poll_action) {
            self.note(|| format!("{run:?} {action:?}"));
            if let Err(failure) = self.act(run, action) {
                self.report.failure.get_or_insert(failure);
            }
        }
        while let Some(output) = self.hosts[run.node].node.as_mut().and_then(Node::poll) {
            match output {
                Output::Connect { stream, path } => self.connect(run, stream, path),
                Output::Send { stream, bytes } => {
                    let bytes = bytes.to_vec();
                    bytes.hash(&mut self.digest);
                    self.send(run, stream, bytes);
                }
                Output::Close(stream) => self.close(run, stream),
                Output::Event(event) => self.witness(run, &event),
                other => panic!("a node has no use for {other:?}"),
            }
        }
        let host = &mut self.hosts[run.node];
        let due =
            host.node.as_ref().and_then(Node::deadline).map(|at| host.true_time(at).max(self.now));
        if let Some(at) = due.filter(|&at| host.timer_at.is_none_or(|set| at < set)) {
            host.timer_at = Some(at);
            self.after(at - self.now, Happening::Timer(run));
        }
    }

    fn witness(&mut self, run: Run, event: &Event) {
        self.note(|| format!("{run:?}: {event}"));
        path_of_event(event).into_iter().for_each(|path| self.count(path));
        let host = &mut self.hosts[run.node];
        match *event {
            Event::Lapsed { .. } => host.term += 1,
            Event::Left { .. } => self.stop(run),
            Event::Died { node, .. } if host.master == Some(node) => self.count("master: died"),
            Event::ViewChanged { master, .. } if host.master.replace(master) > Some(master) => {
                self.count("master: a lower id came back");
            }
            Event::Rejected { fault: Fault::Stranger, .. } => {}
            Event::Rejected { .. } | Event::IdTaken { .. } => {
                self.report.failure = Some(event.to_string())
            }
            _ => {}
        }
    }

    pub(super) fn term_of(&self, run: Run) -> u32 {
        self.hosts[run.node].term
    }

    pub(super) fn after(&mut self, delay: Micros, happening: Happening) {
        self.serial += 1;
        self.queue.insert((self.now + delay, self.serial), happening);
    }

    pub(super) fn within(&mut self, longest: Micros, happening: Happening) {
        let delay = self.rng.u64(1..=longest);
        self.after(delay, happening);
    }

    pub(super) fn after_latency(&mut self, happening: Happening) {
        self.within(self.latency, happening);
    }

    pub(super) fn count(&mut self, path: &'static str) {
        *self.report.counters.entry(path).or_default() += 1;
    }

    pub(super) fn note(&mut self, line: impl FnOnce() -> String) {
        if self.is_traced {
            self.report.trace.push(format!("{:>10} {}", self.now, line()));
        }
    }
}
