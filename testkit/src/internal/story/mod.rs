//! A lock server, its disk and its clients on a virtual clock. The network takes no time.

mod network;
mod requests;
mod storage;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::{Index, IndexMut};
use std::time::Duration;

use lockward_core::admin::Admin;
use lockward_core::local::Local;
use lockward_core::{
    Change, Config, ConfigBuilder, Event, Input, Limit, LockServer, Machine, Outcome, QueryId,
    Saved, Seed, Staleness, Stats, Time, Transport, Write,
};
use lockward_store::{Memory, Store, delete_all};

use self::network::Network;
pub use self::requests::Sent;
pub use self::storage::OpenStore;
use self::storage::Storage;
use crate::internal::responder::Responder;

pub const SERVER: &str = "192.0.2.1:4045";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HostId(usize);

/// A client machine. Stories change its fields as they go.
#[derive(Debug)]
pub struct Host {
    pub name: Vec<u8>,
    pub address: SocketAddr,
    /// The address of ours that it calls.
    pub server: SocketAddr,
    pub transport: Transport,
    pub state: u32,
    /// Of hosts that share an address, the first one's take all calls.
    pub services: Responder,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Disk {
    Works,
    /// Writes pile up, and a crash loses them.
    Hangs,
    Fails,
}

#[derive(Debug)]
pub struct World<M = LockServer> {
    pub server: M,
    /// Everything that the server has reported.
    pub events: Vec<Event>,
    pub names: BTreeMap<String, Vec<IpAddr>>,
    /// While this is `Some`, look-ups pile up in it.
    pub slow_lookups: Option<Vec<(QueryId, String)>>,
    /// Addresses that the server's host no longer has.
    pub lost_addresses: Vec<IpAddr>,
    /// A digest of everything that the server has put out.
    pub transcript: u64,
    config: Config,
    now: Time,
    runs: u32,
    hosts: Vec<Host>,
    network: Network,
    disk: Disk,
    store: Storage,
    unstored: Vec<Write>,
    written_at: Time,
}

impl Default for World {
    fn default() -> Self {
        Self::with(|config| config)
    }
}

/// A new server with default settings, and some clients.
pub fn world<const N: usize>() -> (World, [HostId; N]) {
    World::default().and_hosts()
}

/// The same, with one limit set.
pub fn limited<const N: usize>(limit: Limit, value: usize) -> (World, [HostId; N]) {
    World::with(|config| config.limit(limit, value)).and_hosts()
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn ip(text: &str) -> IpAddr {
    text.parse().expect("an IP address")
}

impl World {
    pub fn with(settings: impl FnOnce(ConfigBuilder) -> ConfigBuilder) -> Self {
        let config = settings(Config::builder("server.test")).build().expect("valid settings");
        let memory = Memory::default();
        let mut world = Self::unsettled(config, Box::new(move || Ok(Box::new(memory.clone()))));
        world.settle();
        world
    }

    /// A world whose server has had no input yet.
    pub fn unsettled(config: Config, open: OpenStore) -> Self {
        let mut store = Storage::new(open);
        let saved = store.store().load().expect("the store loads");
        Self {
            server: LockServer::new(config.clone(), saved, Seed::from([0; 16]), Time::ZERO),
            events: Vec::new(),
            names: BTreeMap::new(),
            slow_lookups: None,
            lost_addresses: Vec::new(),
            transcript: 0,
            config,
            now: Time::ZERO,
            runs: 0,
            hosts: Vec::new(),
            network: Network::default(),
            disk: Disk::Works,
            store,
            unstored: Vec::new(),
            written_at: Time::ZERO,
        }
    }

    pub fn stats(&self) -> Stats {
        self.server.stats()
    }

    pub fn admin<T>(&mut self, work: impl FnOnce(&mut Admin<'_>) -> T) -> T {
        self.embed(|server, now| work(&mut server.admin(now)))
    }

    pub fn local<T>(&mut self, work: impl FnOnce(&mut Local<'_>) -> T) -> T {
        self.embed(|server, now| work(&mut server.local(now)))
    }

    /// The server dies, and starts again from what is on disk.
    pub fn crash(&mut self) {
        self.start_after(Duration::ZERO);
    }

    /// The server is stopped, and starts again after this long.
    pub fn restart(&mut self, down: Duration) {
        self.input(Input::Stop);
        self.start_after(down);
    }

    /// For the next start.
    pub fn reconfigure(&mut self, settings: impl FnOnce(ConfigBuilder) -> ConfigBuilder) {
        self.config = settings(Config::builder("server.test")).build().expect("valid settings");
    }

    pub fn start_after(&mut self, down: Duration) {
        self.start_unsettled_after(down);
        self.settle();
    }

    /// Starts a new server from what is on disk, and gives it no input yet.
    pub fn start_unsettled_after(&mut self, down: Duration) {
        self.now = self.now + down;
        let (mut saved, seed) = self.power_cycle();
        // A store measures its age in real time, if it can at all.
        if self.disk().age().is_ok_and(|age| age.is_some()) {
            saved.set_age(self.now.since(self.written_at));
        }
        self.server = LockServer::new(self.config.clone(), saved, seed, self.now);
    }
}

impl<M: Machine<Event = Event>> World<M> {
    /// The server dies, and another kind of machine starts from what is on disk.
    pub fn replace<N: Machine<Event = Event>>(
        mut self,
        make: impl FnOnce(&Config, Saved, Seed, Time) -> N,
    ) -> World<N> {
        let (saved, seed) = self.power_cycle();
        let server = make(&self.config, saved, seed, self.now);
        let Self { events, names, slow_lookups, transcript, config, now, runs, .. } = self;
        let Self { hosts, network, disk, store, unstored, written_at, lost_addresses, .. } = self;
        let mut world = World {
            server,
            events,
            names,
            slow_lookups,
            lost_addresses,
            transcript,
            config,
            now,
            runs,
            hosts,
            network,
            disk,
            store,
            unstored,
            written_at,
        };
        world.settle();
        world
    }

    fn power_cycle(&mut self) -> (Saved, Seed) {
        self.unstored.clear();
        self.network.reset();
        self.runs += 1;
        self.store.reopen();
        (self.saved(), [self.runs as u8; 16].into())
    }

    pub fn saved(&mut self) -> Saved {
        self.disk().load().expect("the server can read its own records")
    }

    pub fn disk(&mut self) -> &mut dyn Store {
        self.store.store()
    }

    pub fn and_hosts<const N: usize>(mut self) -> (Self, [HostId; N]) {
        let hosts = std::array::from_fn(|_| self.add_host());
        (self, hosts)
    }

    pub fn add_host(&mut self) -> HostId {
        let index = self.hosts.len();
        self.hosts.push(Host {
            name: format!("host{index}").into(),
            address: SocketAddr::from(((0x0a00_0001 + index as u32).to_be_bytes(), 800)),
            server: SERVER.parse().expect("a socket address"),
            transport: Transport::Udp,
            state: 3,
            services: Responder::new(111, 32_000, 32_001),
        });
        HostId(index)
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn elapsed(&self) -> Duration {
        self.now.since(Time::ZERO)
    }

    /// Gives the server an input, and lets all that follows from it happen.
    pub fn input(&mut self, input: Input<'_>) {
        self.server.handle(self.now, input);
        self.settle();
    }

    /// Does something as the embedding server, and lets all that follows from it happen.
    pub fn embed<T>(&mut self, work: impl FnOnce(&mut M, Time) -> T) -> T {
        let result = work(&mut self.server, self.now);
        self.settle();
        result
    }

    pub fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(deadline) = self.server.deadline().filter(|&deadline| deadline <= end) {
            self.now = self.now.max(deadline);
            self.input(Input::Timer);
            let again = self.server.deadline().is_some_and(|next| next < self.now);
            assert!(!again, "the timer was not served");
        }
        self.now = end;
    }

    pub fn since_last_write(&self) -> Duration {
        self.now.since(self.written_at)
    }

    pub fn disk_state(&self) -> Disk {
        self.disk
    }

    pub fn set_disk(&mut self, disk: Disk) {
        self.disk = disk;
        self.settle();
    }

    /// The disk gets these records in place of its own, and marks itself as stale.
    pub fn restore(&mut self, backup: &[Change], reason: Staleness) {
        let deletions = delete_all(self.disk()).expect("the store can be read");
        let changes = [&deletions, backup, &[reason.record()]].concat();
        self.disk().commit(&changes).expect("the store can be written");
    }

    pub fn hosts_on_disk(&mut self) -> usize {
        self.saved().hosts().len()
    }

    pub fn finish_lookups(&mut self) {
        for (query, name) in self.slow_lookups.take().unwrap_or_default() {
            self.resolve(query, name);
        }
        self.settle();
    }

    fn resolve(&mut self, query: QueryId, name: String) {
        if let Some(waiting) = &mut self.slow_lookups {
            return waiting.push((query, name));
        }
        // As in a hosts file, a host's canonical name is the first with its address.
        let name_of = |address| self.names.iter().find(|(_, all)| all.contains(&address));
        let asked = name.parse().ok().or_else(|| self.names.get(&name)?.first().copied());
        let canonical = asked.and_then(name_of).map(|(name, _)| name.as_str());
        let addresses = self.names.get(&name).or_else(|| self.names.get(canonical?));
        let addresses = addresses.map_or(&[][..], Vec::as_slice);
        self.server.handle(self.now, Input::Resolved { query, addresses, canonical });
    }

    /// Says whether there was anything to commit.
    fn commit(&mut self) -> bool {
        let Some(last) = self.unstored.last().map(Write::id).filter(|_| self.disk != Disk::Hangs)
        else {
            return false;
        };
        let writes = std::mem::take(&mut self.unstored);
        if self.disk == Disk::Works && writes.iter().all(|write| self.store.commit(write).is_ok()) {
            self.written_at = self.now;
            self.server.handle(self.now, Input::Stored(last));
        } else {
            self.server.handle(self.now, Input::StoreFailed(last));
        }
        true
    }

    /// How the latest call to the server ended.
    pub fn last_outcome(&self) -> Option<Outcome> {
        self.events.iter().rev().find_map(|event| match event {
            Event::Request { outcome, .. } => Some(*outcome),
            _ => None,
        })
    }

    /// How many events have been of this kind.
    pub fn count(&self, kind: impl Fn(&Event) -> bool) -> usize {
        self.events.iter().filter(|event| kind(event)).count()
    }

    pub fn reached(&self, limit: Limit) -> bool {
        self.count(|event| event.limit() == Some(limit)) > 0
    }
}

impl<M> Index<HostId> for World<M> {
    type Output = Host;

    fn index(&self, id: HostId) -> &Host {
        &self.hosts[id.0]
    }
}

impl<M> IndexMut<HostId> for World<M> {
    fn index_mut(&mut self, id: HostId) -> &mut Host {
        &mut self.hosts[id.0]
    }
}
