//! Reaching a running machine from other tasks.

use lockward_core::{Machine, Time};
use lockward_sys::internal::{EVENT_BACKLOG, Mailbox, Missed};
use lockward_sys::{Done, Stopped};
use tokio::sync::{mpsc, oneshot};

/// A handle to call a running machine, subscribe to its events and stop it. It is cheap to clone.
#[derive(Debug)]
pub struct Handle<M: Machine>(pub(crate) Mailbox<M>);

impl<M: Machine> Clone for Handle<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<M: Machine> Handle<M> {
    /// Runs `work` on the machine, in the driver's task, and returns the result. `work` must not
    /// block.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut M, Time) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        self.request(|machine, now, done| done(work(machine, now))).await
    }

    /// Starts an operation that completes later, such as a blocking lock request, and waits for its
    /// result. `start` runs on the machine, and must pass the [`Done`] callback to the operation.
    /// Dropping the future does not cancel the operation.
    pub async fn request<T: Send + 'static>(
        &self,
        start: impl FnOnce(&mut M, Time, Done<T>) + Send + 'static,
    ) -> Result<T, Stopped> {
        let (sender, result) = oneshot::channel();
        self.post(move |machine, now| {
            start(machine, now, Box::new(|value| _ = sender.send(value)))
        });
        result.await.map_err(|_| Stopped)
    }

    /// Queues `work` to run on the machine after everything posted earlier, and does not wait for
    /// it.
    pub fn post(&self, work: impl FnOnce(&mut M, Time) + Send + 'static) {
        self.0.run(work);
    }

    /// Subscribes to the future events for which `wanted` returns `true`.
    pub fn events(&self, wanted: impl Fn(&M::Event) -> bool + Send + 'static) -> Events<M::Event>
    where
        M::Event: Clone + Send + 'static,
    {
        let (sender, events) = mpsc::channel(EVENT_BACKLOG);
        Events {
            events,
            missed: self.0.subscribe(wanted, move |event| sender.try_send(event).is_ok()),
        }
    }

    /// Asks the machine to save its state and stop. [`Driver::run`](crate::Driver::run) returns
    /// once the machine has stopped.
    pub fn stop(&self) {
        self.0.stop();
    }
}

/// A subscription to a machine's events. A slow reader misses events, and never delays the machine.
#[derive(Debug)]
pub struct Events<E> {
    events: mpsc::Receiver<E>,
    missed: Missed,
}

impl<E> Events<E> {
    /// The next event, or `None` once the machine has stopped.
    pub async fn next(&mut self) -> Option<E> {
        self.events.recv().await
    }

    /// How many events were dropped because this reader was too slow.
    pub fn missed(&self) -> u64 {
        self.missed.count()
    }
}
