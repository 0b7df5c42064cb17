//! The interface between every state machine and its runtime.

use alloc::string::String;
use core::net::IpAddr;

use crate::api::limits::Limit;
use crate::api::write::{Write, WriteId};
use crate::base::net::{Path, StreamId};
use crate::base::time::Time;

/// A sans-I/O protocol state machine.
///
/// A runtime passes input to [`handle`](Self::handle), and carries out the outputs of
/// [`poll`](Self::poll) until that returns `None`. It then sleeps until more input arrives or the
/// [`deadline`](Self::deadline) has passed. These methods may be called in any order.
pub trait Machine {
    /// What the machine reports to its user.
    type Event;

    /// Handles one input.
    fn handle(&mut self, now: Time, input: Input<'_>);

    /// The next output to carry out or to report. Outputs are queued until they are polled.
    fn poll(&mut self) -> Option<Output<'_, Self::Event>>;

    /// When the machine next needs [`Input::Timer`].
    fn deadline(&self) -> Option<Time>;

    /// How many bytes may be queued for a slow reader before the runtime stops reading from that
    /// connection and reports [`Input::Stalled`].
    fn unread_limit(&self) -> usize {
        Limit::UnreadBytes.default_value()
    }

    /// Whether the machine acts under a lease. Its clock must then keep counting while this host is
    /// suspended, as `CLOCK_BOOTTIME` does and `std::time::Instant` does not. Once this method
    /// returns true, it always returns true.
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
        /// The sender's address, and the local address that received the datagram.
        path: Path,
        /// The whole datagram.
        bytes: &'a [u8],
    },
    /// A connection is open. It was either accepted, or requested by [`Output::Connect`].
    Opened {
        /// From [`StreamId::accepted`], or from the request to connect.
        stream: StreamId,
        /// The connection's local and remote addresses.
        path: Path,
    },
    /// A connection to a Unix socket was accepted. It is treated as a connection from loopback.
    OpenedLocally {
        /// From [`StreamId::accepted`].
        stream: StreamId,
        /// The caller's user id, as the operating system reports it.
        uid: u32,
    },
    /// A connection from this peer was closed at once, for lack of file descriptors.
    OutOfDescriptors(IpAddr),
    /// Bytes arrived on a connection. They need not end at a message boundary.
    Received {
        /// The connection.
        stream: StreamId,
        /// The next bytes.
        bytes: &'a [u8],
    },
    /// The peer has left more than [`Machine::unread_limit`] unread.
    Stalled(StreamId),
    /// Nothing more will arrive: the peer has closed its side, the connection broke, or it never
    /// opened. The machine sends its remaining replies, and then outputs [`Output::Close`].
    Closed(StreamId),
    /// An [`Output::Datagram`] with this path could not be sent, because this host does not have
    /// the path's local address. Report it before the next message is read.
    AddressUnavailable(Path),
    /// The deadline may have passed.
    Timer,
    /// The machine is about to be dropped. Commit any writes that it still outputs.
    Stop,
    /// Every write up to this one is durable, other than those already reported as failed.
    Stored(WriteId),
    /// Every unreported write up to this one has failed, or its outcome is unknown.
    StoreFailed(WriteId),
    /// The store has lost writes that it had confirmed, and has marked itself as
    /// [stale](crate::Staleness::record). A lock server responds with a write that [replaces all
    /// records](Write::replaces_all).
    StoreRolledBack,
    /// The answer to [`Output::Resolve`].
    Resolved {
        /// The id from [`Output::Resolve`].
        query: QueryId,
        /// The name's addresses. Empty if the name is unknown or the lookup failed.
        addresses: &'a [IpAddr],
        /// The canonical name, or the reverse name of an address, if it is known.
        canonical: Option<&'a str>,
    },
}

/// What a [`Machine`] asks its runtime to do, or reports.
///
/// The enum is exhaustive on purpose: a runtime that ignored a variant would break the protocol.
#[derive(Debug)]
pub enum Output<'a, E> {
    /// Send a datagram. It may be dropped if the send buffer is full. If its source address no
    /// longer belongs to this host, report [`Input::AddressUnavailable`].
    Datagram {
        /// The destination, and the source address that must be used.
        path: Path,
        /// The whole datagram.
        bytes: &'a [u8],
    },
    /// Open a connection, and report [`Input::Opened`] or [`Input::Closed`].
    Connect {
        /// The id under which to report the connection.
        stream: StreamId,
        /// The destination, and the source address that must be used.
        path: Path,
    },
    /// Append bytes to a connection. Ignore this if the connection has broken.
    Send {
        /// The connection.
        stream: StreamId,
        /// The next bytes.
        bytes: &'a [u8],
    },
    /// Send whatever can be sent without blocking, and close the connection or stop opening it.
    Close(StreamId),
    /// Commit a write after all earlier writes, and report [`Input::Stored`] or
    /// [`Input::StoreFailed`].
    Store(Write),
    /// Resolve a name without blocking the event loop, and always report [`Input::Resolved`].
    Resolve {
        /// The id under which to report the result.
        query: QueryId,
        /// A host name: letters, digits, `.`, `-` and `_`. A
        /// [`StatusMonitor`](crate::statd::StatusMonitor) may also give an IP address. In that
        /// case, look up its reverse name, and report the addresses of that name.
        name: String,
    },
    /// An event for the machine's user.
    Event(E),
}

/// Identifies one lookup of a host name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueryId(pub(crate) u64);
