//! Reaching a running machine from any thread.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};

use lockward_core::{Machine, Time};

/// How many events a runtime keeps for a reader that is behind.
pub const EVENT_BACKLOG: usize = 4096;

/// Takes the result of work that may end later, and wakes whoever waits for it.
pub type Done<T> = Box<dyn FnOnce(T) + Send>;

/// The machine is no longer running.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the machine has stopped")]
pub struct Stopped;

/// Is shown each event, and says whether it wants more.
pub(super) type Subscriber<E> = Box<dyn FnMut(&E) -> bool + Send>;
type Errand<M> = Box<dyn FnOnce(&mut M, Time) + Send>;

pub(super) enum Letter<M: Machine> {
    Errand(Errand<M>),
    Subscribe(Subscriber<M::Event>),
    Stop,
}

/// Counts the events that a reader has missed.
#[derive(Debug, Default)]
pub struct Missed(Arc<AtomicU64>);

impl Missed {
    /// How many so far.
    pub fn count(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Posts work to an engine. What is posted after it has stopped is dropped.
pub struct Mailbox<M: Machine> {
    letters: Sender<Letter<M>>,
    wake: Arc<dyn Fn() + Send + Sync>,
}

impl<M: Machine> Mailbox<M> {
    pub(super) fn new(wake: impl Fn() + Send + Sync + 'static) -> (Self, Receiver<Letter<M>>) {
        let (letters, inbox) = mpsc::channel();
        (Self { letters, wake: Arc::new(wake) }, inbox)
    }

    /// Runs `errand` on the machine, in its loop.
    pub fn run(&self, errand: impl FnOnce(&mut M, Time) + Send + 'static) {
        self.post(Letter::Errand(Box::new(errand)));
    }

    /// Gives `offer` a copy of each event that is `wanted`, and counts those that it has no room
    /// for, until the count is dropped. Neither may block.
    pub fn subscribe(
        &self,
        wanted: impl Fn(&M::Event) -> bool + Send + 'static,
        offer: impl Fn(M::Event) -> bool + Send + 'static,
    ) -> Missed
    where
        M::Event: Clone,
    {
        let missed = Missed::default();
        let counter = missed.0.clone();
        self.post(Letter::Subscribe(Box::new(move |event| {
            if wanted(event) && !offer(event.clone()) {
                counter.fetch_add(1, Relaxed);
            }
            Arc::strong_count(&counter) > 1
        })));
        missed
    }

    /// Ends the loop, after what was posted before.
    pub fn stop(&self) {
        self.post(Letter::Stop);
    }

    fn post(&self, letter: Letter<M>) {
        if self.letters.send(letter).is_ok() {
            (self.wake)();
        }
    }
}

impl<M: Machine> Clone for Mailbox<M> {
    fn clone(&self) -> Self {
        Self { letters: self.letters.clone(), wake: self.wake.clone() }
    }
}

impl<M: Machine> fmt::Debug for Mailbox<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mailbox").finish_non_exhaustive()
    }
}
