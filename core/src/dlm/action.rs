//! What a node needs of its arbiter and its application, and what it tells the users of locks.

use core::time::Duration;

use super::{LockId, Mode, NodeId, Question, Resource, Token};
use crate::base::range::Range;
use crate::base::time::Time;

/// From [`Node::poll_action`](super::Node::poll_action). Carry them out in order.
///
/// Exhaustive on purpose: whoever missed a kind would break the promise.
#[derive(Debug, Clone)]
pub enum Action {
    /// Put this to the arbiter without blocking the loop, and give the node
    /// [its ruling](super::Node::answer). A question that fails needs no answer.
    Ask(Question),
    /// Locks and replays are safe before this moment, and no longer unless another of these comes.
    /// A node that is frozen cannot say that they are lost, so look at the clock too.
    SafeUntil(Time),
    /// News for the user of a lock.
    Tell(LockId, Notice),
    /// What is cached may be stale.
    Invalidate(Invalidation),
    /// Replay a dead node's journal, and then call [`Node::replayed`](super::Node::replayed).
    Replay(Journal),
    /// Stop that replay: this node is no longer a member, and another will begin it again.
    Abandon(Journal),
}

/// News of a lock. Each request gets one `Granted` or `Refused`, unless it is unlocked or lost.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// It is held in this mode from now on.
    Granted(Grant),
    /// A new lock has ended with this. After a conversion, the lock is held as it was.
    Refused(Refusal),
    /// A BAST: somebody waits for this mode, and the lock is in the way. Nothing is taken away.
    Wanted(Mode),
    /// The node is to leave the cluster, and waits for this lock to be released.
    Leaving,
    /// The node is no longer a member. Stop using the resource at once.
    Lost,
}

/// A lock that is held.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// How.
    pub mode: Mode,
    /// New with each request, but for a conversion down.
    pub token: Token,
}

/// Why a request has failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// It would have had to wait.
    #[error("the lock is taken")]
    Busy,
    /// It has waited as long as it was to.
    #[error("the lock was not granted in time")]
    TimedOut,
    /// This conversion and another would wait for each other.
    #[error("the conversion would deadlock")]
    Deadlock,
    /// Its user has withdrawn it.
    #[error("the request was cancelled")]
    Cancelled,
    /// The node has 100,000 locks and requests, or 1,000 for this resource.
    #[error("this node has too many locks")]
    TooMany,
    /// The lock to convert was lost, or was never held.
    #[error("the lock is not held")]
    NotHeld,
    /// The node is leaving, or has left or stopped.
    #[error("the node is leaving the cluster")]
    Leaving,
}

/// How long a request may wait.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wait {
    /// For no other user (NOQUEUE), and for at most a lease to hear from the master.
    Never,
    /// As long as [`ConfigBuilder::lock_timeout`](super::ConfigBuilder::lock_timeout) says.
    #[default]
    Default,
    /// This long.
    For(Duration),
    /// Through any change of master, and any time in which the node is no member.
    Forever,
}

/// What a writer may have changed. It comes before any grant that depends on it.
///
/// Exhaustive on purpose: a cache that missed a kind would be stale.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Invalidation {
    /// These bytes of one resource.
    Part(Resource, Range),
    /// Anything: the view has changed, so word of a release may have been lost.
    Everything,
}

/// The journal of a node that has died.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Journal {
    pub(super) node: NodeId,
    /// The epoch of its death, which tells one death from the next.
    pub(super) since: u64,
}

impl Journal {
    /// Whose it is.
    pub fn node(self) -> NodeId {
        self.node
    }

    /// Greater than every token that the dead node had, and less than that of whoever gets its
    /// locks. Raise a fence to this before replaying.
    pub fn token(self) -> Token {
        Token::new(self.since, 0)
    }
}
