//! A lock server with no sockets, on a virtual clock, and a stopwatch that runs only inside it.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use lockward_core::{Config, Input, LockServer, Machine, Output, Path, Seed, Time, Write};
use lockward_store::{Memory, Store};
use lockward_testkit::internal::nlm::{self, Ask, GRANTED, Status};
use lockward_testkit::internal::rpc::{Call, Message, NLM, PORTMAP, Reply, encode_reply, words};

const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 4045);
/// How long a client takes to answer a call of the server's.
pub const ROUND_TRIP: Duration = Duration::from_millis(1);

/// The time that a machine has spent on its inputs.
#[derive(Debug, Clone, Copy, Default)]
pub struct Spent {
    pub in_all: Duration,
    /// On one input, while every other client had to wait.
    pub longest: Duration,
}

pub struct Rig {
    pub server: LockServer,
    pub now: Time,
    pub spent: Spent,
    /// The hosts that answer no call.
    pub is_silent: fn(u32) -> bool,
    /// The grants that waiters have taken, oldest first, with their hosts.
    pub grants: VecDeque<(u32, Ask)>,
    config: Config,
    store: Memory,
    xid: u32,
    replies: BTreeMap<u32, Reply>,
    in_transit: VecDeque<(Time, Path, Vec<u8>)>,
}

pub fn path_of(host: u32) -> Path {
    Path::new(SERVER, (Ipv4Addr::from_bits(10 << 24 | host), 800).into())
}

fn host_of(path: Path) -> u32 {
    let IpAddr::V4(address) = path.peer().ip() else { unreachable!("all hosts have IPv4") };
    address.to_bits() & 0xff_ffff
}

pub fn config(durable_locks: bool) -> Config {
    Config::builder("server").durable_locks(durable_locks).build().expect("valid settings")
}

impl Rig {
    pub fn new(config: Config) -> Self {
        let mut rig = Self {
            server: LockServer::new(config.clone(), Default::default(), seed(), Time::ZERO),
            now: Time::ZERO,
            spent: Spent::default(),
            is_silent: |_| false,
            grants: VecDeque::new(),
            config,
            store: Memory::default(),
            xid: 0,
            replies: BTreeMap::new(),
            in_transit: VecDeque::new(),
        };
        rig.input(Input::Timer);
        rig
    }

    /// Drops the server as it is, and starts another from the store.
    pub fn start_again(&mut self) {
        let (mut saved, config) = (self.store.load().expect("a sound store"), self.config.clone());
        saved.set_age(Duration::ZERO);
        self.in_transit.clear();
        self.server = LockServer::new(config, saved, seed(), self.now);
        self.input(Input::Timer);
    }

    pub fn input(&mut self, input: Input<'_>) {
        self.run(|server, now| server.handle(now, input));
    }

    /// Times `work` on the server and the taking of its outputs, and then carries those out.
    pub fn run<T>(&mut self, work: impl FnOnce(&mut LockServer, Time) -> T) -> T {
        let (began, mut sent, mut writes) = (Instant::now(), Vec::new(), Vec::new());
        let result = work(&mut self.server, self.now);
        while let Some(output) = self.server.poll() {
            match output {
                Output::Datagram { path, bytes } => sent.push((path, bytes.to_vec())),
                Output::Store(write) => writes.push(write),
                _ => {}
            }
        }
        let took = began.elapsed();
        self.spent =
            Spent { in_all: self.spent.in_all + took, longest: self.spent.longest.max(took) };
        sent.into_iter().for_each(|(path, bytes)| self.receive(path, &bytes));
        writes.into_iter().for_each(|write| self.commit(write));
        result
    }

    fn commit(&mut self, write: Write) {
        let id = write.id();
        self.store.commit(&write.into_changes()).expect("memory does not fail");
        self.input(Input::Stored(id));
    }

    fn receive(&mut self, path: Path, bytes: &[u8]) {
        let call = match Message::decode(bytes) {
            Message::Reply(xid, reply) => return drop(self.replies.insert(xid, reply)),
            Message::Call(_) if (self.is_silent)(host_of(path)) => return,
            Message::Call(call) => call,
        };
        let results = match (call.program, call.procedure) {
            (PORTMAP, _) => words(&[900]),
            (NLM, GRANTED) => {
                let grant = Ask::from_grant(&call);
                self.grants.push_back((host_of(path), grant.clone()));
                nlm::results(&grant.cookie, Status::Granted)
            }
            _ => Vec::new(),
        };
        let reply = encode_reply(call.xid, &Ok(results));
        self.in_transit.push_back((self.now + ROUND_TRIP, path, reply));
    }

    pub fn call(&mut self, host: u32, call: Call) -> Vec<u8> {
        self.xid += 1;
        let bytes = Call { xid: self.xid, ..call }.encode();
        self.input(Input::Datagram { path: path_of(host), bytes: &bytes });
        self.replies.remove(&self.xid).expect("a reply").expect("a success")
    }

    #[track_caller]
    pub fn expect(&mut self, host: u32, procedure: u32, ask: &Ask, status: Status) {
        let results = self.call(host, ask.call(procedure));
        assert_eq!(ask.results(procedure, &results).0, status);
    }

    /// Lets time pass until `is_done`, which must be within an hour.
    pub fn wait_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        let end = self.now + Duration::from_hours(1);
        while !is_done(self) {
            let arrival = self.in_transit.front().map(|(at, ..)| *at);
            let next = arrival.into_iter().chain(self.server.deadline()).min();
            self.now = next.filter(|&at| at < end).expect("it never happens").max(self.now);
            match self.in_transit.pop_front_if(|(at, ..)| *at <= self.now) {
                Some((_, path, bytes)) => self.input(Input::Datagram { path, bytes: &bytes }),
                None => self.input(Input::Timer),
            }
        }
    }
}

fn seed() -> Seed {
    Seed::from([7; 16])
}
