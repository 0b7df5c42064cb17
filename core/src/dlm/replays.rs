//! Journal recovery: the dead nodes' journals that the arbiter has assigned to this node.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::action::Action;
use super::id::NodeId;
use super::journal::Journal;
use super::links::Links;
use super::membership::View;
use super::outbox::Outbox;
use super::wire::{ALL_NODES, JournalSlot, LeaseTerms, Message};
use crate::base::time::Time;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum ReplayState {
    Due(Time),
    Running,
    /// Replayed, but the arbiter has not recorded that yet.
    Done,
}

#[derive(Debug, Default)]
pub(super) struct Replays(BTreeMap<Journal, ReplayState>);

fn slot_of(journal: Journal) -> JournalSlot {
    JournalSlot { dead: journal.node.get(), slot: journal.node.get() }
}

impl Replays {
    /// Schedules the journals that `view` newly assigns to this node, and announces each replay.
    pub(super) fn adopt(&mut self, out: &mut Outbox, links: &mut Links, view: &View, me: NodeId) {
        self.0.retain(|journal, _| view.journals.contains_key(journal));
        for (&journal, &replayer) in &view.journals {
            if replayer == Some(me) && !self.0.contains_key(&journal) {
                links.broadcast(out, journal.node.get(), Message::Expire(LeaseTerms::default()));
                links.broadcast(out, ALL_NODES, Message::Recover(slot_of(journal)));
                self.0.insert(journal, ReplayState::Due(out.now));
            }
        }
    }

    pub(super) fn start_due(&mut self, out: &mut Outbox) {
        for (&journal, state) in &mut self.0 {
            if matches!(*state, ReplayState::Due(at) if at <= out.now) {
                *state = ReplayState::Running;
                out.push_action(Action::Replay(journal));
            }
        }
    }

    /// Moves a running replay to the state `next`. Returns false if the replay is not running.
    fn end(&mut self, journal: Journal, next: ReplayState) -> bool {
        match self.0.get_mut(&journal) {
            Some(state) if *state == ReplayState::Running => {
                *state = next;
                true
            }
            _ => false,
        }
    }

    pub(super) fn finish(&mut self, out: &mut Outbox, links: &mut Links, journal: Journal) {
        if self.end(journal, ReplayState::Done) {
            links.broadcast(out, ALL_NODES, Message::Done(slot_of(journal)));
        }
    }

    pub(super) fn fail(&mut self, now: Time, journal: Journal) {
        self.end(journal, ReplayState::Due(now + RETRY_INTERVAL));
    }

    pub(super) fn abandon(&mut self, out: &mut Outbox) {
        for (journal, state) in mem::take(&mut self.0) {
            if state == ReplayState::Running {
                out.push_action(Action::Abandon(journal));
            }
        }
    }

    pub(super) fn done(&self) -> Vec<Journal> {
        self.0
            .iter()
            .filter(|(_, state)| **state == ReplayState::Done)
            .map(|(&journal, _)| journal)
            .collect()
    }

    /// Whether another node could take over without interrupting or repeating a replay.
    pub(super) fn is_idle(&self) -> bool {
        self.0.values().all(|state| matches!(state, ReplayState::Due(_)))
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.0
            .values()
            .filter_map(|state| if let ReplayState::Due(at) = *state { Some(at) } else { None })
            .min()
    }
}
