//! Compares the table with a naive model, which keeps a value for each byte and scans everything.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::num::NonZeroI32;

use proptest::prelude::*;

use super::locks::LockType;
use super::*;
use crate::api::outcome::Refusal;
use crate::base::random::{Random, Seed};
use crate::base::range::{Mode, Range, Share};
use crate::base::testing::cases;

const OWNERS: usize = 4;
const FILES: [&[u8]; 2] = [b"a", b"b"];
/// The last cell stands for all bytes from there to the end.
const CELLS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Request {
    owner: usize,
    file: usize,
    first: usize,
    last: usize,
    mode: Mode,
}

impl Request {
    fn span(self) -> Span<'static> {
        let length = if self.last == CELLS - 1 { 0 } else { self.last - self.first + 1 };
        let range = Range::new(self.first as u64, length as u64);
        Span { file: FILES[self.file], range, mode: self.mode }
    }

    fn cells(self) -> impl Iterator<Item = Cell> {
        (self.first..=self.last).map(move |offset| Cell {
            owner: self.owner,
            file: self.file,
            offset,
        })
    }

    fn overlaps(self, other: Self) -> bool {
        self.file == other.file && self.first <= other.last && other.first <= self.last
    }
}

/// One byte of a file, as one owner has locked it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Cell {
    owner: usize,
    file: usize,
    offset: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct OwnedShare {
    owner: usize,
    file: usize,
    share: Share,
}

#[derive(Debug, Clone, Copy)]
enum Step {
    Lock(Request, BootId, OnConflict),
    Unlock(Request),
    Cancel(Request),
    /// This step and the next two pick one of the waiters and pending grants by its index.
    Repeat(usize, BootId),
    CancelOne(usize),
    OnGrant(usize, GrantAction),
    Share(OwnedShare),
    Unshare(usize),
    Free(usize, BootId),
}

#[derive(Debug, Clone, Copy)]
enum GrantAction {
    Send,
    Accept,
    Keep,
    Retract,
}

#[derive(Debug, Clone, Copy)]
struct Waiter {
    id: WaiterId,
    request: Request,
    boot: BootId,
    granted: bool,
    has_later_change: bool,
    sent: bool,
    /// A bit for each cell that has been removed from the waiter's pending grant.
    released_cells: u8,
}

impl Waiter {
    /// What is left of the waiter's pending grant.
    fn parts(self) -> Vec<Request> {
        if !self.granted {
            return Vec::new();
        }
        let cells: Vec<_> = (self.request.first..=self.request.last)
            .filter(|c| self.released_cells >> c & 1 == 0)
            .collect();
        let part =
            |run: &[usize]| Request { first: run[0], last: run[run.len() - 1], ..self.request };
        cells.chunk_by(|a, b| a + 1 == *b).map(part).collect()
    }
}

#[derive(Debug, Default)]
struct Model {
    cells: BTreeMap<Cell, LockType>,
    waiters: Vec<Waiter>,
    shares: Vec<OwnedShare>,
    last_id: u64,
    latest_boot: [BootId; 2],
    announced_boot: [BootId; 2],
}

impl Model {
    fn blockers(&self, request: Request) -> BTreeSet<usize> {
        let cells = self.cells.iter().map(|(&Cell { owner, file, offset }, held)| Request {
            owner,
            file,
            first: offset,
            last: offset,
            mode: held.mode,
        });
        let pending_grants = self.waiters.iter().flat_map(|waiter| waiter.parts());
        let conflicting = cells
            .chain(pending_grants)
            .filter(|held| held.mode.max(request.mode) == Mode::Exclusive);
        conflicting
            .filter(|held| held.owner != request.owner && held.overlaps(request))
            .map(|h| h.owner)
            .collect()
    }

    fn deadlocks(&self, request: Request) -> bool {
        let mut reached = self.blockers(request);
        for _ in 0..OWNERS {
            for waiter in self.waiters.iter().filter(|waiter| !waiter.granted) {
                if reached.contains(&waiter.request.owner) {
                    reached.extend(self.blockers(waiter.request));
                }
            }
        }
        reached.contains(&request.owner)
    }

    fn write(&mut self, request: Request, boot: BootId, may_weaken: bool) {
        for cell in request.cells() {
            let mut new = LockType { mode: request.mode, boot };
            if !may_weaken && let Some(old) = self.cells.get(&cell) {
                new.mode = new.mode.max(old.mode);
                if old.boot == self.latest_boot[request.owner % 2] {
                    new.boot = old.boot;
                }
            }
            self.cells.insert(cell, new);
        }
    }

    fn keep(&mut self, grant: Waiter) {
        for part in grant.parts() {
            self.write(part, grant.boot, false);
        }
        self.mark_later_change(grant.request);
    }

    fn mark_later_change(&mut self, request: Request) {
        for waiter in
            self.waiters.iter_mut().filter(|w| w.granted && w.request.owner == request.owner)
        {
            waiter.has_later_change |= waiter.request.overlaps(request);
        }
    }

    fn remove_waiters(&mut self, pick: impl Fn(&Waiter) -> bool) -> Vec<Waiter> {
        let mut taken: Vec<_> = self.waiters.extract_if(.., |waiter| pick(waiter)).collect();
        taken.sort_by_key(|waiter| (waiter.request.span().range, waiter.request.mode));
        taken
    }

    fn adjust_grants_for_change(&mut self, request: Request, new: Option<Mode>) {
        let own = |w: &Waiter| {
            w.granted && w.request.owner == request.owner && w.request.overlaps(request)
        };
        let undone = |w: &Waiter| {
            new.is_none() && request.first <= w.request.first && w.request.last <= request.last
        };
        self.remove_waiters(|w| own(w) && undone(w));
        for grant in
            self.waiters.iter_mut().filter(|w| own(w) && w.sent && new < Some(w.request.mode))
        {
            for cell in request.cells() {
                grant.released_cells |= 1 << cell.offset;
            }
        }
        self.remove_waiters(|waiter| waiter.granted && waiter.parts().is_empty());
        self.mark_later_change(request);
    }

    fn lock(
        &mut self,
        request: Request,
        boot: BootId,
        on_conflict: OnConflict,
    ) -> Result<Locked, Refusal> {
        if boot.is_none() || boot != self.announced_boot[request.owner % 2] {
            self.latest_boot[request.owner % 2] = boot;
        }
        if self.blockers(request).is_empty() {
            self.remove_waiters(|waiter| waiter.granted && waiter.request == request);
            self.adjust_grants_for_change(request, Some(request.mode));
            self.write(request, boot, true);
            Ok(Locked::Now)
        } else if on_conflict == OnConflict::Refuse {
            Err(Refusal::Conflict)
        } else if self.deadlocks(request)
            && !self.remove_waiters(|w| !w.granted && w.request == request).is_empty()
        {
            Err(Refusal::Deadlock)
        } else if let Some(waiter) =
            self.waiters.iter_mut().find(|w| !w.granted && w.request == request)
        {
            waiter.boot = boot;
            Ok(Locked::Later(waiter.id))
        } else {
            for grant in self.remove_waiters(|w| {
                w.granted && w.request == Request { mode: w.request.mode, ..request }
            }) {
                self.keep(grant);
            }
            if self.deadlocks(request) {
                return Err(Refusal::Deadlock);
            }
            self.last_id += 1;
            let id = WaiterId(self.last_id);
            self.waiters.push(Waiter {
                id,
                request,
                boot,
                granted: false,
                has_later_change: false,
                sent: false,
                released_cells: 0,
            });
            Ok(Locked::Later(id))
        }
    }

    fn cancel(&mut self, request: Request) -> Result<(), Refusal> {
        match self.remove_waiters(|waiter| waiter.request == request).pop() {
            Some(grant) if grant.sent => self.keep(grant),
            Some(_) => return Ok(()),
            None => {}
        }
        let mode = |cell| self.cells.get(&cell).map(|held| held.mode);
        let held = request.cells().all(|cell| mode(cell) >= Some(request.mode));
        if held { Err(Refusal::AlreadyGranted) } else { Ok(()) }
    }

    fn grant_waiters(&mut self) -> Vec<WaiterId> {
        let is_due = |model: &Self, waiter: &Waiter| {
            let stronger = Request { mode: Mode::Exclusive, ..waiter.request };
            let is_deferred = model
                .waiters
                .iter()
                .any(|w| waiter.request.mode == Mode::Shared && w.request == stronger);
            !waiter.granted && !is_deferred && model.blockers(waiter.request).is_empty()
        };
        let mut granted = Vec::new();
        while let Some(index) = self.waiters.iter().position(|waiter| is_due(self, waiter)) {
            self.waiters[index].granted = true;
            granted.push(self.waiters[index].id);
        }
        granted
    }

    /// The counts of a table that merges all the locks that it can.
    fn counts(&self) -> Counts {
        let starts_a_run = |(&cell, held): (&Cell, _)| {
            cell.offset == 0
                || self.cells.get(&Cell { offset: cell.offset - 1, ..cell }) != Some(held)
        };
        let pending_grants = self.waiters.iter().flat_map(|waiter| waiter.parts()).count();
        let waiters = self.waiters.iter().filter(|waiter| !waiter.granted).count();
        let locks = self.cells.iter().filter(|&cell| starts_a_run(cell)).count();
        let shares = BTreeSet::from_iter(&self.shares).len();
        Counts { locks: locks + pending_grants, waiters, shares }
    }
}

struct Harness {
    table: Table,
    clients: [ClientId; 2],
    model: Model,
}

impl Harness {
    fn owner(&self, index: usize) -> Owner<'static> {
        Owner { client: self.clients[index % 2], number: index as i32, name: b"owner", mount: None }
    }

    fn pick(&self, index: usize) -> Option<Waiter> {
        Some(self.model.waiters[index.checked_rem(self.model.waiters.len())?])
    }

    /// Returns `None` if the step had nothing to act on.
    fn run(&mut self, step: Step) -> Option<()> {
        match step {
            Step::Lock(request, boot, on_conflict) => {
                let result =
                    self.table.lock(self.owner(request.owner), request.span(), boot, on_conflict);
                assert_eq!(result, self.model.lock(request, boot, on_conflict));
            }
            Step::Unlock(request) => {
                self.table.unlock(
                    self.owner(request.owner),
                    FILES[request.file],
                    request.span().range,
                );
                let covers = |w: Request| {
                    request.first <= w.first && w.last <= request.last && w.overlaps(request)
                };
                self.model.remove_waiters(|w| {
                    !w.granted && w.request.owner == request.owner && covers(w.request)
                });
                self.model.adjust_grants_for_change(request, None);
                for cell in request.cells() {
                    self.model.cells.remove(&cell);
                }
            }
            Step::Cancel(request) => {
                let result = self.table.cancel(self.owner(request.owner), request.span());
                assert_eq!(result, self.model.cancel(request));
            }
            Step::Repeat(index, boot) => {
                self.run(Step::Lock(self.pick(index)?.request, boot, OnConflict::Wait))?;
            }
            Step::CancelOne(index) => self.run(Step::Cancel(self.pick(index)?.request))?,
            Step::OnGrant(index, action) => {
                self.on_grant(self.pick(index).filter(|w| w.granted)?, action)
            }
            Step::Share(new @ OwnedShare { owner, file, share }) => {
                let mut others =
                    self.model.shares.iter().filter(|s| s.owner != owner && s.file == file);
                let free = !others.any(|other| other.share.conflicts(share));
                assert_eq!(self.table.share(self.owner(owner), FILES[file], share).is_ok(), free);
                if free {
                    self.model.shares.push(new);
                }
            }
            Step::Unshare(index) => {
                let index = index.checked_rem(self.model.shares.len())?;
                let OwnedShare { owner, file, share } = self.model.shares.remove(index);
                self.table.unshare(self.owner(owner), FILES[file], share);
            }
            Step::Free(client, kept_boot) => {
                self.table.free_client(self.clients[client], kept_boot);
                if kept_boot.is_some() {
                    self.model.announced_boot[client] = kept_boot;
                    self.model.latest_boot[client] = kept_boot;
                }
                let stays =
                    |owner, boot| owner % 2 != client || (kept_boot.is_some() && boot == kept_boot);
                self.model.cells.retain(|cell, held| stays(cell.owner, held.boot));
                self.model.waiters.retain(|waiter| stays(waiter.request.owner, waiter.boot));
                self.model.shares.retain(|held| stays(held.owner, None));
            }
        }
        Some(())
    }

    fn on_grant(&mut self, grant: Waiter, action: GrantAction) {
        self.model.remove_waiters(|waiter| waiter.id == grant.id);
        match action {
            GrantAction::Send => {
                self.table.set_grant_sent(grant.id, true);
                self.model.waiters.push(Waiter { sent: true, ..grant });
            }
            GrantAction::Accept => {
                self.table.accept(grant.id);
                let boot = self.model.latest_boot[grant.request.owner % 2].or(grant.boot);
                if grant.has_later_change {
                    self.model.keep(Waiter { boot, ..grant });
                } else {
                    self.model.write(grant.request, boot, true);
                    self.model.mark_later_change(grant.request);
                }
            }
            GrantAction::Keep => {
                self.table.keep(grant.id);
                self.model.keep(grant);
            }
            GrantAction::Retract => self.table.retract(grant.id),
        }
    }

    fn compare(&mut self) {
        let signals = core::iter::from_fn(|| self.table.poll_signal());
        let granted =
            signals.filter_map(|s| if let Signal::Granted(id) = s { Some(id) } else { None });
        assert_eq!(granted.collect::<Vec<_>>(), self.model.grant_waiters());
        assert_eq!(self.table.counts(), self.model.counts());
        for owner in 0..OWNERS {
            for file in 0..FILES.len() {
                for offset in 0..CELLS {
                    for mode in Mode::ALL {
                        self.compare_test(Request {
                            owner,
                            file,
                            first: offset,
                            last: offset,
                            mode,
                        });
                    }
                }
            }
        }
    }

    fn compare_test(&self, request: Request) {
        let blockers = self.model.blockers(request);
        match self.table.test(Some(self.owner(request.owner)), request.span()) {
            Some(holder) => assert!(blockers.contains(&(holder.owner.number as usize))),
            None => assert!(blockers.is_empty(), "{request:?} is not free"),
        }
    }
}

fn step() -> impl Strategy<Value = Step> {
    // Few different ranges and mostly one file, so that waiters share queues.
    let file = || prop::sample::select(&[0, 0, 0, 1][..]);
    let ends = prop_oneof![(0..CELLS, 0..CELLS), Just((0, CELLS - 1)), Just((2, 4))];
    let request = (0..OWNERS, file(), ends, 0..2usize).prop_map(|(owner, file, (a, b), mode)| {
        Request { owner, file, first: a.min(b), last: a.max(b), mode: Mode::ALL[mode] }
    });
    let boot = || prop::sample::select(&[0, 3, 3, 3, 5][..]).prop_map(NonZeroI32::new);
    let action = [GrantAction::Send, GrantAction::Accept, GrantAction::Keep, GrantAction::Retract];
    let share = prop::sample::select(Share::all().collect::<Vec<_>>());
    prop_oneof![
        2 => (request.clone(), boot()).prop_map(|(r, b)| Step::Lock(r, b, OnConflict::Refuse)),
        8 => (request.clone(), boot()).prop_map(|(r, b)| Step::Lock(r, b, OnConflict::Wait)),
        7 => request.clone().prop_map(Step::Unlock),
        1 => request.prop_map(Step::Cancel),
        1 => (0..99usize, boot()).prop_map(|(index, boot)| Step::Repeat(index, boot)),
        1 => (0..99usize).prop_map(Step::CancelOne),
        6 => (0..99usize, 0..4usize).prop_map(move |(index, a)| Step::OnGrant(index, action[a])),
        1 => (0..OWNERS, file(), share).prop_map(|(owner, file, share)| {
            Step::Share(OwnedShare { owner, file, share })
        }),
        1 => (0..99usize).prop_map(Step::Unshare),
        1 => (0..2usize, boot()).prop_map(|(client, boot)| Step::Free(client, boot)),
    ]
}

proptest! {
    #![proptest_config(cases(300))]

    #[test]
    fn the_table_does_what_the_model_does(steps in prop::collection::vec(step(), 1..80)) {
        let key = Random::new(Seed::from([0; 16])).hash_key();
        let mut table = Table::new(Limits::default(), key);
        let clients = [table.add_client(), table.add_client()];
        let mut harness = Harness { table, clients, model: Model::default() };
        for step in steps.into_iter().chain([Step::Free(0, None), Step::Free(1, None)]) {
            harness.run(step);
            harness.compare();
        }
        prop_assert!(harness.table.registry.is_empty());
    }
}
