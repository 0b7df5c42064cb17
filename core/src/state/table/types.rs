//! The arguments and results of the table's operations.

use core::net::IpAddr;
use core::num::NonZeroI32;

use super::ids::{ClientId, WaiterId};
use crate::api::limits::Limit;
use crate::base::net::Transport;
use crate::base::range::{Mode, Range};

/// Distinguishes one boot of a client from the next. `None` if the boot is unknown.
pub(crate) type BootId = Option<NonZeroI32>;

/// A lock owner, such as a process on a client. An owner's locks never conflict with each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Owner<'a> {
    pub(crate) client: ClientId,
    pub(crate) number: i32,
    pub(crate) name: &'a [u8],
    /// `None` for an owner that belongs to the embedding server.
    pub(crate) mount: Option<Mount>,
}

/// The server address and the protocol of an owner's requests. Both are part of its identity.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Mount {
    pub(crate) server_address: IpAddr,
    /// `None` if the protocol is unknown.
    pub(crate) protocol: Option<Protocol>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Protocol {
    pub(crate) transport: Transport,
    pub(crate) version: u8,
}

/// What a lock request asks for: a byte range of a file, in a mode.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Span<'a> {
    pub(crate) file: &'a [u8],
    pub(crate) range: Range,
    pub(crate) mode: Mode,
}

/// A conflicting lock, and its owner.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Holder<'a> {
    pub(crate) owner: Owner<'a>,
    pub(crate) range: Range,
    pub(crate) mode: Mode,
}

/// What a lock request does if it conflicts with another owner's lock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnConflict {
    Refuse,
    /// The request is a reclaim. It is refused on a conflict, and otherwise does not count as a new
    /// grant on the file.
    RefuseReclaim,
    Wait,
}

/// The result of a lock request that was not refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Locked {
    Now,
    /// The request is queued as this waiter.
    Later(WaiterId),
}

/// The result of an unlock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unlocked {
    /// The owner had no lock in the range.
    Nothing,
    Freed,
    /// Unlocking the middle of a lock splits it in two, which must not grow memory without bound.
    /// So at twice a limit the range stays locked, until an unlock reaches an end of the lock.
    StillLocked(Limit),
}

/// A change in the table that a protocol must act on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Signal {
    /// The waiter now has a pending grant. Send the grant to its owner, and then call
    /// `Table::accept`, `Table::keep` or `Table::retract`.
    Granted(WaiterId),
    /// The pending grant no longer matches the waiter's request, so it must not be retransmitted.
    Outdated(WaiterId),
    /// The waiter or its pending grant has been removed.
    Ended(WaiterId),
    /// The client's last lock, waiter or share was removed. It may have got another since.
    Emptied(ClientId),
}

/// A lock or pending grant, with enough of its owner for a report.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LockSummary {
    pub(crate) client: ClientId,
    pub(crate) number: i32,
    pub(crate) range: Range,
    pub(crate) mode: Mode,
}

/// A change on one file that the mirror must act on.
#[derive(Debug, Clone, Copy)]
pub(crate) enum MirrorNeed {
    Added(LockSummary),
    Removed(Range),
    /// A waiter for this range and mode can be granted as soon as the mirror covers it.
    Waiter(Range, Mode),
}
