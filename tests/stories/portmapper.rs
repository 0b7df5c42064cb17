//! The built-in portmapper.

use std::net::SocketAddr;

use lockward_core::portmap::{Portmapper, Registration};
use lockward_core::{Config, LockServer, Output, Path, StreamId, Time};

use crate::prelude::*;

const NFS: u32 = 100_003;
const SET: u32 = 1;
const UNSET: u32 = 2;
const GET: u32 = 3;
const DUMP: u32 = 4;

#[derive(Debug, Clone, Copy)]
enum From {
    Udp(&'static str),
    Tcp(&'static str),
    Unix(u32),
}

const REMOTE: From = From::Udp("10.0.0.1:700");
const ROOT: From = From::Unix(0);

struct Mapper(Portmapper, u64);

impl Mapper {
    /// With a lock server on port 4045.
    fn new() -> Self {
        let bound = ["0.0.0.0:4045", "[::]:4045"].map(|address| address.parse().unwrap());
        let config = Config::builder("server").limit(Limit::Registrations, 20).build().unwrap();
        let entries = Registration::all(LockServer::PROGRAMS, bound);
        Self(Portmapper::new(&config, entries, [0; 16].into(), Time::ZERO), 0)
    }

    fn call(&mut self, from: From, version: u32, procedure: u32, args: Vec<u8>) -> Reply {
        let message = Call::new((PORTMAP, version, procedure), args).encode();
        let path = |peer: &str| {
            let peer: SocketAddr = peer.parse().unwrap();
            Path::new(
                if peer.is_ipv4() { "192.0.2.1:111" } else { "[2001:db8::1]:111" }.parse().unwrap(),
                peer,
            )
        };
        self.1 += 1;
        let stream = StreamId::accepted(self.1);
        self.0.handle(
            Time::ZERO,
            match from {
                From::Udp(peer) => Input::Datagram { path: path(peer), bytes: &message },
                From::Tcp(peer) => Input::Opened { stream, path: path(peer) },
                From::Unix(uid) => Input::OpenedLocally { stream, uid },
            },
        );
        self.0.handle(Time::ZERO, Input::Received { stream, bytes: &record(&message) });
        let mut replies = Vec::new();
        while let Some(output) = self.0.poll() {
            match output {
                Output::Datagram { bytes, .. } => replies.push(Message::decode(bytes)),
                Output::Send { bytes, .. } => replies.push(Message::decode(&bytes[4..])),
                other => assert!(matches!(other, Output::Event(_)), "{other:?}"),
            }
        }
        let [Message::Reply(_, reply)] = &replies[..] else { panic!("not one reply") };
        reply.clone()
    }

    /// A call of version 2.
    fn number(&mut self, from: From, procedure: u32, mapping: [u32; 4]) -> u32 {
        Cursor(&self.call(from, 2, procedure, words(&mapping)).unwrap()).u32()
    }

    fn change(&mut self, from: From, procedure: u32, args: Vec<u8>) -> bool {
        self.call(from, 3, procedure, args).unwrap() == words(&[1])
    }

    fn address(&mut self, from: From, procedure: u32, program: u32, version: u32) -> String {
        Cursor(&self.call(from, 4, procedure, rpcb(program, version, "udp", "")).unwrap()).text()
    }
}

fn rpcb(program: u32, version: u32, netid: &str, address: &str) -> Vec<u8> {
    [words(&[program, version]), opaque(netid), opaque(address), opaque("superuser")].concat()
}

#[test]
fn a_port_is_found_in_every_version_at_the_address_that_was_called() {
    let mut m = Mapper::new();
    assert_eq!(
        [17, 6, 132].map(|protocol| m.number(REMOTE, GET, [NLM, 4, protocol, 0])),
        [4045, 4045, 0]
    );
    assert_eq!(m.address(REMOTE, GET, NSM, 1), "192.0.2.1.15.205");
    assert_eq!(m.address(From::Tcp("[2001:db8::7]:700"), GET, NLM, 4), "2001:db8::1.15.205");
    assert_eq!(
        (m.address(REMOTE, GET, NFS, 3), m.number(REMOTE, GET, [NFS, 3, 6, 0])),
        (String::new(), 0)
    );
}

#[test]
fn another_version_will_do_unless_the_exact_one_is_asked_for() {
    let mut m = Mapper::new();
    assert_eq!(m.number(REMOTE, GET, [NLM, 2, 17, 0]), 4045);
    assert_eq!(
        [GET, 9].map(|procedure| m.address(REMOTE, procedure, NLM, 2)),
        ["192.0.2.1.15.205", ""]
    );
}

#[test]
fn the_answer_is_for_the_transport_that_the_question_came_on() {
    let mut m = Mapper::new();
    m.0.register(Registration::new(NFS, 3, Transport::Tcp, "192.0.2.9:2049".parse().unwrap()));
    let over_tcp = From::Tcp("10.0.0.1:700");
    assert_eq!([REMOTE, over_tcp].map(|from| m.address(from, GET, NFS, 3)), ["", "192.0.2.9.8.1"]);
    m.0.unregister(NFS, 3);
    assert_eq!(m.address(over_tcp, GET, NFS, 3), "");
}

#[test]
fn only_local_callers_may_set_and_unset() {
    let mut m = Mapper::new();
    for remote in [REMOTE, From::Tcp("10.0.0.1:700")] {
        assert_eq!(m.number(remote, SET, [NFS, 3, 6, 2049]), 0);
        assert!(!m.change(remote, SET, rpcb(NFS, 3, "tcp", "0.0.0.0.8.1")));
    }
    for local in [ROOT, From::Udp("127.0.0.1:40000"), From::Tcp("[::1]:700")] {
        assert_eq!(m.number(local, SET, [NFS, 3, 6, 2049]), 1);
        assert_eq!(
            [m.number(REMOTE, UNSET, [NFS, 3, 0, 0]), m.number(REMOTE, GET, [NFS, 3, 6, 0])],
            [0, 2049]
        );
        assert!(m.change(local, UNSET, rpcb(NFS, 3, "", "")));
        assert_eq!(m.number(REMOTE, GET, [NFS, 3, 6, 0]), 0);
    }
}

#[test]
fn an_entry_gives_way_only_to_its_owner_or_root_and_the_embedders_to_nobody() {
    let (mut m, owner) = (Mapper::new(), From::Unix(1000));
    let set = |address| rpcb(NFS, 3, "tcp6", address);
    assert_eq!(
        ["::.8.1", "::.8.1", "::.8.2"].map(|a| m.change(owner, SET, set(a))),
        [true, true, false]
    );
    for (from, allowed) in
        [(From::Unix(1001), false), (From::Udp("127.0.0.1:40000"), false), (ROOT, true)]
    {
        assert_eq!(m.change(from, UNSET, set("")), allowed);
    }
    assert!(!m.change(ROOT, UNSET, rpcb(NLM, 4, "", "")));
    assert!(!m.change(ROOT, SET, rpcb(NLM, 4, "tcp", "0.0.0.0.1.1")));
}

#[test]
fn what_is_no_address_is_not_registered() {
    let mut m = Mapper::new();
    for (netid, address) in
        [("local", "/run/x"), ("tcp", ""), ("tcp", "0.0.0.0.999.1"), ("tcp", "0.0.0.0.0.0")]
    {
        assert!(!m.change(ROOT, SET, rpcb(NFS, 3, netid, address)));
    }
    assert_eq!(
        [[NFS, 3, 99, 1], [NFS, 3, 6, 70_000]].map(|mapping| m.number(ROOT, SET, mapping)),
        [0, 0]
    );
}

#[test]
fn registrations_are_limited() {
    let mut m = Mapper::new();
    assert_eq!(
        (0..10).map(|version| m.number(ROOT, SET, [NFS, version, 6, 2049])).sum::<u32>(),
        20 - 16
    );
}

#[test]
fn nothing_that_amplifies_is_served() {
    let mut m = Mapper::new();
    for version in 2..=4 {
        assert_eq!(m.call(REMOTE, version, DUMP, vec![]), Err(vec![0, 3]));
        for allowed in [From::Tcp("10.0.0.1:700"), From::Udp("127.0.0.1:40000")] {
            assert!(m.call(allowed, version, DUMP, vec![]).unwrap().len() > 8 * 20);
        }
        for callit in [5, 10] {
            assert_eq!(m.call(ROOT, version, callit, words(&[NLM, 4, 0, 0])), Err(vec![0, 3]));
        }
    }
}

#[test]
fn wrong_calls_get_rpc_errors() {
    let mut m = Mapper::new();
    assert_eq!(m.call(REMOTE, 1, 0, vec![]), Err(vec![0, 2, 2, 4]));
    assert_eq!(m.call(REMOTE, 3, 9, rpcb(NLM, 4, "", "")), Err(vec![0, 3]));
    assert_eq!(
        [2, 4].map(|version| m.call(REMOTE, version, GET, words(&[NLM]))),
        [Err(vec![0, 4]), Err(vec![0, 4])]
    );
}
