//! A client machine with one process, which behaves as Linux does.
//!
//! It retransmits each call until it gets a reply, polls while it waits, and reclaims its locks after
//! a reboot notification. If a reclaim is refused, the process is not told, and so still believes in
//! its lock.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use lockward_core::{Mode, Time};

use crate::internal::nlm::{self, Ask};
use crate::internal::rpc::{self, Call, opaque, words};
use crate::internal::story::{HostId, World};
use crate::judge::{Holder, Judge};
use crate::{Lock, Reply};

const RESEND_AFTER: Duration = Duration::from_secs(2);
const RETRY_IN_GRACE: Duration = Duration::from_secs(5);
const POLL_AFTER: Duration = Duration::from_secs(30);

/// All that a client acts on.
pub(crate) struct Stage {
    pub(crate) world: World,
    pub(crate) judge: Judge,
    pub(crate) rng: Rng,
    /// The chance that a message is lost, and that a call is doubled.
    pub(crate) loss: f64,
}

impl Stage {
    pub(crate) fn chance(&mut self, chance: f64) -> bool {
        self.rng.f64() < chance
    }

    /// Adds a line to the transcript, after what the server has reported so far.
    pub(crate) fn note(&mut self, line: impl fmt::Display) {
        self.note_events();
        self.judge.note(self.world.now(), line);
    }

    pub(crate) fn note_events(&mut self) {
        for event in std::mem::take(&mut self.world.events) {
            self.judge.note(self.world.now(), format_args!("    server: {event}"));
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    Test,
    Lock,
    Wait,
    Cancel,
    Unlock,
    Reclaim,
}

/// A call that has had no reply.
#[derive(Debug)]
struct Pending {
    call: Call,
    /// `None` for a reboot notification.
    request: Option<(Action, Lock)>,
    resend_at: Time,
}

#[derive(Debug)]
struct Wait {
    lock: Lock,
    poll_at: Time,
    /// The server has answered BLOCKED, so the client accepts a grant.
    is_blocked: bool,
}

#[derive(Debug)]
pub(crate) struct Machine {
    pub(crate) host: HostId,
    pub(crate) holder: Holder,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) reply: Reply,
    /// In a simulation, the process makes no request and does not reboot until then.
    pub(crate) busy_until: Time,
    pending: Vec<Pending>,
    wait: Option<Wait>,
    /// The state number in the server's last reboot notification.
    server_state: Option<u32>,
}

impl Machine {
    pub(crate) fn new(world: &mut World, index: usize) -> Self {
        let host = world.add_host();
        world[host].name = format!("client{index}").into();
        world[host].services.waits = Some(Vec::new());
        Self {
            host,
            holder: Holder::Client(index),
            uid: 1000,
            gid: 1000,
            reply: Reply::Pending,
            busy_until: Time::ZERO,
            pending: Vec::new(),
            wait: None,
            server_state: None,
        }
    }

    pub(crate) fn has_unanswered_call(&self) -> bool {
        !self.pending.is_empty()
    }

    pub(crate) fn awaited_lock(&self) -> Option<&Lock> {
        Some(&self.wait.as_ref()?.lock)
    }

    fn ask(&self, world: &World, action: Action, lock: &Lock) -> (Ask, u32) {
        let ask = Ask {
            exclusive: lock.mode == Mode::Exclusive,
            block: matches!(action, Action::Wait | Action::Cancel),
            reclaim: action == Action::Reclaim,
            ..nlm::bytes(lock.range.offset(), lock.range.length()).of(&lock.handle)
        };
        let procedure = match action {
            Action::Test => nlm::TEST,
            Action::Lock | Action::Wait | Action::Reclaim => nlm::LOCK,
            Action::Cancel => nlm::CANCEL,
            Action::Unlock => nlm::UNLOCK,
        };
        (world.as_host(self.host, ask), procedure)
    }

    /// Starts a request of the process.
    pub(crate) fn begin(&mut self, stage: &mut Stage, action: Action, lock: &Lock) {
        self.reply = Reply::Pending;
        match action {
            Action::Lock | Action::Wait => stage.judge.prepare(&self.holder, lock),
            Action::Unlock => stage.judge.release(&self.holder, lock),
            Action::Cancel => self.end_wait(stage),
            Action::Test | Action::Reclaim => {}
        }
        self.request(stage, action, lock);
    }

    fn request(&mut self, stage: &mut Stage, action: Action, lock: &Lock) {
        let verb = match action {
            Action::Test => "tests",
            Action::Lock => "asks for",
            Action::Wait => "asks to wait for",
            Action::Cancel => "cancels its wait for",
            Action::Unlock => "unlocks",
            Action::Reclaim => "reclaims",
        };
        stage.note(format_args!("{} {verb} {lock}", self.holder));
        let (ask, procedure) = self.ask(&stage.world, action, lock);
        self.call(stage, ask.call(procedure), Some((action, lock.clone())));
    }

    fn call(&mut self, stage: &mut Stage, call: Call, request: Option<(Action, Lock)>) {
        let mut pending =
            Pending { call: stage.world.numbered(call), request, resend_at: Time::ZERO };
        self.transmit(stage, &mut pending);
        self.pending.push(pending);
    }

    fn transmit(&self, stage: &mut Stage, pending: &mut Pending) {
        pending.resend_at = stage.world.now() + RESEND_AFTER;
        // A client whose reclaims are lost for a whole grace period is beyond any server's help.
        let is_reclaim = matches!(pending.request, Some((Action::Reclaim, _)));
        if !is_reclaim && stage.chance(stage.loss) {
            return stage.note(format_args!("the call of {} is lost", self.holder));
        }
        let name = &stage.world[self.host].name;
        let auth_unix = [words(&[0]), opaque(name), words(&[self.uid, self.gid, 0])].concat();
        let bytes = pending.call.encode_as(1, &auth_unix);
        stage.world.send_bytes(self.host, &bytes);
        if stage.chance(stage.loss) {
            stage.world.send_bytes(self.host, &bytes);
        }
    }

    pub(crate) fn reboot(&mut self, stage: &mut Stage) {
        stage.note(format_args!("{} loses power, and boots", self.holder));
        stage.judge.release_all(&self.holder);
        self.pending.clear();
        self.end_wait(stage);
        let host = &mut stage.world[self.host];
        host.state += 2;
        let notification = rpc::notify(&host.name, host.state);
        self.call(stage, notification, None);
    }

    fn end_wait(&mut self, stage: &mut Stage) {
        self.wait = None;
        stage.world[self.host].services.waits = Some(Vec::new());
    }

    /// Acts on what has arrived, and on the timers. Returns whether anything has happened.
    pub(crate) fn advance(&mut self, stage: &mut Stage) -> bool {
        let has_grant = self.take_grant(stage);
        let has_reply = self.take_replies(stage);
        let has_notification = self.take_notifications(stage);
        let now = stage.world.now();
        if let Some(index) = self.pending.iter().position(|pending| pending.resend_at <= now) {
            let mut pending = self.pending.remove(index);
            self.transmit(stage, &mut pending);
            self.pending.push(pending);
            return true;
        }
        if let Some(wait) = &self.wait
            && wait.poll_at <= now
            && self.pending.is_empty()
        {
            self.request(stage, Action::Wait, &wait.lock.clone());
            return true;
        }
        has_grant || has_reply || has_notification
    }

    fn take_grant(&mut self, stage: &mut Stage) -> bool {
        let is_accepted = stage.world[self.host].services.waits.as_ref().is_some_and(Vec::is_empty);
        let Some(wait) = self.wait.take_if(|wait| wait.is_blocked && is_accepted) else {
            return false;
        };
        self.pending.retain(|pending| !matches!(pending.request, Some((Action::Wait, _))));
        self.acquire(stage, &wait.lock);
        true
    }

    fn acquire(&mut self, stage: &mut Stage, lock: &Lock) {
        self.end_wait(stage);
        self.reply = Reply::Granted;
        stage.note_events();
        stage.judge.take(stage.world.now(), &self.holder, lock);
    }

    fn take_notifications(&mut self, stage: &mut Stage) -> bool {
        let services = &mut stage.world[self.host].services;
        let state = services.all_notices().last().map(|&(_, state)| state);
        services.arrivals.clear();
        if state.is_none() || state == self.server_state {
            return false;
        }
        self.server_state = state;
        stage.note(format_args!("{} hears that the server has restarted", self.holder));
        self.pending.retain(|pending| !matches!(pending.request, Some((Action::Reclaim, _))));
        for lock in stage.judge.held_by(&self.holder).to_vec() {
            self.request(stage, Action::Reclaim, &lock);
        }
        if let Some(wait) = &mut self.wait {
            wait.poll_at = stage.world.now();
        }
        true
    }

    fn take_replies(&mut self, stage: &mut Stage) -> bool {
        for index in 0..self.pending.len() {
            let Some(reply) = stage.world.reply(self.host, self.pending[index].call.xid) else {
                continue;
            };
            // Any other copy of the reply goes too, so that no reply outlives its server.
            while stage.world.reply(self.host, self.pending[index].call.xid).is_some() {}
            if stage.chance(stage.loss) {
                stage.note(format_args!("the reply to {} is lost", self.holder));
                return true;
            }
            if let Some((action, lock)) = self.pending.remove(index).request {
                let (ask, procedure) = self.ask(&stage.world, action, &lock);
                // An RPC error, such as a version that is not served, fails the request.
                let reply = reply
                    .map_or(Reply::Failed, |results| Reply::of(ask.results(procedure, &results).0));
                self.on_reply(stage, action, lock, reply);
            }
            return true;
        }
        false
    }

    fn on_reply(&mut self, stage: &mut Stage, action: Action, lock: Lock, reply: Reply) {
        stage.note(format_args!("{} is answered {reply:?}", self.holder));
        if action == Action::Reclaim {
            return;
        }
        self.reply = reply;
        let now = stage.world.now();
        match (action, reply) {
            (Action::Lock | Action::Wait, Reply::Granted) => self.acquire(stage, &lock),
            (Action::Wait, Reply::Blocked) => {
                let (ask, _) = self.ask(&stage.world, action, &lock);
                stage.world[self.host].services.waits = Some(vec![ask]);
                self.wait = Some(Wait { lock, poll_at: now + POLL_AFTER, is_blocked: true });
            }
            (Action::Wait, Reply::Grace) => {
                self.end_wait(stage);
                self.wait = Some(Wait { lock, poll_at: now + RETRY_IN_GRACE, is_blocked: false });
            }
            (Action::Wait, _) => self.end_wait(stage),
            // The grant has crossed the CANCEL, and the process no longer wants the lock.
            (Action::Cancel, Reply::Denied) => self.begin(stage, Action::Unlock, &lock),
            _ => {}
        }
    }
}
