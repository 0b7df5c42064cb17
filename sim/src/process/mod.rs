//! A process on a client, with its kernel's side of NLM. It has one call out at a time.

mod callbacks;
mod calls;

use std::ops::RangeInclusive;
use std::time::Duration;

use lockward_testkit::internal::nlm::{self, Ask, Status};

use crate::beliefs::{CELLS, FILES, Hole, Item, Rights, SHARE_CELL};
use crate::host::{Mount, System};
use crate::world::{Phase, World};

pub(crate) const RESEND_AFTER: Duration = Duration::from_secs(4);
const RETRY_IN_GRACE: Duration = Duration::from_secs(5);
const POLL_WHILE_BLOCKED: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Step {
    Test,
    Take {
        block: bool,
    },
    /// If it is not `giving_up`, it takes the lock again afterwards.
    Cancel {
        giving_up: bool,
    },
    Release,
}

/// A system call in progress.
#[derive(Debug)]
struct Task {
    item: Item,
    next: Step,
    /// The run whose grant it has accepted while a call was out.
    granted_by: Option<u32>,
    /// It has heard of a restart since it last asked, so no grant counts until it asks again.
    must_ask_again: bool,
    /// The step at which the server first answered this wait.
    answered: Option<u64>,
    /// The start of the server that has last answered it.
    answered_in_life: Option<u32>,
    /// The start of the server during which the task began.
    began_in_life: u32,
    hole: Option<Hole>,
}

#[derive(Debug, Clone)]
struct Rpc {
    /// A reclaim is not part of the task.
    is_reclaim: bool,
    procedure: u32,
    item: Item,
    cookie: u64,
    xid: u32,
    ask: Ask,
    sent_in: Phase,
    resent_as_new: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Process {
    pub(crate) host: usize,
    /// Which of the host's mounts it uses.
    mount: usize,
    /// The same after a reboot, and counted for each mount, as on Linux.
    svid: u32,
    task: Option<Task>,
    rpc: Option<Rpc>,
    reclaims: Vec<Item>,
    /// Only the latest timer counts.
    alarm: u64,
    /// The cookie of each grant that it has accepted, and what that was for.
    accepted: Vec<(Vec<u8>, Item)>,
}

impl Process {
    pub(crate) fn new(host: usize, mount: usize, svid: u32) -> Self {
        Self { host, mount, svid, ..Self::default() }
    }

    pub(crate) fn kill(&mut self) {
        *self = Self { alarm: self.alarm + 1, ..Self::new(self.host, self.mount, self.svid) };
    }

    pub(crate) fn undermine(&mut self, slots: &RangeInclusive<usize>, hole: Hole) {
        if let Some(task) =
            self.task.as_mut().filter(|task| task.item.slots().any(|slot| slots.contains(&slot)))
        {
            task.hole = Some(hole);
        }
    }

    /// Whether it still waits for the answer to this request.
    pub(crate) fn awaits(&self, cookie: u64) -> bool {
        self.rpc.as_ref().is_some_and(|rpc| rpc.cookie == cookie)
    }

    pub(crate) fn note_answer(&mut self, cookie: u64, step: u64, life: u32) {
        let is_wait =
            |rpc: &Rpc| (rpc.cookie, rpc.procedure, rpc.is_reclaim) == (cookie, nlm::LOCK, false);
        if let Some(task) = self.task.as_mut().filter(|_| self.rpc.as_ref().is_some_and(is_wait)) {
            task.answered.get_or_insert(step);
            task.answered_in_life = Some(life);
        }
    }

    pub(crate) fn has_resent_as_new(&self) -> bool {
        self.rpc.as_ref().is_some_and(|rpc| rpc.resent_as_new)
    }
}

impl World {
    pub(crate) fn has_finished(&self, owner: usize) -> bool {
        self.processes[owner].task.is_none() && self.beliefs[owner].items(|_| true).is_empty()
    }

    pub(crate) fn mount_of(&self, owner: usize) -> Mount {
        let Process { host, mount, .. } = self.processes[owner];
        self.hosts[host].mounts[mount]
    }

    fn system(&self, owner: usize) -> System {
        self.hosts[self.processes[owner].host].system
    }

    fn set_alarm(&mut self, owner: usize, delay: Duration, action: fn(&mut Self, usize)) {
        self.processes[owner].alarm += 1;
        let alarm = self.processes[owner].alarm;
        self.after(delay, move |world| {
            if world.processes[owner].alarm == alarm {
                action(world, owner);
            }
        });
    }

    pub(crate) fn think(&mut self, owner: usize) {
        self.processes[owner].task = None;
        // Often at once, since many races need a call to follow close on the last.
        let pause = self.latency(0.5, Duration::from_secs(15));
        self.sleep(owner, pause, Self::proceed);
    }

    /// Reclaims wait for nothing.
    fn sleep(&mut self, owner: usize, time: Duration, then: fn(&mut Self, usize)) {
        match self.processes[owner].reclaims.is_empty() {
            true => self.set_alarm(owner, time, then),
            false => self.proceed(owner),
        }
    }

    pub(crate) fn random_item(&mut self, share: bool) -> Item {
        // Mostly one file and a few ranges, so that owners meet, and waits repeat.
        let mut file = if self.chance(0.2) { self.rng.usize(..FILES) } else { 0 };
        if let Some(nfs) = &self.server.nfs {
            file = nfs.existing_file(file);
        }
        let ends = [self.rng.usize(..CELLS), self.rng.usize(..CELLS)];
        let (first, last) = match self.rng.u8(..3) {
            _ if share => (SHARE_CELL, SHARE_CELL),
            0 => (1, 1),
            _ => (ends[0].min(ends[1]), ends[0].max(ends[1])),
        };
        let rights = match self.rng.bool() {
            _ if share => Rights { access: self.rng.u32(..4), deny: self.rng.u32(..4) },
            true => Rights::EXCLUSIVE,
            false => Rights::SHARED,
        };
        Item { file, first, last, rights }
    }

    fn choose_task(&mut self, owner: usize) -> Option<(Item, Step)> {
        let (held, is_windows) =
            (self.beliefs[owner].items(|_| true), self.system(owner) == System::Windows);
        let share = is_windows && self.rng.bool();
        let item = self.random_item(share);
        let has_share = held.iter().any(|held| held.is_share() && held.file == item.file);
        if self.phase != Phase::Faults
            || (share && has_share)
            || (!held.is_empty() && self.chance(0.45))
        {
            let held = self.rng.choice(held)?;
            // Exactly what it took, or with a close, the whole file.
            let whole_file = Item { first: 0, last: CELLS - 1, ..held };
            return Some((
                if held.is_share() || self.rng.bool() { held } else { whole_file },
                Step::Release,
            ));
        }
        let block = !is_windows && self.chance(0.7);
        Some((item, if !share && self.chance(0.1) { Step::Test } else { Step::Take { block } }))
    }

    /// Makes the next call: a reclaim, else the task's, else that of a new task.
    fn proceed(&mut self, owner: usize) {
        let host = self.processes[owner].host;
        if !self.hosts[host].may_lock() {
            return self.set_alarm(owner, RESEND_AFTER, Self::proceed);
        } else if let Some(item) = self.processes[owner].reclaims.pop() {
            return self.call(owner, item, Step::Take { block: false }, true);
        } else if self.processes[owner].task.is_none() {
            if self.now < self.hosts[host].asleep_until {
                return self.set_alarm(owner, RESEND_AFTER, Self::proceed);
            }
            let Some((item, next)) = self.choose_task(owner) else { return };
            let hole = self.hosts[host]
                .stale_notice_until
                .filter(|&until| self.now <= until)
                .map(|_| Hole::StaleNotice);
            let task = Task {
                item,
                next,
                granted_by: None,
                must_ask_again: false,
                answered: None,
                answered_in_life: None,
                began_in_life: self.server.life,
                hole,
            };
            self.processes[owner].task = Some(task);
        }
        let Some(task) = &mut self.processes[owner].task else { return };
        let (item, step) = (task.item, task.next);
        // What it is about to give up, it no longer relies on.
        match step {
            Step::Release => self.beliefs[owner].give_up(item),
            Step::Take { .. } => {
                task.must_ask_again = false;
                let weakened = self.beliefs[owner]
                    .within(item.slots())
                    .filter(|_| item.rights == Rights::SHARED);
                weakened.for_each(|belief| belief.rights = Rights::SHARED);
            }
            Step::Test | Step::Cancel { .. } => {}
        }
        self.call(owner, item, step, false);
    }

    fn task_answered(&mut self, owner: usize, status: Status, run: u32, sent_in: Phase) {
        let system = self.system(owner);
        let Some(task) = &mut self.processes[owner].task else { return };
        let granted_by = task.granted_by.take();
        match (task.next, status) {
            (Step::Take { .. }, Status::Granted) => self.acquire(owner, run),
            (Step::Take { .. }, Status::Blocked) => match granted_by {
                Some(run) => self.acquire(owner, run),
                None => self.block(owner, sent_in),
            },
            (Step::Take { .. }, Status::Grace) => self.sleep(owner, RETRY_IN_GRACE, Self::proceed),
            (Step::Cancel { giving_up: true }, Status::Denied) if system == System::FreeBsd => {
                task.next = Step::Take { block: true };
                self.acquire(owner, run);
            }
            (Step::Cancel { giving_up: true }, Status::Denied) if system == System::Linux => {
                task.next = Step::Release;
                self.proceed(owner);
            }
            (Step::Cancel { giving_up: false }, _) => {
                (task.next, task.answered) = (Step::Take { block: true }, None);
                self.proceed(owner);
            }
            _ => self.think(owner),
        }
    }

    fn block(&mut self, owner: usize, asked_in: Phase) {
        if self.processes[owner].task.as_ref().is_some_and(|task| task.must_ask_again) {
            self.proceed(owner);
        } else if self.chance(self.faults.interrupt) {
            let patience = self.up_to(POLL_WHILE_BLOCKED);
            self.sleep(owner, patience, |world, owner| world.cancel(owner, true));
        } else if asked_in == Phase::Calm && !self.hosts[self.processes[owner].host].must_poll() {
            // From now on only a grant can end the wait, so that polls hide no lost wake-up.
            self.sleep(owner, Duration::MAX, |_, _| {});
        } else if let System::MacOs { .. } = self.system(owner) {
            self.sleep(owner, POLL_WHILE_BLOCKED, |world, owner| world.cancel(owner, false));
        } else {
            let soon = self.system(owner) == System::FreeBsd && self.rng.bool();
            self.sleep(
                owner,
                if soon { RETRY_IN_GRACE } else { POLL_WHILE_BLOCKED },
                Self::proceed,
            );
        }
    }

    fn cancel(&mut self, owner: usize, giving_up: bool) {
        if let Some(task) = &mut self.processes[owner].task {
            task.next = Step::Cancel { giving_up };
        }
        self.proceed(owner);
    }

    fn acquire(&mut self, owner: usize, run: u32) {
        let Some(Task { item, must_ask_again, hole, began_in_life, .. }) =
            self.processes[owner].task
        else {
            return;
        };
        if must_ask_again {
            if item.is_share() {
                self.may_strand(self.processes[owner].host, "it stacks a share that it may have");
            }
            return self.proceed(owner);
        }
        // It may have sat on a grant from before a restart for all of the grace period.
        let missed = self.hosts[self.processes[owner].host].graces_passed.range(run + 1..).next();
        let hole = hole.or(missed.map(|&run| Hole::MissedGrace { run }));
        self.tainted |= hole.is_some();
        self.beliefs[owner].take_up(item, run, hole);
        if let Some(mirror) = &mut self.mirror {
            mirror.note_taken(owner, item, began_in_life < self.server.life);
        }
        self.judge(owner, item);
        self.think(owner);
    }
}
