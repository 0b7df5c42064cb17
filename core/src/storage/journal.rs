//! Keeps the store a prefix of what has happened, and holds messages back until it has caught up.
//!
//! One write is out at a time, and all that changes meanwhile goes into the next. If several were
//! out, one could fail and a later one succeed, and the store would have a lock without the unlock
//! that made room for it. A write that fails goes out again with the next.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::mem;

use bytes::Bytes;

use crate::api::write::{Change, RETRY_WRITE_AFTER};
use crate::base::callback::Callback;
use crate::base::net::{Path, StreamId};
use crate::base::time::Time;

/// Something that tells the outside of a change.
#[derive(Debug)]
pub(crate) enum Message {
    Datagram(Path, Vec<u8>),
    Send(StreamId, Vec<u8>),
    Close(StreamId),
    Callback(Callback<()>),
    /// Stands for a message that is made only when it may leave.
    Checkpoint(u64),
}

/// Changes, and the messages that wait for them.
#[derive(Debug, Default)]
struct Batch {
    changes: BTreeMap<Bytes, Option<Bytes>>,
    messages: Vec<Message>,
    streams: BTreeSet<StreamId>,
    /// What peers have made it grow by, in bytes.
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
pub(crate) struct Journal {
    /// With the store.
    sent: Option<Batch>,
    open: Batch,
    /// The open batch must be written, even if it has no changes yet.
    is_wanted: bool,
    /// The last write has failed.
    retry_at: Option<Time>,
    /// A later run may go on from what the store has, so messages wait for it.
    pub(crate) is_guarding: bool,
}

impl Journal {
    pub(crate) fn add(&mut self, changes: impl IntoIterator<Item = Change>) {
        self.want_write();
        self.open.changes.extend(changes.into_iter().map(|change| match change {
            Change::Put { key, value } => (key, Some(value)),
            Change::Delete { key } => (key, None),
        }));
    }

    /// The same for a change that a peer has caused, which counts towards [`Self::backlog`].
    pub(crate) fn add_counted(&mut self, change: Change) {
        let (Change::Put { key, .. } | Change::Delete { key }) = &change;
        self.open.cost += key.len();
        self.add([change]);
    }

    /// Drops the changes of the next write, but not the messages that wait for it.
    pub(crate) fn discard_changes(&mut self) {
        self.open.changes.clear();
    }

    pub(crate) fn want_write(&mut self) {
        self.is_wanted = true;
    }

    pub(crate) fn hold(&mut self, message: Message) {
        self.open.cost += size_of::<Message>();
        if let Message::Datagram(_, bytes) | Message::Send(_, bytes) = &message {
            self.open.cost += bytes.len();
        }
        if let Message::Send(stream, _) = message {
            self.open.streams.insert(stream);
        }
        self.open.messages.push(message);
    }

    pub(crate) fn holds_bytes_for(&self, stream: StreamId) -> bool {
        self.sent.iter().chain([&self.open]).any(|batch| batch.streams.contains(&stream))
    }

    pub(crate) fn backlog(&self) -> usize {
        self.open.cost + self.sent.as_ref().map_or(0, |sent| sent.cost)
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.retry_at.is_some()
    }

    pub(crate) fn is_writing(&self) -> bool {
        self.sent.is_some()
    }

    pub(crate) fn has_changes(&self) -> bool {
        self.is_wanted
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        self.retry_at.filter(|_| !self.is_writing())
    }

    pub(crate) fn is_due(&self, now: Time) -> bool {
        self.is_wanted && !self.is_writing() && self.retry_at.is_none_or(|at| at <= now)
    }

    /// The changes of the next write.
    pub(crate) fn seal(&mut self) -> Vec<Change> {
        self.is_wanted = false;
        self.sent.insert(mem::take(&mut self.open)).changes()
    }

    /// Ends an input: gives the messages that need not wait, as nothing has changed before them.
    pub(crate) fn unchanged(&mut self) -> Vec<Message> {
        match &mut self.sent {
            _ if self.is_wanted => Vec::new(),
            Some(sent) => {
                sent.append_messages(&mut self.open);
                Vec::new()
            }
            None => mem::take(&mut self.open).messages,
        }
    }

    /// Gives the messages that waited for the write.
    pub(crate) fn stored(&mut self) -> Vec<Message> {
        self.retry_at = None;
        self.sent.take().unwrap_or_default().messages
    }

    pub(crate) fn failed(&mut self, now: Time) {
        self.take_back();
        self.retry_at = Some(now + RETRY_WRITE_AFTER);
    }

    /// Has the next write repeat the one that is out, so that it does not depend on it.
    pub(crate) fn take_back(&mut self) {
        let later = mem::replace(&mut self.open, self.sent.take().unwrap_or_default());
        self.open.append(later);
        self.want_write();
    }

    /// Gives all messages, as none needs to wait any more. No write may be out.
    pub(crate) fn stop_guarding(&mut self) -> Vec<Message> {
        self.is_guarding = false;
        self.open.streams.clear();
        mem::take(&mut self.open.messages)
    }
}
