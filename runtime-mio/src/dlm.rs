//! A node of the cluster lock manager, with calls that block.
//!
//! ```
//! use lockward_core::dlm::{Config, Mode, Refusal, Resource, Wait};
//! use lockward_store::dlm::FileArbiter;
//!
//! # let directory = tempfile::tempdir()?;
//! let config = Config::builder("1".parse()?, "127.0.0.1:0".parse()?).build()?;
//! let arbiter = FileArbiter::open(directory.path().join("arbiter"))?;
//! let (driver, cluster) = lockward_mio::dlm::join(config, arbiter, ())?;
//! let handle = driver.handle();
//! let running = std::thread::spawn(|| driver.run());
//!
//! let index = Resource::named("index");
//! let guard = cluster.lock(index, Mode::Exclusive, Wait::Default)?;
//! assert_eq!(cluster.lock(index, Mode::ProtectedRead, Wait::Never).err(), Some(Refusal::Busy));
//! drop(guard);
//!
//! cluster.leave();
//! handle.stop();
//! running.join().expect("no panic")?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use lockward_core::Range;
use lockward_core::dlm::{Config, Mode, Notice, Refusal, Resource, Token, Wait};
use lockward_store::Memory;
use lockward_store::dlm::Arbiter;
use lockward_sys::dlm as nonblocking;
pub use lockward_sys::dlm::{Application, Member, Replay};

use crate::{Driver, StartError};

/// Creates a cluster node: binds its listener and checks the arbiter. The node joins the cluster
/// once the driver runs.
pub fn join(
    config: Config,
    arbiter: impl Arbiter,
    application: impl Application,
) -> Result<(Driver<Member>, Cluster), StartError> {
    let (driver, cluster) = nonblocking::start(config, arbiter, application, |sockets, make| {
        let driver = Driver::new(sockets, Memory::default(), |_, seed, now| make(seed, now))?;
        Ok((driver.handle().0, driver))
    })?;
    Ok((driver, Cluster(cluster)))
}

/// A handle for taking locks through a running node, from any thread but the node's own. It is
/// cheap to clone.
#[derive(Debug, Clone)]
pub struct Cluster(nonblocking::Cluster);

impl Cluster {
    /// Acquires a lock. Each call is a separate lock owner, which also conflicts with other owners
    /// on this node.
    pub fn lock(&self, resource: Resource, mode: Mode, wait: Wait) -> Result<Guard, Refusal> {
        block_on(self.0.lock(resource, mode, wait)).map(Guard)
    }

    /// Leaves the cluster. The node refuses all requests, notifies the lock holders, and leaves
    /// once their guards are dropped.
    ///
    /// Stop the node only after this. A node that stops without leaving counts as dead, and its
    /// journal is replayed.
    pub fn leave(&self) {
        block_on(self.0.leave());
    }

    /// Converts to the asynchronous handle, whose futures run on any executor and can be cancelled.
    #[doc(hidden)]
    pub fn into_async(self) -> nonblocking::Cluster {
        self.0
    }
}

/// A lock on a resource of the cluster. Dropping it releases the lock.
///
/// The lock can be lost at any time, so check [`Self::is_held`] before each write. A process can
/// also freeze between that check and the write, so have the storage check [`Self::token`].
#[derive(Debug)]
#[must_use = "the lock is released when this is dropped"]
pub struct Guard(nonblocking::Guard);

impl Guard {
    /// The mode in which the lock is held.
    pub fn mode(&self) -> Mode {
        self.0.mode()
    }

    /// The lock's fencing token. An up-conversion yields a greater token.
    pub fn token(&self) -> Token {
        self.0.token()
    }

    /// The time until which the lock is certain to be held, or `None` if it is lost. Each lease
    /// renewal extends it.
    pub fn safe_until(&self) -> Option<Instant> {
        self.0.safe_until()
    }

    /// Whether the lock is still held. This reads the clock, so it is correct even if the node
    /// hangs.
    pub fn is_held(&self) -> bool {
        self.0.is_held()
    }

    /// Converts the lock to `mode`. The lock stays held during the conversion, and keeps its old
    /// mode after a refusal. Finish writing before converting to a mode that does not cover the
    /// current one.
    pub fn convert(&mut self, mode: Mode, wait: Wait) -> Result<(), Refusal> {
        block_on(self.0.convert(mode, wait))
    }

    /// Records that `range` was written, so that other nodes invalidate only that range in their
    /// caches.
    pub fn note_written(&self, range: Range) {
        self.0.note_written(range);
    }

    /// Waits at most `timeout` for [`Notice::Wanted`], [`Notice::Leaving`] or [`Notice::Lost`].
    /// `Lost` is final: every later call returns it again.
    pub fn notice(&mut self, timeout: Duration) -> Option<Notice> {
        poll_for(timeout, pin!(self.0.notice()))
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Runs `future` on this thread. Returns `None` if it is still pending after `timeout`.
fn poll_for<T>(timeout: Duration, mut future: Pin<&mut impl Future<Output = T>>) -> Option<T> {
    let began = Instant::now();
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(value) => return Some(value),
            Poll::Pending => thread::park_timeout(timeout.checked_sub(began.elapsed())?),
        }
    }
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    loop {
        if let Some(value) = poll_for(Duration::MAX, future.as_mut()) {
            return value;
        }
    }
}
