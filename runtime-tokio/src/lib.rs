//! Runs a Lockward machine on tokio.
//!
//! One task owns the machine and all its sockets. Other tasks reach it through a [`Handle`].
//!
//! ```
//! use lockward_core::{Config, LockServer};
//! use lockward_store::Memory;
//! use lockward_tokio::{Driver, Sockets};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let config = Config::builder("files.example.org").build()?;
//! let sockets = Sockets::bind(&["127.0.0.1".parse()?], 0)?;
//! let driver = Driver::new(sockets, Memory::default(), |saved, seed, now| {
//!     LockServer::new(config, saved, seed, now)
//! })?;
//! let handle = driver.handle();
//! let running = tokio::spawn(driver.run());
//!
//! assert_eq!(handle.call(|server, _now| server.stats()).await?.locks, 0);
//! handle.stop();
//! running.await??;
//! # Ok(())
//! # }
//! ```

#[cfg(feature = "dlm")]
pub mod dlm;
mod handle;
mod reactor;

use std::io;
use std::pin::pin;
use std::sync::Arc;

use lockward_core::{Machine, Saved, Seed, Time};
use lockward_store::Store;
use lockward_sys::internal::{Engine, Next};
pub use lockward_sys::{BindError, Done, Sockets, StartError, Stopped, mirror, rpcbind};
use tokio::time::{Instant, sleep_until};

pub use self::handle::{Events, Handle};
use self::reactor::{Signals, TokioReactor};

/// A machine with its sockets and its store, ready to run.
#[derive(Debug)]
pub struct Driver<M: Machine> {
    engine: Engine<M, TokioReactor>,
    signals: Arc<Signals>,
}

impl<M: Machine + Send + 'static> Driver<M> {
    /// Loads the store, and calls `make` to build the machine from the saved state, a random seed
    /// and the current time. This blocks.
    ///
    /// # Panics
    ///
    /// Panics unless it is called in a tokio runtime that has I/O enabled.
    pub fn new(
        sockets: Sockets,
        store: impl Store,
        make: impl FnOnce(Saved, Seed, Time) -> M,
    ) -> Result<Self, StartError> {
        let signals = Arc::new(Signals::default());
        let reactor = TokioReactor::new(signals.clone());
        let waker = signals.clone();
        Ok(Self {
            engine: Engine::new(sockets, store, make, reactor, move || waker.wake())?,
            signals,
        })
    }

    /// Returns a handle to the machine. To see the machine's first events, subscribe before
    /// [`Self::run`].
    pub fn handle(&self) -> Handle<M> {
        Handle(self.engine.mailbox())
    }

    /// Serves until [`Handle::stop`]. When it returns, the sockets and the store are closed.
    ///
    /// To the machine, dropping the future is a crash: it saves nothing more. The drop blocks until
    /// the last commit has finished.
    ///
    /// # Panics
    ///
    /// Panics unless it is polled in a tokio runtime that has timers enabled.
    pub async fn run(self) -> io::Result<()> {
        let Self { mut engine, signals } = self;
        let mut timer = pin!(sleep_until(Instant::now()));
        let mut changed = Vec::new();
        loop {
            engine.reactor().take_changes(&mut changed).await;
            for (token, readiness) in changed.drain(..) {
                engine.mark_ready(token, readiness);
            }
            match engine.turn() {
                Next::Again => tokio::task::yield_now().await,
                Next::Sleep(None) => signals.woken().await,
                Next::Sleep(Some(deadline)) => {
                    if timer.deadline() != deadline.into() {
                        timer.as_mut().reset(deadline.into());
                    }
                    tokio::select! {
                        () = signals.woken() => {}
                        () = &mut timer => {}
                    }
                }
                Next::Stop => break,
            }
        }
        // Dropping the engine blocks until the last commit has finished.
        Ok(tokio::task::spawn_blocking(move || drop(engine)).await?)
    }
}
