//! The queues of messages, actions and outputs that the parts of a node produce.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use super::action::{Action, Notice};
use super::event::Event;
use super::id::{LockId, NodeId};
use super::status::Counters;
use super::wire::{Header, Message};
use crate::api::machine::Output;
use crate::base::net::{Path, StreamId};
use crate::base::time::Time;

#[derive(Debug)]
enum QueuedOutput {
    Send(StreamId, Vec<u8>),
    Other(Output<'static, Event>),
}

#[derive(Debug)]
pub(super) struct Outbox {
    pub(super) now: Time,
    pub(super) counters: Counters,
    /// Messages that have no header yet, each with its recipient, which may be this node.
    pub(super) messages: VecDeque<(NodeId, Message)>,
    pub(super) actions: VecDeque<Action>,
    outputs: VecDeque<QueuedOutput>,
    /// The bytes that the latest [`Output::Send`] borrows.
    send_buffer: Vec<u8>,
    /// The number of outgoing connections so far.
    dialled: u64,
}

impl Outbox {
    pub(super) fn new(now: Time) -> Self {
        Self {
            now,
            counters: Counters::default(),
            messages: VecDeque::new(),
            actions: VecDeque::new(),
            outputs: VecDeque::new(),
            send_buffer: Vec::new(),
            dialled: 0,
        }
    }

    pub(super) fn queue_message(&mut self, to: NodeId, message: Message) {
        self.messages.push_back((to, message));
    }

    pub(super) fn push_action(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    pub(super) fn notify(&mut self, lock: LockId, notice: Notice) {
        self.counters.count_notice(notice);
        self.push_action(Action::Tell(lock, notice));
    }

    pub(super) fn event(&mut self, event: Event) {
        self.counters.count_event(&event);
        self.outputs.push_back(QueuedOutput::Other(Output::Event(event)));
    }

    pub(super) fn connect(&mut self, path: Path) -> StreamId {
        self.dialled += 1;
        let stream = StreamId::dialled(self.dialled);
        self.outputs.push_back(QueuedOutput::Other(Output::Connect { stream, path }));
        stream
    }

    /// Encodes a message. Consecutive messages on one stream are coalesced into one output.
    pub(super) fn send(&mut self, stream: StreamId, header: Header, message: Message) {
        if !matches!(self.outputs.back(), Some(QueuedOutput::Send(last, _)) if *last == stream) {
            self.outputs.push_back(QueuedOutput::Send(stream, Vec::new()));
        }
        if let Some(QueuedOutput::Send(_, bytes)) = self.outputs.back_mut() {
            message.write(header, bytes);
        }
    }

    pub(super) fn close(&mut self, stream: StreamId) {
        self.outputs.push_back(QueuedOutput::Other(Output::Close(stream)));
    }

    pub(super) fn poll(&mut self) -> Option<Output<'_, Event>> {
        Some(match self.outputs.pop_front()? {
            QueuedOutput::Send(stream, bytes) => {
                self.send_buffer = bytes;
                Output::Send { stream, bytes: &self.send_buffer }
            }
            QueuedOutput::Other(output) => output,
        })
    }
}
