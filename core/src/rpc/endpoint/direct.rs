//! Direct connections: outgoing TCP connections that their user manages itself.
//!
//! Unlike [`RpcClient`](crate::rpc::RpcClient), this looks up no port and retransmits nothing. It
//! is for a user that must know on which connection each reply arrived.

use alloc::collections::{BTreeSet, VecDeque};
use alloc::vec::Vec;

use super::Endpoint;
use crate::api::outcome::RpcError;
use crate::base::net::{Path, StreamId};
use crate::rpc::message::{Call, Message, Xid};
use crate::storage::Release;

/// What has happened on a direct connection.
#[derive(Debug)]
pub(crate) enum DirectEvent {
    Opened,
    Reply(Xid, Result<Vec<u8>, RpcError>),
    /// The connection has ended or never opened, or the peer sent something other than a reply.
    Closed,
}

#[derive(Debug, Default)]
pub(super) struct DirectConnections {
    open: BTreeSet<StreamId>,
    events: VecDeque<(StreamId, DirectEvent)>,
}

impl DirectConnections {
    pub(super) fn contains(&self, stream: StreamId) -> bool {
        stream.is_dialled() && self.open.contains(&stream)
    }

    pub(super) fn on_opened(&mut self, stream: StreamId) {
        if self.contains(stream) {
            self.events.push_back((stream, DirectEvent::Opened));
        }
    }

    pub(super) fn on_closed(&mut self, stream: StreamId) {
        if self.open.remove(&stream) {
            self.events.push_back((stream, DirectEvent::Closed));
        }
    }
}

impl Endpoint {
    pub(crate) fn connect_directly(&mut self, path: Path) -> StreamId {
        let stream = self.network().connect(path);
        self.direct.open.insert(stream);
        stream
    }

    pub(crate) fn call_directly(&mut self, stream: StreamId, call: &Call<'_>) {
        self.network().send_record(Release::Immediately, stream, |w| call.write(w));
    }

    /// Closes a direct connection. That causes no [`DirectEvent::Closed`].
    pub(crate) fn close_directly(&mut self, stream: StreamId) {
        self.direct.open.remove(&stream);
        self.network().close(stream);
    }

    pub(crate) fn poll_direct_event(&mut self) -> Option<(StreamId, DirectEvent)> {
        self.direct.events.pop_front()
    }

    pub(super) fn on_direct_message(&mut self, stream: StreamId, bytes: &[u8]) {
        if let Ok(Message::Reply(xid, result)) = Message::read(bytes) {
            self.direct.events.push_back((stream, DirectEvent::Reply(xid, result.map(Vec::from))));
        } else {
            self.network().close(stream);
            self.direct.on_closed(stream);
        }
    }
}
