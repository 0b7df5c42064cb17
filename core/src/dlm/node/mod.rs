//! One node of a cluster: its face to the runtime and to the application.

mod routing;

use super::links::Links;
use super::master::Master;
use super::membership::Membership;
use super::outbox::Outbox;
use super::replays::Replays;
use super::roster::View;
use super::users::Users;
use super::{
    Action, Config, Counters, Event, Fault, Journal, LockId, LockStatus, Mode, Phase, Refusal,
    Resource, Ruling, Status, Wait,
};
use crate::api::machine::{Input, Machine, Output};
use crate::base::random::Seed;
use crate::base::range::Range;
use crate::base::time::{Time, earliest};

/// Room for a node to state all of its locks at once, many times over.
const UNREAD_BYTES: usize = 64 << 20;

/// A node's dealings with the master of its view.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Session {
    Unstated,
    /// With whether a grant has come.
    Open(bool),
    /// Messages may have been lost, and only a new view makes up for that.
    Broken,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Course {
    Staying,
    /// It waits for its users.
    Draining,
    /// It has nothing left, and waits for the arbiter.
    Resigned,
    Gone,
}

/// One node of a cluster, as a [`Machine`]. It joins by itself, and again whenever it has lapsed.
///
/// After each call, take its [actions](Self::poll_action) as well as its outputs.
#[derive(Debug)]
pub struct Node {
    config: Config,
    out: Outbox,
    membership: Membership,
    /// While it has a lease.
    view: Option<View>,
    latest_epoch: u64,
    /// It has been a member, and the arbiter has not confirmed its leaving.
    may_be_missed: bool,
    links: Links,
    master: Option<Master>,
    session: Session,
    users: Users,
    replays: Replays,
    renew_at: Time,
    course: Course,
}

impl Node {
    /// A node that holds nothing. The seed must differ from run to run.
    pub fn new(config: Config, seed: Seed, now: Time) -> Self {
        let mut node = Self {
            out: Outbox::new(now),
            membership: Membership::new(&config, seed, now),
            view: None,
            latest_epoch: 0,
            may_be_missed: false,
            links: Links::new(config.clone()),
            master: None,
            session: Session::Unstated,
            users: Users::new(&config),
            replays: Replays::default(),
            renew_at: now,
            course: Course::Staying,
            config,
        };
        node.finish();
        node
    }

    /// The next thing for the arbiter or the application to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.out.actions.pop_front()
    }

    /// Takes the arbiter's answer to [`Action::Ask`]. One that comes too late is ignored.
    pub fn answer(&mut self, now: Time, ruling: Ruling) {
        self.step(now, |node| node.take_ruling(ruling));
    }

    /// Asks for a lock for a new user. [`Action::Tell`] brings the answer.
    pub fn lock(&mut self, now: Time, resource: Resource, mode: Mode, wait: Wait) -> LockId {
        self.step(now, |node| node.users.lock(&mut node.out, resource, mode, wait))
    }

    /// Asks for another mode, in place of any earlier request. The lock is held meanwhile, but a
    /// writer that asks for a mode which does not cover its own must have finished writing.
    /// A conversion down is granted at once.
    pub fn convert(&mut self, now: Time, lock: LockId, mode: Mode, wait: Wait) {
        self.step(now, |node| node.users.convert(&mut node.out, lock, mode, wait));
    }

    /// Withdraws the lock's request, if that has not been answered.
    pub fn cancel(&mut self, now: Time, lock: LockId) {
        self.step(now, |node| node.users.give_up(&mut node.out, lock, Refusal::Cancelled));
    }

    /// Says what the holder has written. Once it has said any, its next invalidation covers only
    /// what it has said, and not the whole resource.
    pub fn note_written(&mut self, lock: LockId, range: Range) {
        self.users.note_written(lock, range);
    }

    /// Releases the lock, and withdraws its request. No more is heard of it.
    pub fn unlock(&mut self, now: Time, lock: LockId) {
        self.step(now, |node| node.users.unlock(&mut node.out, lock));
    }

    /// Ends an [`Action::Replay`]. The dead node's locks are then freed.
    pub fn replayed(&mut self, now: Time, journal: Journal) {
        self.step(now, |node| {
            node.replays.finish(&mut node.out, &mut node.links, journal);
            node.membership.hurry();
        });
    }

    /// Ends an [`Action::Replay`] that has failed. It is asked for again after a second.
    pub fn replay_failed(&mut self, now: Time, journal: Journal) {
        self.step(now, |node| node.replays.fail(node.out.now, journal));
    }

    /// Refuses all requests, and leaves once all locks are released and no replay runs. That needs
    /// no recovery, and ends with [`Event::Left`]. A node that is stopped before counts as dead.
    pub fn leave(&mut self, now: Time) {
        self.step(now, Self::begin_to_leave);
    }

    /// Where it stands.
    pub fn phase(&self) -> Phase {
        match self.course {
            Course::Gone => Phase::Left,
            Course::Draining | Course::Resigned => Phase::Leaving,
            Course::Staying if !self.is_member() => Phase::Joining,
            Course::Staying if self.users.can_ask() => Phase::Ready,
            Course::Staying => Phase::Syncing,
        }
    }

    /// How it is. This takes time in proportion to its locks.
    pub fn status(&self) -> Status {
        let view = self.view.clone().unwrap_or_default();
        Status {
            id: self.config.id,
            phase: self.phase(),
            rival: self.membership.rival(),
            epoch: view.epoch,
            members: view
                .members
                .iter()
                .map(|(&id, member)| self.links.status_of(id, member))
                .collect(),
            recovering: view.journals.keys().map(|journal| journal.node).collect(),
            held: self.locks().filter(|lock| lock.held.is_some()).count(),
            waiting: self.locks().filter(|lock| lock.wanted.is_some()).count(),
        }
    }

    /// What its users hold and wait for, by resource and then in order of arrival.
    pub fn locks(&self) -> impl Iterator<Item = LockStatus> {
        self.users.locks()
    }

    /// What it has done.
    pub fn counters(&self) -> &Counters {
        &self.out.counters
    }

    fn is_member(&self) -> bool {
        self.view.as_ref().is_some_and(|view| view.members.contains_key(&self.config.id))
    }

    /// The lease is looked at before all else, so a node that wakes from a freeze does nothing
    /// with what it had.
    fn step<T>(&mut self, now: Time, work: impl FnOnce(&mut Self) -> T) -> T {
        self.out.now = self.out.now.max(now);
        self.membership.give_up_if_due(&mut self.out);
        self.lapse_if_due();
        let result = work(self);
        self.finish();
        result
    }
}

impl Machine for Node {
    type Event = Event;

    fn handle(&mut self, now: Time, input: Input<'_>) {
        self.step(now, |node| match input {
            Input::Opened { stream, .. } if node.course == Course::Gone => node.out.close(stream),
            Input::Opened { stream, path } => node.links.opened(&mut node.out, stream, path),
            Input::OpenedLocally { stream, .. } => node.out.close(stream),
            Input::Received { stream, bytes } => node.read(stream, bytes),
            Input::Stalled(stream) => node.links.reject(&mut node.out, stream, Fault::Stalled),
            Input::Closed(stream) => node.links.close(&mut node.out, stream),
            Input::Timer => node.on_timer(),
            Input::Stop => node.stop(),
            _ => {}
        });
    }

    fn poll(&mut self) -> Option<Output<'_, Event>> {
        self.out.poll()
    }

    fn is_leased(&self) -> bool {
        true
    }

    fn deadline(&self) -> Option<Time> {
        earliest([
            self.membership.deadline(),
            self.links.deadline(),
            self.master.as_ref().and_then(Master::deadline),
            self.users.deadline(),
            self.replays.deadline(),
            self.view.as_ref().map(|_| self.renew_at),
        ])
        .filter(|_| self.course != Course::Gone)
    }

    fn unread_limit(&self) -> usize {
        UNREAD_BYTES
    }
}
