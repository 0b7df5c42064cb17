//! The whole lock server, fed any sequence of events under small limits.

use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use arbitrary::{Arbitrary, Unstructured};
use lockward_core::gate::{Ticket, Verdict, Veto};
use lockward_core::local::Client;
use lockward_core::{ConfigBuilder, Input, Limit, LockServer, Mode, Range, Saved, Stats};
use lockward_testkit::internal::nlm::{self, Ask, FREE_ALL, LOCK, Status, TEST, whole};
use lockward_testkit::internal::rpc::{self, Call, NSM, PORTMAP, opaque, words};

use crate::harness::{Harness, config, path};

const MOST_LOCKS: usize = 12;
const NAMES: [&str; 4] = ["a", "a.test", "b", "192.0.2.7"];
const SIZES: [u64; 10] = [0, 1, 2, 3, 4, 5, 7, 9, 0xffff_ffff, u64::MAX];
const PROCEDURES: [u32; 16] = [1, 2, 2, 2, 3, 4, 4, 5, 6, 7, 8, 9, 20, 21, 22, 23];

/// Each number picks from a few values, so that requests meet.
#[derive(Debug, Clone, Copy, Arbitrary)]
struct Request {
    host: u8,
    procedure: u8,
    offset: u8,
    length: u8,
    who: u8,
    flags: u8,
}

#[derive(Debug, Arbitrary)]
enum Step<'a> {
    Udp(Request),
    Tcp(Request),
    Repeat,
    Raw(u8, &'a [u8]),
    Nsm { host: u8, procedure: u8, name: u8, state: u8 },
    Answer { call: u8, status: u8 },
    Stream { stream: u8, news: u8 },
    Resolve(bool),
    Commit(bool),
    RollBack,
    Decide(u8),
    Local(Request),
    Pass(u8),
    Restart { is_clean: bool, is_durable: bool },
}

fn pick<T: Copy>(from: &[T], number: u8) -> T {
    from[usize::from(number) % from.len()]
}

fn small_limits() -> ConfigBuilder {
    let each = Limit::ALL.iter().fold(config(), |config, &limit| config.limit(limit, 5));
    let bytes = [Limit::MessageBytes, Limit::ReplayBytes, Limit::DeferredBytes];
    let config = bytes.into_iter().fold(each, |config, limit| config.limit(limit, 4096));
    config.limit(Limit::Locks, MOST_LOCKS).limit(Limit::LocksPerHost, 8).limit(Limit::Inquiries, 16)
}

impl Request {
    fn ask(self) -> Ask {
        let flag = |bit: u8| self.flags >> bit & 1 == 1;
        Ask {
            version: if flag(3) && flag(4) { 3 } else { 4 },
            name: pick(&NAMES, self.who).into(),
            file: vec![self.who >> 2 & 1],
            svid: (self.who >> 3 & 1).into(),
            state: pick(&[3, 3, 5, 0], self.who >> 4),
            exclusive: flag(0),
            block: flag(1),
            reclaim: flag(2) && flag(3),
            access: (self.offset % 4).into(),
            deny: (self.length % 4).into(),
            ..nlm::bytes(pick(&SIZES, self.offset), pick(&SIZES, self.length))
        }
    }
}

struct Run {
    server: Harness<LockServer>,
    client: Client,
    tickets: Receiver<Ticket>,
    last: (u8, Vec<u8>),
    serial: u32,
}

pub fn lock_server(data: &[u8]) {
    let (mut run, mut u) = (Run::start(Saved::default(), false), Unstructured::new(data));
    while let Some(step) = (!u.is_empty()).then(|| Step::arbitrary(&mut u).ok()).flatten() {
        run.step(step);
        let Stats { locks, waiters, shares, hosts, connections, replay_bytes, .. } =
            run.server.machine.stats();
        assert!(
            locks + waiters + shares <= 4 * MOST_LOCKS
                && hosts <= 5
                && connections <= 5
                && replay_bytes <= 4096
        );
    }
    run.finish();
}

impl Run {
    fn start(saved: Saved, is_durable: bool) -> Self {
        let (mut server, (sender, tickets)) = (
            Harness::lock_server(small_limits().durable_locks(is_durable), saved),
            mpsc::channel(),
        );
        server.machine.set_gate(move |inquiry| match inquiry.peer == path(3).peer() {
            true => sender.send(inquiry.ticket).map_or(Verdict::Allow, |()| Verdict::Later),
            false => Verdict::Allow,
        });
        let client = server.machine.local(server.now).add_client();
        Self { server, client, tickets, last: (0, Vec::new()), serial: 0 }
    }

    fn numbered(&mut self, call: Call) -> Vec<u8> {
        self.serial += 1;
        Call { xid: self.serial, ..call }.encode()
    }

    fn send(&mut self, host: u8, call: Call) -> Option<Vec<u8>> {
        self.last = (host, self.numbered(call));
        self.server.datagram(host, &self.last.1)?.ok()
    }

    fn step(&mut self, step: Step<'_>) {
        let server = &mut self.server;
        match step {
            Step::Udp(request) => self.request(request),
            Step::Tcp(request) => {
                let message =
                    self.numbered(request.ask().call(pick(&PROCEDURES, request.procedure)));
                let stream = self.server.open(self.serial.into(), path(request.host));
                self.server.input(Input::Received { stream, bytes: &rpc::record(&message) });
            }
            Step::Repeat => _ = server.datagram(self.last.0, &self.last.1),
            // Without the words that would make it NLM, whose made-up names could not be freed.
            Step::Raw(host, bytes) => {
                _ = server.datagram(host, &[&words(&[0, 0, 2, NSM])[..], bytes].concat())
            }
            Step::Nsm { host, procedure, name, state } => {
                let call = match u32::from(procedure % 6) + 1 {
                    rpc::SM_NOTIFY => rpc::notify(pick(&NAMES, name), (state % 8).into()),
                    procedure => rpc::monitor(procedure, pick(&NAMES, name), state),
                };
                self.send(host, call);
            }
            Step::Answer { call, status } => self.answer(call, status),
            Step::Stream { stream, news } => {
                if let Some((&stream, &path)) = server.streams.iter().nth(usize::from(stream % 8)) {
                    let inputs = [
                        Input::Opened { stream, path },
                        Input::Closed(stream),
                        Input::Stalled(stream),
                    ];
                    server.input(pick(&inputs, news));
                }
            }
            Step::Resolve(found) => {
                let addresses = [path(1).peer().ip(), path(2).peer().ip()];
                if let Some(query) = server.queries.pop() {
                    server.input(Input::Resolved {
                        query,
                        addresses: &addresses[..2 * usize::from(found)],
                        canonical: None,
                    });
                }
            }
            Step::Commit(succeeds) => _ = server.commit(succeeds),
            Step::RollBack => server.input(Input::StoreRolledBack),
            Step::Decide(verdict) => {
                let verdicts =
                    [Verdict::Allow, Verdict::AllowAs(vec![0]), Verdict::Refuse(Veto::Failed)];
                if let Ok(ticket) = self.tickets.try_recv() {
                    server.machine.decide(
                        server.now,
                        ticket,
                        verdicts[usize::from(verdict % 3)].clone(),
                    );
                }
            }
            Step::Local(request) => self.local(request),
            Step::Pass(seconds) => {
                server.pass(Duration::from_millis(u64::from(seconds).pow(2) * 10))
            }
            Step::Restart { is_clean, is_durable } => self.restart(is_clean, is_durable),
        }
        self.server.drain();
    }

    /// A clean stop outside grace keeps every waiter and every share.
    fn restart(&mut self, is_clean: bool, is_durable: bool) {
        let server = &mut self.server;
        let mut local = server.machine.local(server.now);
        let keeps_all = is_clean && !local.in_grace();
        if is_clean {
            local.remove_client(self.client);
            server.input(Input::Stop);
            while server.commit(true) {}
        }
        let (before, saved, disk) =
            (server.machine.stats(), server.saved(), std::mem::take(&mut server.disk));
        // The next run may remember replies, so no xid is used again.
        *self = Self { serial: self.serial, ..Self::start(saved, is_durable) };
        self.server.disk = disk;
        self.server.drain();
        let after = self.server.machine.stats();
        assert!(!keeps_all || (before.waiters, before.shares) == (after.waiters, after.shares));
    }

    /// Whoever is granted a lock has nobody in its way, and is in the way of a stranger.
    fn request(&mut self, request: Request) {
        let (ask, procedure) = (request.ask(), pick(&PROCEDURES, request.procedure));
        let Some(results) =
            self.send(request.host, ask.call(procedure)).filter(|_| procedure == LOCK)
        else {
            return;
        };
        let last = self.last.clone();
        if ask.results(LOCK, &results).0 == Status::Granted {
            for (tester, is_blocked) in
                [(ask.clone(), false), (Ask { exclusive: true, ..ask.by(9) }, true)]
            {
                let tested = self.send(request.host, tester.call(TEST));
                let status = tested.map(|results| tester.results(TEST, &results).0);
                assert!(
                    status.is_none_or(|status| status == Status::NoLocks
                        || (status == Status::Denied) == is_blocked)
                );
            }
        }
        self.last = last;
    }

    fn answer(&mut self, index: u8, status: u8) {
        let Some(index) = self.server.calls.len().checked_sub(1 + usize::from(index % 4)) else {
            return;
        };
        let (path, stream, call) = self.server.calls[index].clone();
        let results = match call.program {
            PORTMAP if call.version == 2 => words(&[(status % 3).into()]),
            PORTMAP => opaque(format!("::.0.{}", status % 3)),
            _ => [opaque(call.xid.to_be_bytes()), words(&[(status % 6).into()])].concat(),
        };
        let message = match call.procedure {
            10 => self.numbered(Call::new((call.program, call.version, 15), results)),
            _ => rpc::encode_reply(
                call.xid,
                &if status > 240 { Err(vec![0, 1]) } else { Ok(results) },
            ),
        };
        let record = rpc::record(&message);
        self.server.input(match stream {
            Some(stream) => Input::Received { stream, bytes: &record },
            None => Input::Datagram { path, bytes: &message },
        });
    }

    fn local(&mut self, request: Request) {
        let (ask, mut local) = (request.ask(), self.server.machine.local(self.server.now));
        let (owner, range) =
            (self.client.owner([ask.svid as u8]), Range::new(ask.offset, ask.length));
        let (file, mode) =
            (&ask.file[..], if ask.exclusive { Mode::Exclusive } else { Mode::Shared });
        match request.procedure % 8 {
            0 => _ = local.lock(&owner, file, range, mode),
            1 => _ = local.reclaim(&owner, file, range, mode),
            2 => local.wait(&owner, file, range, mode, |_| {}),
            3 => _ = local.cancel(&owner, file, range, mode),
            4 => _ = local.unlock(&owner, file, range),
            5 => _ = local.free_owner(&owner),
            6 => _ = local.free_file(file),
            _ => local.start_grace(),
        }
    }

    /// Once everybody has let go, nothing may be left.
    fn finish(mut self) {
        // With durable locks, a server that has clients never rests.
        self.restart(true, false);
        self.server.come_to_rest_but_for_probes();
        self.server.machine.local(self.server.now).remove_client(self.client);
        for (host, name) in (0..3).flat_map(|host| NAMES.map(|name| (host, name))) {
            self.send(host, Ask { name: name.into(), ..whole() }.call(FREE_ALL));
        }
        self.server.come_to_rest();
        let Stats { locks, waiters, shares, hosts, outgoing_calls, .. } =
            self.server.machine.stats();
        assert_eq!(
            [locks, waiters, shares, hosts, outgoing_calls, self.server.streams.len()],
            [0; 6]
        );
    }
}
