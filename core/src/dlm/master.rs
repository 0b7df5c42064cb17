//! The master: it builds the table again in each view, and decides when that may be used.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::mem;

use super::outbox::Outbox;
use super::queues::Queues;
use super::roster::View;
use super::users::MOST_LOCKS;
use super::wire::{Message, RECOVERY};
use super::{Action, Config, Event, Fault, Invalidation, Mode, NodeId, Resource};
use crate::base::time::Time;

/// No honest cluster has more resources, nor more messages that wait for a rebuild.
const MOST_ENTRIES: usize = 4 * NodeId::COUNT * MOST_LOCKS;

#[derive(Debug)]
pub(super) struct Master {
    queues: Queues,
    /// The nodes that may hold locks from an earlier master, which the table does not have.
    unknown: BTreeSet<NodeId>,
    /// The members that have yet to confirm what they have stated.
    awaited: BTreeSet<NodeId>,
    stated: BTreeMap<NodeId, Vec<(Resource, Mode)>>,
    /// What the others have asked meanwhile.
    backlog: Vec<(NodeId, Message)>,
}

impl Master {
    pub(super) fn new(config: &Config, view: &View) -> Self {
        let dead = view.journals.keys().map(|journal| journal.node);
        let (unknown, queues) =
            (view.members.keys().copied().chain(dead).collect(), Queues::new(config.bast_timeout));
        let (awaited, stated, backlog) = Default::default();
        Self { queues, unknown, awaited, stated, backlog }
    }

    /// The table stays as it is until all have confirmed, as any of them may be the next to die.
    pub(super) fn adopt(&mut self, view: &View) {
        self.queues.reset(|_| true);
        self.awaited = view.members.keys().copied().collect();
        (self.stated, self.backlog) = Default::default();
    }

    pub(super) fn receive(
        &mut self,
        out: &mut Outbox,
        view: &View,
        from: NodeId,
        message: Message,
    ) -> Result<(), Fault> {
        if !view.members.contains_key(&from) {
            return Ok(());
        } else if self.awaited.contains(&from) {
            return self.hear_statement(out, view, from, message);
        } else if !matches!(
            message,
            Message::Request(..) | Message::Release(_) | Message::Invalidate(..)
        ) {
            return Ok(());
        } else if self.backlog.len().max(self.queues.len()) >= MOST_ENTRIES {
            return Err(Fault::Miscount);
        }
        if self.awaited.is_empty() {
            self.serve(out, view, from, message);
        } else {
            self.backlog.push((from, message));
        }
        Ok(())
    }

    fn hear_statement(
        &mut self,
        out: &mut Outbox,
        view: &View,
        from: NodeId,
        message: Message,
    ) -> Result<(), Fault> {
        let stated = self.stated.entry(from).or_default();
        match message {
            Message::Request(..) if stated.len() == MOST_LOCKS => return Err(Fault::Miscount),
            Message::Request(resource, mode, flags) if flags & RECOVERY != 0 => {
                stated.push((resource, mode))
            }
            Message::Renew(terms) if terms.locks as usize != stated.len() => {
                return Err(Fault::Miscount);
            }
            Message::Renew(_) => _ = self.awaited.remove(&from),
            _ => {}
        }
        if self.awaited.is_empty() {
            self.rebuild(out, view);
        }
        Ok(())
    }

    fn rebuild(&mut self, out: &mut Outbox, view: &View) {
        self.queues.reset(|node| view.is_recovering(node));
        self.unknown.retain(|&node| view.is_recovering(node));
        self.queues.is_frozen = !self.unknown.is_empty();
        for (node, locks) in mem::take(&mut self.stated) {
            locks
                .into_iter()
                .for_each(|(resource, mode)| self.queues.restore(node, resource, mode));
        }
        for (from, message) in mem::take(&mut self.backlog) {
            self.serve(out, view, from, message);
        }
    }

    fn serve(&mut self, out: &mut Outbox, view: &View, from: NodeId, message: Message) {
        match message {
            // Its entries in the table are those of its last run.
            _ if view.is_recovering(from) => {}
            Message::Request(resource, mode, flags) => {
                self.queues.request(out, from, resource, mode, flags)
            }
            Message::Release(resource) => self.queues.release(out, from, resource),
            // It takes the way that the next grant will take, so it arrives first.
            Message::Invalidate(resource, range) => {
                out.act(Action::Invalidate(Invalidation::Part(resource, range)));
                view.members.keys().skip(1).for_each(|&node| out.post(node, message));
            }
            _ => {}
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.queues.deadline()
    }

    pub(super) fn on_timer(&mut self, out: &mut Outbox, view: &View) {
        while let Some((node, resource, mode)) = self.queues.pop_ignored_bast(out.now) {
            if !view.is_recovering(node) {
                out.event(Event::BastIgnored { node, resource, mode });
            }
        }
    }
}
