//! Drives a machine, and checks what must hold of all that it puts out.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use lockward_core::portmap::{Portmapper, Registration};
use lockward_core::{
    Change, Config, ConfigBuilder, Event, Input, LockServer, Machine, Output, Path, QueryId, Saved,
    Stats, StreamId, Time, Write,
};
use lockward_testkit::internal::rpc::{self, Call, Message, Reply};

pub(crate) fn config() -> ConfigBuilder {
    Config::builder("server")
}

/// Host 0 is on loopback with a reserved port, and host 1 on IPv6.
pub(crate) fn path(host: u8) -> Path {
    let (local, peer) = match host % 4 {
        0 => ("127.0.0.1:4045", "127.0.0.1:700"),
        1 => ("[2001:db8::1]:4045", "[2001:db8::2]:700"),
        2 => ("192.0.2.1:4045", "192.0.2.7:700"),
        _ => ("192.0.2.2:4045", "192.0.2.7:701"),
    };
    Path::new(local.parse().expect("an address"), peer.parse().expect("an address"))
}

pub(crate) struct Harness<M> {
    pub(crate) machine: M,
    pub(crate) now: Time,
    pub(crate) streams: BTreeMap<StreamId, Path>,
    pub(crate) replies: Vec<(u32, Reply)>,
    /// The machine's own calls.
    pub(crate) calls: Vec<(Path, Option<StreamId>, Call)>,
    pub(crate) queries: Vec<QueryId>,
    pub(crate) disk: BTreeMap<Vec<u8>, Vec<u8>>,
    pub(crate) unstored: VecDeque<Write>,
    /// Messages that have ended, in any way.
    pub(crate) outcomes: usize,
}

impl Harness<LockServer> {
    pub(crate) fn lock_server(config: ConfigBuilder, saved: Saved) -> Self {
        let config = config.build().expect("valid settings");
        Self::new(LockServer::new(config, saved, [0; 16].into(), Time::ZERO))
    }

    /// The way back to a host is tested for as long as the host has something in the table.
    pub(crate) fn come_to_rest_but_for_probes(&mut self) {
        let is_at_rest = self.try_to_rest();
        let Stats { locks, waiters, shares, .. } = self.machine.stats();
        assert!(is_at_rest || locks + waiters + shares > 0, "it never comes to rest");
    }

    pub(crate) fn saved(&self) -> Saved {
        let mut saved = Saved::default();
        self.disk.iter().for_each(|(key, value)| saved.insert(key, value).expect("our own record"));
        saved.set_age(Duration::ZERO);
        saved
    }
}

impl Harness<Portmapper> {
    pub(crate) fn portmapper(config: ConfigBuilder) -> Self {
        let entries = Registration::all(LockServer::PROGRAMS, [path(1).local(), path(2).local()]);
        Self::new(Portmapper::new(
            &config.build().expect("valid settings"),
            entries,
            [0; 16].into(),
            Time::ZERO,
        ))
    }
}

impl<M: Machine<Event = Event>> Harness<M> {
    pub(crate) fn new(machine: M) -> Self {
        let mut harness = Self {
            machine,
            now: Time::ZERO,
            streams: BTreeMap::new(),
            replies: Vec::new(),
            calls: Vec::new(),
            queries: Vec::new(),
            disk: BTreeMap::new(),
            unstored: VecDeque::new(),
            outcomes: 0,
        };
        harness.drain();
        harness
    }

    pub(crate) fn input(&mut self, input: Input<'_>) {
        self.machine.handle(self.now, input);
        self.drain();
    }

    pub(crate) fn open(&mut self, serial: u64, path: Path) -> StreamId {
        let stream = StreamId::accepted(serial);
        self.streams.insert(stream, path);
        self.input(Input::Opened { stream, path });
        stream
    }

    /// Sends a datagram, and gives the reply if there is one at once.
    pub(crate) fn datagram(&mut self, host: u8, bytes: &[u8]) -> Option<Reply> {
        self.replies.clear();
        self.input(Input::Datagram { path: path(host), bytes });
        let is_ours = |(xid, _): &(u32, Reply)| bytes.starts_with(&xid.to_be_bytes());
        self.replies.drain(..).find(is_ours).map(|(_, reply)| reply)
    }

    pub(crate) fn drain(&mut self) {
        let mut sent = Vec::new();
        while let Some(output) = self.machine.poll() {
            match output {
                Output::Datagram { path, bytes } => sent.push((path, None, Message::decode(bytes))),
                Output::Send { stream, bytes } => {
                    let (path, mut bytes) =
                        (*self.streams.get(&stream).expect("it is open"), bytes.to_vec());
                    while let Some(record) = rpc::take_record(&mut bytes) {
                        sent.push((path, Some(stream), Message::decode(&record)));
                    }
                    assert!(bytes.is_empty(), "half a record was sent");
                }
                Output::Connect { stream, path } => {
                    assert!(self.streams.insert(stream, path).is_none())
                }
                Output::Close(stream) => assert!(self.streams.remove(&stream).is_some()),
                Output::Store(write) => self.unstored.push_back(write),
                Output::Resolve { query, .. } => self.queries.push(query),
                Output::Event(event) => self.outcomes += usize::from(is_outcome(&event)),
            }
        }
        for (path, stream, message) in sent {
            match message {
                Message::Reply(xid, reply) => self.replies.push((xid, reply)),
                Message::Call(call) => self.calls.push((path, stream, call)),
            }
        }
    }

    /// Reports on the oldest write. Says whether there was one.
    pub(crate) fn commit(&mut self, succeeds: bool) -> bool {
        let Some(write) = self.unstored.pop_front() else { return false };
        let report =
            if succeeds { Input::Stored(write.id()) } else { Input::StoreFailed(write.id()) };
        for change in write.into_changes().into_iter().filter(|_| succeeds) {
            match change {
                Change::Put { key, value } => self.disk.insert(key.into(), value.into()),
                Change::Delete { key } => self.disk.remove(&key[..]),
            };
        }
        self.input(report);
        true
    }

    pub(crate) fn pass(&mut self, time: Duration) {
        let (end, mut turns_at_once) = (self.now + time, 0);
        while let Some(deadline) = self.machine.deadline().filter(|&deadline| deadline <= end) {
            turns_at_once = if deadline <= self.now { turns_at_once + 1 } else { 0 };
            assert!(turns_at_once < 10, "the timer spins");
            self.now = self.now.max(deadline);
            self.input(Input::Timer);
        }
        self.now = end;
    }

    pub(crate) fn come_to_rest(&mut self) {
        assert!(self.try_to_rest(), "it never comes to rest");
    }

    /// Answers the store and the resolver, and lets time pass. Says whether all timers have ended.
    fn try_to_rest(&mut self) -> bool {
        for _ in 0..200 {
            while self.commit(true) {}
            for query in std::mem::take(&mut self.queries) {
                self.input(Input::Resolved { query, addresses: &[], canonical: None });
            }
            if self.machine.deadline().is_none()
                && self.unstored.is_empty()
                && self.queries.is_empty()
            {
                return true;
            }
            self.calls.clear();
            self.pass(Duration::from_mins(10));
        }
        false
    }
}

fn is_outcome(event: &Event) -> bool {
    assert!(event.to_string().bytes().all(|byte| (b' '..=b'~').contains(&byte)), "not escaped");
    matches!(event, Event::Request { .. } | Event::Discarded { .. })
}
