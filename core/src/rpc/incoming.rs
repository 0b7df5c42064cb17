//! A call between its arrival and its end.

use alloc::vec::Vec;
use core::net::IpAddr;

use super::message::Xid;
use super::reply_cache::Fingerprint;
use crate::base::callback::Callback;
use crate::base::net::{Path, StreamId, Transport};
use crate::base::procedure::Procedure;
use crate::base::time::Time;

const FIRST_UNRESERVED_PORT: u16 = 1024;

/// How a message came, which is how its reply goes.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Via {
    Datagram,
    Stream(StreamId),
    /// The embedding server read it from a socket of its own.
    Embedder(Transport),
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Origin {
    pub(crate) path: Path,
    pub(crate) via: Via,
    /// The user at the other end of a Unix socket, as the system vouches for it.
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

    /// The port that our calls to this peer leave from. 0 is any, as the embedder's is not ours.
    pub(crate) fn our_port(&self) -> u16 {
        if let Via::Embedder(_) = self.via { 0 } else { self.path.local().port() }
    }

    pub(crate) fn is_root_on_this_host(&self) -> bool {
        let reserved_port = self.path.peer().port() < FIRST_UNRESERVED_PORT;
        self.peer().is_loopback() && self.local_user.map_or(reserved_port, |uid| uid == 0)
    }
}

/// Takes the reply to a call that the embedder handed over, or `None` if it gets none.
pub(crate) type ReplyTo = Callback<Option<Vec<u8>>>;

/// A call that has not ended. Ending it consumes this, so each call has one outcome.
#[derive(Debug)]
#[must_use]
pub(crate) struct IncomingCall {
    pub(crate) origin: Origin,
    pub(crate) procedure: Procedure,
    pub(crate) arrived: Time,
    /// Running it again after a restart would change nothing, so its reply need not be stored.
    pub(crate) is_idempotent: bool,
    pub(super) xid: Xid,
    pub(super) uid: Option<u32>,
    pub(super) reply_to: Option<ReplyTo>,
    /// Set if the reply is to be kept for repeats.
    pub(super) fingerprint: Option<Fingerprint>,
    /// What it uses of the limit on deferred calls: 0 unless it is one.
    pub(super) deferred_bytes: usize,
}
