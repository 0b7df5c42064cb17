//! Lock guards in a two-node cluster: one node on each runtime, with real sockets and a file
//! arbiter.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;
use std::{fs, thread};

use lockward_core::Range;
use lockward_core::dlm::Mode::*;
use lockward_core::dlm::{Config, Invalidation, Notice, Refusal, Resource, Wait};
use lockward_mio::dlm::{Application, Replay};
use lockward_store::dlm::FileArbiter;
use lockward_tests::peer::{PATIENCE, until};
use tempfile::TempDir;
use tokio::time::timeout;

use crate::fixture::{disk, id};

/// An application that forwards its callbacks to the test.
struct Recorder {
    invalidations: Sender<Invalidation>,
    replays: Sender<Replay>,
}

impl Application for Recorder {
    fn invalidate(&mut self, what: Invalidation) {
        _ = self.invalidations.send(what);
    }

    fn replay(&mut self, replay: Replay) {
        _ = self.replays.send(replay);
    }
}

fn config(node: u32) -> Config {
    Config::builder(id(node), "127.0.0.1:0".parse().unwrap()).build().unwrap()
}

struct Pair {
    on_mio: lockward_mio::dlm::Cluster,
    on_tokio: lockward_tokio::dlm::Cluster,
    mio_handle: lockward_mio::Handle<lockward_mio::dlm::Member>,
    tokio_handle: lockward_tokio::Handle<lockward_mio::dlm::Member>,
    invalidations: Receiver<Invalidation>,
    replays: Receiver<Replay>,
    tokio: tokio::runtime::Runtime,
    _directory: TempDir,
}

impl Pair {
    fn start() -> Self {
        let directory = TempDir::new().unwrap();
        let tokio = tokio::runtime::Runtime::new().unwrap();
        let arbiter = || FileArbiter::open(directory.path().join("arbiter")).unwrap();
        let (invalidation_sender, invalidations) = mpsc::channel();
        let (replay_sender, replays) = mpsc::channel();
        let recorder = Recorder { invalidations: invalidation_sender, replays: replay_sender };
        let (first, on_mio) = lockward_mio::dlm::join(config(1), arbiter(), recorder).unwrap();
        let (second, on_tokio) =
            tokio.block_on(async { lockward_tokio::dlm::join(config(2), arbiter(), ()) }).unwrap();
        let mio_handle = first.handle();
        let tokio_handle = second.handle();
        thread::spawn(|| first.run());
        tokio.spawn(second.run());
        let count = || mio_handle.call(|member, _| member.node().status().members.len()).unwrap();
        until("both have joined", || (count() == 2).then_some(()));
        Self {
            on_mio,
            on_tokio,
            mio_handle,
            tokio_handle,
            invalidations,
            replays,
            tokio,
            _directory: directory,
        }
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        self.mio_handle.stop();
    }
}

#[test]
fn a_guard_hears_a_bast_converts_and_hands_over_with_an_invalidation_and_a_greater_token() {
    let pair = Pair::start();
    let mut writer =
        pair.tokio.block_on(pair.on_tokio.lock(disk(), Exclusive, Wait::Forever)).unwrap();
    let reader = thread::scope(|scope| {
        let cluster = &pair.on_mio;
        let reader = scope.spawn(|| cluster.lock(disk(), ProtectedRead, Wait::Forever));
        assert_eq!(pair.tokio.block_on(writer.notice()), Notice::Wanted(ProtectedRead));
        writer.note_written(Range::new(8, 8));
        assert_eq!(pair.tokio.block_on(writer.convert(ConcurrentRead, Wait::Never)), Ok(()));
        reader.join().unwrap().unwrap()
    });
    assert!(
        pair.invalidations
            .try_iter()
            .any(|what| what == Invalidation::Part(disk(), Range::new(8, 8)))
    );
    assert!(reader.token() > writer.token() && reader.is_held() && writer.mode() == ConcurrentRead);
}

#[test]
fn a_future_that_is_dropped_withdraws_its_request() {
    let pair = Pair::start();
    let moment = Duration::from_millis(50);
    let mut reader = pair.on_mio.lock(disk(), ProtectedRead, Wait::Forever).unwrap();
    pair.tokio.block_on(async {
        assert!(
            timeout(moment, pair.on_tokio.lock(disk(), Exclusive, Wait::Forever)).await.is_err()
        );
        let mut second = pair.on_tokio.lock(disk(), ProtectedRead, Wait::Default).await.unwrap();
        assert!(timeout(moment, second.convert(Exclusive, Wait::Forever)).await.is_err());
        assert_eq!(second.convert(Exclusive, Wait::Never).await, Err(Refusal::Busy));
        assert_eq!(second.mode(), ProtectedRead);
    });
    assert_eq!(reader.convert(Exclusive, Wait::Default), Ok(()));
}

#[test]
fn a_stopped_node_loses_its_guards_and_its_locks_wait_for_a_replay_that_succeeds() {
    let pair = Pair::start();
    let mut lost =
        pair.tokio.block_on(pair.on_tokio.lock(disk(), Exclusive, Wait::Forever)).unwrap();
    pair.tokio_handle.stop();
    assert_eq!((pair.tokio.block_on(lost.notice()), lost.is_held()), (Notice::Lost, false));
    let late = pair.tokio.block_on(pair.on_tokio.lock(Resource::journal(1), Null, Wait::Forever));
    assert_eq!(late.err(), Some(Refusal::Leaving));

    drop(pair.replays.recv_timeout(PATIENCE).unwrap());
    let replay = pair.replays.recv_timeout(PATIENCE).unwrap();
    assert_eq!(pair.on_mio.lock(disk(), Exclusive, Wait::Never).err(), Some(Refusal::Busy));
    let fence = replay.journal().token();
    assert!(
        replay.journal().node() == id(2) && replay.safe_until().is_some() && fence > lost.token()
    );
    replay.done();
    assert!(pair.on_mio.lock(disk(), Exclusive, Wait::Default).unwrap().token() > fence);
}

#[test]
fn a_guard_knows_by_the_clock_that_it_is_lost_while_its_node_hangs() {
    let pair = Pair::start();
    let (wake, asleep) = mpsc::channel::<()>();
    let mut guard = pair.on_mio.lock(disk(), Exclusive, Wait::Forever).unwrap();
    pair.mio_handle.post(move |_, _| _ = asleep.recv());
    until("the lease runs out", || (!guard.is_held()).then_some(()));
    drop(wake);
    assert_eq!(guard.notice(PATIENCE), Some(Notice::Lost));
}

#[test]
fn a_file_that_is_damaged_newer_or_something_else_is_refused_untouched() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("arbiter");
    let join = || lockward_mio::dlm::join(config(1), FileArbiter::open(&path).unwrap(), ());
    let (driver, cluster) = join().unwrap();
    let handle = driver.handle();
    let running = thread::spawn(|| driver.run());
    drop(cluster.lock(disk(), Null, Wait::Forever));
    cluster.leave();
    handle.stop();
    running.join().unwrap().unwrap();

    let good = fs::read(&path).unwrap();
    let flipped = |at: usize| [&good[..at], &[good[at] ^ 2], &good[at + 1..]].concat();
    for (bytes, why) in [
        (flipped(19), "newer"),
        (flipped(60), "damaged"),
        (flipped(95), "damaged"),
        (b"x = 1\n".into(), "not an arbiter's file"),
    ] {
        fs::write(&path, &bytes).unwrap();
        assert!(join().is_err_and(|error| error.to_string().contains(why)), "{why}");
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }
}
