//! Dispatches a node's actions to its arbiter, its guards and its application. All decisions are
//! the node's.

mod replay;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::mpsc::Sender;

use lockward_core::dlm::{
    Action, Event, Invalidation, Journal, LockId, Mode, Node, Phase, Question, Resource, Wait,
};
use lockward_core::{Input, Machine, Output, Time};

pub use self::replay::Replay;
use super::lease::LeaseExpiry;
use super::watch::{Watch, WatchSender};
use crate::clock::Clock;
use crate::engine::Mailbox;

/// An application's callbacks for cache invalidation and journal replay. They run in the node's
/// event loop, and must not block. Use `()` for an application that has no cache and no journal.
pub trait Application: Send + 'static {
    /// Drops the cached data that `what` covers. No lock that depends on the invalidation is
    /// granted before this returns.
    fn invalidate(&mut self, what: Invalidation);

    /// Starts replaying a dead node's journal. Do the work on another thread or task.
    fn replay(&mut self, replay: Replay);
}

impl Application for () {
    fn invalidate(&mut self, _: Invalidation) {}

    fn replay(&mut self, replay: Replay) {
        replay.done();
    }
}

/// A cluster [`Node`] with its application and its guards, as a [`Machine`] for a runtime to drive.
pub struct Member {
    pub(super) node: Node,
    application: Box<dyn Application>,
    arbiter_requests: Sender<Question>,
    /// Started no later than the runtime's clock, so that a lease never appears longer than it is.
    clock: Clock,
    lease: LeaseExpiry,
    /// Cloned into each [`Replay`]. It is set once the mailbox exists, before the node runs.
    pub(super) own_handle: Option<MemberHandle>,
    locks: BTreeMap<LockId, WatchSender>,
    replays: BTreeMap<Journal, WatchSender>,
    /// The callers that wait for the node to leave the cluster.
    leave_waiters: Vec<WatchSender>,
    pub(super) arbiter_error: Option<String>,
}

/// Reaches a running [`Member`] from any thread.
#[derive(Debug, Clone)]
pub(super) struct MemberHandle {
    pub(super) mailbox: Mailbox<Member>,
    pub(super) lease: LeaseExpiry,
}

impl Member {
    pub(super) fn new(
        node: Node,
        application: Box<dyn Application>,
        arbiter_requests: Sender<Question>,
        lease: LeaseExpiry,
    ) -> Self {
        Self {
            node,
            application,
            arbiter_requests,
            clock: Clock::start(),
            lease,
            own_handle: None,
            locks: BTreeMap::new(),
            replays: BTreeMap::new(),
            leave_waiters: Vec::new(),
            arbiter_error: None,
        }
    }

    /// The node, for its status, locks and counters.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// The error of the last request to the arbiter, if that request failed.
    pub fn arbiter_error(&self) -> Option<&str> {
        self.arbiter_error.as_deref()
    }

    pub(super) fn lock(
        &mut self,
        now: Time,
        resource: Resource,
        mode: Mode,
        wait: Wait,
        sender: WatchSender,
    ) {
        let id = self.node.lock(now, resource, mode, wait);
        sender.0.state().id = Some(id);
        self.locks.insert(id, sender);
    }

    pub(super) fn unlock(&mut self, now: Time, id: LockId) {
        self.locks.remove(&id);
        self.node.unlock(now, id);
    }

    pub(super) fn leave(&mut self, now: Time, sender: WatchSender) {
        self.node.leave(now);
        self.leave_waiters.push(sender);
    }

    fn end_replay(&mut self, now: Time, journal: Journal, is_done: bool) {
        self.replays.remove(&journal);
        if is_done {
            self.node.replayed(now, journal)
        } else {
            self.node.replay_failed(now, journal)
        }
    }

    fn dispatch(&mut self, action: Action) {
        match action {
            Action::Ask(question) => _ = self.arbiter_requests.send(question),
            Action::SafeUntil(time) => self.lease.set(self.clock, time),
            Action::Tell(id, notice) => {
                if let Some(sender) = self.locks.get(&id)
                    && !sender.send(notice)
                {
                    self.locks.remove(&id);
                }
            }
            Action::Invalidate(what) => self.application.invalidate(what),
            Action::Replay(journal) => {
                let Some(member) = self.own_handle.clone() else { return };
                let watch = Watch::default();
                self.replays.insert(journal, WatchSender(watch.clone()));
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
            self.dispatch(action);
        }
        if self.node.phase() == Phase::Left {
            self.leave_waiters.clear();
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
