//! How a node is, for an operator.

use alloc::vec::Vec;
use core::net::SocketAddr;

use super::{Event, Grant, LockId, Mode, NodeId, Notice, Refusal, Resource};
use crate::api::counters::Histogram;

/// From [`Node::status`](super::Node::status).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// This node.
    pub id: NodeId,
    /// Where it stands.
    pub phase: Phase,
    /// Where another node that is alive has this one's id.
    pub rival: Option<SocketAddr>,
    /// The number of its view, or 0 if it has no lease.
    pub epoch: u64,
    /// By id, so the master is first.
    pub members: Vec<MemberStatus>,
    /// The dead nodes whose journals are not done.
    pub recovering: Vec<NodeId>,
    /// How many locks its users hold.
    pub held: usize,
    /// How many of their requests wait.
    pub waiting: usize,
}

/// Where a node stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// It has no lease, or has yet to reach every member.
    Joining,
    /// It is a member, but cannot ask for locks: it has no link to the master, or the journal of
    /// its last run is not done.
    Syncing,
    /// It has stated its locks to the master, and can ask for more.
    Ready,
    /// It waits for its users to release their locks, or for the arbiter.
    Leaving,
    /// It has left or stopped.
    Left,
}

/// One member of the view.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemberStatus {
    /// Which.
    pub id: NodeId,
    /// Where it listens.
    pub address: SocketAddr,
    /// Whether this node has a link to it, or is it.
    pub is_linked: bool,
    /// Whether it has been silent for a lease.
    pub is_suspect: bool,
}

/// One user's lock or request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockStatus {
    /// Which.
    pub id: LockId,
    /// On what.
    pub resource: Resource,
    /// What is held, if anything is.
    pub held: Option<Grant>,
    /// What is waited for, if anything is.
    pub wanted: Option<Mode>,
}

/// What a node has done since it started.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Counters {
    /// From a request until its grant, for each that was granted.
    pub grant_durations: Histogram,
    /// Requests refused as [`Refusal::Busy`].
    pub busy: u64,
    /// Requests that have timed out.
    pub timed_out: u64,
    /// Conversions refused as deadlocks.
    pub deadlocks: u64,
    /// Requests that have ended in any other way.
    pub other_refusals: u64,
    /// BASTs given to this node's users.
    pub basts: u64,
    /// BASTs that this node, as master, has seen ignored.
    pub basts_ignored: u64,
    /// Times that its lease has ended against its will.
    pub lapses: u64,
    /// Locks lost by that.
    pub locks_lost: u64,
    /// Views that it has been a member of.
    pub views: u64,
    /// Deaths of nodes that it has seen.
    pub deaths: u64,
    /// Connections closed for what came over them.
    pub rejected: u64,
    /// Questions that the arbiter has not answered in time.
    pub unanswered: u64,
}

impl Counters {
    pub(super) fn count_notice(&mut self, notice: Notice) {
        *match notice {
            Notice::Refused(Refusal::Busy) => &mut self.busy,
            Notice::Refused(Refusal::TimedOut) => &mut self.timed_out,
            Notice::Refused(Refusal::Deadlock) => &mut self.deadlocks,
            Notice::Refused(_) => &mut self.other_refusals,
            Notice::Wanted(_) => &mut self.basts,
            Notice::Lost => &mut self.locks_lost,
            Notice::Granted(_) | Notice::Leaving => return,
        } += 1;
    }

    pub(super) fn count_event(&mut self, event: &Event) {
        *match event {
            Event::Lapsed { .. } => &mut self.lapses,
            Event::ViewChanged { .. } => &mut self.views,
            Event::Died { .. } => &mut self.deaths,
            Event::BastIgnored { .. } => &mut self.basts_ignored,
            Event::Rejected { .. } => &mut self.rejected,
            _ => return,
        } += 1;
    }
}
