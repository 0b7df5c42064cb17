//! Reaching the running lock server from other threads and tasks.

use std::fmt;
use std::sync::mpsc;

use futures_channel::oneshot;
use lockward_core::gate::{Ticket, Verdict};
use lockward_core::{LockServer, Time};
use lockward_sys::{Done, Stopped};

use crate::runtime::remote::Remote;

/// A handle to the running [`LockServer`]. It is cheap to clone.
///
/// A failover makes a new lock server, with a new handle. The old handle then gives [`Stopped`], so a
/// ticket or a local owner can never reach the wrong server.
///
/// The closures run in the event loop, and must not block. In such a closure, and in a gate, use only
/// [`Self::post`] and [`Self::decide`]. The other methods would deadlock.
///
/// ```
/// use lockward::{Mode, Range};
///
/// # let state_dir = tempfile::tempdir()?;
/// # let server = lockward::Server::builder().state_dir(state_dir.path()).nfs_server(None)
/// #     .listen([127, 0, 0, 1].into()).port(0).portmap(lockward::Portmap::Off).start()?;
/// let locks = server.handle().ok_or("this server is a standby")?;
/// let owner = locks.call(|server, now| server.local(now).add_client().owner("backup"))?;
/// locks.request(move |server, now, done| {
///     server.local(now).wait(&owner, b"a file's identity", Range::ALL, Mode::Shared, done);
/// })??;
/// assert_eq!(locks.call(|server, _| server.stats())?.locks, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Handle(pub(super) Remote<LockServer>);

impl Handle {
    /// Queues `work` to run after everything that was posted earlier, and does not wait for it.
    pub fn post(&self, work: impl FnOnce(&mut LockServer, Time) + Send + 'static) {
        self.0.post(work);
    }

    /// Supplies the decision for a request that the gate has deferred with [`Verdict::Later`].
    pub fn decide(&self, ticket: Ticket, verdict: Verdict) {
        self.post(move |server, now| server.decide(now, ticket, verdict));
    }

    /// Runs `work`, and blocks for its result.
    pub fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut LockServer, Time) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        self.request(|server, now, done| done(work(server, now)))
    }

    /// Like [`Self::call`], for any async runtime.
    pub async fn call_async<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut LockServer, Time) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        self.0.call_async(work).await.ok_or(Stopped)
    }

    /// Starts an operation that completes later, such as a wait for a lock, and blocks for its result.
    /// `start` must pass the [`Done`] callback to the operation.
    pub fn request<T: Send + 'static>(
        &self,
        start: impl FnOnce(&mut LockServer, Time, Done<T>) + Send + 'static,
    ) -> Result<T, Stopped> {
        let (sender, result) = mpsc::sync_channel(1);
        self.post(|server, now| start(server, now, Box::new(move |value| _ = sender.send(value))));
        result.recv().map_err(|_| Stopped)
    }

    /// Like [`Self::request`], for any async runtime. Dropping the future does not cancel the
    /// operation.
    pub async fn request_async<T: Send + 'static>(
        &self,
        start: impl FnOnce(&mut LockServer, Time, Done<T>) + Send + 'static,
    ) -> Result<T, Stopped> {
        let (sender, result) = oneshot::channel();
        self.post(|server, now| start(server, now, Box::new(|value| _ = sender.send(value))));
        result.await.map_err(|_| Stopped)
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").finish_non_exhaustive()
    }
}
