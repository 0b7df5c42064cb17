//! Group commit: the changes for the next write, and the messages that wait for each write.
//!
//! One write is in flight at a time, and all that changes meanwhile goes into the next. So the
//! store is always some earlier state of the server. If several writes were in flight, one could
//! fail and a later one succeed, and the store would have a lock without the unlock that made room
//! for it. The changes of a write that fails are repeated in the next.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::mem;

use bytes::Bytes;

use crate::api::write::{Change, RETRY_WRITE_AFTER};
use crate::base::callback::Callback;
use crate::base::net::{Path, StreamId};
use crate::base::time::Time;

/// An output that could reveal a change to a peer or to the embedder.
#[derive(Debug)]
pub(super) enum Message {
    Datagram(Path, Vec<u8>),
    Send(StreamId, Vec<u8>),
    Close(StreamId),
    Callback(Callback<()>),
    /// A placeholder for a message that is built only when it may be sent.
    Checkpoint(u64),
}

/// Changes, and the messages that wait for them.
#[derive(Debug, Default)]
struct Batch {
    /// The last value of each key, or `None` to delete it.
    changes: BTreeMap<Bytes, Option<Bytes>>,
    messages: Vec<Message>,
    /// The streams for which `messages` has bytes.
    streams: BTreeSet<StreamId>,
    /// How many bytes peers have made the batch grow by.
    cost: usize,
}

impl Batch {
    fn append_messages(&mut self, later: &mut Self) {
        self.messages.append(&mut later.messages);
        self.streams.extend(mem::take(&mut later.streams));
        self.cost += mem::take(&mut later.cost);
    }

    fn append(&mut self, mut later: Self) {
        self.append_messages(&mut later);
        self.changes.extend(later.changes);
    }

    fn changes(&self) -> Vec<Change> {
        let change = |(key, value): (&Bytes, &Option<Bytes>)| match value.clone() {
            Some(value) => Change::Put { key: key.clone(), value },
            None => Change::Delete { key: key.clone() },
        };
        self.changes.iter().map(change).collect()
    }
}

#[derive(Debug, Default)]
pub(crate) struct CommitQueue {
    in_flight: Option<Batch>,
    next: Batch,
    /// The next batch must be written, even if it has no changes yet.
    is_write_needed: bool,
    /// Set while the last write has failed.
    retry_at: Option<Time>,
}

impl CommitQueue {
    pub(crate) fn add(&mut self, changes: impl IntoIterator<Item = Change>) {
        self.request_write();
        for change in changes {
            match change {
                Change::Put { key, value } => self.next.changes.insert(key, Some(value)),
                Change::Delete { key } => self.next.changes.insert(key, None),
            };
        }
    }

    /// Adds a change that a peer has caused, and counts it towards the backlog.
    pub(crate) fn add_counted(&mut self, change: Change) {
        let (Change::Put { key, .. } | Change::Delete { key }) = &change;
        self.next.cost += key.len();
        self.add([change]);
    }

    pub(crate) fn request_write(&mut self) {
        self.is_write_needed = true;
    }

    /// Drops the changes of the next write, but not the messages that wait for it.
    pub(super) fn discard_changes(&mut self) {
        self.next.changes.clear();
    }

    pub(super) fn hold(&mut self, message: Message) {
        self.next.cost += size_of::<Message>();
        if let Message::Datagram(_, bytes) | Message::Send(_, bytes) = &message {
            self.next.cost += bytes.len();
        }
        if let Message::Send(stream, _) = message {
            self.next.streams.insert(stream);
        }
        self.next.messages.push(message);
    }

    pub(super) fn holds_bytes_for(&self, stream: StreamId) -> bool {
        self.in_flight.iter().chain([&self.next]).any(|batch| batch.streams.contains(&stream))
    }

    /// How many bytes wait for the store because of what peers have sent.
    pub(super) fn backlog(&self) -> usize {
        self.next.cost + self.in_flight.as_ref().map_or(0, |batch| batch.cost)
    }

    pub(super) fn is_failing(&self) -> bool {
        self.retry_at.is_some()
    }

    pub(super) fn is_writing(&self) -> bool {
        self.in_flight.is_some()
    }

    pub(super) fn is_write_needed(&self) -> bool {
        self.is_write_needed
    }

    pub(super) fn retry_at(&self) -> Option<Time> {
        self.retry_at
    }

    pub(super) fn is_due(&self, now: Time) -> bool {
        self.is_write_needed && !self.is_writing() && self.retry_at.is_none_or(|at| at <= now)
    }

    /// Makes the next batch the one in flight, and returns its changes.
    pub(super) fn begin_write(&mut self) -> Vec<Change> {
        self.is_write_needed = false;
        self.in_flight.insert(mem::take(&mut self.next)).changes()
    }

    /// Returns the messages that need not wait, because no unstored change came before them.
    pub(super) fn take_independent_messages(&mut self) -> Vec<Message> {
        if self.is_write_needed {
            return Vec::new();
        }
        match &mut self.in_flight {
            Some(batch) => {
                batch.append_messages(&mut self.next);
                Vec::new()
            }
            None => mem::take(&mut self.next).messages,
        }
    }

    /// Ends the write in flight, and returns the messages that waited for it.
    pub(super) fn write_succeeded(&mut self) -> Vec<Message> {
        self.retry_at = None;
        self.in_flight.take().unwrap_or_default().messages
    }

    pub(super) fn write_failed(&mut self, now: Time) {
        self.requeue();
        self.retry_at = Some(now + RETRY_WRITE_AFTER);
    }

    /// Makes the next write repeat the write in flight, so that the next write does not depend on
    /// that write's outcome.
    pub(super) fn requeue(&mut self) {
        let later = mem::replace(&mut self.next, self.in_flight.take().unwrap_or_default());
        self.next.append(later);
        self.request_write();
    }

    /// Returns every message, as none needs to wait any more. No write may be in flight.
    pub(super) fn take_all_messages(&mut self) -> Vec<Message> {
        self.next.streams.clear();
        mem::take(&mut self.next.messages)
    }
}
