//! Reaching a machine from any thread, whichever runtime it is on.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use lockward_core::Time;

type Errand<M> = Box<dyn FnOnce(&mut M, Time) + Send>;

pub(crate) struct Remote<M>(Arc<dyn Fn(Errand<M>) + Send + Sync>);

impl<M> Clone for Remote<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<M> Remote<M> {
    pub(crate) fn new(post: impl Fn(Errand<M>) + Send + Sync + 'static) -> Self {
        Self(Arc::new(post))
    }

    /// `None` if the machine has stopped, or takes longer than `patience`.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        patience: Duration,
        work: impl FnOnce(&mut M, Time) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, result) = mpsc::sync_channel(1);
        self.post(move |machine, now| _ = sender.send(work(machine, now)));
        result.recv_timeout(patience).ok()
    }

    /// The same for a task, with no limit.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut M, Time) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, result) = tokio::sync::oneshot::channel();
        self.post(move |machine, now| _ = sender.send(work(machine, now)));
        result.await.ok()
    }

    pub(crate) fn post(&self, work: impl FnOnce(&mut M, Time) + Send + 'static) {
        (self.0)(Box::new(work));
    }
}
