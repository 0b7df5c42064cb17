//! The interface through which a runtime watches the engine's sockets.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use socket2::Socket;

/// Identifies a socket to a [`Reactor`]. A token is reused after its socket is closed.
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
    /// Starts watching `socket`. The runtime must report each change of readiness to
    /// [`Engine::mark_ready`](crate::engine::Engine::mark_ready).
    fn watch(&mut self, token: Token, socket: Watched) -> io::Result<()>;

    /// Stops watching the socket, and drops its [`Watched`].
    fn unwatch(&mut self, token: Token);
}

/// The state of a socket, as a [`Reactor`] reports it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Readiness {
    /// The socket may be readable or writable.
    Open,
    /// The socket may be readable or writable, and the peer has closed its side or there is an
    /// error.
    HungUp,
}
