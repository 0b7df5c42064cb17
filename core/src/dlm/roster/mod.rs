//! Who is a member. The rules are all here, so an arbiter only keeps one record, changes it by
//! compare-and-swap, and has a clock.

mod record;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::SocketAddr;
use core::time::Duration;

use super::{Journal, NodeId};
use crate::ha::lease::{Answer, Epoch, Request};
use crate::storage::records::RecordError;

/// One run of a node, from its joining until it leaves or dies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Member {
    pub(super) address: SocketAddr,
    /// Random, and its name on the wire. So no earlier run, and no node of another cluster, is
    /// taken for it.
    pub(super) nonce: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct View {
    pub(super) epoch: u64,
    pub(super) members: BTreeMap<NodeId, Member>,
    /// Nodes that have yet to reach every member. They hold nothing, and nobody waits for them, so
    /// one that is cut off or speaks another version harms nobody.
    pub(super) candidates: BTreeMap<NodeId, Member>,
    /// Those that are not done, each with the member that is to replay it.
    pub(super) journals: BTreeMap<Journal, Option<NodeId>>,
}

impl View {
    pub(super) fn master(&self) -> Option<NodeId> {
        self.members.keys().next().copied()
    }

    pub(super) fn get(&self, node: NodeId) -> Option<&Member> {
        self.members.get(&node).or(self.candidates.get(&node))
    }

    pub(super) fn everybody(&self) -> impl Iterator<Item = (NodeId, &Member)> {
        self.members.iter().chain(&self.candidates).map(|(&node, member)| (node, member))
    }

    pub(super) fn is_recovering(&self, node: NodeId) -> bool {
        self.journals.keys().any(|journal| journal.node == node)
    }
}

/// What a member tells the arbiter with each renewal.
#[derive(Debug, Clone, Default)]
pub(super) struct Report {
    /// Of the latest view that the node has had, which the rest is about.
    pub(super) epoch: u64,
    pub(super) linked: BTreeSet<NodeId>,
    pub(super) suspects: BTreeSet<NodeId>,
    /// The suspects that have been silent for the node time-out.
    pub(super) accused: BTreeSet<NodeId>,
    pub(super) replayed: Vec<Journal>,
    /// All must state their locks again.
    pub(super) needs_new_view: bool,
    /// It holds nothing and replays nothing, so a release leaves no journal behind.
    pub(super) is_leaving: bool,
}

/// What a node asks of the arbiter.
///
/// The arbiter reads its record and then its clock, calls [`Self::rule`], and stores the new record
/// durably if the old one is still there. If it is not, it begins again.
#[derive(Debug, Clone)]
pub struct Question {
    pub(super) serial: u64,
    pub(super) node: NodeId,
    pub(super) member: Member,
    pub(super) request: Request,
    pub(super) report: Report,
    pub(super) patience: Duration,
}

/// The answer to a [`Question`]. It counts only once its record has been stored.
#[derive(Debug, Clone)]
pub struct Ruling {
    pub(super) serial: u64,
    pub(super) answer: Answer,
    pub(super) view: View,
    /// When the lease of whoever has the node's id runs out, by the arbiter's clock.
    pub(super) expires: Option<Duration>,
}

impl Question {
    /// How long the node waits for the ruling.
    pub fn patience(&self) -> Duration {
        self.patience
    }

    /// Gives the next record, and the ruling. `record` is `None` for a new cluster. The clock may
    /// start anywhere, but must never run ahead.
    pub fn rule(
        &self,
        record: Option<&[u8]>,
        now: Duration,
    ) -> Result<(Vec<u8>, Ruling), RecordError> {
        let mut roster = record.map(Roster::read).transpose()?.unwrap_or_default();
        let before = roster.view();
        // The record has been lost or put back, and knows nothing of who holds locks.
        if before.epoch < self.report.epoch {
            return Err(RecordError::Damaged);
        }
        roster.expire(now);
        let answer = roster.decide(self, now);
        roster.assign_journals();
        let is_spent = self.report.needs_new_view && self.report.epoch == before.epoch;
        roster.epoch += u64::from(is_spent || roster.view() != before);
        let expires = roster.seats.get(&self.node).map(|seat| seat.expires);
        Ok((roster.write(), Ruling { serial: self.serial, answer, view: roster.view(), expires }))
    }

    /// Whether a record could be ruled on.
    pub fn check(record: &[u8]) -> Result<(), RecordError> {
        Roster::read(record).map(drop)
    }
}

/// A node's lease.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Seat {
    member: Member,
    joined: u64,
    expires: Duration,
    is_admitted: bool,
    /// It is renewed no more.
    is_barred: bool,
    suspects: BTreeSet<NodeId>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
struct Roster {
    epoch: u64,
    seats: BTreeMap<NodeId, Seat>,
    journals: BTreeMap<Journal, Option<NodeId>>,
}

impl Roster {
    fn view(&self) -> View {
        let seated = |is_admitted| {
            let seats = self.seats.iter().filter(|(_, seat)| seat.is_admitted == is_admitted);
            seats.map(|(&node, seat)| (node, seat.member)).collect()
        };
        let journals = self.journals.clone();
        View { epoch: self.epoch, members: seated(true), candidates: seated(false), journals }
    }

    /// The members that are not on their way out.
    fn staying(&self) -> impl Iterator<Item = NodeId> {
        self.seats.keys().copied().filter(|&node| self.staying_seat(node).is_some())
    }

    fn staying_seat(&self, node: NodeId) -> Option<&Seat> {
        self.seats.get(&node).filter(|seat| seat.is_admitted && !seat.is_barred)
    }

    fn expire(&mut self, now: Duration) {
        let expired = self.seats.iter().filter(|(_, seat)| seat.expires <= now);
        for (node, was_member) in
            expired.map(|(&id, seat)| (id, seat.is_admitted)).collect::<Vec<_>>()
        {
            self.remove(node);
            // A node gets no lock while its last journal is open, so it has added nothing to that.
            if was_member && !self.journals.keys().any(|journal| journal.node == node) {
                self.journals.insert(Journal { node, since: self.epoch + 1 }, None);
            }
        }
    }

    fn remove(&mut self, node: NodeId) {
        self.seats.remove(&node);
        self.seats.values_mut().for_each(|seat| _ = seat.suspects.remove(&node));
        self.journals.values_mut().for_each(|replayer| _ = replayer.take_if(|id| *id == node));
    }

    /// A journal stays with its replayer for as long as that is a member, so two never replay it.
    fn assign_journals(&mut self) {
        let first = self.staying().next();
        self.journals.values_mut().for_each(|replayer| *replayer = replayer.or(first));
    }

    fn decide(&mut self, question: &Question, now: Duration) -> Answer {
        let Question { node, member, request, ref report, .. } = *question;
        if let Request::Acquire { .. } = request {
            self.seats.entry(node).or_insert(Seat {
                member,
                joined: self.epoch + 1,
                expires: now,
                is_admitted: false,
                is_barred: false,
                suspects: BTreeSet::new(),
            });
        }
        let Some(seat) = self.seats.get_mut(&node).filter(|seat| seat.member == member) else {
            return Answer::NotHeld;
        };
        let joined = Epoch::new(seat.joined);
        match request {
            Request::Renew { epoch, .. } | Request::Release { epoch } if epoch != joined => {}
            Request::Release { .. } if report.is_leaving => self.remove(node),
            // Its users may still be stopping, so the lease runs its course.
            Request::Release { .. } => seat.is_barred = true,
            _ if seat.is_barred => {}
            Request::Acquire { length } | Request::Renew { length, .. } => {
                seat.expires = seat.expires.max(now.saturating_add(length));
                self.hear(node, report);
                return Answer::Held(joined);
            }
        }
        Answer::NotHeld
    }

    fn hear(&mut self, node: NodeId, report: &Report) {
        self.journals.retain(|journal, _| !report.replayed.contains(journal));
        // The report is not about a later run of a node.
        let is_known =
            |id: &NodeId| self.staying_seat(*id).is_some_and(|seat| seat.joined <= report.epoch);
        let reaches_all = self.staying().all(|id| report.linked.contains(&id) && is_known(&id));
        let suspects: BTreeSet<_> = report.suspects.iter().copied().filter(is_known).collect();
        let Some(seat) = self.seats.get_mut(&node) else { return };
        seat.is_admitted |= reaches_all;
        seat.suspects.clone_from(&suspects);
        for &accused in report.accused.intersection(&suspects) {
            // Who is cut off accuses everybody, so the one with more broken links goes.
            let blame = |&id: &NodeId| (self.cuts(id), self.seats.get(&id).map(|seat| seat.joined));
            let loser = [node, accused]
                .into_iter()
                .max_by_key(blame)
                .filter(|_| self.is_cut(node, accused));
            loser
                .and_then(|loser| self.seats.get_mut(&loser))
                .into_iter()
                .for_each(|seat| seat.is_barred = true);
        }
    }

    fn is_cut(&self, a: NodeId, b: NodeId) -> bool {
        let both = self.staying_seat(a).zip(self.staying_seat(b));
        both.is_some_and(|(x, y)| x.suspects.contains(&b) || y.suspects.contains(&a))
    }

    fn cuts(&self, node: NodeId) -> usize {
        self.staying().filter(|&other| self.is_cut(node, other)).count()
    }
}
