//! What a node asks its arbiter and its application to do, and what it reports to lock users.

use core::time::Duration;

use super::id::{LockId, Token};
use super::journal::Journal;
use super::membership::Question;
use super::mode::Mode;
use super::resource::Resource;
use crate::base::range::Range;
use crate::base::time::Time;

/// Work for the node's driver, from [`Node::poll_action`](super::Node::poll_action). Carry out the
/// actions in order.
///
/// The enum is exhaustive on purpose: a driver that ignored a variant would break mutual exclusion.
#[derive(Debug, Clone)]
pub enum Action {
    /// Send this request to the arbiter without blocking the event loop, and pass the response to
    /// [`Node::answer`](super::Node::answer). A request that fails needs no answer.
    Ask(Question),
    /// The lease expiry: locks and journal replays are valid before this time, unless a later
    /// `SafeUntil` extends it. A frozen node cannot report that its locks are lost, so check the
    /// clock as well.
    SafeUntil(Time),
    /// Deliver a notification to the user of a lock.
    Tell(LockId, Notice),
    /// Invalidate cached data, which may be stale.
    Invalidate(Invalidation),
    /// Replay a dead node's journal, and then call [`Node::replayed`](super::Node::replayed).
    Replay(Journal),
    /// Stop replaying this journal. This node is no longer a member, and another member will
    /// restart the replay.
    Abandon(Journal),
}

/// A lock notification: a completion AST, a blocking AST (BAST), or the loss of the lock.
///
/// Each request gets one `Granted` or `Refused`, unless the lock is first unlocked or lost.
#[doc(alias = "notification")]
#[doc(alias = "AST")]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// The lock is now held in this mode.
    Granted(Grant),
    /// The request failed. After a failed conversion, the lock is still held in its old mode. After
    /// a failed first request, the lock no longer exists.
    Refused(Refusal),
    /// A blocking AST (BAST): this lock blocks a request for the given mode. The lock is not
    /// revoked.
    #[doc(alias = "BAST")]
    Wanted(Mode),
    /// The node is leaving the cluster, and is waiting for this lock to be released.
    Leaving,
    /// The node is no longer a member. Stop using the resource at once.
    Lost,
}

/// A lock that is held.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// The granted mode.
    pub mode: Mode,
    /// The fencing token. Each grant has a new token, except a down-conversion.
    pub token: Token,
}

/// Why a lock request or a conversion failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The request would have had to wait, and was made with [`Wait::Never`].
    #[error("the lock is taken")]
    Busy,
    /// The request was not granted before its timeout.
    #[error("timed out waiting for the lock")]
    TimedOut,
    /// This conversion and another would wait for each other.
    #[error("the conversion would deadlock")]
    Deadlock,
    /// The user cancelled the request.
    #[error("the request was cancelled")]
    Cancelled,
    /// The node already has 100,000 locks and requests, or 1,000 on this resource.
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
    /// Do not wait for other users (NOQUEUE). Wait at most one lease period for the master's reply.
    Never,
    /// Wait as long as [`ConfigBuilder::lock_timeout`](super::ConfigBuilder::lock_timeout) says.
    #[default]
    Default,
    /// Wait this long.
    For(Duration),
    /// Wait without a timeout, even across changes of master and while the node is not a member.
    Forever,
}

/// A cache invalidation: the data that a writer may have changed. An invalidation arrives before
/// any grant that depends on it.
///
/// The enum is exhaustive on purpose: a cache that ignored a variant would serve stale data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Invalidation {
    /// These bytes of one resource.
    Part(Resource, Range),
    /// All resources. The view has changed, so a writer's invalidation may have been lost.
    Everything,
}
