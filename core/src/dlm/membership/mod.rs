//! The rules of cluster membership. All rules are here, so an arbiter only has to keep one record,
//! update it by compare-and-swap, and read a clock.

mod record;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::SocketAddr;
use core::time::Duration;

use super::id::NodeId;
use super::journal::Journal;
use crate::ha::lease::{Answer, Epoch, Request};
use crate::storage::records::RecordError;

/// One incarnation of a node, from when it joins until it leaves or dies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Member {
    pub(super) address: SocketAddr,
    /// A random number, sent as the node's name in NODE_JOIN. Distinguishes this incarnation from
    /// earlier ones, and from the nodes of other clusters.
    pub(super) nonce: u64,
}

/// The membership in one epoch, as the nodes see it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct View {
    pub(super) epoch: u64,
    pub(super) members: BTreeMap<NodeId, Member>,
    /// Nodes that have a lease but are not yet connected to every member. Candidates hold no locks
    /// and nobody waits for them, so a candidate that is unreachable or speaks another protocol
    /// version does not disturb the cluster.
    pub(super) candidates: BTreeMap<NodeId, Member>,
    /// The journals that still need replay, each with the member assigned to replay it.
    pub(super) journals: BTreeMap<Journal, Option<NodeId>>,
}

impl View {
    /// The member with the lowest id.
    pub(super) fn master(&self) -> Option<NodeId> {
        self.members.keys().next().copied()
    }

    pub(super) fn get(&self, node: NodeId) -> Option<&Member> {
        self.members.get(&node).or(self.candidates.get(&node))
    }

    /// The members, and then the candidates.
    pub(super) fn all_nodes(&self) -> impl Iterator<Item = (NodeId, &Member)> {
        self.members.iter().chain(&self.candidates).map(|(&node, member)| (node, member))
    }

    /// Whether a journal of `node` still needs replay.
    pub(super) fn is_recovering(&self, node: NodeId) -> bool {
        self.journals.keys().any(|journal| journal.node == node)
    }
}

/// What a node tells the arbiter with each renewal.
#[derive(Debug, Clone, Default)]
pub(super) struct NodeReport {
    /// The epoch of the node's latest view, to which the other fields refer.
    pub(super) epoch: u64,
    /// The nodes to which the reporter is connected.
    pub(super) linked: BTreeSet<NodeId>,
    /// The nodes that have been silent for one lease period.
    pub(super) suspects: BTreeSet<NodeId>,
    /// The suspects that have been silent for `dead_after`.
    pub(super) timed_out: BTreeSet<NodeId>,
    pub(super) replayed: Vec<Journal>,
    /// Asks for a new epoch, so that all members report their locks again.
    pub(super) needs_new_view: bool,
    /// The node holds no locks and runs no replay, so releasing its lease needs no recovery.
    pub(super) is_leaving: bool,
}

/// A request to the arbiter: acquires, renews or releases a node's lease.
///
/// The arbiter reads its record and then its clock, and calls [`Self::rule`]. It then stores the
/// new record durably, provided that the old record is unchanged. Otherwise it starts again.
#[doc(alias = "arbiter request")]
#[derive(Debug, Clone)]
pub struct Question {
    pub(super) serial: u64,
    pub(super) node: NodeId,
    pub(super) member: Member,
    pub(super) request: Request,
    pub(super) report: NodeReport,
    pub(super) patience: Duration,
}

/// The arbiter's response to a [`Question`]. Valid only once the new record has been stored.
#[doc(alias = "arbiter response")]
#[derive(Debug, Clone)]
pub struct Ruling {
    pub(super) serial: u64,
    pub(super) answer: Answer,
    pub(super) view: View,
    /// When the lease on the requester's node id expires, by the arbiter's clock. Another
    /// incarnation may hold that lease.
    pub(super) expires: Option<Duration>,
}

impl Question {
    /// The request timeout: how long the node waits for the response.
    #[doc(alias = "timeout")]
    pub fn patience(&self) -> Duration {
        self.patience
    }

    /// Applies the request to `record`, and returns the new record and the response.
    ///
    /// `record` is `None` for a new cluster. `now` is the arbiter's clock, which may start anywhere
    /// but must never run ahead.
    pub fn rule(
        &self,
        record: Option<&[u8]>,
        now: Duration,
    ) -> Result<(Vec<u8>, Ruling), RecordError> {
        let mut membership = record.map(Membership::read).transpose()?.unwrap_or_default();
        let before = membership.view();
        // The node has seen a later epoch, so the record was lost or rolled back. Such a record
        // cannot be trusted to list the nodes that hold locks.
        if before.epoch < self.report.epoch {
            return Err(RecordError::Damaged);
        }
        membership.expire(now);
        let answer = membership.decide(self, now);
        membership.assign_journals();
        let is_view_requested = self.report.needs_new_view && self.report.epoch == before.epoch;
        if is_view_requested || membership.view() != before {
            membership.epoch += 1;
        }
        let expires = membership.leases.get(&self.node).map(|lease| lease.expires);
        Ok((
            membership.write(),
            Ruling { serial: self.serial, answer, view: membership.view(), expires },
        ))
    }

    /// Checks that [`Self::rule`] can decode `record`.
    pub fn check(record: &[u8]) -> Result<(), RecordError> {
        Membership::read(record).map(drop)
    }
}

/// A node's lease, as the arbiter stores it.
#[derive(Debug, Clone, PartialEq, Eq)]
struct NodeLease {
    member: Member,
    /// The epoch in which the lease was acquired.
    joined: u64,
    expires: Duration,
    /// Whether the node is a member, as opposed to a candidate.
    is_admitted: bool,
    /// The lease can no longer be renewed. The node stays in the view until the lease expires,
    /// because its users may act on their locks until then.
    is_evicted: bool,
    suspects: BTreeSet<NodeId>,
}

/// The contents of the arbiter's record.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
struct Membership {
    epoch: u64,
    leases: BTreeMap<NodeId, NodeLease>,
    journals: BTreeMap<Journal, Option<NodeId>>,
}

impl Membership {
    fn view(&self) -> View {
        let nodes_where = |is_admitted| {
            let leases = self.leases.iter().filter(|(_, lease)| lease.is_admitted == is_admitted);
            leases.map(|(&node, lease)| (node, lease.member)).collect()
        };
        let journals = self.journals.clone();
        View {
            epoch: self.epoch,
            members: nodes_where(true),
            candidates: nodes_where(false),
            journals,
        }
    }

    /// The members that have not been evicted.
    fn active_members(&self) -> impl Iterator<Item = NodeId> {
        self.leases.keys().copied().filter(|&node| self.active_lease(node).is_some())
    }

    fn active_lease(&self, node: NodeId) -> Option<&NodeLease> {
        self.leases.get(&node).filter(|lease| lease.is_admitted && !lease.is_evicted)
    }

    /// Removes the nodes whose leases have expired, and schedules their journals for replay.
    fn expire(&mut self, now: Duration) {
        let expired = self.leases.iter().filter(|(_, lease)| lease.expires <= now);
        for (node, was_member) in
            expired.map(|(&id, lease)| (id, lease.is_admitted)).collect::<Vec<_>>()
        {
            self.remove(node);
            // A node gets no locks while its previous journal awaits replay. If it dies again in
            // that time, it has written nothing, and one replay is enough.
            if was_member && !self.journals.keys().any(|journal| journal.node == node) {
                self.journals.insert(Journal { node, since: self.epoch + 1 }, None);
            }
        }
    }

    fn remove(&mut self, node: NodeId) {
        self.leases.remove(&node);
        for lease in self.leases.values_mut() {
            lease.suspects.remove(&node);
        }
        for replayer in self.journals.values_mut() {
            if *replayer == Some(node) {
                *replayer = None;
            }
        }
    }

    /// Assigns each unassigned journal to the first active member. A journal stays with its
    /// replayer for as long as the replayer is a member, so two nodes never replay it at once.
    fn assign_journals(&mut self) {
        let first = self.active_members().next();
        for replayer in self.journals.values_mut() {
            if replayer.is_none() {
                *replayer = first;
            }
        }
    }

    /// Acquires, renews or releases the requester's lease.
    fn decide(&mut self, question: &Question, now: Duration) -> Answer {
        let Question { node, member, request, ref report, .. } = *question;
        if let Request::Acquire { .. } = request {
            self.leases.entry(node).or_insert(NodeLease {
                member,
                joined: self.epoch + 1,
                expires: now,
                is_admitted: false,
                is_evicted: false,
                suspects: BTreeSet::new(),
            });
        }
        let Some(lease) = self.leases.get_mut(&node).filter(|lease| lease.member == member) else {
            return Answer::NotHeld;
        };
        let joined = Epoch::new(lease.joined);
        match request {
            Request::Renew { epoch, .. } | Request::Release { epoch } if epoch != joined => {}
            Request::Release { .. } if report.is_leaving => self.remove(node),
            // The node's users may still be stopping, so the lease is left to expire.
            Request::Release { .. } => lease.is_evicted = true,
            _ if lease.is_evicted => {}
            Request::Acquire { length } | Request::Renew { length, .. } => {
                lease.expires = lease.expires.max(now.saturating_add(length));
                self.apply_report(node, report);
                return Answer::Held(joined);
            }
        }
        Answer::NotHeld
    }

    /// Records finished replays, admits a candidate that reaches every member, and evicts one end
    /// of each link that has been broken for `dead_after`.
    fn apply_report(&mut self, node: NodeId, report: &NodeReport) {
        self.journals.retain(|journal, _| !report.replayed.contains(journal));
        // The report says nothing about an incarnation that joined after the reporter's view.
        let is_known =
            |id: &NodeId| self.active_lease(*id).is_some_and(|lease| lease.joined <= report.epoch);
        let reaches_all =
            self.active_members().all(|id| report.linked.contains(&id) && is_known(&id));
        let suspects: BTreeSet<_> = report.suspects.iter().copied().filter(is_known).collect();
        let Some(lease) = self.leases.get_mut(&node) else { return };
        lease.is_admitted |= reaches_all;
        lease.suspects.clone_from(&suspects);
        for &suspect in report.timed_out.intersection(&suspects) {
            if !self.is_link_broken(node, suspect) {
                continue;
            }
            let victim = self.choose_victim(node, suspect);
            if let Some(lease) = self.leases.get_mut(&victim) {
                lease.is_evicted = true;
            }
        }
    }

    /// Chooses which end of a broken link to evict.
    ///
    /// An isolated node suspects everybody, so the reporter cannot simply be believed. The node
    /// with more broken links is evicted, or else the node that joined later, or else the suspect.
    fn choose_victim(&self, reporter: NodeId, suspect: NodeId) -> NodeId {
        let joined = |node: NodeId| self.leases.get(&node).map(|lease| lease.joined);
        let by_links = self.count_broken_links(reporter).cmp(&self.count_broken_links(suspect));
        let by_join_epoch = joined(reporter).cmp(&joined(suspect));
        if by_links.then(by_join_epoch).is_gt() { reporter } else { suspect }
    }

    /// Whether `a` and `b` are both active members, and either suspects the other.
    fn is_link_broken(&self, a: NodeId, b: NodeId) -> bool {
        let Some(lease_a) = self.active_lease(a) else { return false };
        let Some(lease_b) = self.active_lease(b) else { return false };
        lease_a.suspects.contains(&b) || lease_b.suspects.contains(&a)
    }

    fn count_broken_links(&self, node: NodeId) -> usize {
        self.active_members().filter(|&other| self.is_link_broken(node, other)).count()
    }
}
