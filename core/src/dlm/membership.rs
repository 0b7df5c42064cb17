//! A node's side of its lease at the arbiter.

use core::net::SocketAddr;
use core::time::Duration;

use super::outbox::Outbox;
use super::roster::{Member, Report, View};
use super::{Action, Config, Event, NodeId, Question, Ruling};
use crate::base::random::{Random, Seed};
use crate::base::time::{Time, earliest};
use crate::ha::lease::{Answer, Lease};

/// The least time between questions, however much news there is.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
/// A dead node's last renewal may land late. So many show that it is alive.
const RENEWALS_OF_A_RIVAL: u32 = 3;

/// Another node with our id, which may be our own last run.
#[derive(Debug, Clone, Copy)]
struct Rival {
    address: SocketAddr,
    expires: Duration,
    renewals: u32,
}

#[derive(Debug)]
pub(super) struct Membership {
    id: NodeId,
    address: SocketAddr,
    lease: Lease,
    random: Random,
    /// Of this run. It changes once the run is over and the arbiter has been told.
    nonce: u64,
    has_joined: bool,
    serial: u64,
    asked_at: Time,
    is_asking: bool,
    is_hurried: bool,
    rival: Option<Rival>,
}

impl Membership {
    pub(super) fn new(config: &Config, seed: Seed, now: Time) -> Self {
        let mut random = Random::new(seed);
        Self {
            id: config.id,
            address: config.address,
            lease: Lease::new(config.lease, now),
            nonce: random.u64(),
            // So that a ruling for an earlier process is never taken for ours.
            serial: random.u64(),
            random,
            has_joined: false,
            asked_at: now,
            is_asking: false,
            is_hurried: false,
            rival: None,
        }
    }

    pub(super) fn is_member(&self, now: Time) -> bool {
        self.lease.term(now).is_some()
    }

    /// Whether the arbiter has nothing of ours that we could still take back.
    pub(super) fn is_out(&self) -> bool {
        self.lease.is_standby()
    }

    /// There is news for the arbiter, or from it.
    pub(super) fn hurry(&mut self) {
        self.is_hurried = true;
    }

    pub(super) fn resign(&mut self, now: Time) {
        self.lease.resign(now);
    }

    fn hurried_at(&self) -> Option<Time> {
        (self.is_hurried && !self.is_asking).then(|| self.asked_at + SHORTEST_PAUSE)
    }

    fn give_up_at(&self) -> Option<Time> {
        self.is_asking.then(|| self.asked_at + self.lease.patience())
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        earliest([self.lease.deadline(), self.hurried_at(), self.give_up_at()])
    }

    pub(super) fn give_up_if_due(&mut self, out: &mut Outbox) {
        if self.give_up_at().is_some_and(|at| at <= out.now) {
            self.is_asking = false;
            self.lease.answer(out.now, Answer::Unknown);
            out.counters.unanswered += 1;
        }
    }

    pub(super) fn ask_if_due(&mut self, out: &mut Outbox, report: impl FnOnce() -> Report) {
        if self.hurried_at().is_some_and(|at| at <= out.now) {
            self.is_hurried = false;
            self.lease.renew_now(out.now);
        }
        if self.has_joined && self.is_out() {
            (self.nonce, self.has_joined) = (self.random.u64(), false);
        }
        let Some(request) = self.lease.poll(out.now) else { return };
        self.serial = self.serial.wrapping_add(1);
        (self.asked_at, self.is_asking, self.is_hurried) = (out.now, true, false);
        out.act(Action::Ask(Question {
            serial: self.serial,
            node: self.id,
            member: Member { address: self.address, nonce: self.nonce },
            request,
            report: report(),
            patience: self.lease.patience(),
        }));
    }

    /// Gives the view, if the ruling is the one that is awaited.
    pub(super) fn answer(&mut self, out: &mut Outbox, ruling: Ruling) -> Option<View> {
        let Ruling { serial, answer, view, expires } = ruling;
        if !self.is_asking || serial != self.serial {
            return None;
        }
        self.is_asking = false;
        self.lease.answer(out.now, answer);
        self.has_joined |= answer != Answer::NotHeld;
        if let Some(term) = self.lease.term(out.now) {
            out.act(Action::SafeUntil(term.until));
        }
        let rival = view.get(self.id).filter(|member| member.nonce != self.nonce);
        self.watch_rival(out, rival.map(|member| member.address).zip(expires));
        Some(view)
    }

    fn watch_rival(&mut self, out: &mut Outbox, seen: Option<(SocketAddr, Duration)>) {
        let (earlier, was_alive) = (self.rival, self.rival().is_some());
        self.rival = seen.map(|(address, expires)| {
            let count =
                |rival: Rival| rival.renewals.saturating_add((rival.expires != expires).into());
            Rival { address, expires, renewals: earlier.map_or(0, count) }
        });
        self.rival()
            .filter(|_| !was_alive)
            .into_iter()
            .for_each(|by| out.event(Event::IdTaken { by }));
    }

    pub(super) fn rival(&self) -> Option<SocketAddr> {
        self.rival.filter(|rival| rival.renewals >= RENEWALS_OF_A_RIVAL).map(|rival| rival.address)
    }
}
