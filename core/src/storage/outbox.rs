//! Where the parts of a machine leave their outputs, in buffers that are used again.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::mem;

use crate::api::counters::Counters;
use crate::api::event::Event;
use crate::api::machine::{Input, Output, QueryId};
use crate::api::stats::Stats;
use crate::api::write::{Change, Receipt, Write, WriteId, Writes};
use crate::base::callback::Callback;
use crate::base::net::{Path, StreamId};
use crate::base::random::{Random, Seed};
use crate::base::time::Time;
use crate::storage::journal::{Journal, Message};

#[derive(Debug)]
enum Queued {
    /// These two own the next `length` bytes of the buffer.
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

#[derive(Debug)]
pub(crate) struct Outbox {
    now: Time,
    pub(crate) random: Random,
    pub(crate) stats: Stats,
    pub(crate) counters: Box<Counters>,
    unsent_writes: VecDeque<Write>,
    actions: VecDeque<Queued>,
    events: VecDeque<Event>,
    bytes: Vec<u8>,
    taken: usize,
    shrink_when_empty: bool,
    pub(crate) writes: Writes,
    /// While there is one, every write goes through it.
    pub(crate) journal: Option<Journal>,
    /// Each change to the table is stored.
    pub(crate) mirrors_table: bool,
    /// What is being sent does not depend on the table.
    pub(crate) is_neutral: bool,
    reached_checkpoints: VecDeque<u64>,
    has_halted: bool,
    last_id: u64,
}

impl Outbox {
    pub(crate) fn new(now: Time, seed: Seed) -> Self {
        Self {
            now,
            random: Random::new(seed),
            stats: Stats::default(),
            counters: Box::new(Counters::new()),
            unsent_writes: VecDeque::new(),
            actions: VecDeque::new(),
            events: VecDeque::new(),
            bytes: Vec::new(),
            taken: 0,
            shrink_when_empty: false,
            writes: Writes::default(),
            journal: None,
            mirrors_table: false,
            is_neutral: false,
            reached_checkpoints: VecDeque::new(),
            has_halted: false,
            last_id: 0,
        }
    }

    pub(crate) fn now(&self) -> Time {
        self.now
    }

    pub(crate) fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
    }

    pub(crate) fn event(&mut self, event: Event) {
        self.stats.count(&event);
        self.counters.count(&event);
        self.events.push_back(event);
    }

    pub(crate) fn datagram(&mut self, path: Path, write: impl FnOnce(&mut Vec<u8>)) {
        match self.barrier() {
            Some(journal) => journal.hold(Message::Datagram(path, written(write))),
            None => self.queue_datagram(path, write),
        }
    }

    pub(crate) fn send(&mut self, stream: StreamId, write: impl FnOnce(&mut Vec<u8>)) {
        match self.barrier() {
            Some(journal) => journal.hold(Message::Send(stream, written(write))),
            None => self.queue_bytes(stream, write),
        }
    }

    /// Tells the embedder of something, once all that has changed so far is safe.
    pub(crate) fn call_back(&mut self, callback: impl FnOnce() + Send + 'static) {
        match self.barrier() {
            Some(journal) => journal.hold(Message::Callback(Callback::new(|()| callback()))),
            None => callback(),
        }
    }

    /// Has [`Self::poll_checkpoint`] give `token` once all that has changed so far is safe.
    pub(crate) fn checkpoint(&mut self, token: u64) {
        match self.barrier() {
            Some(journal) => journal.hold(Message::Checkpoint(token)),
            None => self.reached_checkpoints.push_back(token),
        }
    }

    pub(crate) fn has_reached_checkpoint(&self) -> bool {
        !self.reached_checkpoints.is_empty()
    }

    pub(crate) fn poll_checkpoint(&mut self) -> Option<u64> {
        self.reached_checkpoints.pop_front()
    }

    /// The table is complete, so if it is stored, a later run may go on from it.
    pub(crate) fn guard_table(&mut self) {
        self.journal.iter_mut().for_each(|journal| journal.is_guarding |= self.mirrors_table);
    }

    /// Where a message has to wait, if it does.
    fn barrier(&mut self) -> Option<&mut Journal> {
        self.journal.as_mut().filter(|journal| journal.is_guarding && !self.is_neutral)
    }

    pub(crate) fn release(&mut self, messages: Vec<Message>) {
        for message in messages {
            match message {
                Message::Datagram(path, bytes) => self.queue_datagram(path, |w| w.extend(bytes)),
                Message::Send(stream, bytes) => self.queue_bytes(stream, |w| w.extend(bytes)),
                Message::Close(stream) => {
                    self.actions.push_back(Queued::Other(Output::Close(stream)))
                }
                Message::Callback(callback) => callback.call(()),
                Message::Checkpoint(token) => self.reached_checkpoints.push_back(token),
            }
        }
    }

    /// Drops every message that has not been taken. Writes and events stay.
    pub(crate) fn halt(&mut self) {
        (self.has_halted, self.journal) = (true, None);
        self.actions.clear();
    }

    pub(crate) fn has_halted(&self) -> bool {
        self.has_halted
    }

    fn queue_datagram(&mut self, path: Path, write: impl FnOnce(&mut Vec<u8>)) {
        let length = self.append(write);
        self.actions.push_back(Queued::Datagram { path, length });
    }

    /// Joins the bytes to the previous output if it can, which saves the runtime a step.
    fn queue_bytes(&mut self, stream: StreamId, write: impl FnOnce(&mut Vec<u8>)) {
        let added = self.append(write);
        match self.actions.back_mut() {
            Some(Queued::Send { stream: last, length }) if *last == stream => *length += added,
            _ => self.actions.push_back(Queued::Send { stream, length: added }),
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
        self.actions.push_back(Queued::Other(Output::Connect { stream, path }));
        stream
    }

    /// The runtime then still has the stream open, even if we have closed it.
    pub(crate) fn holds_bytes_for(&self, stream: StreamId) -> bool {
        self.journal.as_ref().is_some_and(|journal| journal.holds_bytes_for(stream))
    }

    pub(crate) fn close(&mut self, stream: StreamId) {
        match self.journal.as_mut().filter(|journal| journal.holds_bytes_for(stream)) {
            Some(journal) => journal.hold(Message::Close(stream)),
            None => self.actions.push_back(Queued::Other(Output::Close(stream))),
        }
    }

    pub(crate) fn resolve(&mut self, name: &str) -> QueryId {
        self.last_id += 1;
        let query = QueryId(self.last_id);
        self.actions.push_back(Queued::Other(Output::Resolve { query, name: name.into() }));
        query
    }

    pub(crate) fn store(&mut self, changes: impl IntoIterator<Item = Change>) -> WriteId {
        let Some(journal) = &mut self.journal else {
            return self.write(changes.into_iter().collect());
        };
        journal.add(changes);
        self.writes.next_id()
    }

    /// Gives a write to the store at once.
    pub(crate) fn write(&mut self, changes: Vec<Change>) -> WriteId {
        let id = self.writes.ask(self.now);
        self.queue_write(Write::new(id, changes));
        id
    }

    /// The same for a write that replaces all that the store has.
    pub(crate) fn rewrite(&mut self, records: Vec<Change>) -> WriteId {
        let id = self.writes.ask(self.now);
        self.queue_write(Write::replacing_all(id, records));
        id
    }

    fn queue_write(&mut self, write: Write) {
        if !self.has_halted {
            self.unsent_writes.push_back(write);
        }
    }

    /// Stores a change to the table, if those are stored.
    pub(crate) fn note_change(&mut self, change: impl FnOnce() -> Change) {
        if let Some(journal) = self.journal.as_mut().filter(|_| self.mirrors_table) {
            journal.add_counted(change());
        }
    }

    /// The same for a change that is collected only when its write is made.
    pub(crate) fn note_change_elsewhere(&mut self) {
        if let Some(journal) = self.journal.as_mut().filter(|_| self.mirrors_table) {
            journal.want_write();
        }
    }

    /// What the store says in `input`, if that is news.
    pub(crate) fn receipt(&mut self, input: Input<'_>) -> Option<Receipt> {
        let (Input::Stored(up_to) | Input::StoreFailed(up_to)) = input else { return None };
        let receipt = Receipt { up_to, stored: matches!(input, Input::Stored(_)) };
        let is_news = self.writes.settle(self.now, receipt, &mut self.counters);
        if is_news && !receipt.stored {
            self.event(Event::StoreFailed);
        }
        is_news.then_some(receipt)
    }

    /// Takes effect once all that is queued has been taken.
    pub(crate) fn release_spare_memory(&mut self) {
        self.shrink_when_empty = true;
    }

    pub(crate) fn poll(&mut self) -> Option<Output<'_, Event>> {
        if let Some(write) = self.unsent_writes.pop_front() {
            return Some(Output::Store(write));
        }
        Some(match self.actions.pop_front() {
            Some(Queued::Datagram { path, length }) => {
                Output::Datagram { path, bytes: self.take(length) }
            }
            Some(Queued::Send { stream, length }) => {
                Output::Send { stream, bytes: self.take(length) }
            }
            Some(Queued::Other(output)) => output,
            None => {
                self.bytes.clear();
                self.taken = 0;
                if self.events.is_empty() && mem::take(&mut self.shrink_when_empty) {
                    (self.actions, self.events, self.bytes) = Default::default();
                    self.reached_checkpoints.shrink_to_fit();
                    self.unsent_writes.shrink_to_fit();
                }
                Output::Event(self.events.pop_front()?)
            }
        })
    }

    fn take(&mut self, length: usize) -> &[u8] {
        self.taken += length;
        &self.bytes[self.taken - length..self.taken]
    }
}

fn written(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes);
    bytes
}
