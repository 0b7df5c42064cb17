//! Hostile peers against the real binary, on both runtimes, on loopback and under a memory cap.
//!
//! After each, a holder must still have its lock, a new client must be served, and the log must be
//! short.
#![cfg(test)]

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;
use std::{fs, thread};

use lockward_core::Transport::{self, Tcp, Udp};
use lockward_tests::daemon::Daemon;
use lockward_tests::nlm::Status::*;
use lockward_tests::nlm::*;
use lockward_tests::peer::{Channel, numbered};
use lockward_tests::wire::*;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tempfile::{TempDir, tempdir};

const GOOD: Ipv4Addr = Ipv4Addr::new(127, 0, 46, 1);
const BAD: Ipv4Addr = Ipv4Addr::new(127, 0, 46, 2);
const MEMORY_CAP_KIB: u64 = 200 << 10;

struct Target {
    server: Daemon,
    address: SocketAddr,
    _state: TempDir,
}

impl Target {
    fn start(runtime: &str, limits: &str) -> Self {
        let state = tempdir().unwrap();
        let mut command = Command::new("sh");
        let script = format!("ulimit -d {MEMORY_CAP_KIB} && {limits} && exec \"$@\"");
        command
            .args(["-c", &script, "sh", env!("CARGO_BIN_EXE_lockward"), "serve"])
            .env_remove("RUST_LOG");
        command.args([
            "--portmap",
            "off",
            "--listen",
            "127.0.0.1",
            "--port",
            "0",
            "--runtime",
            runtime,
        ]);
        let server = Daemon::spawn(command.arg("--state-dir").arg(state.path()));
        let target =
            Self { address: (Ipv4Addr::LOCALHOST, server.port()).into(), server, _state: state };
        assert_eq!(target.channel(GOOD, Tcp).ask(LOCK, whole().of("held")), Granted);
        target
    }

    fn channel(&self, from: Ipv4Addr, transport: Transport) -> Channel {
        Channel::open(from.into(), self.address, transport)
    }

    fn await_limit(&self, name: &str) {
        self.server.await_line(&format!("limit {name}"));
    }

    /// Sends all the calls at once, and gives the status of each.
    fn pipeline(&self, procedure: u32, asks: impl Iterator<Item = Ask>) -> Vec<Status> {
        let calls: Vec<_> =
            asks.map(|ask| record(&numbered(ask.call(procedure)).encode())).collect();
        let mut channel = self.channel(BAD, Tcp);
        let mut writer = channel.socket.try_clone().unwrap();
        let count = calls.len();
        let sender = thread::spawn(move || writer.write_all(&calls.concat()).unwrap());
        let status = |_| whole().results(procedure, &channel.receive().unwrap().1.unwrap()).0;
        let statuses = (0..count).map(status).collect();
        sender.join().unwrap();
        statuses
    }

    fn assert_unharmed(mut self) {
        let newcomer = Ask { name: b"newcomer".into(), ..whole() };
        let mut channel = self.channel(GOOD, Tcp);
        assert_eq!(channel.ask(LOCK, newcomer.clone().of("held")), Denied);
        assert_eq!(channel.ask(LOCK, newcomer.of("free")), Granted);

        let status = fs::read_to_string(format!("/proc/{}/status", self.server.pid())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        assert!(peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() < MEMORY_CAP_KIB);
        assert!(self.server.stop().success());
        // Each kind of event gets 20 lines a minute, and a slow run meets more kinds.
        assert!(self.server.log().lines().count() < 300);
    }
}

fn on_both_runtimes(limits: &str, abuse: impl Fn(&Target)) {
    for runtime in ["tokio", "mio"] {
        let target = Target::start(runtime, limits);
        abuse(&target);
        target.assert_unharmed();
    }
}

fn null() -> Call {
    Call::new((NLM, 4, 0), vec![])
}

/// NLM calls with one byte changed, some of them truncated. None becomes an NSM call, because a
/// reboot notification could make the server query a real name server.
fn mangled(count: usize) -> impl Iterator<Item = Vec<u8>> {
    let procedures =
        [TEST, LOCK, CANCEL, UNLOCK, GRANTED, LOCK + MSG, SHARE, UNSHARE, NM_LOCK, FREE_ALL];
    (0..count).map(move |n| {
        let mut message = numbered(whole().call(procedures[n % procedures.len()])).encode();
        let at = n * 7919 % message.len();
        message[at] ^= if at == 15 { 0x80 } else { (n / 7) as u8 | 1 };
        message.truncate(if n % 3 == 0 { n * 31 % message.len() } else { usize::MAX });
        message
    })
}

#[test]
fn a_flood_of_mangled_and_truncated_calls() {
    on_both_runtimes("true", |target| {
        let mut datagrams = target.channel(BAD, Udp);
        for message in mangled(30_000) {
            _ = datagrams.socket.write(&message).unwrap();
        }

        let mut stream = target.channel(BAD, Tcp);
        let mut writer = stream.socket.try_clone().unwrap();
        let last = Call { xid: u32::MAX, ..null() };
        let flood: Vec<_> =
            mangled(60_000).chain([last.encode()]).flat_map(|m| record(&m)).collect();
        let sender = thread::spawn(move || writer.write_all(&flood).unwrap());
        while stream.receive().unwrap().0 != u32::MAX {}
        sender.join().unwrap();
    });
}

#[test]
fn a_record_that_claims_2_gib_and_endless_empty_fragments() {
    on_both_runtimes("true", |target| {
        for opening in [vec![0xff; 4], vec![0x7f, 0xff, 0xff, 0xff], vec![0; 10_000]] {
            for _ in 0..100 {
                let mut channel = target.channel(BAD, Tcp);
                channel.socket.write_all(&opening).unwrap();
                assert_eq!(channel.receive(), None);
            }
        }
        target.await_limit("message-bytes");
    });
}

#[test]
fn many_calls_that_come_a_byte_at_a_time() {
    on_both_runtimes("true", |target| {
        let mut channels: Vec<_> = (0..50).map(|_| target.channel(BAD, Tcp)).collect();
        for byte in record(&null().encode()) {
            for channel in &mut channels {
                channel.socket.write_all(&[byte]).unwrap();
            }
            target.channel(GOOD, Udp).call(null());
        }
        assert!(channels.iter_mut().all(|channel| channel.receive() == Some((0, Ok(vec![])))));
    });
}

#[test]
fn thousands_of_idle_connections() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    for runtime in ["tokio", "mio"] {
        let target = Target::start(runtime, "true");
        let _idle: Vec<_> = (0..3000).map(|_| target.channel(BAD, Tcp)).collect();
        target.assert_unharmed();
    }
}

#[test]
fn file_descriptors_running_out() {
    for runtime in ["tokio", "mio"] {
        let target = Target::start(runtime, "ulimit -n 64");
        let mut idle: Vec<_> = (0..200).map(|_| target.channel(BAD, Tcp)).collect();
        assert_eq!(idle[199].receive(), None);
        target.await_limit("connections");
        target.assert_unharmed();
    }
}

#[test]
fn peers_that_never_read() {
    for runtime in ["tokio", "mio"] {
        let target = Target::start(runtime, "true");
        let burst =
            record(&Ask { cookie: vec![0; 1024], ..whole() }.call(TEST).encode()).repeat(100);
        let writers = [(); 4].map(|()| {
            let mut channel = target.channel(BAD, Tcp);
            let burst = burst.clone();
            // 400 MB, if the server would take it. It ends when the server does.
            thread::spawn(move || (0..4000).try_for_each(|_| channel.socket.write_all(&burst)))
        });
        target.await_limit("unread-bytes");
        target.assert_unharmed();
        assert!(writers.into_iter().all(|writer| writer.join().unwrap().is_err()));
    }
}

#[test]
fn made_up_host_names_without_end() {
    on_both_runtimes("true", |target| {
        let hosts =
            (0..12_000).map(|n| Ask { name: format!("made up {n}").into(), ..whole().shared() });
        let statuses = target.pipeline(LOCK, hosts);
        assert_eq!(statuses.iter().filter(|&&status| status == NoLocks).count(), 2000);
        target.await_limit("hosts-per-address");
    });
}

#[test]
fn waiters_whose_host_never_answers() {
    on_both_runtimes("true", |target| {
        let mut good = target.channel(GOOD, Tcp);
        assert_eq!(good.ask(LOCK, whole()), Granted);
        let statuses =
            target.pipeline(LOCK, (0..10_100).map(|svid| whole().shared().waiting().by(svid)));
        assert_eq!(statuses.iter().filter(|&&status| status == NoLocks).count(), 100);
        target.await_limit("waiters-per-file");
        assert_eq!([good.ask(UNLOCK, whole()), good.ask(LOCK, whole())], [Granted, Denied]);
    });
}
