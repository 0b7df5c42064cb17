//! The journals that this node has to replay.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::links::Links;
use super::outbox::Outbox;
use super::roster::View;
use super::wire::{LeaseTerms, Message, Slot};
use super::{Action, Journal, NodeId};
use crate::base::time::Time;

const TRY_AGAIN_AFTER: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Progress {
    Due(Time),
    Running,
    /// The arbiter has yet to take that.
    Done,
}

#[derive(Debug, Default)]
pub(super) struct Replays(BTreeMap<Journal, Progress>);

fn slot_of(journal: Journal) -> Slot {
    Slot { dead: journal.node.get(), slot: journal.node.get() }
}

impl Replays {
    pub(super) fn adopt(&mut self, out: &mut Outbox, links: &mut Links, view: &View, me: NodeId) {
        self.0.retain(|journal, _| view.journals.contains_key(journal));
        for (&journal, _) in view.journals.iter().filter(|(_, replayer)| **replayer == Some(me)) {
            self.0.entry(journal).or_insert_with(|| {
                links.broadcast(out, journal.node.get(), Message::Expire(LeaseTerms::default()));
                links.broadcast(out, 0, Message::Recover(slot_of(journal)));
                Progress::Due(out.now)
            });
        }
    }

    pub(super) fn begin_due(&mut self, out: &mut Outbox) {
        for (&journal, progress) in &mut self.0 {
            if matches!(*progress, Progress::Due(at) if at <= out.now) {
                *progress = Progress::Running;
                out.act(Action::Replay(journal));
            }
        }
    }

    fn end(&mut self, journal: Journal, next: Progress) -> bool {
        let running = self.0.get_mut(&journal).filter(|progress| **progress == Progress::Running);
        running.map(|progress| *progress = next).is_some()
    }

    pub(super) fn finish(&mut self, out: &mut Outbox, links: &mut Links, journal: Journal) {
        if self.end(journal, Progress::Done) {
            links.broadcast(out, 0, Message::Done(slot_of(journal)));
        }
    }

    pub(super) fn fail(&mut self, now: Time, journal: Journal) {
        self.end(journal, Progress::Due(now + TRY_AGAIN_AFTER));
    }

    pub(super) fn abandon(&mut self, out: &mut Outbox) {
        let running = mem::take(&mut self.0).into_iter().filter(|(_, p)| *p == Progress::Running);
        running.for_each(|(journal, _)| out.act(Action::Abandon(journal)));
    }

    pub(super) fn done(&self) -> Vec<Journal> {
        self.0.iter().filter(|(_, p)| **p == Progress::Done).map(|(&journal, _)| journal).collect()
    }

    /// Whether another node could take over without cutting into a replay, or repeating one.
    pub(super) fn is_at_rest(&self) -> bool {
        self.0.values().all(|progress| matches!(progress, Progress::Due(_)))
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.0
            .values()
            .filter_map(|p| if let Progress::Due(at) = *p { Some(at) } else { None })
            .min()
    }
}
