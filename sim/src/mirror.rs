//! The real files under a mirror, the other programs that lock them, and the judge of the mirror.
//!
//! The files never give a foreign lock that conflicts with the back end's. So it is enough to check
//! that the back end holds whatever an owner believes in. Only a restart excuses a gap, and only until
//! the lock has been taken again.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use lockward_core::admin::{Listing, State};
use lockward_core::mirror::{Call, Denial, Failure, FailureKind, ForeignLock, Operation};
use lockward_core::{Mode, Range, Time};

use crate::beliefs::{CELLS, FILES, Item, Rights, SLOTS};
use crate::faults::SLOWEST_LOOKUP;
use crate::world::World;

/// After this long with no denial, every retry has been made.
const TIME_TO_SETTLE: Duration = Duration::from_secs(5);

type Cells = [Option<Mode>; CELLS];

#[derive(Clone, Copy, Default)]
struct RealFile {
    /// What the back end holds.
    held: Cells,
    has_call: bool,
    disturbed_at: Time,
}

pub(crate) struct Mirror {
    calls: (Sender<Call>, Receiver<Call>),
    files: [RealFile; FILES],
    foreign: Vec<Item>,
    /// For each owner, the beliefs that the back end has not held since the server last started.
    gaps: Vec<[bool; SLOTS]>,
}

impl Mirror {
    pub(crate) fn new(owners: usize) -> Self {
        let files = [RealFile::default(); FILES];
        Self {
            calls: mpsc::channel(),
            files,
            foreign: Vec::new(),
            gaps: vec![[false; SLOTS]; owners],
        }
    }

    /// The back end's locks and calls end with the server's process.
    pub(crate) fn end_life(&mut self) {
        self.calls = mpsc::channel();
        self.files = [RealFile::default(); FILES];
        self.gaps.fill([true; SLOTS]);
    }

    /// An owner has got `item`. If its request spans a restart, the earlier server may have granted it.
    pub(crate) fn note_taken(&mut self, owner: usize, item: Item, spans_restart: bool) {
        self.gaps[owner][item.slots()].fill(spans_restart);
    }

    fn foreign_conflict(&self, file: usize, range: Range, mode: Mode) -> Result<(), Denial> {
        let wanted = cells_of(range);
        for item in self.foreign.iter().filter(|item| item.file == file) {
            let theirs = mode_of(item.rights);
            if item.first <= *wanted.end()
                && *wanted.start() <= item.last
                && theirs.max(mode) == Mode::Exclusive
            {
                let (offset, length) = item.offset_and_length();
                return Err(Denial::Conflict(ForeignLock::new(Range::new(offset, length), theirs)));
            }
        }
        Ok(())
    }

    fn execute(&mut self, file: usize, operation: Operation) -> Result<(), Denial> {
        match operation {
            Operation::Test(range, mode) => self.foreign_conflict(file, range, mode)?,
            Operation::Lock(range, mode) => {
                self.foreign_conflict(file, range, mode)?;
                self.files[file].held[cells_of(range)].fill(Some(mode));
            }
            Operation::Unlock(range) => self.files[file].held[cells_of(range)].fill(None),
            _ => self.files[file].held.fill(None),
        }
        Ok(())
    }
}

fn cells_of(range: Range) -> std::ops::RangeInclusive<usize> {
    let first = range.offset() as usize;
    first..=if range.length() == 0 { CELLS - 1 } else { first + range.length() as usize - 1 }
}

fn mode_of(rights: Rights) -> Mode {
    if rights == Rights::EXCLUSIVE { Mode::Exclusive } else { Mode::Shared }
}

impl World {
    pub(crate) fn attach_mirror(&mut self) {
        if let (Some(mirror), Some(machine)) = (&self.mirror, &mut self.server.machine) {
            let calls = mirror.calls.0.clone();
            machine.set_mirror(move |call| _ = calls.send(call));
        }
    }

    /// Each call takes effect after one delay, and its result arrives after another.
    pub(crate) fn start_mirror_calls(&mut self) {
        while let Some(mirror) = &mut self.mirror
            && let Ok(call) = mirror.calls.1.try_recv()
        {
            let file = usize::from(call.file()[0]);
            if std::mem::replace(&mut mirror.files[file].has_call, true) {
                self.fail(format_args!("safety: file {file} has two mirror calls at once"));
            }
            let delay = self.latency(self.faults.slow_mirror, SLOWEST_LOOKUP / 2);
            self.in_this_run(delay, move |world| world.execute_mirror_call(file, call));
        }
    }

    fn execute_mirror_call(&mut self, file: usize, call: Call) {
        let operation = call.operation();
        let fails = operation != Operation::Close && self.chance(self.faults.failed_mirror);
        let kind = if self.rng.bool() { FailureKind::NoResources } else { FailureKind::Other };
        let Some(mirror) = &mut self.mirror else { return };
        let result = if fails {
            Err(Denial::Failure(Failure::new(kind, "a fault")))
        } else {
            mirror.execute(file, operation)
        };
        self.trace(format_args!("the mirror does {operation:?} on file {file}: {result:?}"));
        if let Err(Denial::Conflict(_)) = result {
            self.count("mirror: met a foreign lock");
        }
        self.check_beliefs_are_mirrored();
        let delay = self.latency(self.faults.slow_mirror, SLOWEST_LOOKUP / 2);
        self.in_this_run(delay, move |world| {
            let now = world.server.clock().reading(world.now);
            let (Some(mirror), Some(machine)) = (&mut world.mirror, &mut world.server.machine)
            else {
                return;
            };
            mirror.files[file].has_call = false;
            if result.is_err() {
                mirror.files[file].disturbed_at = world.now;
            }
            machine.finish_mirror_call(now, call, result);
            world.carry_out();
        });
    }

    /// Another program tries a lock, and holds it for a while.
    pub(crate) fn take_foreign_lock(&mut self) {
        let item = self.random_item(false);
        let Some(mirror) = &mut self.mirror else { return };
        let mode = mode_of(item.rights);
        let held = &mirror.files[item.file].held[item.first..=item.last];
        if held.iter().flatten().any(|&ours| ours.max(mode) == Mode::Exclusive) {
            return self.count("mirror: kept a foreign lock out");
        }
        mirror.foreign.push(item);
        self.trace(format_args!("another program holds {item:?}"));
        let time = self.up_to(Duration::from_secs(40));
        self.after(time, move |world| {
            world.trace(format_args!("another program releases {item:?}"));
            if let Some(mirror) = &mut world.mirror
                && let Some(index) = mirror.foreign.iter().position(|held| *held == item)
            {
                mirror.foreign.remove(index);
            }
        });
    }

    /// Whether the server is running, and has everything in its table that it will get back.
    fn is_server_whole(&mut self) -> bool {
        let is_deposed = self.server.machine.as_ref().is_none_or(|machine| machine.is_deposed());
        !is_deposed && !self.server.in_grace && self.server.is_awake(self.now)
    }

    pub(crate) fn check_beliefs_are_mirrored(&mut self) {
        let is_whole = self.is_server_whole();
        let Some(mirror) = &mut self.mirror else { return };
        let mut failure = None;
        for (owner, beliefs) in self.beliefs.iter_mut().enumerate() {
            for (file, real) in mirror.files.iter().enumerate() {
                for (cell, &held) in real.held.iter().enumerate() {
                    let slots =
                        Item { file, first: cell, last: cell, rights: Rights::SHARED }.slots();
                    let has_gap = &mut mirror.gaps[owner][*slots.start()];
                    let Some(belief) = beliefs.within(slots).next() else { continue };
                    if belief.hole.is_some() || !belief.reclaimable {
                        *has_gap = true;
                    } else if held >= Some(mode_of(belief.rights)) {
                        *has_gap &= !is_whole || real.has_call;
                    } else if !*has_gap {
                        failure = Some((owner, file, cell));
                    }
                }
            }
        }
        if let Some((owner, file, cell)) = failure {
            self.fail(format_args!(
                "safety: owner {owner} believes in byte {cell} of file {file}, and the mirror does not hold it"
            ));
        }
    }

    /// With no call under way and none denied lately, the back end holds exactly the table's locks.
    pub(crate) fn check_mirror_is_exact(&mut self) {
        self.start_mirror_calls();
        self.check_beliefs_are_mirrored();
        let now = self.server.clock().reading(self.now);
        let is_awake = self.server.is_awake(self.now);
        let (Some(mirror), Some(machine)) = (&mut self.mirror, &mut self.server.machine) else {
            return;
        };
        if !is_awake || machine.is_deposed() {
            for real in &mut mirror.files {
                real.disturbed_at = self.now;
            }
            return;
        }
        // A pending grant is listed with its whole range, even if its owner has given up a part.
        let mut least = [[None; CELLS]; FILES];
        let mut most = least;
        for claim in machine.admin(now).list(&mut Listing::new()).unwrap_or_default() {
            let (State::Held { range, mode, .. } | State::Granting { range, mode, .. }) =
                claim.state
            else {
                continue;
            };
            let file = usize::from(claim.file.as_bytes()[0]);
            for cell in cells_of(range) {
                most[file][cell] = most[file][cell].max(Some(mode));
                if matches!(claim.state, State::Held { .. }) {
                    least[file][cell] = least[file][cell].max(Some(mode));
                }
            }
        }
        for (file, RealFile { held, has_call, disturbed_at }) in
            mirror.files.into_iter().enumerate()
        {
            let is_settled = !has_call && disturbed_at + TIME_TO_SETTLE <= self.now;
            let is_exact =
                |cell: usize| (least[file][cell]..=most[file][cell]).contains(&held[cell]);
            if is_settled && !(0..CELLS).all(is_exact) {
                let union = most[file];
                self.fail(format_args!(
                    "safety: the mirror holds {held:?} of file {file}, and the table {union:?}"
                ));
            }
        }
    }
}
