//! The queue of what a runtime must do on the network, with a byte buffer that is used again.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use super::event::Event;
use super::machine::{Output, QueryId};
use crate::base::net::{Path, StreamId};

#[derive(Debug)]
enum Queued {
    /// A datagram or a send owns the next `length` bytes of the buffer.
    Datagram {
        path: Path,
        length: usize,
    },
    Send {
        stream: StreamId,
        length: usize,
    },
    Other(Output<'static, Event>),
}

/// Whatever is put here leaves. A message that may depend on a write must go through
/// `storage::Durability` first.
#[derive(Debug, Default)]
pub(crate) struct Outbox {
    queue: VecDeque<Queued>,
    bytes: Vec<u8>,
    /// How many of `bytes` the runtime has taken.
    taken: usize,
    last_id: u64,
}

impl Outbox {
    pub(crate) fn datagram(&mut self, path: Path, write: impl FnOnce(&mut Vec<u8>)) {
        let length = self.append(write);
        self.queue.push_back(Queued::Datagram { path, length });
    }

    /// Joins the bytes to the previous output if that is for the same stream, which saves the
    /// runtime a system call.
    pub(crate) fn send(&mut self, stream: StreamId, write: impl FnOnce(&mut Vec<u8>)) {
        let added = self.append(write);
        match self.queue.back_mut() {
            Some(Queued::Send { stream: last, length }) if *last == stream => *length += added,
            _ => self.queue.push_back(Queued::Send { stream, length: added }),
        }
    }

    fn append(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> usize {
        let before = self.bytes.len();
        write(&mut self.bytes);
        self.bytes.len() - before
    }

    pub(crate) fn connect(&mut self, path: Path) -> StreamId {
        self.last_id += 1;
        let stream = StreamId::dialled(self.last_id);
        self.queue.push_back(Queued::Other(Output::Connect { stream, path }));
        stream
    }

    pub(crate) fn close(&mut self, stream: StreamId) {
        self.queue.push_back(Queued::Other(Output::Close(stream)));
    }

    /// Asks the runtime to look a name up.
    pub(crate) fn resolve(&mut self, name: &str) -> QueryId {
        self.last_id += 1;
        let query = QueryId(self.last_id);
        self.queue.push_back(Queued::Other(Output::Resolve { query, name: name.into() }));
        query
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Drops all that the runtime has not taken, and starts the buffer from its beginning.
    pub(crate) fn clear(&mut self) {
        self.queue.clear();
        self.bytes.clear();
        self.taken = 0;
    }

    pub(crate) fn release_spare_memory(&mut self) {
        self.queue.shrink_to_fit();
        self.bytes.shrink_to_fit();
    }

    pub(crate) fn poll(&mut self) -> Option<Output<'_, Event>> {
        Some(match self.queue.pop_front()? {
            Queued::Datagram { path, length } => {
                Output::Datagram { path, bytes: self.take(length) }
            }
            Queued::Send { stream, length } => Output::Send { stream, bytes: self.take(length) },
            Queued::Other(output) => output,
        })
    }

    fn take(&mut self, length: usize) -> &[u8] {
        self.taken += length;
        &self.bytes[self.taken - length..self.taken]
    }
}
