//! The description of a call that we make.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use super::message::Xid;
use crate::base::net::{Route, Transport};
use crate::base::procedure::NSM;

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
}

impl Target {
    /// A status monitor with several addresses may reply from any, and must not go untold for it.
    /// The random xid still shows that the reply is to our call.
    pub(super) fn may_reply_from(&self, peer: IpAddr) -> bool {
        self.route.peer == peer || self.program == NSM
    }
}

#[derive(Debug)]
pub(crate) struct Request {
    pub(crate) target: Target,
    pub(crate) procedure: u32,
    pub(crate) args: Vec<u8>,
    pub(crate) style: Style,
    pub(crate) patience: Patience,
}

/// What ends a call.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Style {
    /// Sending it once.
    OneWay,
    /// Any successful reply. All calls of a status monitor are of this kind.
    Acknowledged,
    /// The same, and the results are kept for the caller. It does not wait for the store.
    Query,
    /// An [`Answer`], which this function looks for in a reply. Each copy leads its arguments
    /// with its xid as a cookie, so that an answer which comes as a call says which copy it is for.
    ///
    /// Its copies do not wait for the store, where they could not be withdrawn. So start the call
    /// only once what it says is stored.
    Question(fn(&[u8]) -> Option<Answer>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Answer {
    Yes,
    No,
    /// This copy had no effect, but a later one may.
    NotNow,
}

/// An answer with the right cookie, from another address than the one that was called.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ForeignAnswer {
    pub(crate) call: CallId,
    pub(crate) from: IpAddr,
    pub(super) xid: Xid,
    pub(super) answer: Answer,
}

/// How long to keep trying.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Patience {
    /// For this long, attempts follow each other without a pause.
    pub(crate) brisk: Duration,
    pub(crate) in_all: Duration,
}

impl Patience {
    /// The time from an attempt to the next, after `failed` earlier ones in `elapsed`.
    pub(crate) fn interval(self, failed: u32, elapsed: Duration) -> Duration {
        if elapsed < self.brisk {
            (FIRST_ATTEMPT * (1 << failed.min(3))).min(LONGEST_ATTEMPT)
        } else {
            elapsed.clamp(FIRST_ATTEMPT, LONGEST_PAUSE)
        }
    }
}
