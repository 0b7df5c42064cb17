//! How a request ends.

use core::fmt;

use crate::api::gate::Veto;
use crate::api::limits::Limit;
use crate::api::mirror::FailureKind;

/// How an incoming call ended. Each call has exactly one outcome.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The call succeeded. For TEST, the range is free.
    Done,
    /// The lock conflicts with another, and the caller now waits for it.
    Blocked,
    /// The call was valid, but was refused.
    Refused(Refusal),
    /// The call was a retransmission. It was answered from the reply cache, and not executed again.
    Replayed,
    /// The call was answered with an RPC error.
    Rejected(RpcError),
    /// The call got no reply.
    Dropped(Discard),
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Done => f.write_str("done"),
            Self::Blocked => f.write_str("blocked"),
            Self::Refused(why) => write!(f, "refused: {why}"),
            Self::Replayed => f.write_str("a retransmission, answered from the reply cache"),
            Self::Rejected(why) => write!(f, "rejected: {why}"),
            Self::Dropped(why) => write!(f, "dropped: {why}"),
        }
    }
}

impl From<Result<(), Refusal>> for Outcome {
    fn from(result: Result<(), Refusal>) -> Self {
        result.map_or_else(Self::Refused, |()| Self::Done)
    }
}

/// Why a request was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// Another owner holds a conflicting lock or share.
    #[error("it conflicts with another owner")]
    Conflict,
    /// Waiting would close a cycle of owners that wait for each other.
    #[error("waiting would cause a deadlock")]
    Deadlock,
    /// Only reclaims are accepted during the grace period.
    #[error("the grace period has not ended")]
    Grace,
    /// A reclaim arrived outside a grace period.
    #[error("the reclaim arrived outside the grace period")]
    LateReclaim,
    /// A reclaim came from a host that is not monitored, or that missed an earlier grace period.
    #[error("the host was not monitored, or missed an earlier grace period")]
    NotOnRecord,
    /// A limit would be exceeded.
    #[error("the limit {0} is reached")]
    Limit(Limit),
    /// The request depended on a write to the store, which failed.
    #[error("the store has failed")]
    StoreFailed,
    /// CANCEL arrived too late: the owner already has the lock.
    #[error("the lock is already granted")]
    AlreadyGranted,
    /// A grant or the result of a call arrived, but matches no pending request.
    #[error("it matches no pending request")]
    NotAwaited,
    /// The procedure is only for local callers, or only for privileged local callers.
    #[error("the caller is not allowed to make this call")]
    NotAllowed,
    /// The name in SM_MON is not a valid host name.
    #[error("the name is not a valid host name")]
    BadName,
    /// SM_MON or SM_STAT named a host that the resolver does not know.
    #[error("the name does not resolve")]
    UnknownName,
    /// The portmapper was given a transport or an address that it cannot serve.
    #[error("the address is not a UDP or TCP address")]
    BadAddress,
    /// The embedding server's authorization hook refused the request.
    #[error(transparent)]
    Vetoed(Veto),
    /// A local wait was cancelled, or its owner, client or file was freed.
    #[error("the wait was cancelled")]
    Cancelled,
    /// A local request named a client that has been removed.
    #[error("that client has been removed")]
    UnknownClient,
    /// A local request came after the server had stopped, or had lost its lease.
    #[error("the server has stopped")]
    Stopped,
    /// The [mirror](crate::mirror) could not open or lock the real file.
    #[error(transparent)]
    MirrorFailed(FailureKind),
    /// Only the [mirror](crate::mirror) can decide this local request, and asking it takes time.
    /// Use [`Local::lock_then`](crate::local::Local::lock_then) or
    /// [`Local::test_then`](crate::local::Local::test_then).
    #[error("the range is not locked on the real file")]
    NotMirrored,
}

impl From<Limit> for Refusal {
    fn from(limit: Limit) -> Self {
        Self::Limit(limit)
    }
}

/// Why a message got no reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Discard {
    /// The input is not an RPC message.
    #[error("not an RPC message")]
    Malformed,
    /// The sender's network is not on the allow list.
    #[error("the sender's network is not allowed")]
    NotAllowed,
    /// The message is a reply that matches no outgoing call.
    #[error("a reply that matches no pending call")]
    StrayReply,
    /// The message is a call, but was sent to a socket that only receives replies.
    #[error("a call to a port that only receives replies")]
    WrongPort,
    /// The message is a retransmission of a call that has not been answered yet.
    #[error("a retransmission of a call that is still in progress")]
    InProgress,
    /// The client rebooted while its call was waiting.
    #[error("the client rebooted while the call was waiting")]
    HostRebooted,
    /// The embedding server's authorization hook did not decide in time.
    #[error("the embedding server did not authorize or deny the request in time")]
    Undecided,
    /// The reply would have to wait for a store that is failing or far behind.
    #[error("the store is failing or far behind")]
    StoreBehind,
    /// The connection ended in the middle of the message.
    #[error("the connection ended in the middle of a message")]
    CutShort,
    /// A limit would be exceeded. The caller may retry.
    #[error("the limit {0} is reached")]
    Limit(Limit),
    /// The NFS server did not say in time which file the request's handle names.
    #[error("the NFS server has not said which file the handle names")]
    Unidentified,
    /// The [mirror](crate::mirror) did not answer in time, or has not yet got back a lock that the
    /// request repeats.
    #[error("the range is not locked on the real file yet")]
    MirrorBehind,
}

/// An error of ONC RPC itself (RFC 5531).
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RpcError {
    /// The RPC version is not 2.
    #[error("the RPC version is not 2")]
    RpcMismatch,
    /// The credentials cannot be decoded.
    #[error("bad credentials")]
    BadCredentials,
    /// The authentication flavor is not supported. Only AUTH_NONE and AUTH_UNIX are accepted.
    #[error("the authentication flavor is not supported")]
    RejectedCredentials,
    /// The program is not served on this port.
    #[error("no such program")]
    ProgramUnavailable,
    /// The program is served, but not in that version.
    #[error("only versions {low} to {high} are served")]
    VersionMismatch {
        /// The lowest version served.
        low: u32,
        /// The highest version served.
        high: u32,
    },
    /// That version has no such procedure.
    #[error("no such procedure")]
    ProcedureUnavailable,
    /// The arguments cannot be decoded.
    #[error("the arguments cannot be decoded")]
    GarbageArguments,
    /// The server failed.
    #[error("the server failed")]
    SystemError,
}
