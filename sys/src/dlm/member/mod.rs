//! Carries a node's actions to its arbiter, its guards and its application. It decides nothing.

mod replay;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::mpsc::Sender;

use lockward_core::dlm::{
    Action, Event, Invalidation, Journal, LockId, Mode, Node, Phase, Question, Resource, Wait,
};
use lockward_core::{Input, Machine, Output, Time};

pub use self::replay::Replay;
use super::lease::Term;
use super::watch::{Feed, Watch};
use crate::clock::Clock;
use crate::engine::Mailbox;

/// The part of an application that is not about one lock. It is called inside the node, and must
/// not block. `()` is one that caches nothing and has no journal.
pub trait Application: Send + 'static {
    /// Drops what is cached of this. No lock that depends on it is granted before this returns.
    fn invalidate(&mut self, what: Invalidation);

    /// Begins to replay a dead node's journal, elsewhere.
    fn replay(&mut self, replay: Replay);
}

impl Application for () {
    fn invalidate(&mut self, _: Invalidation) {}

    fn replay(&mut self, replay: Replay) {
        replay.done();
    }
}

/// A [`Node`] as a runtime drives it.
pub struct Member {
    pub(super) node: Node,
    application: Box<dyn Application>,
    questions: Sender<Question>,
    /// Started no later than the runtime's own, so that a term never comes out long.
    clock: Clock,
    lease: Term,
    /// Cloned into each [`Replay`]. It is set once the mailbox exists, before the node runs.
    pub(super) own_handle: Option<MemberHandle>,
    locks: BTreeMap<LockId, Feed>,
    replays: BTreeMap<Journal, Feed>,
    leavers: Vec<Feed>,
    pub(super) arbiter_error: Option<String>,
}

/// Reaches a running [`Member`] from any thread.
#[derive(Debug, Clone)]
pub(super) struct MemberHandle {
    pub(super) mailbox: Mailbox<Member>,
    pub(super) lease: Term,
}

impl Member {
    pub(super) fn new(
        node: Node,
        application: Box<dyn Application>,
        questions: Sender<Question>,
        lease: Term,
    ) -> Self {
        Self {
            node,
            application,
            questions,
            clock: Clock::start(),
            lease,
            own_handle: None,
            locks: BTreeMap::new(),
            replays: BTreeMap::new(),
            leavers: Vec::new(),
            arbiter_error: None,
        }
    }

    /// The node, for its status, locks and counters.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// Why the arbiter's last question failed, if it did.
    pub fn arbiter_error(&self) -> Option<&str> {
        self.arbiter_error.as_deref()
    }

    pub(super) fn lock(
        &mut self,
        now: Time,
        (resource, mode, wait): (Resource, Mode, Wait),
        feed: Feed,
    ) {
        let id = self.node.lock(now, resource, mode, wait);
        feed.0.news().id = Some(id);
        self.locks.insert(id, feed);
    }

    pub(super) fn unlock(&mut self, now: Time, id: LockId) {
        self.locks.remove(&id);
        self.node.unlock(now, id);
    }

    pub(super) fn leave(&mut self, now: Time, feed: Feed) {
        self.node.leave(now);
        self.leavers.push(feed);
    }

    fn end_replay(&mut self, now: Time, journal: Journal, is_done: bool) {
        self.replays.remove(&journal);
        if is_done {
            self.node.replayed(now, journal)
        } else {
            self.node.replay_failed(now, journal)
        }
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Ask(question) => _ = self.questions.send(question),
            Action::SafeUntil(time) => self.lease.set_end(self.clock, time),
            Action::Tell(id, notice) => {
                if self.locks.get(&id).is_some_and(|feed| !feed.tell(notice)) {
                    self.locks.remove(&id);
                }
            }
            Action::Invalidate(what) => self.application.invalidate(what),
            Action::Replay(journal) => {
                let Some(member) = self.own_handle.clone() else { return };
                let watch = Watch::default();
                self.replays.insert(journal, Feed(watch.clone()));
                self.application.replay(Replay { journal, member, watch, is_done: false });
            }
            Action::Abandon(journal) => _ = self.replays.remove(&journal),
        }
    }
}

impl Machine for Member {
    type Event = Event;

    fn handle(&mut self, now: Time, input: Input<'_>) {
        self.node.handle(now, input);
    }

    fn poll(&mut self) -> Option<Output<'_, Event>> {
        while let Some(action) = self.node.poll_action() {
            self.carry_out(action);
        }
        if self.node.phase() == Phase::Left {
            self.leavers.clear();
        }
        self.node.poll()
    }

    fn deadline(&self) -> Option<Time> {
        self.node.deadline()
    }

    fn unread_limit(&self) -> usize {
        self.node.unread_limit()
    }

    fn is_leased(&self) -> bool {
        self.node.is_leased()
    }
}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Member").field("node", &self.node).finish_non_exhaustive()
    }
}
