//! Holds each message back until the changes before it are stored, while the phase requires that.

use alloc::vec::Vec;

use super::Durability;
use crate::api::outbox::Outbox;
use crate::base::callback::Callback;
use crate::base::net::{Path, StreamId};
use crate::storage::commit_queue::Message;

/// When a message may leave.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Release {
    /// Once all that has changed so far would survive a restart.
    AfterCommit,
    /// At once, as the message says nothing that depends on an unstored change.
    Immediately,
}

impl Durability {
    fn must_hold(&self, release: Release) -> bool {
        release == Release::AfterCommit && self.phase.may_have_header()
    }

    pub(crate) fn send_datagram(
        &mut self,
        outbox: &mut Outbox,
        release: Release,
        path: Path,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        if self.must_hold(release) {
            self.queue.hold(Message::Datagram(path, to_bytes(write)));
        } else {
            outbox.datagram(path, write);
        }
    }

    pub(crate) fn send_on_stream(
        &mut self,
        outbox: &mut Outbox,
        release: Release,
        stream: StreamId,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        if self.must_hold(release) {
            self.queue.hold(Message::Send(stream, to_bytes(write)));
        } else {
            outbox.send(stream, write);
        }
    }

    /// Closes the stream after the bytes that are held for it.
    pub(crate) fn close_stream(&mut self, outbox: &mut Outbox, stream: StreamId) {
        if self.holds_bytes_for(stream) {
            self.queue.hold(Message::Close(stream));
        } else {
            outbox.close(stream);
        }
    }

    /// Whether bytes are held for the stream. If so, the runtime still has it open, even if the
    /// machine has closed it.
    pub(crate) fn holds_bytes_for(&self, stream: StreamId) -> bool {
        self.queue.holds_bytes_for(stream)
    }

    /// Runs a callback of the embedder, which counts as a message.
    pub(crate) fn call_back(&mut self, release: Release, callback: impl FnOnce() + Send + 'static) {
        if self.must_hold(release) {
            self.queue.hold(Message::Callback(Callback::new(|()| callback())));
        } else {
            callback();
        }
    }

    /// Makes [`Self::poll_checkpoint`] return `token` once all changes so far would survive a
    /// restart. Unlike a held message, a message that is built then can reflect what happens
    /// meanwhile.
    pub(crate) fn checkpoint(&mut self, token: u64) {
        if self.must_hold(Release::AfterCommit) {
            self.queue.hold(Message::Checkpoint(token));
        } else {
            self.reached_checkpoints.push_back(token);
        }
    }

    pub(crate) fn has_reached_checkpoint(&self) -> bool {
        !self.reached_checkpoints.is_empty()
    }

    pub(crate) fn poll_checkpoint(&mut self) -> Option<u64> {
        self.reached_checkpoints.pop_front()
    }

    pub(super) fn release(&mut self, outbox: &mut Outbox, messages: Vec<Message>) {
        for message in messages {
            match message {
                Message::Datagram(path, bytes) => outbox.datagram(path, |w| w.extend(bytes)),
                Message::Send(stream, bytes) => outbox.send(stream, |w| w.extend(bytes)),
                Message::Close(stream) => outbox.close(stream),
                Message::Callback(callback) => callback.call(()),
                Message::Checkpoint(token) => self.reached_checkpoints.push_back(token),
            }
        }
    }
}

fn to_bytes(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes);
    bytes
}
