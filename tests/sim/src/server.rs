//! The server's machine: the real core, with a disk, a resolver and a power switch.

use std::collections::{BTreeMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use fastrand::Rng;
use lockward_core::{
    Change, Config, Event, Input, LockServer, Machine, Output, QueryId, Saved, Seed, Stats, Time,
    Write,
};

use crate::faults::SLOWEST_LOOKUP;
use crate::report::path_of;
use crate::world::World;

/// What an idle server may keep beyond a new one: the spare room of small tables and buffers.
const SPARE_BYTES: i64 = 48 << 10;

pub(crate) struct Server {
    pub(crate) machine: Option<LockServer>,
    /// Counts the starts.
    pub(crate) run: u32,
    pub(crate) grace: Duration,
    in_grace: bool,
    disk: BTreeMap<Vec<u8>, Vec<u8>>,
    unstored: VecDeque<Write>,
}

impl Server {
    pub(crate) fn new(rng: &mut Rng) -> Self {
        let grace = Duration::from_secs(rng.u64(20..=45));
        Self {
            machine: None,
            run: 0,
            grace,
            in_grace: false,
            disk: BTreeMap::new(),
            unstored: VecDeque::new(),
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        self.machine.as_ref()?.deadline()
    }

    fn config(&self) -> Config {
        // Short, so that hosts are forgotten, and come back, while the faults last.
        let config = Config::builder("server").grace(self.grace).forget_after(self.grace / 2);
        config.build().expect("valid settings")
    }

    fn commit(&mut self, writes: usize, takes_effect: bool) {
        let changes = self.unstored.drain(..writes).flat_map(Write::into_changes);
        for change in changes.filter(|_| takes_effect) {
            match change {
                Change::Put { key, value } => self.disk.insert(key.into(), value.into()),
                Change::Delete { key } => self.disk.remove(&key[..]),
            };
        }
    }
}

impl World {
    pub(crate) fn start_server(&mut self) {
        let mut saved = Saved::default();
        for (key, value) in &self.server.disk {
            saved.insert(key, value).expect("the server can read its own records");
        }
        let (seed, run) = (Seed::from(self.rng.u128(..).to_le_bytes()), self.server.run + 1);
        self.trace(format_args!("the server starts run {run}"));
        self.server.machine = Some(LockServer::new(self.server.config(), saved, seed, self.now));
        (self.server.run, self.server.in_grace) = (run, false);
        self.attach_embedder();
        self.carry_out();
    }

    pub(crate) fn crash_server(&mut self) {
        if self.server.machine.take().is_none() {
            return;
        }
        self.trace(format_args!("the server crashes"));
        if self.server.in_grace {
            self.count("server: crashed in grace");
        }
        let reached_the_disk = self.rng.usize(..=self.server.unstored.len());
        self.server.commit(reached_the_disk, true);
        if !std::mem::take(&mut self.server.unstored).is_empty() {
            self.count("store: write lost in a crash");
        }
        self.network.break_all_streams();
        self.lose_unmonitored_locks();
        let down = self.up_to(Duration::from_secs(8));
        self.after(down, Self::start_server);
    }

    /// Like [`Self::after`], unless the server has crashed by then.
    pub(crate) fn in_this_run(
        &mut self,
        delay: Duration,
        action: impl FnOnce(&mut Self) + 'static,
    ) {
        let run = self.server.run;
        self.after(delay, move |world| {
            if world.server.run == run && world.server.machine.is_some() {
                action(world);
            }
        });
    }

    pub(crate) fn input(&mut self, input: Input<'_>) {
        if let Some(machine) = &mut self.server.machine {
            machine.handle(self.now, input);
            self.carry_out();
        }
    }

    pub(crate) fn carry_out(&mut self) {
        self.hear_from_server();
        // It is taken out meanwhile, since its outputs borrow from it.
        let Some(mut machine) = self.server.machine.take() else { return };
        let mut crash = false;
        while !crash && let Some(output) = machine.poll() {
            match output {
                Output::Datagram { path, bytes } => {
                    self.digest((path, bytes));
                    self.datagram_from_server(path, bytes);
                }
                Output::Send { stream, bytes } => {
                    self.digest((stream, bytes));
                    self.bytes_from_server(stream, bytes);
                }
                Output::Connect { stream, path } => self.connect_from_server(stream, path),
                Output::Close(stream) => self.network.close(stream),
                Output::Store(write) => self.store(write),
                Output::Resolve { query, name } => self.resolve(query, &name),
                Output::Event(event) => self.observe(&event),
            }
            crash = self.chance(self.faults.crash_per_output);
        }
        self.server.machine = Some(machine);
        if crash {
            self.count("server: crashed between two outputs");
            self.crash_server();
        }
    }

    fn digest(&mut self, output: impl Hash) {
        let mut hasher = DefaultHasher::new();
        (self.report.digest, self.now, output).hash(&mut hasher);
        self.report.digest = hasher.finish();
    }

    /// Events are counted and traced. No verdict rests on them.
    fn observe(&mut self, event: &Event) {
        self.trace(format_args!("    server: {event}"));
        path_of(event).into_iter().for_each(|path| self.count(path));
        match event {
            Event::GraceBegan { .. } => self.server.in_grace = true,
            Event::GraceEnded { .. } => self.server.in_grace = false,
            _ => {}
        }
    }

    fn store(&mut self, write: Write) {
        self.digest(format!("{write:?}"));
        self.server.unstored.push_back(write);
        if self.server.unstored.len() == 1 {
            self.begin_commit();
        }
    }

    fn begin_commit(&mut self) {
        let (writes, time) = (
            self.server.unstored.len(),
            self.latency(self.faults.slow_write, Duration::from_secs(8)),
        );
        self.in_this_run(time, move |world| {
            let (last, fails) =
                (world.server.unstored[writes - 1].id(), world.chance(world.faults.failed_write));
            let stored_anyway = fails && world.rng.bool();
            if stored_anyway {
                world.count("store: unknown outcome");
            }
            world.server.commit(writes, !fails || stored_anyway);
            if !world.server.unstored.is_empty() {
                world.begin_commit();
            }
            world.input(if fails { Input::StoreFailed(last) } else { Input::Stored(last) });
        });
    }

    fn resolve(&mut self, query: QueryId, name: &str) {
        let mut host = self.hosts.iter().position(|host| host.alias == name);
        if let Some(unlucky) = host.filter(|_| self.chance(self.faults.failed_lookup)) {
            self.may_strand(unlucky, "its notice's name did not resolve");
            host = None;
        }
        let address = host.map(|host| self.hosts[host].address);
        let time = self.latency(self.faults.delay, SLOWEST_LOOKUP);
        self.in_this_run(time, move |world| {
            world.input(Input::Resolved { query, addresses: address.as_slice(), canonical: None })
        });
    }

    pub(crate) fn check_server_is_idle(&mut self) {
        let Some(mut machine) = self.server.machine.take() else {
            return self.fail(format_args!("liveness: the server is down"));
        };
        let stats = machine.stats();
        let Stats {
            locks, waiters, shares, hosts, connections, outgoing_calls, replay_bytes, ..
        } = stats;
        if locks + waiters + shares + hosts + connections + outgoing_calls + replay_bytes > 0 {
            self.fail(format_args!("liveness: the server still has {stats:?}"));
        }
        if machine.local(self.now).in_grace() || machine.deadline().is_some() {
            self.fail(format_args!("liveness: the server is still in grace, or has a timer"));
        }
        let size = |server| -allocation_counter::measure(|| drop(server)).bytes_current;
        let new = LockServer::new(self.server.config(), Saved::default(), [0; 16].into(), self.now);
        let kept = size(machine) - size(new);
        if kept > SPARE_BYTES {
            self.fail(format_args!(
                "liveness: the idle server keeps {kept} bytes more than a new one"
            ));
        }
    }
}
