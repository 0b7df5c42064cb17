//! The face that every state machine shows to its runtime.

use alloc::string::String;
use core::net::IpAddr;

use crate::api::limits::Limit;
use crate::api::write::{Write, WriteId};
use crate::base::net::{Path, StreamId};
use crate::base::time::Time;

/// A protocol with its I/O left out.
///
/// A runtime feeds it with [`handle`](Self::handle), carries out what [`poll`](Self::poll) gives
/// until that is `None`, and then sleeps until more input comes or [`deadline`](Self::deadline)
/// has passed. Any order of these calls is safe.
pub trait Machine {
    /// What the machine reports to its user.
    type Event;

    /// Takes one input.
    fn handle(&mut self, now: Time, input: Input<'_>);

    /// The next thing to do or to report. Outputs pile up until they are taken.
    fn poll(&mut self) -> Option<Output<'_, Self::Event>>;

    /// When the machine next needs [`Input::Timer`].
    fn deadline(&self) -> Option<Time>;

    /// How many bytes may wait for a slow reader before the runtime stops reading from it and
    /// reports [`Input::Stalled`].
    fn unread_limit(&self) -> usize {
        Limit::UnreadBytes.default_value()
    }

    /// Whether the machine acts under a lease. Its clock must then include the time for which this
    /// host is suspended, as `CLOCK_BOOTTIME` does and `std::time::Instant` does not. Once this is
    /// true, it stays true.
    fn is_leased(&self) -> bool {
        false
    }
}

/// Something that happened outside a [`Machine`].
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Input<'a> {
    /// A datagram arrived.
    Datagram {
        /// Who sent it, and to which of our addresses.
        path: Path,
        /// All of it.
        bytes: &'a [u8],
    },
    /// A connection is open: one that was accepted, or one asked for by [`Output::Connect`].
    Opened {
        /// From [`StreamId::accepted`], or from the request to connect.
        stream: StreamId,
        /// Its two ends.
        path: Path,
    },
    /// A connection to a Unix socket was accepted. It counts as one from loopback.
    OpenedLocally {
        /// From [`StreamId::accepted`].
        stream: StreamId,
        /// The caller's user id, as the system gives it.
        uid: u32,
    },
    /// A connection from this peer was closed at once, for lack of file descriptors.
    OutOfDescriptors(IpAddr),
    /// Bytes arrived on a connection, cut anywhere.
    Received {
        /// The connection.
        stream: StreamId,
        /// The next bytes.
        bytes: &'a [u8],
    },
    /// The peer has left more than [`Machine::unread_limit`] unread.
    Stalled(StreamId),
    /// Nothing more will arrive: the peer has finished, the connection broke, or it never opened.
    /// The machine sends what it still owes and then gives [`Output::Close`].
    Closed(StreamId),
    /// An [`Output::Datagram`] with this path could not be sent, because this host does not have
    /// the path's local address. Report it before the next message is read.
    AddressUnavailable(Path),
    /// The deadline may have passed.
    Timer,
    /// The machine is about to be dropped. Commit the writes that it still gives.
    Stop,
    /// Every write up to this one is durable, other than those already reported as failed.
    Stored(WriteId),
    /// Every unreported write up to this one has failed, or its outcome is unknown.
    StoreFailed(WriteId),
    /// The store has lost writes that it had confirmed, and has marked itself as
    /// [stale](crate::Staleness::record). A lock server answers with a write that
    /// [replaces all records](Write::replaces_all).
    StoreRolledBack,
    /// The answer to [`Output::Resolve`].
    Resolved {
        /// From the request.
        query: QueryId,
        /// Empty if the name is unknown or the look-up failed.
        addresses: &'a [IpAddr],
        /// The name behind any aliases, or the one that an address has, if it is known.
        canonical: Option<&'a str>,
    },
}

/// What a [`Machine`] wants done, or has to report.
///
/// Exhaustive on purpose: a runtime that missed a kind of output would break the protocol.
#[derive(Debug)]
pub enum Output<'a, E> {
    /// Send a datagram. It may be dropped if the network has no room. If its source address is no
    /// longer this host's, report [`Input::AddressUnavailable`].
    Datagram {
        /// Where it goes, and the address that it must leave from.
        path: Path,
        /// All of it.
        bytes: &'a [u8],
    },
    /// Open a connection, and report [`Input::Opened`] or [`Input::Closed`].
    Connect {
        /// The id to report it under.
        stream: StreamId,
        /// Where it goes, and the address that it must leave from.
        path: Path,
    },
    /// Append bytes to a connection. Ignore this if the connection has broken.
    Send {
        /// The connection.
        stream: StreamId,
        /// The next bytes.
        bytes: &'a [u8],
    },
    /// Close a connection, or stop opening it, after sending what goes without waiting.
    Close(StreamId),
    /// Commit a write after all earlier ones, and report [`Input::Stored`] or
    /// [`Input::StoreFailed`].
    Store(Write),
    /// Look a name up without blocking the loop, and always report [`Input::Resolved`].
    Resolve {
        /// The id to report it under.
        query: QueryId,
        /// A host name: letters, digits, `.`, `-` and `_`. A
        /// [`StatusMonitor`](crate::statd::StatusMonitor) also gives IP addresses: find the name of
        /// one, and report the addresses of that name.
        name: String,
    },
    /// Something for the machine's user.
    Event(E),
}

/// Names one look-up of a host name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueryId(pub(crate) u64);
