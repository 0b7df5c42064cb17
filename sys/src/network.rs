//! All the sockets of one machine, served round-robin.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use lockward_core::{Input, Path, StreamId};
use nix::errno::Errno;
use nix::sys::socket::{getsockopt, sockopt};
use slab::Slab;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::connection::{Connection, Step};
use crate::ip;
use crate::reactor::{Reactor, Readiness, Token, Watched};
use crate::sockets::Sockets;
use crate::udp::{self, Udp};
use crate::unix::SocketFile;

/// The limit on UDP sockets for outgoing calls, for each address family. Datagrams to unreachable
/// hosts fill a socket's send buffer until ARP gives up. Calls to live hosts then use another
/// socket.
const MAX_UDP_SOCKETS_FOR_CALLS: usize = 64;

#[derive(Debug)]
enum Source {
    Udp(Udp),
    Listener(Arc<Socket>),
    Stream(Connection),
}

impl Source {
    fn watched(&self) -> Watched {
        Watched(Arc::clone(match self {
            Self::Udp(udp) => &udp.socket,
            Self::Listener(listener) => listener,
            Self::Stream(connection) => &connection.socket,
        }))
    }
}

#[derive(Debug)]
struct Slot {
    source: Source,
    /// Whether the socket is in [`Network::ready`].
    queued: bool,
}

#[derive(Debug)]
pub(crate) struct Network<R> {
    pub(crate) reactor: R,
    slots: Slab<Slot>,
    udp: Vec<Token>,
    /// The embedder has bound the sockets for outgoing calls, so no others may be opened.
    calls_are_bound: bool,
    streams: BTreeMap<StreamId, Token>,
    /// Sockets that may have work.
    ready: VecDeque<Token>,
    /// Failures of the machine's outputs that have not been reported to it. They precede all other
    /// input.
    failures: VecDeque<Input<'static>>,
    /// The number of connections accepted so far, from which stream IDs are made.
    accepted: u64,
    /// A reserved file descriptor. When the process has run out, it is closed so that a pending
    /// connection can be accepted and rejected at once.
    spare_descriptor: Option<Socket>,
    unread_limit: usize,
    _files: Vec<SocketFile>,
}

impl<R: Reactor> Network<R> {
    pub(crate) fn new(reactor: R, sockets: Sockets, unread_limit: usize) -> io::Result<Self> {
        let mut network = Self {
            reactor,
            slots: Slab::new(),
            udp: Vec::new(),
            calls_are_bound: !sockets.for_calls.is_empty(),
            streams: BTreeMap::new(),
            ready: VecDeque::new(),
            failures: VecDeque::new(),
            accepted: 0,
            spare_descriptor: reserve_descriptor(),
            unread_limit,
            _files: sockets.files,
        };
        for udp in sockets.udp.into_iter().chain(sockets.for_calls) {
            network.add(Source::Udp(udp))?;
        }
        for listener in sockets.listeners {
            network.add(Source::Listener(Arc::new(listener)))?;
        }
        Ok(network)
    }

    fn add(&mut self, source: Source) -> io::Result<Token> {
        let token = self.slots.vacant_key();
        self.reactor.watch(token, source.watched())?;
        match &source {
            Source::Udp(_) => self.udp.push(token),
            Source::Listener(_) => {}
            Source::Stream(connection) => _ = self.streams.insert(connection.id, token),
        }
        self.slots.insert(Slot { source, queued: false });
        self.mark_ready(token, Readiness::Open);
        Ok(token)
    }

    pub(crate) fn mark_ready(&mut self, token: Token, readiness: Readiness) {
        let Some(slot) = self.slots.get_mut(token) else { return };
        if let Source::Stream(connection) = &mut slot.source {
            connection.note_readiness(readiness);
        }
        if !slot.queued {
            slot.queued = true;
            self.ready.push_back(token);
        }
    }

    pub(crate) fn has_work(&self) -> bool {
        !self.ready.is_empty() || !self.failures.is_empty()
    }

    /// Serves the next ready socket: at most one datagram, one accepted connection or one read.
    pub(crate) fn step<'a>(&mut self, buffer: &'a mut [u8]) -> Option<Input<'a>> {
        if let Some(failure) = self.failures.pop_front() {
            return Some(failure);
        }
        let token = self.ready.pop_front()?;
        let slot = self.slots.get_mut(token)?;
        slot.queued = false;
        let step = match &mut slot.source {
            Source::Stream(connection) => connection.step(buffer, self.unread_limit),
            Source::Udp(udp) => step_from(
                udp.receive(buffer)
                    .map(|(path, length)| Input::Datagram { path, bytes: &buffer[..length] }),
            ),
            Source::Listener(listener) => {
                step_from(match accept(listener, &mut self.spare_descriptor) {
                    Ok(Accepted { socket: Some(socket), peer }) => self.add_accepted(socket, &peer),
                    Ok(Accepted { socket: None, peer }) => Ok(Input::OutOfDescriptors(
                        peer.as_socket().map_or(Ipv4Addr::LOCALHOST.into(), |peer| peer.ip()),
                    )),
                    Err(error) => Err(error),
                })
            }
        };
        if step.again {
            self.mark_ready(token, Readiness::Open);
        }
        step.input
    }

    fn add_accepted(&mut self, socket: Socket, peer: &SockAddr) -> io::Result<Input<'static>> {
        self.accepted += 1;
        let stream = StreamId::accepted(self.accepted);
        let opened = match socket.local_addr()?.as_socket().zip(peer.as_socket()) {
            Some((local, peer)) => {
                socket.set_tcp_nodelay(true)?;
                // With a zero linger time, the peer gets a reset if we stop or crash. A normal
                // close would leave the connection in TIME-WAIT here, which would discard the
                // client's calls if our address fails over to another host and then returns.
                socket.set_linger(Some(Duration::ZERO))?;
                Input::Opened { stream, path: Path::new(local, peer) }
            }
            None => Input::OpenedLocally {
                stream,
                uid: getsockopt(&socket, sockopt::PeerCredentials)?.uid(),
            },
        };
        self.add(Source::Stream(Connection::accepted(stream, socket)?))?;
        Ok(opened)
    }

    pub(crate) fn send_datagram(&mut self, path: Path, bytes: &[u8]) {
        if let Err(error) = self.try_send_datagram(path, bytes) {
            tracing::debug!(
                "cannot send a datagram from {} to {}: {error}",
                path.local(),
                path.peer()
            );
            if error.kind() != io::ErrorKind::WouldBlock && udp::lacks_source_address(path) {
                self.failures.push_back(Input::AddressUnavailable(path));
            }
        }
    }

    fn try_send_datagram(&mut self, path: Path, bytes: &[u8]) -> io::Result<()> {
        let mut result = Err(io::ErrorKind::AddrNotAvailable.into());
        let mut full = 0;
        for &token in self.udp.iter().rev() {
            if let Source::Udp(udp) = &self.slots[token].source
                && udp.can_send_from(path.local())
            {
                result = udp.send(path, bytes);
                if !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
                    return result;
                }
                full += 1;
            }
        }
        // No socket could take the datagram. Only an outgoing call, which has port 0, may use a new
        // one.
        if path.local().port() != 0 || full == MAX_UDP_SOCKETS_FOR_CALLS || self.calls_are_bound {
            return result;
        }
        let udp = Udp::for_calls(ip::wildcard_for(path.peer()))?;
        let result = udp.send(path, bytes);
        self.add(Source::Udp(udp))?;
        result
    }

    pub(crate) fn connect(&mut self, stream: StreamId, path: Path) {
        if let Err(error) =
            Connection::connect(stream, path).and_then(|c| self.add(Source::Stream(c)))
        {
            tracing::debug!("cannot connect from {} to {}: {error}", path.local(), path.peer());
            self.failures.push_back(Input::Closed(stream));
        }
    }

    pub(crate) fn send(&mut self, stream: StreamId, bytes: &[u8]) {
        if let Some(&token) = self.streams.get(&stream)
            && let Source::Stream(connection) = &mut self.slots[token].source
            && connection.send(bytes, self.unread_limit)
        {
            self.mark_ready(token, Readiness::Open);
        }
    }

    pub(crate) fn close(&mut self, stream: StreamId) {
        if let Some(token) = self.streams.remove(&stream)
            && let Source::Stream(mut connection) = self.slots.remove(token).source
        {
            connection.flush();
            // A deliberate close is orderly, so that the peer receives the last replies.
            _ = connection.socket.set_linger(None);
            self.reactor.unwatch(token);
        }
    }
}

/// Converts the result of a receive or an accept. Any error but `WouldBlock` affects only one
/// datagram or connection, and more may be queued behind it.
fn step_from(result: io::Result<Input<'_>>) -> Step<'_> {
    match result {
        Ok(input) => Step { input: Some(input), again: true },
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Step::WAIT,
        Err(error) => {
            tracing::debug!("cannot receive a datagram or accept a connection: {error}");
            Step::AGAIN
        }
    }
}

fn reserve_descriptor() -> Option<Socket> {
    Socket::new(Domain::UNIX, Type::DGRAM, None).ok()
}

struct Accepted {
    /// `None` if the connection was closed at once, because the process is out of descriptors.
    socket: Option<Socket>,
    peer: SockAddr,
}

fn accept(listener: &Socket, spare_descriptor: &mut Option<Socket>) -> io::Result<Accepted> {
    let out_of_descriptors = |error: &io::Error| {
        matches!(error.raw_os_error().map(Errno::from_raw), Some(Errno::EMFILE | Errno::ENFILE))
    };
    match listener.accept() {
        Err(error) if out_of_descriptors(&error) => *spare_descriptor = None,
        result => return result.map(|(socket, peer)| Accepted { socket: Some(socket), peer }),
    }
    let rejected = listener.accept().map(|(_closed, peer)| Accepted { socket: None, peer });
    *spare_descriptor = reserve_descriptor();
    // If that failed too, wait for the next connection rather than spin.
    rejected.map_err(|_| io::ErrorKind::WouldBlock.into())
}
