//! A process on a client, with its kernel's side of NLM. It has one call out at a time.

use std::ops::RangeInclusive;
use std::time::Duration;

use lockward_test_wire::nlm::{self, Ask, Status};
use lockward_test_wire::rpc::{Call, Cursor};

use crate::beliefs::{CELLS, FILES, Hole, Item, Rights, SHARE_CELL};
use crate::host::{Label, System};
use crate::network::Postmark;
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
    /// The same after a reboot, as on Linux.
    svid: u32,
    task: Option<Task>,
    rpc: Option<Rpc>,
    reclaims: Vec<Item>,
    /// Only the latest timer counts.
    alarm: u64,
    /// The cookie of the last grant that it accepted, and what that was for.
    last_grant: Option<(Vec<u8>, Item)>,
}

impl Process {
    pub(crate) fn new(host: usize, svid: u32) -> Self {
        Self { host, svid, ..Self::default() }
    }

    pub(crate) fn kill(&mut self) {
        *self = Self { alarm: self.alarm + 1, ..Self::new(self.host, self.svid) };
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

    pub(crate) fn note_answer(&mut self, cookie: u64, step: u64) {
        let is_wait =
            |rpc: &Rpc| (rpc.cookie, rpc.procedure, rpc.is_reclaim) == (cookie, nlm::LOCK, false);
        if let Some(task) = self.task.as_mut().filter(|_| self.rpc.as_ref().is_some_and(is_wait)) {
            task.answered.get_or_insert(step);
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
        let file = if self.chance(0.2) { self.rng.usize(..FILES) } else { 0 };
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
            let Some((item, next)) = self.choose_task(owner) else { return };
            let hole = self.hosts[host]
                .stale_notice_until
                .filter(|&until| self.now <= until)
                .map(|_| Hole::StaleNotice);
            let task =
                Task { item, next, granted_by: None, must_ask_again: false, answered: None, hole };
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

    fn call(&mut self, owner: usize, item: Item, step: Step, is_reclaim: bool) {
        let (host, system) = (&self.hosts[self.processes[owner].host], self.system(owner));
        let procedure = match step {
            Step::Test => nlm::TEST,
            Step::Cancel { .. } => nlm::CANCEL,
            Step::Take { .. } if item.is_share() => nlm::SHARE,
            Step::Take { .. } if system == System::Windows => nlm::NM_LOCK,
            Step::Take { .. } => nlm::LOCK,
            Step::Release if item.is_share() => nlm::UNSHARE,
            Step::Release => nlm::UNLOCK,
        };
        let ((offset, length), cookie, svid) =
            (item.offset_and_length(), self.rng.u64(..), self.processes[owner].svid);
        let ask = Ask {
            cookie: cookie.to_be_bytes().into(),
            name: host.name.clone().into(),
            owner: format!("{svid}@client").into(),
            exclusive: item.rights == Rights::EXCLUSIVE,
            block: matches!(step, Step::Take { block: true } | Step::Cancel { .. }),
            reclaim: is_reclaim,
            state: match system {
                System::Windows => 0,
                System::Linux if is_reclaim => 0,
                _ => host.state_number(),
            },
            access: item.rights.access,
            deny: item.rights.deny,
            ..nlm::bytes(offset, length)
                .by(svid)
                .of(self.embedder.handle(item.file, self.processes[owner].host))
        };
        self.trace(format_args!(
            "owner {owner} asks {step:?} {item:?}{}",
            if is_reclaim { " as a reclaim" } else { "" }
        ));
        let (xid, sent_in) = (self.rng.u32(..), self.phase);
        self.processes[owner].rpc = Some(Rpc {
            is_reclaim,
            procedure,
            item,
            cookie,
            xid,
            ask,
            sent_in,
            resent_as_new: false,
        });
        self.transmit(owner);
    }

    fn transmit(&mut self, owner: usize) {
        let (host, Some(rpc)) = (self.processes[owner].host, &self.processes[owner].rpc) else {
            return;
        };
        let Rpc { procedure, item, cookie, xid, .. } = *rpc;
        let form = if let System::MacOs { .. } = self.system(owner) { nlm::MSG } else { 0 };
        let message = Call { xid, ..rpc.ask.call(procedure + form) }.encode();
        let label =
            Label::Request { owner, boots: self.hosts[host].boots, cookie, xid, procedure, item };
        self.call_server(host, self.hosts[host].transport, message, label);
        self.set_alarm(owner, RESEND_AFTER, Self::retransmit);
    }

    fn retransmit(&mut self, owner: usize) {
        let as_new = self.system(owner) == System::MacOs { new_xid_for_each_resend: true };
        if let Some(rpc) = self.processes[owner].rpc.as_mut().filter(|_| as_new) {
            (rpc.xid, rpc.resent_as_new) = (self.rng.u32(..), true);
        }
        self.hosts[self.processes[owner].host].stream = None;
        self.transmit(owner);
    }

    pub(crate) fn take_reply(&mut self, host: usize, postmark: Postmark, xid: u32, results: &[u8]) {
        // The reply to a _MSG is empty.
        self.take_results(host, postmark, results, |rpc| rpc.xid == xid && !results.is_empty());
    }

    pub(crate) fn take_result(
        &mut self,
        host: usize,
        postmark: Postmark,
        procedure: u32,
        results: &[u8],
    ) {
        let cookie = Cursor(results).opaque();
        self.take_results(host, postmark, results, |rpc| {
            (rpc.procedure, &rpc.ask.cookie) == (procedure, &cookie)
        });
    }

    fn take_results(
        &mut self,
        host: usize,
        postmark: Postmark,
        results: &[u8],
        fits: impl Fn(&Rpc) -> bool,
    ) {
        for owner in self.owners_on(host) {
            let Some(rpc) = self.processes[owner].rpc.take_if(|rpc| fits(rpc)) else { continue };
            let (status, _) = rpc.ask.results(rpc.procedure, results);
            self.trace(format_args!(
                "owner {owner} is answered {status:?} by run {}",
                postmark.run
            ));
            match rpc.is_reclaim {
                true => self.reclaim_answered(owner, rpc.item, status, postmark),
                false => self.task_answered(owner, status, postmark.run, rpc.sent_in),
            }
        }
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
            (Step::Cancel { giving_up: true }, Status::Denied) => {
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
        } else if asked_in == Phase::Calm {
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
        let Some(Task { item, must_ask_again, hole, .. }) = self.processes[owner].task else {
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
        self.judge(owner, item);
        self.think(owner);
    }

    /// Like the real ones, it matches on the process, the file and the range, and not the mode.
    pub(crate) fn take_grant(&mut self, host: usize, postmark: Postmark, grant: &Ask) -> Status {
        let found = self
            .owners_on(host)
            .into_iter()
            .find(|&owner| self.processes[owner].svid == grant.svid);
        let owner = found.expect("the grant is for one of the host's processes");
        let process = &mut self.processes[owner];
        let fits = |task: &&mut Task| {
            task.next == Step::Take { block: true }
                && task.item.offset_and_length() == (grant.offset, grant.length)
                && task.item.file == grant.file[0].into()
        };
        let Some(task) = process.task.as_mut().filter(fits) else {
            if let Some((_, item)) =
                process.last_grant.clone().filter(|(cookie, _)| *cookie == grant.cookie)
            {
                self.undermine(owner, item.slots(), Hole::DoubledGrant);
            }
            self.trace(format_args!("owner {owner} refuses a grant"));
            return Status::Denied;
        };
        if task.answered.is_none_or(|answered| postmark.step < answered) {
            task.hole = Some(Hole::StaleGrant);
        }
        process.last_grant = Some((grant.cookie.clone(), task.item));
        if process.rpc.is_some() {
            task.granted_by = Some(postmark.run);
            self.trace(format_args!("owner {owner} accepts a grant, with a call still out"));
        } else {
            self.trace(format_args!("owner {owner} accepts a grant"));
            self.acquire(owner, postmark.run);
        }
        Status::Granted
    }

    pub(crate) fn begin_reclaims(&mut self, owner: usize) {
        let is_windows = self.system(owner) == System::Windows;
        let process = &mut self.processes[owner];
        process.reclaims = self.beliefs[owner].items(|belief| belief.reclaimable);
        process.reclaims.retain(|item| item.is_share() || !is_windows);
        if let Some(task) = process.task.as_mut().filter(|task| !is_windows || task.item.is_share())
        {
            task.must_ask_again = true;
        }
        if process.rpc.is_none() {
            self.proceed(owner);
        }
    }

    fn reclaim_answered(&mut self, owner: usize, item: Item, status: Status, postmark: Postmark) {
        let (host, run) = (&self.hosts[self.processes[owner].host], postmark.run);
        if status != Status::Granted {
            let in_time = host
                .notice_attempts
                .get(&run)
                .is_some_and(|&at| postmark.sent < at + self.server.grace);
            let is_current =
                self.beliefs[owner].within(item.slots()).all(|b| b.run == run && b.hole.is_none());
            if (in_time || is_current) && !self.tainted {
                self.fail(format_args!("safety: owner {owner}'s reclaim of {item:?} was refused"));
            }
            self.beliefs[owner].within(item.slots()).for_each(|belief| belief.reclaimable = false);
            return self.proceed(owner);
        }
        let mut is_second = false;
        for belief in self.beliefs[owner].within(item.slots()) {
            is_second |= belief.run == run;
            belief.run = belief.run.max(run);
            if let Some(Hole::MissedGrace { run: missed }) = belief.hole
                && missed <= run
            {
                // A host that has asked for nothing since it missed grace must have been refused.
                belief.hole =
                    host.heard_by_runs.range(missed..run).next().map(|_| Hole::ReclaimedTooLate);
            }
        }
        if is_second && item.is_share() {
            self.may_strand(self.processes[owner].host, "it has reclaimed a share twice");
        }
        self.count("reclaim: granted");
        self.judge(owner, item);
        self.proceed(owner);
    }
}
