//! Sending and connecting, over both UDP and TCP.

use alloc::vec::Vec;

use super::streams::Streams;
use super::transmitter::Transmitter;
use crate::base::net::{Path, StreamId};
use crate::base::time::Time;
use crate::storage::Release;

/// An endpoint's TCP connections, borrowed together with the transmitter that acts on them.
pub(super) struct Network<'a> {
    pub(super) out: Transmitter<'a>,
    pub(super) streams: &'a mut Streams,
}

impl Network<'_> {
    pub(super) fn now(&self) -> Time {
        self.out.now
    }

    pub(super) fn connect(&mut self, path: Path) -> StreamId {
        self.streams.connect(&mut self.out, path)
    }

    pub(super) fn send_datagram(
        &mut self,
        release: Release,
        path: Path,
        message: impl FnOnce(&mut Vec<u8>),
    ) {
        self.out.send_datagram(release, path, message);
    }

    /// Sends a message as one record on a stream, unless the stream has been closed.
    pub(super) fn send_record(
        &mut self,
        release: Release,
        stream: StreamId,
        message: impl FnOnce(&mut Vec<u8>),
    ) {
        self.streams.send(&mut self.out, release, stream, message);
    }

    pub(super) fn close(&mut self, stream: StreamId) {
        self.streams.close(&mut self.out, stream);
    }
}
