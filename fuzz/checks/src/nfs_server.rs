//! What an NFS server can send: to the lock server, and to the commands that look at paths.

use std::collections::BTreeSet;
use std::time::Duration;

use arbitrary::{Arbitrary, Unstructured};
use lockward_core::identity::NfsServer;
use lockward_core::internal::{Cookie, DirectoryName, NfsRequests, Question};
use lockward_core::portmap::Portmapper;
use lockward_core::{
    ConfigBuilder, FileHandle, Input, Limit, LockServer, Saved, StreamId, Transport,
};
use lockward_testkit::internal::nfs::{
    ERR_ACCES, ERR_IO, ERR_STALE, GETATTR, NFS_PORT, getattr_results,
};
use lockward_testkit::internal::nlm::{self, Ask};
use lockward_testkit::internal::rpc::{self, Call, Cursor, PORTMAP};

use crate::harness::{Harness, config};

const HANDLES: u8 = 6;

/// Each decoder of the commands, and that of the portmapper's snapshot, takes any bytes.
pub fn nfs_replies(data: &[u8]) {
    fn feed<T>(mut question: Question<T>, results: &[u8]) {
        let xid = Cursor(question.bytes(Transport::Udp)).u32();
        _ = question.receive(Transport::Udp, &rpc::encode_reply(xid, &Ok(results.into())));
    }
    let handle = &FileHandle::new(b"handle");
    let mut requests = NfsRequests::new([0; 16].into());
    feed(requests.exports(), data);
    feed(requests.mount(b"/"), data);
    feed(requests.getattr(handle), data);
    feed(requests.look_up(DirectoryName { directory: handle, name: b"name" }), data);
    feed(requests.read_directory(handle, Cookie::default()), data);
    feed(requests.read_directory_plus(handle, Cookie::default()), data);
    _ = Portmapper::restore(&mut Harness::portmapper(config()).machine, data, |_| true);
}

#[derive(Debug, Arbitrary)]
enum Step<'a> {
    Request {
        host: bool,
        procedure: u8,
        handle: u8,
        offset: u8,
        shared: bool,
        block: bool,
    },
    Reclaim {
        host: bool,
        handle: u8,
        offset: u8,
    },
    /// Replies to one of the lock server's calls, with a fileid or an error.
    Answer {
        call: u8,
        answer: u8,
    },
    /// Replies to all of its calls, with any fileid for each handle.
    AnswerAll {
        fileids: [u8; HANDLES as usize],
    },
    AnswerWithBytes {
        call: u8,
        results: &'a [u8],
    },
    SendBytes(&'a [u8]),
    Disconnect,
    Pass {
        seconds: u8,
    },
    Crash,
    Restart {
        is_checking: bool,
    },
}

struct Run {
    server: Harness<LockServer>,
    is_durable: bool,
    opened: BTreeSet<StreamId>,
    xid: u32,
}

fn settings(is_durable: bool, is_checking: bool) -> ConfigBuilder {
    let config = config().durable_locks(is_durable).limit(Limit::FileHandles, 2);
    if is_checking { config.nfs_server(NfsServer::Registered) } else { config }
}

/// The lock server beside an NFS server that says anything, and contradicts itself.
pub fn nfs_server(data: &[u8]) {
    let mut u = Unstructured::new(data);
    let is_durable = u.arbitrary().unwrap_or(false);
    let server = Harness::lock_server(settings(is_durable, true), Saved::default());
    let mut run = Run { server, is_durable, opened: BTreeSet::new(), xid: 0 };
    for _ in 0..200 {
        run.settle();
        match Step::arbitrary(&mut u) {
            Ok(step) if !u.is_empty() => run.step(step),
            _ => break,
        }
        assert!(run.handles().0 <= HANDLES.into());
    }
    // Once the NFS server behaves, nothing is left waiting for it.
    for _ in 0..30 {
        run.answer_all([0, 0, 1, 1, 2, 3]);
        run.server.pass(Duration::from_secs(2));
    }
    run.answer_all([0, 0, 1, 1, 2, 3]);
    assert_eq!(run.handles().1, 0, "a handle is never identified");
}

impl Run {
    /// How many handles are cached, and how many of those are not identified.
    fn handles(&mut self) -> (usize, usize) {
        let report = self.server.machine.admin(self.server.now).status().identities;
        (report.handles, report.unidentified_handles)
    }

    /// Commits all writes, and opens the connections to this host.
    fn settle(&mut self) {
        while self.server.commit(true) {}
        for (stream, path) in self.server.streams.clone() {
            if self.opened.insert(stream) {
                self.server.input(Input::Opened { stream, path });
            }
        }
        self.server.calls.retain(|(_, stream, _)| stream.is_some());
    }

    fn step(&mut self, step: Step<'_>) {
        let lock =
            |handle: u8, offset: u8| nlm::bytes((offset % 3).into(), 2).of([handle % HANDLES]);
        match step {
            Step::Request { host, procedure, handle, offset, shared, block } => {
                let procedures = [nlm::LOCK, nlm::UNLOCK, nlm::CANCEL, nlm::TEST, nlm::SHARE];
                let ask = Ask { exclusive: !shared, block, ..lock(handle, offset) };
                self.request(host, ask.call(procedures[usize::from(procedure % 5)]));
            }
            Step::Reclaim { host, handle, offset } => {
                self.request(host, lock(handle, offset).reclaimed().call(nlm::LOCK));
            }
            Step::Answer { call, answer } => {
                let answers = [Ok(0), Ok(1), Ok(2), Err(ERR_STALE), Err(ERR_ACCES), Err(ERR_IO)];
                self.reply(call, |_| getattr_results(answers[usize::from(answer % 6)]));
            }
            Step::AnswerAll { fileids } => self.answer_all(fileids.map(|fileid| fileid % 3)),
            Step::AnswerWithBytes { call, results } => self.reply(call, |_| results.into()),
            Step::SendBytes(bytes) => {
                if let Some(&stream) = self.server.streams.keys().next() {
                    self.server.input(Input::Received { stream, bytes });
                }
            }
            Step::Disconnect => {
                if let Some(&stream) = self.server.streams.keys().next() {
                    self.server.input(Input::Closed(stream));
                }
            }
            Step::Pass { seconds } => self.server.pass(Duration::from_secs((seconds % 100).into())),
            Step::Crash => self.start(true),
            Step::Restart { is_checking } => {
                self.server.input(Input::Stop);
                while self.server.commit(true) {}
                self.start(is_checking);
            }
        }
    }

    fn start(&mut self, is_checking: bool) {
        let saved = self.server.saved();
        let disk = std::mem::take(&mut self.server.disk);
        self.server = Harness::lock_server(settings(self.is_durable, is_checking), saved);
        self.server.disk = disk;
        self.opened.clear();
    }

    fn request(&mut self, host: bool, call: Call) {
        self.xid += 1;
        self.server.datagram(1 + u8::from(host), &Call { xid: self.xid, ..call }.encode());
    }

    fn reply(&mut self, index: u8, results: impl FnOnce(&Call) -> Vec<u8>) {
        let Some(index) = usize::from(index).checked_rem(self.server.calls.len()) else { return };
        let (_, stream, call) = self.server.calls.remove(index);
        let Some(stream) = stream else { return };
        let bytes = &rpc::record(&rpc::encode_reply(call.xid, &Ok(results(&call))));
        self.server.input(Input::Received { stream, bytes });
    }

    fn answer_all(&mut self, fileids: [u8; HANDLES as usize]) {
        for _ in 0..1000 {
            self.settle();
            if self.server.calls.is_empty() {
                return;
            }
            self.reply(0, |call| match (call.program, call.procedure) {
                (PORTMAP, _) => rpc::words(&[NFS_PORT.into()]),
                (_, GETATTR) => {
                    let handle = Cursor(&call.args).opaque();
                    getattr_results(Ok(fileids[usize::from(handle[0])].into()))
                }
                _ => Vec::new(),
            });
        }
        panic!("the lock server never stops asking");
    }
}
