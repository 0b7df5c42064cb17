//! Locks on the real files, beside other programs that lock them.

mod failures;
mod local_owners;
mod requests;
mod restarts;

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Deref, DerefMut};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use lockward_core::mirror::{Call, Denial, Failure, FailureKind, ForeignLock, Operation};
use lockward_core::{Mode, Range};

use crate::prelude::*;

/// The last stands for all bytes from there on.
const BYTES: usize = 8;
const FOREIGN_PROCESS: i32 = 4242;

type OperationTest = fn(Operation) -> bool;

/// A server with a mirror. The back end works only in [`Self::work`], and the methods that call it.
struct Mirrored {
    world: World,
    calls: Receiver<Call>,
    waiting: VecDeque<Call>,
    held: BTreeMap<Vec<u8>, [Option<Mode>; BYTES]>,
    /// The foreign lock on the file `file`.
    foreign: Option<(Range, Mode)>,
    /// How the calls fail that pass this test.
    failure: Option<(FailureKind, OperationTest)>,
    /// The file whose calls are not carried out.
    hanging: Option<&'static [u8]>,
    operations: Vec<Operation>,
}

fn mirrored<const N: usize>() -> (Mirrored, [HostId; N]) {
    mirrored_with(World::default())
}

fn mirrored_with<const N: usize>(world: World) -> (Mirrored, [HostId; N]) {
    let (world, hosts) = world.and_hosts();
    let mut mirrored = Mirrored {
        world,
        calls: mpsc::channel().1,
        waiting: VecDeque::new(),
        held: BTreeMap::new(),
        foreign: None,
        failure: None,
        hanging: None,
        operations: Vec::new(),
    };
    mirrored.attach();
    (mirrored, hosts)
}

fn cells(range: Range) -> std::ops::Range<usize> {
    let first = range.offset() as usize;
    first..if range.length() == 0 { BYTES } else { first + range.length() as usize }
}

impl Mirrored {
    fn attach(&mut self) {
        let (back_end, calls) = mpsc::channel();
        self.calls = calls;
        self.waiting.clear();
        self.held.clear();
        self.world.embed(|server, _| server.set_mirror(move |call| back_end.send(call).unwrap()));
    }

    fn restart(&mut self) {
        self.world.input(Input::Stop);
        self.crash();
    }

    fn crash(&mut self) {
        self.world.start_unsettled_after(secs(1));
        self.attach();
    }

    /// Carries out one call. Returns false if there is none.
    fn work_once(&mut self) -> bool {
        self.waiting.extend(self.calls.try_iter());
        let index = self.waiting.iter().position(|call| Some(call.file()) != self.hanging);
        let Some(call) = index.and_then(|index| self.waiting.remove(index)) else { return false };
        let result = self.execute(call.file(), call.operation());
        self.world.embed(|server, now| server.finish_mirror_call(now, call, result));
        true
    }

    fn work(&mut self) {
        for _ in 0..1000 {
            if !self.work_once() {
                return;
            }
        }
        panic!("the mirror never comes to rest");
    }

    fn execute(&mut self, file: &[u8], operation: Operation) -> Result<(), Denial> {
        self.operations.push(operation);
        if let Some((kind, fails)) = self.failure
            && operation != Operation::Close
            && fails(operation)
        {
            return Err(Denial::Failure(Failure::new(kind, "a fault\n")));
        }
        if let Operation::Test(range, mode) | Operation::Lock(range, mode) = operation
            && let Some((theirs, their_mode)) = self.foreign
            && file == b"file"
            && mode.max(their_mode) == Mode::Exclusive
            && cells(range).any(|byte| cells(theirs).contains(&byte))
        {
            return Err(Denial::Conflict(
                ForeignLock::new(theirs, their_mode).held_by(FOREIGN_PROCESS),
            ));
        }
        let held = self.held.entry(file.into()).or_default();
        match operation {
            Operation::Test(..) => {}
            Operation::Lock(range, mode) => held[cells(range)].fill(Some(mode)),
            Operation::Unlock(range) => held[cells(range)].fill(None),
            _ => _ = self.held.remove(file),
        }
        Ok(())
    }

    /// One letter for each byte of `file`: `w`, `r` or `-`. A file that is not open gives `closed`.
    fn real_locks(&self) -> String {
        let letter = |mode: &Option<Mode>| {
            mode.map_or('-', |mode| if mode == Mode::Shared { 'r' } else { 'w' })
        };
        self.held
            .get(&b"file"[..])
            .map_or("closed".into(), |held| held.iter().map(letter).collect())
    }

    /// Makes a call, and lets the back end work. Returns `None` if no reply has come by then.
    fn try_ask(&mut self, host: HostId, procedure: u32, ask: Ask) -> Option<Status> {
        let sent = self.world.send(host, procedure, ask);
        self.work();
        self.world.status(&sent)
    }

    #[track_caller]
    fn expect(&mut self, host: HostId, procedure: u32, ask: Ask, status: Status) {
        assert_eq!(self.try_ask(host, procedure, ask), Some(status));
    }

    /// Lets time pass while the back end works.
    fn run_for(&mut self, time: Duration) {
        for _ in 0..time.as_millis() / 10 {
            self.work();
            self.world.pass(Duration::from_millis(10));
        }
        self.work();
    }
}

impl Deref for Mirrored {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl DerefMut for Mirrored {
    fn deref_mut(&mut self) -> &mut World {
        &mut self.world
    }
}

fn exclusive(offset: u64, length: u64) -> Option<(Range, Mode)> {
    Some((Range::new(offset, length), Mode::Exclusive))
}

fn shared(offset: u64, length: u64) -> Option<(Range, Mode)> {
    Some((Range::new(offset, length), Mode::Shared))
}
