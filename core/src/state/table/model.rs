//! The table against a naive model, which keeps a value for each byte and scans everything.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::num::NonZeroI32;

use proptest::prelude::*;

use super::*;
use crate::base::random::{Random, Seed};
use crate::base::range::Share;
use crate::base::testing::cases;

const OWNERS: usize = 4;
const FILES: [&[u8]; 2] = [b"a", b"b"];
/// The last cell stands for all bytes from there to the end.
const CELLS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Ask {
    owner: usize,
    file: usize,
    first: usize,
    last: usize,
    mode: Mode,
}

impl Ask {
    fn span(self) -> Span<'static> {
        let length = if self.last == CELLS - 1 { 0 } else { self.last - self.first + 1 };
        let range = Range::new(self.first as u64, length as u64);
        Span { file: FILES[self.file], range, mode: self.mode }
    }

    fn meets(self, other: Self) -> bool {
        self.file == other.file && self.first <= other.last && other.first <= self.last
    }
}

#[derive(Debug, Clone, Copy)]
enum Step {
    Lock(Ask, BootId, OnConflict),
    Unlock(Ask),
    Cancel(Ask),
    /// The next three pick one of the waiters and offers.
    Repeat(usize, BootId),
    CancelOne(usize),
    Settle(usize, Settlement),
    Share(usize, usize, Share),
    Unshare(usize),
    Free(usize, BootId),
}

#[derive(Debug, Clone, Copy)]
enum Settlement {
    Tell,
    Accept,
    Keep,
    Retract,
}

#[derive(Debug, Clone, Copy)]
struct Waiter {
    id: WaiterId,
    ask: Ask,
    boot: BootId,
    offered: bool,
    overtaken: bool,
    told: bool,
    /// A bit for each cell that has been taken out of its offer.
    carved: u8,
}

impl Waiter {
    /// What is left of its offer.
    fn parts(self) -> Vec<Ask> {
        let cells: Vec<_> =
            (self.ask.first..=self.ask.last).filter(|c| self.carved >> c & 1 == 0).collect();
        let part = |run: &[usize]| Ask { first: run[0], last: run[run.len() - 1], ..self.ask };
        cells.chunk_by(|a, b| a + 1 == *b).map(part).filter(|_| self.offered).collect()
    }
}

#[derive(Debug, Default)]
struct Model {
    cells: BTreeMap<(usize, usize, usize), (Mode, BootId)>,
    waiters: Vec<Waiter>,
    shares: Vec<(usize, usize, Share)>,
    last_id: u64,
    latest_boot: [BootId; 2],
}

impl Model {
    fn blockers(&self, ask: Ask) -> BTreeSet<usize> {
        let cells = self.cells.iter().map(|(&(owner, file, cell), &(mode, _))| Ask {
            owner,
            file,
            first: cell,
            last: cell,
            mode,
        });
        let pending_grants = self.waiters.iter().flat_map(|waiter| waiter.parts());
        let rivals =
            cells.chain(pending_grants).filter(|held| held.mode.max(ask.mode) == Mode::Exclusive);
        rivals.filter(|held| held.owner != ask.owner && held.meets(ask)).map(|h| h.owner).collect()
    }

    fn deadlocks(&self, ask: Ask) -> bool {
        let mut reached = self.blockers(ask);
        for _ in 0..OWNERS {
            for waiter in self.waiters.iter().filter(|waiter| !waiter.offered) {
                if reached.contains(&waiter.ask.owner) {
                    reached.extend(self.blockers(waiter.ask));
                }
            }
        }
        reached.contains(&ask.owner)
    }

    fn write(&mut self, ask: Ask, boot: BootId, may_weaken: bool) {
        for cell in ask.first..=ask.last {
            let key = (ask.owner, ask.file, cell);
            let mut kind = (ask.mode, boot);
            if let Some(&(old_mode, old_boot)) = self.cells.get(&key).filter(|_| !may_weaken) {
                let is_latest = old_boot == self.latest_boot[ask.owner % 2];
                kind = (ask.mode.max(old_mode), if is_latest { old_boot } else { boot });
            }
            self.cells.insert(key, kind);
        }
    }

    fn keep(&mut self, pending_grant: Waiter) {
        pending_grant
            .parts()
            .into_iter()
            .for_each(|part| self.write(part, pending_grant.boot, false));
        self.overtake(pending_grant.ask);
    }

    fn overtake(&mut self, ask: Ask) {
        for waiter in self.waiters.iter_mut().filter(|w| w.offered && w.ask.owner == ask.owner) {
            waiter.overtaken |= waiter.ask.meets(ask);
        }
    }

    fn take(&mut self, pick: impl Fn(&Waiter) -> bool) -> Vec<Waiter> {
        let mut taken: Vec<_> = self.waiters.extract_if(.., |waiter| pick(waiter)).collect();
        taken.sort_by_key(|waiter| (waiter.ask.span().range, waiter.ask.mode));
        taken
    }

    fn keep_weakened(&mut self, ask: Ask, new: Option<Mode>) {
        let own = |w: &Waiter| w.offered && w.ask.owner == ask.owner && w.ask.meets(ask);
        let undone =
            |w: &Waiter| new.is_none() && ask.first <= w.ask.first && w.ask.last <= ask.last;
        self.take(|w| own(w) && undone(w));
        for pending_grant in
            self.waiters.iter_mut().filter(|w| own(w) && w.told && new < Some(w.ask.mode))
        {
            (ask.first..=ask.last).for_each(|cell| pending_grant.carved |= 1 << cell);
        }
        self.take(|waiter| waiter.offered && waiter.parts().is_empty());
        self.overtake(ask);
    }

    fn lock(&mut self, ask: Ask, boot: BootId, on_conflict: OnConflict) -> Result<Locked, Refusal> {
        self.latest_boot[ask.owner % 2] = boot;
        if self.blockers(ask).is_empty() {
            self.take(|waiter| waiter.offered && waiter.ask == ask);
            self.keep_weakened(ask, Some(ask.mode));
            self.write(ask, boot, true);
            Ok(Locked::Now)
        } else if on_conflict == OnConflict::Refuse {
            Err(Refusal::Conflict)
        } else if self.deadlocks(ask) && !self.take(|w| !w.offered && w.ask == ask).is_empty() {
            Err(Refusal::Deadlock)
        } else if let Some(waiter) = self.waiters.iter_mut().find(|w| !w.offered && w.ask == ask) {
            waiter.boot = boot;
            Ok(Locked::Later(waiter.id))
        } else {
            for pending_grant in
                self.take(|w| w.offered && w.ask == Ask { mode: w.ask.mode, ..ask })
            {
                self.keep(pending_grant);
            }
            if self.deadlocks(ask) {
                return Err(Refusal::Deadlock);
            }
            self.last_id += 1;
            let id = WaiterId(self.last_id);
            self.waiters.push(Waiter {
                id,
                ask,
                boot,
                offered: false,
                overtaken: false,
                told: false,
                carved: 0,
            });
            Ok(Locked::Later(id))
        }
    }

    fn cancel(&mut self, ask: Ask) -> Result<(), Refusal> {
        match self.take(|waiter| waiter.ask == ask).pop() {
            Some(pending_grant) if pending_grant.told => self.keep(pending_grant),
            Some(_) => return Ok(()),
            None => {}
        }
        let mode = |cell| self.cells.get(&(ask.owner, ask.file, cell)).map(|&(mode, _)| mode);
        let held = (ask.first..=ask.last).all(|cell| mode(cell) >= Some(ask.mode));
        if held { Err(Refusal::AlreadyGranted) } else { Ok(()) }
    }

    fn serve(&mut self) -> Vec<WaiterId> {
        let is_due = |model: &Self, waiter: &Waiter| {
            let stronger = Ask { mode: Mode::Exclusive, ..waiter.ask };
            let held_back =
                model.waiters.iter().any(|w| waiter.ask.mode == Mode::Shared && w.ask == stronger);
            !waiter.offered && !held_back && model.blockers(waiter.ask).is_empty()
        };
        let mut served = Vec::new();
        while let Some(index) = self.waiters.iter().position(|waiter| is_due(self, waiter)) {
            self.waiters[index].offered = true;
            served.push(self.waiters[index].id);
        }
        served
    }

    /// What a table that merges all that it can would count.
    fn counts(&self) -> [usize; 3] {
        let starts_a_run = |(&(owner, file, cell), kind): (&(usize, usize, usize), _)| {
            cell == 0 || self.cells.get(&(owner, file, cell - 1)) != Some(kind)
        };
        let pending_grants = self.waiters.iter().flat_map(|waiter| waiter.parts()).count();
        let waiters = self.waiters.iter().filter(|waiter| !waiter.offered).count();
        let locks = self.cells.iter().filter(|&cell| starts_a_run(cell)).count();
        [locks + pending_grants, waiters, BTreeSet::from_iter(&self.shares).len()]
    }
}

struct Pair {
    table: Table,
    clients: [ClientId; 2],
    model: Model,
}

impl Pair {
    fn owner(&self, index: usize) -> Owner<'static> {
        Owner { client: self.clients[index % 2], number: index as i32, name: b"owner", mount: None }
    }

    fn pick(&self, index: usize) -> Option<Waiter> {
        Some(self.model.waiters[index.checked_rem(self.model.waiters.len())?])
    }

    fn run(&mut self, step: Step) -> Option<()> {
        match step {
            Step::Lock(ask, boot, on_conflict) => {
                let result = self.table.lock(self.owner(ask.owner), ask.span(), boot, on_conflict);
                assert_eq!(result, self.model.lock(ask, boot, on_conflict));
            }
            Step::Unlock(ask) => {
                self.table.unlock(self.owner(ask.owner), FILES[ask.file], ask.span().range);
                let covers = |w: Ask| ask.first <= w.first && w.last <= ask.last && w.meets(ask);
                self.model.take(|w| !w.offered && w.ask.owner == ask.owner && covers(w.ask));
                self.model.keep_weakened(ask, None);
                for cell in ask.first..=ask.last {
                    self.model.cells.remove(&(ask.owner, ask.file, cell));
                }
            }
            Step::Cancel(ask) => {
                let result = self.table.cancel(self.owner(ask.owner), ask.span());
                assert_eq!(result, self.model.cancel(ask));
            }
            Step::Repeat(index, boot) => {
                self.run(Step::Lock(self.pick(index)?.ask, boot, OnConflict::Wait))?;
            }
            Step::CancelOne(index) => self.run(Step::Cancel(self.pick(index)?.ask))?,
            Step::Settle(index, how) => self.settle(self.pick(index).filter(|w| w.offered)?, how),
            Step::Share(owner, file, share) => {
                let mut others = self.model.shares.iter().filter(|s| s.0 != owner && s.1 == file);
                let free = !others.any(|other| other.2.conflicts(share));
                assert_eq!(self.table.share(self.owner(owner), FILES[file], share).is_ok(), free);
                self.model.shares.extend(free.then_some((owner, file, share)));
            }
            Step::Unshare(index) => {
                let index = index.checked_rem(self.model.shares.len())?;
                let (owner, file, share) = self.model.shares.remove(index);
                self.table.unshare(self.owner(owner), FILES[file], share);
            }
            Step::Free(client, spare) => {
                self.table.free_client(self.clients[client], spare);
                let stays = |owner, boot| owner % 2 != client || (spare.is_some() && boot == spare);
                self.model.cells.retain(|&(owner, ..), &mut (_, boot)| stays(owner, boot));
                self.model.waiters.retain(|waiter| stays(waiter.ask.owner, waiter.boot));
                self.model.shares.retain(|&(owner, ..)| stays(owner, None));
            }
        }
        Some(())
    }

    fn settle(&mut self, pending_grant: Waiter, how: Settlement) {
        self.model.take(|waiter| waiter.id == pending_grant.id);
        match how {
            Settlement::Tell => {
                self.table.set_grant_sent(pending_grant.id, true);
                self.model.waiters.push(Waiter { told: true, ..pending_grant });
            }
            Settlement::Accept => {
                self.table.accept(pending_grant.id);
                let boot =
                    self.model.latest_boot[pending_grant.ask.owner % 2].or(pending_grant.boot);
                if pending_grant.overtaken {
                    self.model.keep(Waiter { boot, ..pending_grant });
                } else {
                    self.model.write(pending_grant.ask, boot, true);
                    self.model.overtake(pending_grant.ask);
                }
            }
            Settlement::Keep => {
                self.table.keep(pending_grant.id);
                self.model.keep(pending_grant);
            }
            Settlement::Retract => self.table.retract(pending_grant.id),
        }
    }

    fn compare(&mut self) {
        let signals = core::iter::from_fn(|| self.table.poll_signal());
        let offered =
            signals.filter_map(|s| if let Signal::Granted(id) = s { Some(id) } else { None });
        assert_eq!(offered.collect::<Vec<_>>(), self.model.serve());
        assert_eq!(self.table.counts(), self.model.counts());
        for index in 0..OWNERS * FILES.len() * CELLS * 2 {
            let (owner, file, cell) =
                (index % OWNERS, index / OWNERS % 2, index / OWNERS / 2 % CELLS);
            let mode = Mode::ALL[index / OWNERS / 2 / CELLS];
            let ask = Ask { owner, file, first: cell, last: cell, mode };
            let blockers = self.model.blockers(ask);
            match self.table.test(Some(self.owner(owner)), ask.span()) {
                Some(holder) => assert!(blockers.contains(&(holder.owner.number as usize))),
                None => assert!(blockers.is_empty(), "{ask:?} is not free"),
            }
        }
    }
}

fn step() -> impl Strategy<Value = Step> {
    // Few different ranges and mostly one file, so that waiters share lines.
    let file = || prop::sample::select(&[0, 0, 0, 1][..]);
    let ends = prop_oneof![(0..CELLS, 0..CELLS), Just((0, CELLS - 1)), Just((2, 4))];
    let ask = (0..OWNERS, file(), ends, 0..2usize).prop_map(|(owner, file, (a, b), mode)| Ask {
        owner,
        file,
        first: a.min(b),
        last: a.max(b),
        mode: Mode::ALL[mode],
    });
    let boot = || prop::sample::select(&[0, 3, 3, 3, 5][..]).prop_map(NonZeroI32::new);
    let how = [Settlement::Tell, Settlement::Accept, Settlement::Keep, Settlement::Retract];
    let share = prop::sample::select(Share::all().collect::<Vec<_>>());
    prop_oneof![
        2 => (ask.clone(), boot()).prop_map(|(ask, b)| Step::Lock(ask, b, OnConflict::Refuse)),
        8 => (ask.clone(), boot()).prop_map(|(ask, b)| Step::Lock(ask, b, OnConflict::Wait)),
        7 => ask.clone().prop_map(Step::Unlock),
        1 => ask.prop_map(Step::Cancel),
        1 => (0..99usize, boot()).prop_map(|(index, boot)| Step::Repeat(index, boot)),
        1 => (0..99usize).prop_map(Step::CancelOne),
        6 => (0..99usize, 0..4usize).prop_map(move |(index, pick)| Step::Settle(index, how[pick])),
        1 => (0..OWNERS, file(), share).prop_map(|(o, f, share)| Step::Share(o, f, share)),
        1 => (0..99usize).prop_map(Step::Unshare),
        1 => (0..2usize, boot()).prop_map(|(client, spare)| Step::Free(client, spare)),
    ]
}

proptest! {
    #![proptest_config(cases(300))]

    #[test]
    fn the_table_does_what_the_model_does(steps in prop::collection::vec(step(), 1..80)) {
        let key = Random::new(Seed::from([0; 16])).hash_key();
        let mut table = Table::new(Limits::default(), key);
        let clients = [table.add_client(), table.add_client()];
        let mut pair = Pair { table, clients, model: Model::default() };
        for step in steps.into_iter().chain([Step::Free(0, None), Step::Free(1, None)]) {
            pair.run(step);
            pair.compare();
        }
        prop_assert!(pair.table.ledger.is_empty());
    }
}
