//! How a request ends.

use core::fmt;

use crate::api::gate::Veto;
use crate::api::limits::Limit;

/// The one end of a call that reached a machine.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It was carried out. For TEST: the range is free.
    Done,
    /// The lock is taken, and the caller now waits for it.
    Blocked,
    /// It was understood, and the answer is no.
    Refused(Refusal),
    /// It repeats an earlier call, and got that call's reply without being run.
    Replayed,
    /// It got an RPC error.
    Rejected(RpcError),
    /// It got no reply.
    Dropped(Discard),
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Done => f.write_str("done"),
            Self::Blocked => f.write_str("blocked"),
            Self::Refused(why) => write!(f, "refused: {why}"),
            Self::Replayed => f.write_str("a repeat, answered from the replay cache"),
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

/// Why the answer to a request is no.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// Another owner's lock or share is in the way.
    #[error("another owner is in the way")]
    Conflict,
    /// Waiting would close a cycle of owners that wait for each other.
    #[error("waiting would be a deadlock")]
    Deadlock,
    /// Only reclaims are taken during the grace period.
    #[error("the grace period has not ended")]
    Grace,
    /// A reclaim came outside a grace period.
    #[error("a reclaim outside the grace period")]
    LateReclaim,
    /// A reclaim came from a host that is not on record, or that let a grace period pass.
    #[error("a reclaim from a host with no right to one")]
    NotOnRecord,
    /// A limit would be passed.
    #[error("the limit {0} is reached")]
    Limit(Limit),
    /// What had to be stored first could not be.
    #[error("the store has failed")]
    StoreFailed,
    /// CANCEL came too late: the owner has the lock.
    #[error("the lock is already granted")]
    AlreadyGranted,
    /// A grant, or the result of a call, came although we wait for none.
    #[error("nothing waits for it")]
    NotAwaited,
    /// The procedure is only for callers on this host, or for privileged ones there.
    #[error("the caller is not allowed to ask this")]
    NotAllowed,
    /// SM_MON named something that cannot be a host.
    #[error("that is no host name")]
    BadName,
    /// SM_MON or SM_STAT named a host that the resolver does not know.
    #[error("the name does not resolve")]
    UnknownName,
    /// The portmapper was given a transport or an address that it cannot serve.
    #[error("that is no UDP or TCP address")]
    BadAddress,
    /// The embedding server's gate said no.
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
    /// It is not an RPC message.
    #[error("not an RPC message")]
    Malformed,
    /// It comes from a network that is not allowed.
    #[error("its network is not allowed")]
    NotAllowed,
    /// It is a reply, and no call of ours waits for it.
    #[error("a reply that no call waits for")]
    StrayReply,
    /// It is a call, sent to a socket that only takes replies.
    #[error("a call to a port that serves nothing")]
    WrongPort,
    /// It repeats a call that is not answered yet.
    #[error("a repeat of a call that still waits")]
    InProgress,
    /// Its host rebooted while it waited.
    #[error("its host has rebooted since")]
    HostRebooted,
    /// The embedding server's gate gave no verdict in time.
    #[error("the embedding server gave no verdict in time")]
    Undecided,
    /// Its answer would have to wait for a store that is failing or far behind.
    #[error("the store is failing or far behind")]
    StoreBehind,
    /// Its connection ended in the middle of it.
    #[error("the connection ended in the middle of a message")]
    CutShort,
    /// A limit would be passed. The caller may try again.
    #[error("the limit {0} is reached")]
    Limit(Limit),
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
    /// The credentials are of a kind that is not taken. We take AUTH_NONE and AUTH_UNIX.
    #[error("that kind of credentials is not accepted")]
    RejectedCredentials,
    /// The program is not served there.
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
