//! All the sockets of one machine, served in turn.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::mem;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use lockward_core::{Input, Path, StreamId};
use nix::errno::Errno;
use nix::sys::socket::{getsockopt, sockopt};
use slab::Slab;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::connection::Connection;
use crate::reactor::{Reactor, Readiness, Token, Watched};
use crate::sockets::Sockets;
use crate::udp::{self, Udp};
use crate::unix::SocketFile;

/// Datagrams for dead hosts fill their socket's buffer until ARP gives up on them. Calls to
/// live hosts then move on to another socket, up to this many for each address family.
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
    queued: bool,
}

#[derive(Debug)]
pub(crate) struct Network<R> {
    pub(crate) reactor: R,
    slots: Slab<Slot>,
    udp: Vec<Token>,
    /// The sockets for calls were given, and no others may be opened.
    calls_are_bound: bool,
    streams: BTreeMap<StreamId, Token>,
    /// Sockets that may have work.
    ready: VecDeque<Token>,
    /// What the machine has yet to hear of its outputs. It comes before all other input.
    failures: VecDeque<Input<'static>>,
    accepted: u64,
    /// A descriptor to give up when there are no others, so as to turn a caller away at once.
    spare: Option<Socket>,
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
            spare: spare(),
            unread_limit,
            _files: sockets.files,
        };
        let listeners = sockets.listeners.into_iter().map(Arc::new).map(Source::Listener);
        for source in
            sockets.udp.into_iter().chain(sockets.for_calls).map(Source::Udp).chain(listeners)
        {
            network.add(source)?;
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
            connection.note(readiness);
        }
        if !mem::replace(&mut slot.queued, true) {
            self.ready.push_back(token);
        }
    }

    pub(crate) fn has_work(&self) -> bool {
        !self.ready.is_empty() || !self.failures.is_empty()
    }

    /// One step of the socket whose turn it is: at most one datagram, connection or read.
    pub(crate) fn step<'a>(&mut self, buffer: &'a mut [u8]) -> Option<Input<'a>> {
        if let Some(failure) = self.failures.pop_front() {
            return Some(failure);
        }
        let token = self.ready.pop_front()?;
        let slot = self.slots.get_mut(token)?;
        slot.queued = false;
        let (input, again) = match &mut slot.source {
            Source::Stream(connection) => connection.step(buffer, self.unread_limit),
            Source::Udp(udp) => outcome(
                udp.receive(buffer)
                    .map(|(path, length)| Input::Datagram { path, bytes: &buffer[..length] }),
            ),
            Source::Listener(listener) => outcome(match accept(listener, &mut self.spare) {
                Ok((Some(socket), peer)) => self.adopt(socket, &peer),
                Ok((None, peer)) => Ok(Input::OutOfDescriptors(
                    peer.as_socket().map_or(Ipv4Addr::LOCALHOST.into(), |peer| peer.ip()),
                )),
                Err(error) => Err(error),
            }),
        };
        if again {
            self.mark_ready(token, Readiness::Open);
        }
        input
    }

    fn adopt(&mut self, socket: Socket, peer: &SockAddr) -> io::Result<Input<'static>> {
        self.accepted += 1;
        let stream = StreamId::accepted(self.accepted);
        let opened = match socket.local_addr()?.as_socket().zip(peer.as_socket()) {
            Some((local, peer)) => {
                socket.set_tcp_nodelay(true)?;
                // If we stop or die, the peer gets a reset. A close would leave TIME-WAIT here, which
                // swallows the client's calls if our address moves away and comes back.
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
                "a datagram from {} to {} was lost: {error}",
                path.local(),
                path.peer()
            );
            if error.kind() != io::ErrorKind::WouldBlock && udp::lacks_source_address(path) {
                self.failures.push_back(Input::AddressUnavailable(path));
            }
        }
    }

    fn try_send_datagram(&mut self, path: Path, bytes: &[u8]) -> io::Result<()> {
        let (mut result, mut full) = (Err(io::ErrorKind::AddrNotAvailable.into()), 0);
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
        if path.local().port() != 0 || full == MAX_UDP_SOCKETS_FOR_CALLS || self.calls_are_bound {
            return result;
        }
        let any: IpAddr = if path.peer().is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let udp = Udp::for_calls((any, 0).into())?;
        let result = udp.send(path, bytes);
        self.add(Source::Udp(udp))?;
        result
    }

    pub(crate) fn connect(&mut self, stream: StreamId, path: Path) {
        if let Err(error) = Connection::dial(stream, path).and_then(|c| self.add(Source::Stream(c)))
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
            _ = connection.socket.set_linger(None);
            self.reactor.unwatch(token);
        }
    }
}

/// Any error but "nothing there" concerns one datagram or caller, and others may lie behind it.
fn outcome(result: io::Result<Input<'_>>) -> (Option<Input<'_>>, bool) {
    match result {
        Ok(input) => (Some(input), true),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => (None, false),
        Err(error) => {
            tracing::debug!("a datagram or a connection was lost: {error}");
            (None, true)
        }
    }
}

fn spare() -> Option<Socket> {
    Socket::new(Domain::UNIX, Type::DGRAM, None).ok()
}

/// The socket is `None` if the caller had to be turned away.
fn accept(
    listener: &Socket,
    spare_descriptor: &mut Option<Socket>,
) -> io::Result<(Option<Socket>, SockAddr)> {
    let out_of_descriptors = |error: &io::Error| {
        matches!(error.raw_os_error().map(Errno::from_raw), Some(Errno::EMFILE | Errno::ENFILE))
    };
    match listener.accept() {
        Err(error) if out_of_descriptors(&error) => *spare_descriptor = None,
        result => return result.map(|(socket, peer)| (Some(socket), peer)),
    }
    let turned_away = listener.accept().map(|(_closed, peer)| (None, peer));
    *spare_descriptor = spare();
    // If even that failed, wait for the next caller rather than spin.
    turned_away.map_err(|_| io::ErrorKind::WouldBlock.into())
}
