//! The parts of a machine that RPC needs to put bytes on the network.

use alloc::vec::Vec;

use crate::api::events::Events;
use crate::api::outbox::Outbox;
use crate::base::net::{Path, StreamId};
use crate::base::time::Time;
use crate::storage::{Durability, Release};

/// Sends every message through [`Durability`], so that no message leaves before a write that it
/// depends on is stored.
pub(super) struct Transmitter<'a> {
    pub(super) now: Time,
    pub(super) events: &'a mut Events,
    pub(super) storage: &'a mut Durability,
    pub(super) outbox: &'a mut Outbox,
}

impl Transmitter<'_> {
    pub(super) fn send_datagram(
        &mut self,
        release: Release,
        path: Path,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        self.storage.send_datagram(self.outbox, release, path, write);
    }

    pub(super) fn send_on_stream(
        &mut self,
        release: Release,
        stream: StreamId,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        self.storage.send_on_stream(self.outbox, release, stream, write);
    }

    pub(super) fn close(&mut self, stream: StreamId) {
        self.storage.close_stream(self.outbox, stream);
    }
}
