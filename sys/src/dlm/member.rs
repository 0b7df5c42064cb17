//! Carries a node's actions to its arbiter, its guards and its application. It decides nothing.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, Receiver, Sender};
use std::{fmt, io, mem, thread};

use lockward_core::dlm::{
    Action, Config, Event, Invalidation, Journal, LockId, Mode, Node, Phase, Question, Resource,
    Wait,
};
use lockward_core::{Input, Machine, Output, Seed, Time};
use lockward_store::Error;
use lockward_store::dlm::Arbiter;

use super::cluster::Term;
use super::watch::{Feed, Watch};
use super::{Cluster, Replay};
use crate::Sockets;
use crate::clock::Clock;
use crate::engine::{Mailbox, StartError};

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
    term: Term,
    cluster: Option<Cluster>,
    locks: BTreeMap<LockId, Feed>,
    replays: BTreeMap<Journal, Feed>,
    leavers: Vec<Feed>,
    arbiter_error: Option<String>,
}

/// For a runtime: listens, and has `drive` make its driver of the sockets and the machine.
#[doc(hidden)]
pub fn start<D>(
    config: Config,
    mut arbiter: impl Arbiter,
    application: impl Application,
    drive: impl FnOnce(
        Sockets,
        Box<dyn FnOnce(Seed, Time) -> Member>,
    ) -> Result<(Mailbox<Member>, D), StartError>,
) -> Result<(D, Cluster), StartError> {
    let sockets =
        Sockets::listen(config.address()).map_err(|error| io::Error::new(error.kind(), error))?;
    let port = sockets.addresses().next().map_or(0, |address| address.port());
    match arbiter.check() {
        // That may pass, and each question will show whether it has.
        Ok(()) | Err(Error::Unreachable { .. }) => {}
        Err(error) => return Err(error.into()),
    }
    let ((questions, asked), term) = (mpsc::channel(), Term::default());
    let ours = term.clone();
    let make = move |seed, now| Member {
        node: Node::new(config.with_port(port), seed, now),
        application: Box::new(application),
        questions,
        clock: Clock::start(),
        term: ours,
        cluster: None,
        locks: BTreeMap::new(),
        replays: BTreeMap::new(),
        leavers: Vec::new(),
        arbiter_error: None,
    };
    let (mailbox, driver) = drive(sockets, Box::new(make))?;
    let cluster = Cluster { mailbox: mailbox.clone(), term };
    let ours = cluster.clone();
    mailbox.run(|member, _| member.cluster = Some(ours));
    thread::Builder::new()
        .name("lockward-arbiter".into())
        .spawn(move || consult(arbiter, &asked, &mailbox))?;
    Ok((driver, cluster))
}

/// Ends when the member is dropped.
fn consult(mut arbiter: impl Arbiter, asked: &Receiver<Question>, mailbox: &Mailbox<Member>) {
    let mut is_failing = false;
    while let Ok(question) = asked.recv() {
        // The node has given up on all but the last.
        let result = arbiter
            .ask(&asked.try_iter().last().unwrap_or(question))
            .map_err(|error| error.to_string());
        let error = result.as_ref().err().cloned();
        mailbox.run(|member, now| {
            member.arbiter_error = result.map(|ruling| member.node.answer(now, ruling)).err();
        });
        match (mem::replace(&mut is_failing, error.is_some()), error) {
            (false, Some(error)) => tracing::warn!("{error}; trying again"),
            (true, None) => tracing::info!("the arbiter answers again"),
            _ => {}
        }
    }
}

impl Member {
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

    pub(super) fn end_replay(&mut self, now: Time, journal: Journal, is_done: bool) {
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
            Action::SafeUntil(time) => self.term.set_end(self.clock, time),
            Action::Tell(id, notice) => {
                if self.locks.get(&id).is_some_and(|feed| !feed.tell(notice)) {
                    self.locks.remove(&id);
                }
            }
            Action::Invalidate(what) => self.application.invalidate(what),
            Action::Replay(journal) => {
                let (Some(cluster), watch) = (self.cluster.clone(), Watch::default()) else {
                    return;
                };
                self.replays.insert(journal, Feed(watch.clone()));
                self.application.replay(Replay { journal, cluster, watch, is_done: false });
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
