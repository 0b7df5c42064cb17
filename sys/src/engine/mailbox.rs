//! The command queue through which any thread reaches a running machine.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};

use lockward_core::{Machine, Time};

/// How many events a runtime buffers for a slow subscriber.
pub const EVENT_BACKLOG: usize = 4096;

/// A completion callback. It takes the result of an operation, and wakes the caller that waits for
/// it.
#[doc(alias = "callback")]
pub type Done<T> = Box<dyn FnOnce(T) + Send>;

/// The machine is no longer running.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the machine has stopped")]
pub struct Stopped;

/// Is called with each event, and returns `false` to unsubscribe.
pub(super) type Subscriber<E> = Box<dyn FnMut(&E) -> bool + Send>;
type Task<M> = Box<dyn FnOnce(&mut M, Time) + Send>;

pub(super) enum Command<M: Machine> {
    Task(Task<M>),
    Subscribe(Subscriber<M::Event>),
    Stop,
}

/// Counts the events that were dropped because a subscriber was too slow.
#[derive(Debug, Default)]
pub struct Missed(Arc<AtomicU64>);

impl Missed {
    /// The number of events dropped so far.
    pub fn count(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Sends commands to an engine. A command that is sent after the engine has stopped is dropped.
pub struct Mailbox<M: Machine> {
    commands: Sender<Command<M>>,
    wake: Arc<dyn Fn() + Send + Sync>,
}

impl<M: Machine> Mailbox<M> {
    pub(super) fn new(wake: impl Fn() + Send + Sync + 'static) -> (Self, Receiver<Command<M>>) {
        let (commands, inbox) = mpsc::channel();
        (Self { commands, wake: Arc::new(wake) }, inbox)
    }

    /// Runs `task` on the machine, inside the event loop.
    pub fn run(&self, task: impl FnOnce(&mut M, Time) + Send + 'static) {
        self.post(Command::Task(Box::new(task)));
    }

    /// Passes a clone of each `wanted` event to `try_send`, and counts the events for which that
    /// returns `false`. Neither closure may block. Dropping the returned counter unsubscribes.
    pub fn subscribe(
        &self,
        wanted: impl Fn(&M::Event) -> bool + Send + 'static,
        try_send: impl Fn(M::Event) -> bool + Send + 'static,
    ) -> Missed
    where
        M::Event: Clone,
    {
        let missed = Missed::default();
        let counter = missed.0.clone();
        self.post(Command::Subscribe(Box::new(move |event| {
            if wanted(event) && !try_send(event.clone()) {
                counter.fetch_add(1, Relaxed);
            }
            Arc::strong_count(&counter) > 1
        })));
        missed
    }

    /// Stops the event loop, after the commands that were sent earlier.
    pub fn stop(&self) {
        self.post(Command::Stop);
    }

    fn post(&self, command: Command<M>) {
        if self.commands.send(command).is_ok() {
            (self.wake)();
        }
    }
}

impl<M: Machine> Clone for Mailbox<M> {
    fn clone(&self) -> Self {
        Self { commands: self.commands.clone(), wake: self.wake.clone() }
    }
}

impl<M: Machine> fmt::Debug for Mailbox<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mailbox").finish_non_exhaustive()
    }
}
