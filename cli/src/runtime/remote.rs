//! A handle for calling a state machine from any thread, on either runtime.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use lockward_core::Time;

type Task<M> = Box<dyn FnOnce(&mut M, Time) + Send>;

/// Runs closures on the thread of the state machine `M`.
pub(crate) struct Remote<M>(Arc<dyn Fn(Task<M>) + Send + Sync>);

impl<M> Clone for Remote<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<M> Remote<M> {
    pub(crate) fn new(post: impl Fn(Task<M>) + Send + Sync + 'static) -> Self {
        Self(Arc::new(post))
    }

    /// Runs `work` on the state machine and blocks for its result. Returns `None` if the machine
    /// has stopped, or does not answer within `timeout`.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        timeout: Duration,
        work: impl FnOnce(&mut M, Time) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, result) = mpsc::sync_channel(1);
        self.post(move |machine, now| _ = sender.send(work(machine, now)));
        result.recv_timeout(timeout).ok()
    }

    /// Runs `work` on the state machine and awaits its result, with no timeout. Returns `None` if
    /// the machine has stopped.
    pub(crate) async fn call_async<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut M, Time) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, result) = futures_channel::oneshot::channel();
        self.post(move |machine, now| _ = sender.send(work(machine, now)));
        result.await.ok()
    }

    /// Queues `work` for the state machine, and does not wait for it.
    pub(crate) fn post(&self, work: impl FnOnce(&mut M, Time) + Send + 'static) {
        (self.0)(Box::new(work));
    }
}
