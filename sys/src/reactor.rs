//! What a runtime must do for the engine: watch its sockets.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use socket2::Socket;

/// Names a socket to a [`Reactor`]. It is used again once the socket is closed.
pub type Token = usize;

/// Keeps a socket open for as long as a [`Reactor`] watches it.
#[derive(Debug)]
pub struct Watched(pub(crate) Arc<Socket>);

impl AsRawFd for Watched {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// Watches sockets, edge-triggered, for both reading and writing.
pub trait Reactor {
    /// Starts watching. Each change must lead to [`Engine::mark_ready`](crate::engine::Engine::mark_ready).
    fn watch(&mut self, token: Token, socket: Watched) -> io::Result<()>;

    /// Stops watching, and lets go of the socket.
    fn unwatch(&mut self, token: Token);
}

/// What a [`Reactor`] knows of a socket that has changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Readiness {
    /// It may be readable or writable.
    Open,
    /// The same, and the peer has closed its end or there is an error.
    HungUp,
}
