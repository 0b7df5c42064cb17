//! An incoming call, from its arrival until it is answered or dropped.

use alloc::vec::Vec;
use core::net::IpAddr;

use super::message::Xid;
use super::reply_cache::Fingerprint;
use crate::base::callback::Callback;
use crate::base::net::{Path, StreamId, Transport};
use crate::base::procedure::Procedure;
use crate::base::time::Time;

const FIRST_UNRESERVED_PORT: u16 = 1024;

/// How a message arrived. Its reply is sent the same way.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Via {
    Datagram,
    Stream(StreamId),
    /// The embedding server read the message from its own socket.
    Embedder(Transport),
}

/// Where a message came from.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Origin {
    pub(crate) path: Path,
    pub(crate) via: Via,
    /// The uid at the other end of a Unix socket, as reported by the operating system.
    pub(crate) local_user: Option<u32>,
}

impl Origin {
    pub(crate) fn new(path: Path, via: Via) -> Self {
        Self { path, via, local_user: None }
    }

    pub(crate) fn transport(&self) -> Transport {
        match self.via {
            Via::Datagram => Transport::Udp,
            Via::Stream(_) => Transport::Tcp,
            Via::Embedder(transport) => transport,
        }
    }

    pub(crate) fn peer(&self) -> IpAddr {
        self.path.peer().ip()
    }

    /// The source port for our calls to this peer. If the message arrived on the embedder's socket,
    /// we cannot send from its port, and this is 0, for any port.
    pub(crate) fn our_port(&self) -> u16 {
        if let Via::Embedder(_) = self.via { 0 } else { self.path.local().port() }
    }

    /// Whether the caller is root on this host, judged by its uid on a Unix socket, and otherwise
    /// by a reserved port on loopback.
    pub(crate) fn is_root_on_this_host(&self) -> bool {
        let reserved_port = self.path.peer().port() < FIRST_UNRESERVED_PORT;
        self.peer().is_loopback() && self.local_user.map_or(reserved_port, |uid| uid == 0)
    }
}

/// Receives the reply to a call that the embedder passed in, or `None` if the call gets no reply.
pub(crate) type ReplyTo = Callback<Option<Vec<u8>>>;

/// An incoming call that has not ended. Ending the call consumes this value, so each call has
/// exactly one outcome.
#[derive(Debug)]
#[must_use]
pub(crate) struct IncomingCall {
    pub(crate) origin: Origin,
    pub(crate) procedure: Procedure,
    pub(crate) arrived: Time,
    /// Increases with each call that arrives.
    pub(crate) serial: u64,
    /// Running the call again after a restart would change nothing, so its reply need not be
    /// stored.
    pub(crate) is_idempotent: bool,
    pub(super) xid: Xid,
    pub(super) uid: Option<u32>,
    pub(super) reply_to: Option<ReplyTo>,
    /// The call's key in the reply cache, if its reply is to be cached for retransmissions.
    pub(super) fingerprint: Option<Fingerprint>,
    /// What the call counts against the limit on deferred calls, or 0 if it is not deferred.
    pub(super) deferred_bytes: usize,
}
