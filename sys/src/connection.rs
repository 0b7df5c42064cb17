//! One stream connection, with its send buffer and its backpressure.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::Arc;

use lockward_core::{Input, Path, StreamId};
use nix::errno::Errno;
use nix::libc::MSG_NOSIGNAL;
use socket2::{Socket, Type};

use crate::ip;
use crate::reactor::Readiness;

/// The size of one read: about thirty calls. The peer can process their replies while we process
/// its next calls, and no connection delays the others for long.
const READ_BYTES: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Connecting(Path),
    Open,
    /// The peer has closed its side, or the connection has broken. The machine has not been told
    /// yet.
    Ending,
    /// The machine has been told, and will ask to close the connection.
    Ended,
}

/// The result of a bounded piece of work on one socket.
pub(crate) struct Step<'a> {
    pub(crate) input: Option<Input<'a>>,
    /// Whether to step the socket again without waiting for the reactor.
    pub(crate) again: bool,
}

impl Step<'_> {
    /// No input, and nothing to do until the reactor reports a change.
    pub(crate) const WAIT: Self = Self { input: None, again: false };
    /// No input, but there may be more work.
    pub(crate) const AGAIN: Self = Self { input: None, again: true };
}

#[derive(Debug)]
pub(crate) struct Connection {
    pub(crate) id: StreamId,
    pub(crate) socket: Arc<Socket>,
    phase: Phase,
    unsent: VecDeque<u8>,
    readiness: Readiness,
    /// Reading is paused because the peer does not read its replies, and the machine has been told.
    stalled: bool,
}

impl Connection {
    pub(crate) fn accepted(id: StreamId, socket: Socket) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self::new(id, socket, Phase::Open))
    }

    pub(crate) fn connect(id: StreamId, path: Path) -> io::Result<Self> {
        let socket = ip::open(path.peer(), Type::STREAM)?;
        socket.set_tcp_nodelay(true)?;
        socket.bind(&path.local().into())?;
        match socket.connect(&path.peer().into()) {
            Err(error) if error.raw_os_error() != Some(Errno::EINPROGRESS as i32) => Err(error),
            _ => Ok(Self::new(id, socket, Phase::Connecting(path))),
        }
    }

    fn new(id: StreamId, socket: Socket, phase: Phase) -> Self {
        Self {
            id,
            socket: socket.into(),
            phase,
            unsent: VecDeque::new(),
            readiness: Readiness::Open,
            stalled: false,
        }
    }

    /// Remembers a hang-up. The reactor is edge-triggered, so it may not report that again.
    pub(crate) fn note_readiness(&mut self, readiness: Readiness) {
        if readiness == Readiness::HungUp {
            self.readiness = readiness;
        }
    }

    /// Sends as much as the socket takes without blocking, and buffers the rest. Returns whether
    /// the connection needs a [`Self::step`], because it has ended or stalled.
    pub(crate) fn send(&mut self, bytes: &[u8], unread_limit: usize) -> bool {
        let sent = if self.unsent.is_empty() { self.write(bytes) } else { Some(0) };
        match sent {
            Some(sent) => self.unsent.extend(&bytes[sent..]),
            None => self.mark_broken(),
        }
        self.phase == Phase::Ending || (!self.stalled && self.unsent.len() > unread_limit)
    }

    /// Returns the number of bytes sent, or `None` if the connection has broken.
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
                None => self.mark_broken(),
            }
        }
        self.unsent.shrink_to_fit();
    }

    fn mark_broken(&mut self) {
        self.unsent.clear();
        if self.phase != Phase::Ended {
            self.phase = Phase::Ending;
        }
    }

    /// Flushes the send buffer, and then does at most one read or one change of phase.
    pub(crate) fn step<'a>(&mut self, buffer: &'a mut [u8], unread_limit: usize) -> Step<'a> {
        self.flush();
        let stream = self.id;
        match self.phase {
            Phase::Connecting(path) => match (self.socket.take_error(), self.socket.peer_addr()) {
                (Ok(None), Ok(_)) => {
                    self.phase = Phase::Open;
                    Step { input: Some(Input::Opened { stream, path }), again: true }
                }
                (Ok(None), Err(_)) => Step::WAIT,
                _ => self.end(),
            },
            Phase::Open if self.unsent.len() > unread_limit => {
                if self.stalled {
                    return Step::WAIT;
                }
                self.stalled = true;
                Step { input: Some(Input::Stalled(stream)), again: false }
            }
            Phase::Open => {
                self.stalled = false;
                self.read(buffer)
            }
            // A peer that has only half-closed the connection gets its replies first.
            Phase::Ending if self.unsent.is_empty() => {
                self.phase = Phase::Ended;
                Step { input: Some(Input::Closed(stream)), again: false }
            }
            Phase::Ending | Phase::Ended => Step::WAIT,
        }
    }

    fn read<'a>(&mut self, buffer: &'a mut [u8]) -> Step<'a> {
        let buffer = &mut buffer[..READ_BYTES];
        match (&*self.socket).read(buffer) {
            Ok(0) => self.end(),
            Ok(count) => {
                // A short read has drained the socket, but the end of the stream may still be
                // unread.
                let again = count == buffer.len() || self.readiness == Readiness::HungUp;
                let input = Input::Received { stream: self.id, bytes: &buffer[..count] };
                Step { input: Some(input), again }
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Step::WAIT,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Step::AGAIN,
            Err(_) => self.end(),
        }
    }

    fn end(&mut self) -> Step<'static> {
        self.phase = Phase::Ending;
        Step::AGAIN
    }
}
