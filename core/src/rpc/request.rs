//! The description of a call that we make.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use super::message::Xid;
use crate::base::net::{Route, Transport};
use crate::storage::Release;

/// The wait for the first answer. It doubles up to [`LONGEST_ATTEMPT`].
pub(super) const FIRST_ATTEMPT: Duration = Duration::from_secs(1);
pub(super) const LONGEST_ATTEMPT: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_mins(2);

/// Later calls have greater ids.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CallId(pub(super) u64);

/// A service on another host. Its port comes from that host's portmapper.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Target {
    pub(crate) route: Route,
    /// The port that datagrams leave from, or 0 for any.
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

#[derive(Debug)]
pub(crate) struct Request {
    pub(crate) target: Target,
    pub(crate) procedure: u32,
    pub(crate) args: Vec<u8>,
    /// Writes what comes before `args` in one transmission, given the xid of that transmission.
    pub(crate) write_prefix: Option<fn(&mut Vec<u8>, Xid)>,
    pub(crate) auth: Auth,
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
    /// Sending it once.
    OneWay,
    /// Any successful reply.
    Acknowledged,
    /// Any successful reply, whose results are kept for the caller.
    Query,
    /// An [`Answer`], which this function looks for in a reply. The program may also get the answer
    /// in another way, and pass it on with the xid of the transmission that it is for.
    Question(fn(&[u8]) -> Option<Answer>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Answer {
    Yes,
    No,
    /// This copy had no effect, but a later one may.
    NotNow,
}

/// An answer with the right xid, from another address than the one that was called.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ForeignAnswer {
    pub(crate) call: CallId,
    pub(crate) from: IpAddr,
    pub(super) xid: Xid,
    pub(super) answer: Answer,
}

/// How long to keep trying.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RetryPolicy {
    /// For this long, attempts follow each other without a pause.
    pub(crate) fast_for: Duration,
    pub(crate) give_up_after: Duration,
}

impl RetryPolicy {
    /// The time from an attempt to the next, after `failed` earlier ones in `elapsed`.
    pub(crate) fn interval(self, failed: u32, elapsed: Duration) -> Duration {
        if elapsed < self.fast_for {
            (FIRST_ATTEMPT * (1 << failed.min(3))).min(LONGEST_ATTEMPT)
        } else {
            elapsed.clamp(FIRST_ATTEMPT, LONGEST_PAUSE)
        }
    }
}
