//! Reaching a running machine from other tasks.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use lockward_core::{Machine, Time};
use lockward_sys::engine::Mailbox;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot};

const EVENT_BACKLOG: usize = 4096;

/// The machine is no longer running.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the machine has stopped")]
pub struct Stopped;

/// Calls a running machine, follows its events and stops it. Clones are cheap.
#[derive(Debug)]
pub struct Handle<M: Machine>(Mailbox<M>);

impl<M: Machine> Clone for Handle<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<M: Machine> Handle<M> {
    pub(crate) fn new(mailbox: Mailbox<M>) -> Self {
        Self(mailbox)
    }

    /// Runs `work` on the machine, in its task, and gives the result. `work` must not block.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut M, Time) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        let (sender, result) = oneshot::channel();
        self.0.run(move |machine, now| _ = sender.send(work(machine, now)));
        result.await.map_err(|_| Stopped)
    }

    /// Follows the events that `wanted` picks, from now on.
    pub fn events(&self, wanted: impl Fn(&M::Event) -> bool + Send + 'static) -> Events<M::Event>
    where
        M::Event: Clone + Send + 'static,
    {
        let (sender, events) = mpsc::channel(EVENT_BACKLOG);
        let missed = Arc::new(AtomicU64::new(0));
        let counter = missed.clone();
        self.0.subscribe(move |event| {
            if wanted(event) && matches!(sender.try_send(event.clone()), Err(TrySendError::Full(_)))
            {
                counter.fetch_add(1, Relaxed);
            }
            !sender.is_closed()
        });
        Events { events, missed }
    }

    /// Asks the machine to stop. [`Driver::run`](crate::Driver::run) returns once it has.
    pub fn stop(&self) {
        self.0.stop();
    }
}

/// A machine's events. A reader that falls behind misses some, and never holds the machine up.
#[derive(Debug)]
pub struct Events<E> {
    events: mpsc::Receiver<E>,
    missed: Arc<AtomicU64>,
}

impl<E> Events<E> {
    /// The next event, or `None` once the machine has stopped.
    pub async fn next(&mut self) -> Option<E> {
        self.events.recv().await
    }

    /// How many events were dropped because this reader was behind.
    pub fn missed(&self) -> u64 {
        self.missed.load(Relaxed)
    }
}
