//! A node's status and counters, for operators.

use alloc::vec::Vec;
use core::net::SocketAddr;

use super::action::{Grant, Notice, Refusal};
use super::event::Event;
use super::id::{LockId, NodeId};
use super::mode::Mode;
use super::resource::Resource;
use crate::api::counters::Histogram;

/// A snapshot of a node's state, from [`Node::status`](super::Node::status).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// This node's id.
    pub id: NodeId,
    /// The node's progress in joining or leaving the cluster.
    pub phase: Phase,
    /// The address of another live node with the same id.
    #[doc(alias = "duplicate id")]
    pub rival: Option<SocketAddr>,
    /// The number of the node's view, or 0 if the node has no lease.
    pub epoch: u64,
    /// The members in order of id, so the master is first.
    pub members: Vec<MemberStatus>,
    /// The dead nodes whose journals still need replay.
    pub recovering: Vec<NodeId>,
    /// How many locks this node's users hold.
    pub held: usize,
    /// How many requests of this node's users are waiting.
    pub waiting: usize,
}

/// A node's progress in joining or leaving the cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// The node has no lease, or is not yet connected to every member.
    Joining,
    /// The node is a member, but cannot request locks: it has no connection to the master, or the
    /// journal of its previous run still needs replay.
    Syncing,
    /// The node has reported its locks to the master, and can request more.
    Ready,
    /// The node is waiting for its users to release their locks, or for the arbiter.
    Leaving,
    /// The node has left or has been stopped.
    Left,
}

/// One member of the view.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemberStatus {
    /// The member's id.
    pub id: NodeId,
    /// The address on which the member listens.
    pub address: SocketAddr,
    /// Whether this node is connected to the member. Always true for this node itself.
    pub is_linked: bool,
    /// Whether the member has been silent for one lease period.
    pub is_suspect: bool,
}

/// One user's lock or request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockStatus {
    /// The lock's id.
    pub id: LockId,
    /// The resource that is locked or requested.
    pub resource: Resource,
    /// The current grant, if the lock is held.
    pub held: Option<Grant>,
    /// The requested mode, if a request is waiting.
    pub wanted: Option<Mode>,
}

/// What a node has done since it started.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Counters {
    /// The time from request to grant, for each granted request.
    pub grant_durations: Histogram,
    /// Requests refused as [`Refusal::Busy`].
    pub busy: u64,
    /// Requests that have timed out.
    pub timed_out: u64,
    /// Conversions refused as deadlocks.
    pub deadlocks: u64,
    /// Requests refused for any other reason.
    pub other_refusals: u64,
    /// Blocking ASTs (BASTs) delivered to this node's users.
    pub basts: u64,
    /// BASTs that holders ignored while this node was master.
    pub basts_ignored: u64,
    /// How often this node has lost its lease.
    pub lapses: u64,
    /// Locks lost together with a lease.
    pub locks_lost: u64,
    /// Views that this node has installed.
    pub views: u64,
    /// Node deaths that this node has seen.
    pub deaths: u64,
    /// Connections closed because of a protocol error.
    pub rejected: u64,
    /// Requests to the arbiter that timed out.
    pub unanswered: u64,
}

impl Counters {
    pub(super) fn count_notice(&mut self, notice: Notice) {
        match notice {
            Notice::Refused(Refusal::Busy) => self.busy += 1,
            Notice::Refused(Refusal::TimedOut) => self.timed_out += 1,
            Notice::Refused(Refusal::Deadlock) => self.deadlocks += 1,
            Notice::Refused(_) => self.other_refusals += 1,
            Notice::Wanted(_) => self.basts += 1,
            Notice::Lost => self.locks_lost += 1,
            Notice::Granted(_) | Notice::Leaving => {}
        }
    }

    pub(super) fn count_event(&mut self, event: &Event) {
        match event {
            Event::Lapsed { .. } => self.lapses += 1,
            Event::ViewChanged { .. } => self.views += 1,
            Event::Died { .. } => self.deaths += 1,
            Event::BastIgnored { .. } => self.basts_ignored += 1,
            Event::Rejected { .. } => self.rejected += 1,
            _ => {}
        }
    }
}
