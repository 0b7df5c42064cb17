//! The server's machine: the real core, with a resolver and a power switch.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::time::Duration;

use fastrand::Rng;
use lockward_core::identity::Check;
use lockward_core::{
    Config, Event, Input, LockServer, Machine, Output, QueryId, Saved, Seed, Stats, Time, Write,
};

use crate::disk::Disk;
use crate::failover::{Clock, NEVER, Pair};
use crate::faults::SLOWEST_LOOKUP;
use crate::host::Addressing;
use crate::nfs_server::NfsServer;
use crate::report::path_of;
use crate::world::World;

/// What an idle server may keep beyond a new one: the spare room of small tables and buffers.
const SPARE_BYTES: i64 = 48 << 10;
const NFS_SERVER_RECORD: u8 = 14;
const RESUME_WITHIN: Duration = Duration::from_secs(40);
pub(crate) const LONGEST_DOWN: Duration = Duration::from_secs(60);

pub(crate) struct Server {
    pub(crate) machine: Option<LockServer>,
    /// Counts the starts that clients may notice: those that do not go on from the table.
    pub(crate) run: u32,
    /// Counts all starts.
    pub(crate) life: u32,
    pub(crate) is_durable: bool,
    /// It may hold answers back for a write, and turn calls away meanwhile.
    pub(crate) keeps_tables: bool,
    pub(crate) pair: Option<Pair>,
    /// The last stop went well, so the next start has no reason for a grace period.
    must_resume: bool,
    pub(crate) grace: Duration,
    pub(crate) in_grace: bool,
    /// Then it has one address and not two. A client that first calls a second address just when the
    /// first is lost looks like one whose address was translated: see `docs/guarantees.md`.
    pub(crate) may_renumber: bool,
    /// How often its address has changed.
    pub(crate) renumberings: u8,
    /// The addresses of the hosts that were in the store when this run began.
    pub(crate) monitored_at_start: Vec<IpAddr>,
    pub(crate) disk: Disk,
    /// The NFS server to ask about file handles, if any.
    pub(crate) nfs: Option<NfsServer>,
}

/// The writes that a server has left at a clean stop.
pub(crate) struct LastWrites {
    writes: VecDeque<Write>,
    was_in_grace: bool,
}

impl Server {
    pub(crate) fn new(rng: &mut Rng) -> Self {
        let grace = Duration::from_secs(rng.u64(20..=45));
        let is_durable = rng.u8(..5) < 2;
        Self {
            machine: None,
            run: 0,
            life: 0,
            is_durable,
            keeps_tables: is_durable,
            pair: (rng.u8(..4) == 0).then(|| Pair::new(rng)),
            must_resume: false,
            grace,
            in_grace: false,
            may_renumber: rng.u8(..3) == 0,
            renumberings: 0,
            monitored_at_start: Vec::new(),
            disk: Disk::new(),
            nfs: None,
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        Some(self.clock().real(self.machine.as_ref()?.deadline()?).max(self.frozen_until()))
    }

    pub(crate) fn clock(&self) -> Clock {
        self.pair.as_ref().map_or(Clock::TRUE, Pair::clock)
    }

    fn frozen_until(&self) -> Time {
        self.pair.as_ref().map_or(Time::ZERO, Pair::frozen_until)
    }

    pub(crate) fn is_awake(&self, now: Time) -> bool {
        self.machine.is_some() && self.frozen_until() <= now
    }

    fn config(&self) -> Config {
        // Short, so that hosts are forgotten, and come back, while the faults last.
        let mut config = Config::builder("server").forget_after(self.grace / 2);
        if let Some(nfs) = &self.nfs {
            config = nfs.configure(config);
        }
        // The judge goes by real time.
        let real =
            |time| self.clock().span(time) + Duration::from_nanos(self.pair.is_some().into());
        let config = config.grace(real(self.grace)).replay_for(real(Duration::from_secs(130)));
        config
            .durable_locks(self.is_durable)
            .resume_within(RESUME_WITHIN)
            .build()
            .expect("valid settings")
    }
}

impl World {
    pub(crate) fn start_server(&mut self) {
        let loaded = self.load_store();
        self.start_server_from(loaded, None);
    }

    pub(crate) fn start_server_from(
        &mut self,
        (saved, age): (Saved, Duration),
        until: Option<Time>,
    ) {
        let is_stale = saved.staleness().is_some();
        let monitored = saved.hosts().map(|host| host.address()).collect();
        self.change_addresses();
        if let Some(nfs) = &mut self.server.nfs {
            let is_remembered = self.server.disk.keys().any(|key| key[3] == NFS_SERVER_RECORD);
            nfs.meet(self.server.life, is_remembered);
        }
        let (seed, now) =
            (Seed::from(self.rng.u128(..).to_le_bytes()), self.server.clock().reading(self.now));
        let mut machine = LockServer::new(self.server.config(), saved, seed, now);
        until.into_iter().for_each(|until| machine.serve_until(until));

        // A server that says that it goes on gets none of the excuses that a restart gives.
        let resumes = machine.counters().resumed;
        if std::mem::take(&mut self.server.must_resume)
            && age < RESUME_WITHIN
            && !is_stale
            && !resumes
        {
            self.fail(format_args!("liveness: the table of a clean stop was not used"));
        }
        if !resumes {
            self.server.run += 1;
            self.server.monitored_at_start = monitored;
            (self.server.run > 1).then(|| self.lose_unmonitored_locks());
            if is_stale {
                self.note_stale_start();
            }
        }
        // The excuse for an unlisted client would hide this.
        if is_stale && !resumes && !machine.local(now).in_grace() {
            self.fail(format_args!("safety: a start from a stale store has no grace period"));
        }
        let run = self.server.run;
        self.trace(format_args!(
            "the server {} run {run}",
            if resumes { "resumes" } else { "starts" }
        ));
        (self.server.machine, self.server.in_grace) = (Some(machine), false);
        self.attach_mirror();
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
        self.end_life();
        let down = self.time_down();
        match self.server.pair {
            Some(_) => self.crash_node(down),
            None => self.after(down, Self::start_server),
        }
    }

    /// The machine has gone. Some of its writes may still reach the disk.
    pub(crate) fn end_life(&mut self) {
        let mut unstored = std::mem::take(&mut self.server.disk.unstored);
        for write in unstored.drain(..self.rng.usize(..=unstored.len())) {
            self.server.disk.commit(self.now, write);
        }
        if !unstored.is_empty() {
            self.count("store: write lost in a crash");
        }
        self.server.life += 1;
        if let Some(mirror) = &mut self.mirror {
            mirror.end_life();
        }
        self.network.break_all_streams();
        self.forget_refusals();
    }

    pub(crate) fn time_down(&mut self) -> Duration {
        // A pair also needs time to hand the lease over.
        let long = if self.server.pair.is_some() { LONGEST_DOWN / 2 } else { LONGEST_DOWN };
        let longest = if self.chance(0.05) { long } else { Duration::from_secs(8) };
        self.up_to(longest)
    }

    pub(crate) fn stop_server(&mut self) {
        if self.server.pair.is_some() {
            self.stop_node();
        } else if let Some(last) = self.begin_stop() {
            self.finish_stop(last);
            let down = self.time_down();
            self.after(down, Self::start_server);
        }
    }

    /// `None` if the server has crashed meanwhile.
    pub(crate) fn begin_stop(&mut self) -> Option<LastWrites> {
        self.trace(format_args!("the server stops"));
        self.server.keeps_tables = true;
        let was_in_grace = self.local(|local| local.in_grace()) != Some(false);
        self.input(Input::Stop);
        self.server.machine.take()?;
        let writes = std::mem::take(&mut self.server.disk.unstored);
        self.end_life();
        Some(LastWrites { writes, was_in_grace })
    }

    pub(crate) fn finish_stop(&mut self, last: LastWrites) {
        for write in last.writes {
            let is_stored = !self.does_write_fail();
            if is_stored {
                self.server.disk.commit(self.now, write);
            }
            self.server.must_resume = is_stored && !last.was_in_grace;
        }
    }

    /// Like [`Self::after`], unless the server has ended by then. It waits for one that is frozen.
    pub(crate) fn in_this_run(
        &mut self,
        delay: Duration,
        action: impl FnOnce(&mut Self) + 'static,
    ) {
        self.in_life(self.server.life, delay, Box::new(action));
    }

    fn in_life(&mut self, life: u32, delay: Duration, action: Box<dyn FnOnce(&mut Self)>) {
        self.after(delay, move |world| {
            if world.server.life == life && world.server.is_awake(world.now) {
                action(world);
            } else if world.server.life == life && world.server.machine.is_some() {
                world.in_life(life, world.server.frozen_until().since(world.now), action);
            }
        });
    }

    pub(crate) fn input(&mut self, input: Input<'_>) {
        let now = self.server.clock().reading(self.now);
        if let Some(machine) = &mut self.server.machine {
            machine.handle(now, input);
            self.carry_out();
        }
    }

    pub(crate) fn carry_out(&mut self) {
        self.hear_from_server();
        self.start_mirror_calls();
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
                    if self.server.nfs.as_ref().is_some_and(|nfs| nfs.has_stream(stream)) {
                        self.bytes_to_nfs(stream, bytes);
                    } else {
                        self.bytes_from_server(stream, bytes);
                    }
                }
                Output::Connect { stream, path } => {
                    if !self.connect_to_nfs(stream, path) {
                        self.connect_from_server(stream, path);
                    }
                }
                Output::Close(stream) => {
                    self.network.close(stream);
                    if let Some(nfs) = &mut self.server.nfs {
                        nfs.close(stream);
                    }
                }
                Output::Store(write) => {
                    self.digest(format!("{write:?}"));
                    self.store(write);
                }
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

    fn resolve(&mut self, query: QueryId, name: &str) {
        // The name of clones resolves to the first of them.
        let host = self.hosts.iter().position(|host| host.alias == name || host.name == name);
        let mut addresses = host.map_or(Vec::new(), |host| self.hosts[host].listed_addresses());
        if let Some(unlucky) = host
            && self.chance(self.faults.failed_lookup)
        {
            addresses.clear();
            if self.hosts[unlucky].alias == name
                || self.hosts[unlucky].addressing == Addressing::Two
            {
                self.may_strand(unlucky, "its name did not resolve");
            }
        }
        let time = self.latency(self.faults.delay, SLOWEST_LOOKUP);
        self.in_this_run(time, move |world| {
            world.input(Input::Resolved { query, addresses: &addresses, canonical: None })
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
        let (now, never) = (self.server.clock().reading(self.now), Time::ZERO + NEVER);
        // The connection to an NFS server is tested for ever.
        let has_timer =
            self.server.nfs.is_none() && machine.deadline().is_some_and(|at| at < never);
        let status = machine.admin(now).status();
        if let Some(mirror) = status.mirror.filter(|mirror| mirror.files > 0) {
            self.fail(format_args!("liveness: the server still has {mirror:?}"));
        }
        let identities = status.identities;
        if identities.handles > 0 || !matches!(identities.check, Check::Off | Check::Working) {
            self.fail(format_args!("liveness: the server still has {identities:?}"));
        }
        if machine.local(now).in_grace() || has_timer {
            self.fail(format_args!("liveness: the server is still in grace, or has a timer"));
        }
        // Kinds up to 3 stay for good. Durable locks leave the header, the eras and the notices owed.
        let is_of_table = |key: &&Vec<u8>| {
            key[3] > 3
                && key[3] != NFS_SERVER_RECORD
                && !(self.server.is_durable && matches!(key[3], 4 | 8 | 9))
        };
        let left = self.server.disk.keys().find(is_of_table).cloned();
        if let Some(key) = left {
            self.fail(format_args!("liveness: the store still has the record {key:?}"));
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
