//! Runs a Lockward machine on one blocking thread, with mio and no async runtime.
//!
//! That thread owns the machine and all its sockets. Other threads reach it through a [`Handle`].
//!
//! ```
//! use lockward_core::{Config, LockServer};
//! use lockward_mio::{Driver, Sockets};
//! use lockward_store::Memory;
//!
//! let config = Config::builder("files.example.org").build()?;
//! let sockets = Sockets::bind(&["127.0.0.1".parse()?], 0)?;
//! let driver = Driver::new(sockets, Memory::default(), |saved, seed, now| {
//!     LockServer::new(config, saved, seed, now)
//! })?;
//! let handle = driver.handle();
//! let running = std::thread::spawn(|| driver.run());
//!
//! assert_eq!(handle.call(|server, _now| server.stats())?.locks, 0);
//! handle.stop();
//! running.join().expect("no panic")?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(feature = "dlm")]
pub mod dlm;
mod handle;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use lockward_core::{Machine, Saved, Seed, Time};
use lockward_store::Store;
use lockward_sys::internal::{Engine, Next, Reactor, Readiness, Token, Watched};
pub use lockward_sys::{BindError, Done, Sockets, StartError, Stopped, mirror, rpcbind};
use mio::unix::SourceFd;
use mio::{Interest, Poll, Waker};

pub use self::handle::{Events, Handle};

/// The token of the waker that signals new commands. No socket has this token.
const MAILBOX: mio::Token = mio::Token(usize::MAX);

/// A machine with its sockets and its store, ready to run.
#[derive(Debug)]
pub struct Driver<M: Machine> {
    engine: Engine<M, MioReactor>,
}

impl<M: Machine + 'static> Driver<M> {
    /// Loads the store, and calls `make` to build the machine from the saved state, a random seed
    /// and the current time.
    pub fn new(
        sockets: Sockets,
        store: impl Store,
        make: impl FnOnce(Saved, Seed, Time) -> M,
    ) -> Result<Self, StartError> {
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), MAILBOX)?;
        let reactor = MioReactor { poll, watched: BTreeMap::new() };
        Ok(Self { engine: Engine::new(sockets, store, make, reactor, move || _ = waker.wake())? })
    }

    /// Returns a handle to the machine. To see the machine's first events, subscribe before
    /// [`Self::run`].
    pub fn handle(&self) -> Handle<M> {
        Handle(self.engine.mailbox())
    }

    /// Serves until [`Handle::stop`]. When it returns, the sockets and the store are closed.
    pub fn run(self) -> io::Result<()> {
        let mut engine = self.engine;
        let mut events = mio::Events::with_capacity(1024);
        loop {
            let timeout = match engine.turn() {
                Next::Again => Some(Duration::ZERO),
                Next::Sleep(until) => until.map(|at| at.saturating_duration_since(Instant::now())),
                Next::Stop => return Ok(()),
            };
            match engine.reactor().poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result?,
            }
            for event in events.iter().filter(|event| event.token() != MAILBOX) {
                let hung_up = event.is_read_closed() || event.is_error();
                engine.mark_ready(
                    event.token().0,
                    if hung_up { Readiness::HungUp } else { Readiness::Open },
                );
            }
        }
    }
}

#[derive(Debug)]
struct MioReactor {
    poll: Poll,
    watched: BTreeMap<Token, Watched>,
}

impl Reactor for MioReactor {
    fn watch(&mut self, token: Token, socket: Watched) -> io::Result<()> {
        let both = Interest::READABLE | Interest::WRITABLE;
        self.poll.registry().register(
            &mut SourceFd(&socket.as_raw_fd()),
            mio::Token(token),
            both,
        )?;
        self.watched.insert(token, socket);
        Ok(())
    }

    fn unwatch(&mut self, token: Token) {
        if let Some(socket) = self.watched.remove(&token) {
            // Even if this fails, closing the socket deregisters it.
            _ = self.poll.registry().deregister(&mut SourceFd(&socket.as_raw_fd()));
        }
    }
}
