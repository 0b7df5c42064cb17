//! One TCP connection: what it has yet to send, and whether to read from it.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::mem;
use std::sync::Arc;

use lockward_core::{Input, Path, StreamId};
use nix::errno::Errno;
use nix::libc::MSG_NOSIGNAL;
use socket2::{Socket, Type};

use crate::ip;
use crate::reactor::Readiness;

/// Some thirty calls. The peer then works on their replies while we work on its next calls, and no
/// connection keeps the others waiting for long.
const READ_BYTES: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Connecting(Path),
    Open,
    /// The peer has finished, or the connection has broken, and the machine does not know yet.
    Ending,
    /// The machine knows, and will ask to close it.
    Ended,
}

#[derive(Debug)]
pub(crate) struct Connection {
    pub(crate) id: StreamId,
    pub(crate) socket: Arc<Socket>,
    phase: Phase,
    unsent: VecDeque<u8>,
    readiness: Readiness,
    stalled: bool,
}

impl Connection {
    pub(crate) fn accepted(id: StreamId, socket: Socket) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self::new(id, socket, Phase::Open))
    }

    pub(crate) fn dial(id: StreamId, path: Path) -> io::Result<Self> {
        let socket = ip::open(path.peer(), Type::STREAM)?;
        socket.set_tcp_nodelay(true)?;
        socket.bind(&path.local().into())?;
        match socket.connect(&path.peer().into()) {
            Err(error) if error.raw_os_error() != Some(Errno::EINPROGRESS as i32) => Err(error),
            _ => Ok(Self::new(id, socket, Phase::Connecting(path))),
        }
    }

    fn new(id: StreamId, socket: Socket, phase: Phase) -> Self {
        let (unsent, readiness) = (VecDeque::new(), Readiness::Open);
        Self { id, socket: socket.into(), phase, unsent, readiness, stalled: false }
    }

    pub(crate) fn note(&mut self, readiness: Readiness) {
        if readiness == Readiness::HungUp {
            self.readiness = readiness;
        }
    }

    /// Sends what goes without waiting, and keeps the rest. Says whether the connection has news
    /// for the machine, so that it needs a [`Self::step`].
    pub(crate) fn send(&mut self, bytes: &[u8], unread_limit: usize) -> bool {
        let sent = if self.unsent.is_empty() { self.write(bytes) } else { Some(0) };
        match sent {
            Some(sent) => self.unsent.extend(&bytes[sent..]),
            None => self.broken(),
        }
        self.phase == Phase::Ending || (!self.stalled && self.unsent.len() > unread_limit)
    }

    /// How much went, or `None` if the connection has broken.
    fn write(&self, bytes: &[u8]) -> Option<usize> {
        loop {
            match self.socket.send_with_flags(bytes, MSG_NOSIGNAL) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Some(0),
                result => return result.ok(),
            }
        }
    }

    pub(crate) fn flush(&mut self) {
        while !self.unsent.is_empty() {
            match self.write(self.unsent.as_slices().0) {
                Some(0) => return,
                Some(sent) => _ = self.unsent.drain(..sent),
                None => self.broken(),
            }
        }
        self.unsent.shrink_to_fit();
    }

    fn broken(&mut self) {
        self.unsent.clear();
        if self.phase != Phase::Ended {
            self.phase = Phase::Ending;
        }
    }

    /// Does a bounded piece of work. Gives the input for the machine, and whether to step again
    /// without waiting for the reactor.
    pub(crate) fn step<'a>(
        &mut self,
        buffer: &'a mut [u8],
        unread_limit: usize,
    ) -> (Option<Input<'a>>, bool) {
        self.flush();
        let stream = self.id;
        match self.phase {
            Phase::Connecting(path) => match (self.socket.take_error(), self.socket.peer_addr()) {
                (Ok(None), Ok(_)) => {
                    self.phase = Phase::Open;
                    (Some(Input::Opened { stream, path }), true)
                }
                (Ok(None), Err(_)) => (None, false),
                _ => self.end(),
            },
            Phase::Open if self.unsent.len() > unread_limit => {
                let news = !mem::replace(&mut self.stalled, true);
                (news.then_some(Input::Stalled(stream)), false)
            }
            Phase::Open => {
                self.stalled = false;
                self.read(buffer)
            }
            // A peer that has only finished sending gets its replies first.
            Phase::Ending if self.unsent.is_empty() => {
                self.phase = Phase::Ended;
                (Some(Input::Closed(stream)), false)
            }
            Phase::Ending | Phase::Ended => (None, false),
        }
    }

    fn read<'a>(&mut self, buffer: &'a mut [u8]) -> (Option<Input<'a>>, bool) {
        let buffer = &mut buffer[..READ_BYTES];
        match (&*self.socket).read(buffer) {
            Ok(0) => self.end(),
            Ok(count) => {
                // A short read has drained the socket, but an end of stream may lie behind it.
                let again = count == buffer.len() || self.readiness == Readiness::HungUp;
                (Some(Input::Received { stream: self.id, bytes: &buffer[..count] }), again)
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => (None, false),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => (None, true),
            Err(_) => self.end(),
        }
    }

    fn end(&mut self) -> (Option<Input<'static>>, bool) {
        self.phase = Phase::Ending;
        (None, true)
    }
}
