//! A node's client of the arbiter: acquires and renews the node's lease, and receives views.

use core::net::SocketAddr;
use core::time::Duration;

use super::action::Action;
use super::config::Config;
use super::event::Event;
use super::id::NodeId;
use super::membership::{Member, NodeReport, Question, Ruling, View};
use super::outbox::Outbox;
use crate::base::random::{Random, Seed};
use crate::base::time::{Time, earliest};
use crate::ha::lease::{Answer, Lease};

/// The shortest interval between two requests to the arbiter, even for early renewals.
const MIN_REQUEST_INTERVAL: Duration = Duration::from_millis(10);
/// How many renewals prove that another node with our id is alive. One is not enough, because a
/// dead node's last renewal may be applied late.
const RENEWALS_TO_CONFIRM_DUPLICATE: u32 = 3;

/// Another lease holder with our node id. It may be this node's previous incarnation.
#[derive(Debug, Clone, Copy)]
struct DuplicateNode {
    address: SocketAddr,
    expires: Duration,
    renewals: u32,
}

#[derive(Debug)]
pub(super) struct ArbiterClient {
    id: NodeId,
    address: SocketAddr,
    lease: Lease,
    random: Random,
    /// Identifies this incarnation of the node. Replaced once the incarnation has ended and the
    /// arbiter has been told.
    nonce: u64,
    has_joined: bool,
    /// The number of the latest request, which its response must match.
    serial: u64,
    sent_at: Time,
    is_request_in_flight: bool,
    wants_early_renewal: bool,
    duplicate: Option<DuplicateNode>,
}

impl ArbiterClient {
    pub(super) fn new(config: &Config, seed: Seed, now: Time) -> Self {
        let mut random = Random::new(seed);
        Self {
            id: config.id,
            address: config.address,
            lease: Lease::new(config.lease, now),
            nonce: random.u64(),
            // Random, so that a response meant for an earlier process never matches.
            serial: random.u64(),
            random,
            has_joined: false,
            sent_at: now,
            is_request_in_flight: false,
            wants_early_renewal: false,
            duplicate: None,
        }
    }

    pub(super) fn is_member(&self, now: Time) -> bool {
        self.lease.term(now).is_some()
    }

    /// Whether this node has no lease to release and no request in flight.
    pub(super) fn is_idle(&self) -> bool {
        self.lease.is_standby()
    }

    /// Renews ahead of schedule, because this node has something to report or expects a new view.
    pub(super) fn request_early_renewal(&mut self) {
        self.wants_early_renewal = true;
    }

    pub(super) fn resign(&mut self, now: Time) {
        self.lease.resign(now);
    }

    fn early_renewal_at(&self) -> Option<Time> {
        if self.wants_early_renewal && !self.is_request_in_flight {
            Some(self.sent_at + MIN_REQUEST_INTERVAL)
        } else {
            None
        }
    }

    fn timeout_at(&self) -> Option<Time> {
        if self.is_request_in_flight { Some(self.sent_at + self.lease.patience()) } else { None }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        earliest([self.lease.deadline(), self.early_renewal_at(), self.timeout_at()])
    }

    pub(super) fn time_out_if_due(&mut self, out: &mut Outbox) {
        if self.timeout_at().is_some_and(|at| at <= out.now) {
            self.is_request_in_flight = false;
            self.lease.answer(out.now, Answer::Unknown);
            out.counters.unanswered += 1;
        }
    }

    pub(super) fn ask_if_due(&mut self, out: &mut Outbox, report: impl FnOnce() -> NodeReport) {
        if self.early_renewal_at().is_some_and(|at| at <= out.now) {
            self.wants_early_renewal = false;
            self.lease.renew_now(out.now);
        }
        if self.has_joined && self.is_idle() {
            // The node rejoins as a new incarnation, which inherits no locks.
            self.nonce = self.random.u64();
            self.has_joined = false;
        }
        let Some(request) = self.lease.poll(out.now) else { return };
        self.serial = self.serial.wrapping_add(1);
        self.sent_at = out.now;
        self.is_request_in_flight = true;
        self.wants_early_renewal = false;
        out.push_action(Action::Ask(Question {
            serial: self.serial,
            node: self.id,
            member: Member { address: self.address, nonce: self.nonce },
            request,
            report: report(),
            patience: self.lease.patience(),
        }));
    }

    /// Returns the view in `ruling`, or `None` if `ruling` does not answer the request in flight.
    pub(super) fn answer(&mut self, out: &mut Outbox, ruling: Ruling) -> Option<View> {
        let Ruling { serial, answer, view, expires } = ruling;
        if !self.is_request_in_flight || serial != self.serial {
            return None;
        }
        self.is_request_in_flight = false;
        self.lease.answer(out.now, answer);
        self.has_joined |= answer != Answer::NotHeld;
        if let Some(term) = self.lease.term(out.now) {
            out.push_action(Action::SafeUntil(term.until));
        }
        if let Some(member) = view.get(self.id)
            && member.nonce != self.nonce
            && let Some(expires) = expires
        {
            self.track_duplicate(out, member.address, expires);
        } else {
            self.duplicate = None;
        }
        Some(view)
    }

    /// Counts the renewals of another node with our id, and reports that node once it is known to
    /// be alive.
    fn track_duplicate(&mut self, out: &mut Outbox, address: SocketAddr, expires: Duration) {
        let was_confirmed = self.live_duplicate().is_some();
        let renewals = match self.duplicate {
            Some(earlier) if earlier.expires != expires => earlier.renewals.saturating_add(1),
            Some(earlier) => earlier.renewals,
            None => 0,
        };
        self.duplicate = Some(DuplicateNode { address, expires, renewals });
        if !was_confirmed && let Some(by) = self.live_duplicate() {
            out.event(Event::IdTaken { by });
        }
    }

    /// The address of another node that has our id and is known to be alive.
    pub(super) fn live_duplicate(&self) -> Option<SocketAddr> {
        let duplicate = self.duplicate?;
        (duplicate.renewals >= RENEWALS_TO_CONFIRM_DUPLICATE).then_some(duplicate.address)
    }
}
