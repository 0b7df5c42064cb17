//! Where the parts of a node leave what they have to say.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use super::wire::{Header, Message};
use super::{Action, Counters, Event, LockId, NodeId, Notice};
use crate::api::machine::Output;
use crate::base::net::{Path, StreamId};
use crate::base::time::Time;

#[derive(Debug)]
enum Queued {
    Send(StreamId, Vec<u8>),
    Other(Output<'static, Event>),
}

#[derive(Debug)]
pub(super) struct Outbox {
    pub(super) now: Time,
    pub(super) counters: Counters,
    /// Messages for members, this one too, that have no header yet.
    pub(super) mail: VecDeque<(NodeId, Message)>,
    pub(super) actions: VecDeque<Action>,
    outputs: VecDeque<Queued>,
    /// What the last output has lent.
    lent: Vec<u8>,
    dialled: u64,
}

impl Outbox {
    pub(super) fn new(now: Time) -> Self {
        let (counters, mail, actions, outputs, lent) = Default::default();
        Self { now, counters, mail, actions, outputs, lent, dialled: 0 }
    }

    pub(super) fn post(&mut self, to: NodeId, message: Message) {
        self.mail.push_back((to, message));
    }

    pub(super) fn act(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    pub(super) fn tell(&mut self, lock: LockId, notice: Notice) {
        self.counters.count_notice(notice);
        self.act(Action::Tell(lock, notice));
    }

    pub(super) fn event(&mut self, event: Event) {
        self.counters.count_event(&event);
        self.outputs.push_back(Queued::Other(Output::Event(event)));
    }

    pub(super) fn connect(&mut self, path: Path) -> StreamId {
        self.dialled += 1;
        let stream = StreamId::dialled(self.dialled);
        self.outputs.push_back(Queued::Other(Output::Connect { stream, path }));
        stream
    }

    pub(super) fn send(&mut self, stream: StreamId, header: Header, message: Message) {
        if !matches!(self.outputs.back(), Some(Queued::Send(last, _)) if *last == stream) {
            self.outputs.push_back(Queued::Send(stream, Vec::new()));
        }
        if let Some(Queued::Send(_, bytes)) = self.outputs.back_mut() {
            message.write(header, bytes);
        }
    }

    pub(super) fn close(&mut self, stream: StreamId) {
        self.outputs.push_back(Queued::Other(Output::Close(stream)));
    }

    pub(super) fn poll(&mut self) -> Option<Output<'_, Event>> {
        Some(match self.outputs.pop_front()? {
            Queued::Send(stream, bytes) => {
                self.lent = bytes;
                Output::Send { stream, bytes: &self.lent }
            }
            Queued::Other(output) => output,
        })
    }
}
