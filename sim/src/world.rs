//! The clock, the queue of what happens next, and the phases of a run.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;
use lockward_core::Time;
use lockward_core::admin::Listing;

use crate::Report;
use crate::beliefs::{Beliefs, FILES, Hole, Item};
use crate::embedder::Embedder;
use crate::faults::{Faults, LONGEST_DELAY, SLOWEST_LOOKUP};
use crate::host::Host;
use crate::mirror::Mirror;
use crate::network::Network;
use crate::nfs_server::NfsServer;
use crate::process::Process;
use crate::server::{LONGEST_DOWN, Server};

/// Once the faults stop, everybody must be served within this.
const TIME_TO_RECOVER: Duration = Duration::from_mins(15);
/// And by this much later the server must have forgotten it all.
const TIME_TO_FORGET: Duration = Duration::from_mins(20);

type Action = Box<dyn FnOnce(&mut World)>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Faults,
    /// No new faults, but old packets are still about.
    Draining,
    /// Owners finish what they began, and release all.
    Calm,
}

pub(crate) struct World {
    pub(crate) rng: Rng,
    pub(crate) faults: Faults,
    pub(crate) phase: Phase,
    pub(crate) now: Time,
    /// Counts all that happens, to tell the order of things within one moment.
    pub(crate) step: u64,
    pub(crate) report: Report,
    /// A hole has been met, so a refused reclaim proves nothing.
    pub(crate) tainted: bool,
    pub(crate) network: Network,
    pub(crate) server: Server,
    pub(crate) embedder: Embedder,
    /// `None` unless the embedder holds the locks on real files too.
    pub(crate) mirror: Option<Mirror>,
    pub(crate) hosts: Vec<Host>,
    pub(crate) processes: Vec<Process>,
    /// Of each process, and then of each of the embedder's owners.
    pub(crate) beliefs: Vec<Beliefs>,
    tracing: bool,
    queue: BTreeMap<(Time, u64), Action>,
    queued: u64,
}

impl World {
    pub(crate) fn new(seed: u64, tracing: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut server = Server::new(&mut rng);
        let hosts: Vec<_> = (0..rng.usize(2..=4))
            .map(|index| Host::new(&mut rng, index, !server.may_renumber))
            .collect();
        let mut processes = Vec::new();
        for (index, host) in hosts.iter().enumerate() {
            match host.mounts.len() {
                1 => processes.extend((0..rng.u32(1..=2)).map(|svid| Process::new(index, 0, svid))),
                mounts => processes.extend((0..mounts).map(|mount| Process::new(index, mount, 0))),
            }
        }
        // An embedder knows its own files, so it has no use for an NFS server.
        let mut embedder = Embedder::absent(processes.len());
        let mut mirror = None;
        if rng.u8(..3) == 0 {
            server.nfs = Some(NfsServer::new(&mut rng, hosts.len()));
        } else {
            embedder = Embedder::new(&mut rng, processes.len());
            if rng.bool() {
                mirror = Some(Mirror::new(processes.len() + embedder.len()));
            }
        }
        Self {
            faults: Faults::pick(&mut rng),
            phase: Phase::Faults,
            now: Time::ZERO,
            step: 0,
            report: Report::default(),
            tainted: false,
            network: Network::default(),
            server,
            beliefs: vec![Beliefs::default(); processes.len() + embedder.len()],
            embedder,
            mirror,
            hosts,
            processes,
            tracing,
            queue: BTreeMap::new(),
            queued: 0,
            rng,
        }
    }

    pub(crate) fn run(mut self) -> Report {
        let (faults, grace) = (self.faults, self.server.grace);
        let (is_durable, is_pair) = (self.server.is_durable, self.server.pair.is_some());
        self.trace(format_args!(
            "grace {grace:?}, durable {is_durable}, two servers {is_pair}, {faults:.3?}"
        ));
        let nfs = format!("{:?}", self.server.nfs);
        let has_mirror = self.mirror.is_some();
        self.trace(format_args!("NFS server: {nfs}, mirror: {has_mirror}"));
        match is_pair {
            true => (0..2).for_each(|node| self.start_node(node)),
            false => self.start_server(),
        }
        (0..self.hosts.len()).for_each(|host| self.boot(host));
        self.start_embedder();
        for _ in 0..self.rng.u32(40..=300) {
            self.inject_faults();
            self.pass(Duration::from_secs(1));
        }

        self.trace(format_args!("the faults stop"));
        (self.phase, self.faults) = (Phase::Draining, Faults::default());
        for host in &mut self.hosts {
            (host.cut_off_until, host.asleep_until) = (Time::ZERO, Time::ZERO);
        }
        if let Some(nfs) = &mut self.server.nfs {
            nfs.recover();
        }
        self.pass(LONGEST_DOWN);
        if is_pair {
            self.settle_pair();
        }
        self.pass(4 * (LONGEST_DELAY + SLOWEST_LOOKUP));
        self.phase = Phase::Calm;
        // What an operator would do about a lock that a hole has left with no owner.
        for host in 0..self.hosts.len() {
            if self.hosts[host].may_have_stranded_locks || self.hosts[host].needs_operator {
                self.count("liveness: a host had to be rebooted");
                self.reboot(host);
            }
            if self.hosts[host].needs_operator {
                // Once the last calls of its earlier boot have arrived.
                self.after(Duration::from_millis(100), move |world| world.clear_host(host));
            }
        }
        self.pass(TIME_TO_RECOVER);
        self.check_recovery();
        self.pass(TIME_TO_FORGET);
        self.check_mirror_is_exact();
        self.check_server_is_idle();
        self.report
    }

    fn inject_faults(&mut self) {
        let (faults, host) = (self.faults, self.rng.usize(..self.hosts.len()));
        if self.chance(faults.crash_per_second) {
            self.crash_server();
        }
        if self.chance(faults.stop_per_second) && self.server.is_awake(self.now) {
            self.stop_server();
        }
        self.inject_disk_faults();
        if self.server.pair.is_some() {
            self.inject_pair_faults();
        }
        if self.chance(faults.reboot_per_second) {
            self.reboot(host);
        }
        if self.chance(faults.partition_per_second) {
            let length = self.up_to(4 * self.server.grace);
            self.trace(format_args!("host {host} is cut off for {length:?}"));
            self.hosts[host].cut_off_until = self.now + length;
        }
        // Above all a host with locks on both files, as it may get one back and not the other.
        let weight = [0.0, 0.5, 30.0][self.files_locked_by(host)];
        if self.chance(weight * faults.sleep_per_second) {
            self.sleep_through_crash(host);
        }
        if self.chance(faults.move_per_second) {
            self.hosts[host].move_ports();
        }
        if self.mirror.is_some() {
            self.check_mirror_is_exact();
            if self.chance(faults.foreign_lock_per_second) {
                self.take_foreign_lock();
            }
        }
        if self.server.nfs.is_some() {
            self.inject_nfs_faults();
        } else if self.chance(faults.purge_per_second) {
            let file = self.rng.usize(..FILES);
            self.purge(file);
        }
    }

    fn files_locked_by(&self, host: usize) -> usize {
        let mut is_locked = [false; FILES];
        for owner in self.owners_on(host) {
            for item in self.beliefs[owner].items(|belief| belief.reclaimable) {
                is_locked[item.file] = true;
            }
        }
        is_locked.into_iter().filter(|&is_locked| is_locked).count()
    }

    /// Like a laptop, the host misses a grace period and then still wants its locks.
    fn sleep_through_crash(&mut self, host: usize) {
        if self.now < self.hosts[host].asleep_until {
            return;
        }
        let length = self.server.grace + self.up_to(self.server.grace);
        self.trace(format_args!("host {host} sleeps for {length:?}"));
        self.hosts[host].cut_off_until = self.now + length;
        self.hosts[host].asleep_until = self.now + 4 * length;
        self.crash_server();
    }

    fn check_recovery(&mut self) {
        let now = self.server.clock().reading(self.now);
        let table =
            self.server.machine.as_mut().and_then(|m| m.admin(now).list(&mut Listing::new()));
        for claim in table.unwrap_or_default() {
            self.trace(format_args!("the table still has {claim:?}"));
        }
        if let Some(stuck) = (0..self.processes.len()).find(|&owner| !self.has_finished(owner)) {
            let process = format!("{:?}", self.processes[stuck]);
            self.fail(format_args!("liveness: owner {stuck} never finished: {process}"));
        }
        if !self.embedder.has_finished() {
            self.fail(format_args!("liveness: an owner of the embedder was never served"));
        }
        let (run, is_renumbered) = (self.server.run, self.server.renumberings > 0);
        if let Some(host) =
            self.hosts.iter().position(|host| host.is_owed_notice(run, is_renumbered))
        {
            self.fail(format_args!("liveness: the notice for host {host} never arrived"));
        }
    }

    fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        while self.report.failure.is_none() {
            let next = self.queue.keys().next().map(|&(at, _)| at);
            let timer = self.server.deadline().map(|at| at.max(self.now));
            let Some(at) = next.into_iter().chain(timer).min().filter(|&at| at <= end) else {
                break;
            };
            (self.now, self.step) = (at, self.step + 1);
            match self.queue.first_entry().filter(|_| next == Some(at)) {
                Some(entry) => entry.remove()(self),
                None => self.input(lockward_core::Input::Timer),
            }
            if self.step > 1_000_000 {
                self.fail(format_args!("liveness: it never comes to rest"));
            }
        }
        self.now = end;
    }

    pub(crate) fn after(&mut self, delay: Duration, action: impl FnOnce(&mut Self) + 'static) {
        self.queued += 1;
        self.queue.insert((self.now + delay, self.queued), Box::new(action));
    }

    pub(crate) fn chance(&mut self, chance: f64) -> bool {
        self.rng.f64() < chance
    }

    pub(crate) fn up_to(&mut self, longest: Duration) -> Duration {
        Duration::from_micros(self.rng.u64(1..=longest.as_micros() as u64))
    }

    /// A few milliseconds, or with this chance anything up to `longest`.
    pub(crate) fn latency(&mut self, chance: f64, longest: Duration) -> Duration {
        let longest = if self.chance(chance) { longest } else { Duration::from_millis(5) };
        self.up_to(longest)
    }

    pub(crate) fn count(&mut self, path: &'static str) {
        *self.report.counters.entry(path).or_default() += 1;
    }

    pub(crate) fn trace(&mut self, line: fmt::Arguments<'_>) {
        if self.tracing && self.report.failure.is_none() {
            self.report
                .trace
                .push(format!("{:10.6}  {line}", self.now.since(Time::ZERO).as_secs_f64()));
        }
    }

    pub(crate) fn fail(&mut self, failure: fmt::Arguments<'_>) {
        self.trace(format_args!("FAILURE {failure}"));
        self.report.failure.get_or_insert_with(|| failure.to_string());
    }

    /// The owner has just come to believe that it holds `item`.
    pub(crate) fn judge(&mut self, owner: usize, item: Item) {
        self.trace(format_args!("owner {owner} believes in {item:?}"));
        self.check_beliefs_are_mirrored();
        let beliefs = self.beliefs[owner].clone();
        for other in (0..self.beliefs.len()).filter(|&other| other != owner) {
            self.beliefs[other].note_overrun(&beliefs, item);
            for excuse in
                self.beliefs[owner].conflicts(&self.beliefs[other], item).collect::<Vec<_>>()
            {
                match excuse {
                    Some(hole) => self.count(hole.name()),
                    None => self.fail(format_args!(
                        "safety: owner {owner} believes in {item:?}, and owner {other} in a conflicting lock"
                    )),
                }
            }
        }
    }

    /// A hole has undone what the owner believes in these slots, or is about to.
    pub(crate) fn undermine(&mut self, owner: usize, slots: RangeInclusive<usize>, hole: Hole) {
        self.trace(format_args!("owner {owner} meets the hole {hole:?}"));
        self.tainted = true;
        if let Some(process) = self.processes.get_mut(owner) {
            process.undermine(&slots, hole);
        }
        for belief in self.beliefs[owner].within(slots) {
            belief.hole = Some(hole);
        }
    }
}
