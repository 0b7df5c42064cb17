//! The description of an outgoing call: its target, what ends it, and its retry policy.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use super::message::Xid;
use crate::base::net::{Route, Transport};
use crate::storage::Release;

/// The first retransmission timeout. It doubles with each retransmission, up to [`MAX_TIMEOUT`].
pub(super) const INITIAL_TIMEOUT: Duration = Duration::from_secs(1);
pub(super) const MAX_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest time between retransmissions after [`RetryPolicy::fast_for`] has passed.
const MAX_SLOW_INTERVAL: Duration = Duration::from_mins(2);

/// Identifies an outgoing call across its retransmissions. Later calls have greater ids.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CallId(pub(super) u64);

/// An RPC service to call. Its port is looked up in its host's portmapper.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Target {
    pub(crate) route: Route,
    /// The source port of datagrams, or 0 for any.
    pub(crate) local_port: u16,
    pub(crate) transport: Transport,
    pub(crate) program: u32,
    pub(crate) version: u32,
    pub(crate) reply_source: ReplySource,
}

/// Which address a reply may come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ReplySource {
    CalledAddress,
    /// Only the random xid shows that the reply is to our call.
    AnyAddress,
}

impl Target {
    pub(super) fn may_reply_from(&self, peer: IpAddr) -> bool {
        self.route.peer == peer || self.reply_source == ReplySource::AnyAddress
    }
}

/// An outgoing call, for [`RpcClient::start`](super::RpcClient::start).
#[derive(Debug)]
pub(crate) struct Request {
    pub(crate) target: Target,
    pub(crate) procedure: u32,
    pub(crate) args: Vec<u8>,
    /// Writes what comes before `args` in one transmission, given the xid of that transmission.
    pub(crate) write_prefix: Option<fn(&mut Vec<u8>, Xid)>,
    pub(crate) auth: Auth,
    /// Whether each transmission waits until earlier writes are stored.
    pub(crate) release: Release,
    pub(crate) completion: Completion,
    pub(crate) retry_policy: RetryPolicy,
}

/// The credentials of a call.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Auth {
    None,
    /// AUTH_UNIX, with user and group 0.
    Root,
}

/// What ends a call.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Completion {
    /// The first transmission. No reply is awaited.
    OneWay,
    /// Any successful reply.
    Acknowledged,
    /// Any successful reply. Its results are kept for
    /// [`RpcClient::take_results`](super::RpcClient::take_results).
    Query,
    /// An [`Answer`], which this function reads from the results of a reply. The program may also
    /// receive the answer in another way, and pass it to
    /// [`RpcClient::answer`](super::RpcClient::answer).
    Question(fn(&[u8]) -> Option<Answer>),
}

/// Whether the peer accepted one transmission of a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Answer {
    Yes,
    No,
    /// This transmission had no effect, but a retransmission may succeed.
    NotNow,
}

/// An answer with the right xid, from an address other than the one that was called.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ForeignAnswer {
    pub(crate) call: CallId,
    pub(crate) from: IpAddr,
    pub(super) xid: Xid,
    pub(super) answer: Answer,
}

/// How often, and for how long, a call is retransmitted.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RetryPolicy {
    /// For this long, retransmissions are at most [`MAX_TIMEOUT`] apart. After that, the interval
    /// keeps doubling, up to [`MAX_SLOW_INTERVAL`].
    pub(crate) fast_for: Duration,
    pub(crate) give_up_after: Duration,
}

impl RetryPolicy {
    /// The time from one attempt to the next, when `failed` earlier attempts have taken `elapsed`.
    pub(crate) fn interval(self, failed: u32, elapsed: Duration) -> Duration {
        if elapsed < self.fast_for {
            (INITIAL_TIMEOUT * (1 << failed.min(3))).min(MAX_TIMEOUT)
        } else {
            elapsed.clamp(INITIAL_TIMEOUT, MAX_SLOW_INTERVAL)
        }
    }
}
