//! The library's server: sets up a store, sockets and a lock server, and runs them.

mod active;
mod builder;
mod error;
#[cfg(feature = "postgres")]
mod failover;
mod handle;
mod metrics;
pub(crate) mod portmap;
#[cfg(feature = "postgres")]
mod renewer;
mod setup;
mod supervisor;

use std::fmt;
use std::net::SocketAddr;
use std::sync::mpsc::Sender;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::anyhow;
use futures_channel::oneshot;

pub use self::builder::Builder;
pub use self::error::Error;
pub use self::handle::Handle;
pub use self::portmap::Portmap;
use crate::server_state::role::Role;

pub(crate) const DEFAULT_PORT: u16 = 4045;
pub(crate) const DEFAULT_LEASE: Duration = Duration::from_secs(10);

/// A running lock server, with its portmapper entries, store, control socket and metrics.
///
/// Dropping it is a clean stop, and blocks until the locks are stored. The next start then resumes
/// with those locks, and needs no grace period.
///
/// ```
/// use lockward::{Portmap, Server};
///
/// # let state_dir = tempfile::tempdir()?;
/// let server = Server::builder()
///     .state_dir(state_dir.path())
///     .listen([127, 0, 0, 1].into())
///     .port(0)
///     .portmap(Portmap::Off)
///     .nfs_server(None)
///     .start()?;
/// assert_ne!(server.addresses()[0].port(), 0);
/// server.stop()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "the server stops when it is dropped"]
pub struct Server {
    role: Role,
    stopper: Stopper,
    /// `None` once it has been joined.
    supervisor: Option<JoinHandle<anyhow::Result<()>>>,
    /// Completes when the supervisor's work is done.
    ended: oneshot::Receiver<()>,
}

impl Server {
    /// Starts from the defaults of `lockward serve`.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// The lock server that is running now. `None` on a standby, and after a stop.
    pub fn handle(&self) -> Option<Handle> {
        Some(Handle(self.role.serving()?.server.clone()))
    }

    /// The addresses at which NLM and NSM are served. Empty on a standby, and after a stop.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.role.serving().map(|serving| serving.addresses.clone()).unwrap_or_default()
    }

    /// A way to stop the server from another thread or task.
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Stores the locks, withdraws the portmapper entries, and closes the ports. This blocks.
    pub fn stop(self) -> Result<(), Error> {
        self.stopper.stop();
        self.wait()
    }

    /// Blocks until a [`Stopper`], a signal or a failure has stopped the server. Stop serving NFS when
    /// this returns, since clients can no longer take locks.
    pub fn wait(mut self) -> Result<(), Error> {
        self.join()
    }

    /// Like [`Self::wait`], for any async runtime. Dropping the future drops the server.
    pub async fn wait_async(mut self) -> Result<(), Error> {
        _ = (&mut self.ended).await;
        self.join()
    }

    fn join(&mut self) -> Result<(), Error> {
        let Some(supervisor) = self.supervisor.take() else { return Ok(()) };
        let panicked = |_| Err(anyhow!("a thread of the server panicked"));
        supervisor.join().unwrap_or_else(panicked).map_err(Error)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stopper.stop();
        if let Err(Error(error)) = self.join() {
            tracing::error!("{error:#}");
        }
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("addresses", &self.addresses()).finish_non_exhaustive()
    }
}

/// Stops a [`Server`] from any thread or task.
///
/// ```
/// # let state_dir = tempfile::tempdir()?;
/// # let server = lockward::Server::builder().state_dir(state_dir.path()).nfs_server(None)
/// #     .listen([127, 0, 0, 1].into()).port(0).portmap(lockward::Portmap::Off).start()?;
/// let stopper = server.stopper();
/// std::thread::spawn(move || stopper.stop());
/// server.wait()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct Stopper(Sender<()>);

impl Stopper {
    /// Begins a clean stop, and does not wait for it.
    pub fn stop(&self) {
        _ = self.0.send(());
    }
}
