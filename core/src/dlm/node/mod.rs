//! One node of a cluster: its interface to the runtime and to the application.

mod routing;

use super::action::{Action, Refusal, Wait};
use super::arbiter_client::ArbiterClient;
use super::config::Config;
use super::event::{Event, Fault};
use super::id::LockId;
use super::journal::Journal;
use super::links::Links;
use super::master::Master;
use super::membership::{Ruling, View};
use super::mode::Mode;
use super::outbox::Outbox;
use super::replays::Replays;
use super::resource::Resource;
use super::status::{Counters, LockStatus, Phase, Status};
use super::users::Users;
use crate::api::machine::{Input, Machine, Output};
use crate::base::random::Seed;
use crate::base::range::Range;
use crate::base::time::{Time, earliest};

/// The send buffer limit of a connection. Several times the size of a node's largest lock report.
const UNREAD_BYTES: usize = 64 << 20;

/// The state of a node's session with the master of its current view.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Session {
    /// The node has not yet reported its locks to the master.
    LocksUnreported,
    /// The node has reported its locks.
    Open { has_had_grant: bool },
    /// The connection broke, so messages may have been lost. Only a new view resynchronizes the
    /// node with the master.
    Broken,
}

/// A node's progress in leaving the cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Lifecycle {
    /// The node has not been asked to leave.
    Running,
    /// The node is waiting for its users to release their locks, and for its replays to end.
    Draining,
    /// The node holds nothing, and is waiting for the arbiter to release its lease.
    Resigned,
    /// The node has left or has been stopped.
    Stopped,
}

/// One node of a cluster, as a [`Machine`]. The node joins automatically, and rejoins whenever it
/// has lost its lease.
///
/// After each call, poll the node's [actions](Self::poll_action) as well as its outputs.
#[derive(Debug)]
pub struct Node {
    config: Config,
    out: Outbox,
    arbiter: ArbiterClient,
    /// The current view, while the node has a lease.
    view: Option<View>,
    /// The epoch of the latest view. Kept when the lease is lost.
    latest_epoch: u64,
    /// Whether the node has been a member, and the arbiter has not confirmed that it left.
    may_be_declared_dead: bool,
    links: Links,
    /// Present while this node is the master.
    master: Option<Master>,
    session: Session,
    users: Users,
    replays: Replays,
    /// When to send the next LEASE_RENEW to the peers.
    renew_at: Time,
    lifecycle: Lifecycle,
}

impl Node {
    /// Creates a node that holds no locks. The seed must be different for each run.
    pub fn new(config: Config, seed: Seed, now: Time) -> Self {
        let mut node = Self {
            out: Outbox::new(now),
            arbiter: ArbiterClient::new(&config, seed, now),
            view: None,
            latest_epoch: 0,
            may_be_declared_dead: false,
            links: Links::new(config.clone()),
            master: None,
            session: Session::LocksUnreported,
            users: Users::new(&config),
            replays: Replays::default(),
            renew_at: now,
            lifecycle: Lifecycle::Running,
            config,
        };
        node.after_input();
        node
    }

    /// The next thing for the arbiter or the application to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.out.actions.pop_front()
    }

    /// Handles the arbiter's response to [`Action::Ask`]. A late response is ignored.
    pub fn answer(&mut self, now: Time, ruling: Ruling) {
        self.step(now, |node| node.on_arbiter_response(ruling));
    }

    /// Requests a lock for a new user. The result arrives as [`Action::Tell`].
    pub fn lock(&mut self, now: Time, resource: Resource, mode: Mode, wait: Wait) -> LockId {
        self.step(now, |node| node.users.lock(&mut node.out, resource, mode, wait))
    }

    /// Requests a conversion to another mode, replacing any pending request of this lock.
    ///
    /// The lock stays held meanwhile. However, a writer must have finished writing before it
    /// requests a mode that does not cover its current mode. A down-conversion is granted at once.
    pub fn convert(&mut self, now: Time, lock: LockId, mode: Mode, wait: Wait) {
        self.step(now, |node| node.users.convert(&mut node.out, lock, mode, wait));
    }

    /// Cancels the lock's pending request, if there is one.
    pub fn cancel(&mut self, now: Time, lock: LockId) {
        self.step(now, |node| node.users.abort_request(&mut node.out, lock, Refusal::Cancelled));
    }

    /// Records a range that the holder has written. The holder's next invalidation then covers only
    /// the recorded ranges, instead of the whole resource.
    pub fn note_written(&mut self, lock: LockId, range: Range) {
        self.users.note_written(lock, range);
    }

    /// Releases the lock and cancels its pending request. The lock gets no further notifications.
    pub fn unlock(&mut self, now: Time, lock: LockId) {
        self.step(now, |node| node.users.unlock(&mut node.out, lock));
    }

    /// Reports that an [`Action::Replay`] has succeeded. The dead node's locks are then freed.
    pub fn replayed(&mut self, now: Time, journal: Journal) {
        self.step(now, |node| {
            node.replays.finish(&mut node.out, &mut node.links, journal);
            node.arbiter.request_early_renewal();
        });
    }

    /// Reports that an [`Action::Replay`] has failed. The node retries after one second.
    pub fn replay_failed(&mut self, now: Time, journal: Journal) {
        self.step(now, |node| node.replays.fail(node.out.now, journal));
    }

    /// Starts to leave the cluster cleanly, so that no recovery is needed.
    ///
    /// The node refuses all requests, waits until all locks are released and no replay is running,
    /// and then reports [`Event::Left`]. A node that is stopped before then counts as dead.
    pub fn leave(&mut self, now: Time) {
        self.step(now, Self::begin_leaving);
    }

    /// The node's progress in joining or leaving the cluster.
    pub fn phase(&self) -> Phase {
        match self.lifecycle {
            Lifecycle::Stopped => Phase::Left,
            Lifecycle::Draining | Lifecycle::Resigned => Phase::Leaving,
            Lifecycle::Running if !self.is_member() => Phase::Joining,
            Lifecycle::Running if self.users.has_master() => Phase::Ready,
            Lifecycle::Running => Phase::Syncing,
        }
    }

    /// A snapshot of the node's state. Takes time in proportion to the number of locks.
    pub fn status(&self) -> Status {
        let view = self.view.clone().unwrap_or_default();
        Status {
            id: self.config.id,
            phase: self.phase(),
            rival: self.arbiter.live_duplicate(),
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

    /// The locks and requests of this node's users, by resource and then in order of arrival.
    pub fn locks(&self) -> impl Iterator<Item = LockStatus> {
        self.users.locks()
    }

    /// Counts of what the node has done since it started.
    pub fn counters(&self) -> &Counters {
        &self.out.counters
    }

    fn is_member(&self) -> bool {
        self.view.as_ref().is_some_and(|view| view.members.contains_key(&self.config.id))
    }

    /// Runs `work` as one input. The lease is checked first, so that a node which wakes from a
    /// freeze never acts on locks that it has lost.
    fn step<T>(&mut self, now: Time, work: impl FnOnce(&mut Self) -> T) -> T {
        self.out.now = self.out.now.max(now);
        self.arbiter.time_out_if_due(&mut self.out);
        self.lapse_if_due();
        let result = work(self);
        self.after_input();
        result
    }
}

impl Machine for Node {
    type Event = Event;

    fn handle(&mut self, now: Time, input: Input<'_>) {
        self.step(now, |node| match input {
            Input::Opened { stream, .. } if node.lifecycle == Lifecycle::Stopped => {
                node.out.close(stream)
            }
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
        if self.lifecycle == Lifecycle::Stopped {
            return None;
        }
        let renew_at = self.view.is_some().then_some(self.renew_at);
        earliest([
            self.arbiter.deadline(),
            self.links.deadline(),
            self.master.as_ref().and_then(Master::deadline),
            self.users.deadline(),
            self.replays.deadline(),
            renew_at,
        ])
    }

    fn unread_limit(&self) -> usize {
        UNREAD_BYTES
    }
}
