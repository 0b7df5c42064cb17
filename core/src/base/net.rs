//! Addresses and connection ids, as a state machine sees them.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

/// The transport protocol of an RPC message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Transport {
    /// One message in each datagram.
    Udp,
    /// Messages in a byte stream, with RPC record marking.
    Tcp,
}

impl Transport {
    pub(crate) fn other(self) -> Self {
        match self {
            Self::Udp => Self::Tcp,
            Self::Tcp => Self::Udp,
        }
    }
}

/// The local and the remote address of a datagram or a connection.
///
/// Clients accept a reply or a grant only from the address that they called, so the local address
/// matters as much as the peer's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path {
    local: SocketAddr,
    peer: SocketAddr,
}

impl Path {
    /// Creates a path. An IPv4-mapped IPv6 address is converted to its IPv4 address.
    pub fn new(local: SocketAddr, peer: SocketAddr) -> Self {
        Self { local: canonical(local), peer: canonical(peer) }
    }

    /// The local address. In an output, port 0 and a wildcard address each leave the choice to the
    /// runtime. In an input, port 0 marks a socket that only receives replies to our own calls.
    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// The remote address.
    pub fn peer(&self) -> SocketAddr {
        self.peer
    }

    pub(crate) fn route(&self) -> Route {
        let scope = match self.peer {
            SocketAddr::V4(_) => 0,
            SocketAddr::V6(peer) => peer.scope_id(),
        };
        Route { peer: self.peer.ip(), local: self.local.ip(), scope }
    }
}

fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip @ IpAddr::V4(_) => SocketAddr::new(ip, address.port()),
        IpAddr::V6(_) => address,
    }
}

/// The wildcard address of the same family as `address`.
pub(crate) fn unspecified_like(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

/// A [`Path`] without ports: the addresses for a callback to a host.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Route {
    pub(crate) peer: IpAddr,
    pub(crate) local: IpAddr,
    /// The scope id (interface index) of a link-local peer, otherwise 0.
    pub(crate) scope: u32,
}

impl Route {
    /// The route to `peer` from whichever local address the system picks.
    pub(crate) fn to(peer: IpAddr) -> Self {
        Self { peer, local: unspecified_like(peer), scope: 0 }
    }

    /// The route to the same peer from whichever local address the system picks.
    pub(crate) fn with_any_source(self) -> Self {
        Self { local: unspecified_like(self.peer), ..self }
    }

    pub(crate) fn path(self, local_port: u16, peer_port: u16) -> Path {
        let end = |ip, port| match ip {
            IpAddr::V4(_) => SocketAddr::new(ip, port),
            IpAddr::V6(ip) => SocketAddrV6::new(ip, port, 0, self.scope).into(),
        };
        Path { local: end(self.local, local_port), peer: end(self.peer, peer_port) }
    }
}

/// Identifies one TCP connection. An id is never reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    dialled: bool,
    serial: u64,
}

impl StreamId {
    /// The id of a connection that the runtime accepted, where `serial` comes from the runtime's
    /// own counter. Never equal to the id of an outgoing connection.
    pub fn accepted(serial: u64) -> Self {
        Self { dialled: false, serial }
    }

    pub(crate) fn dialled(serial: u64) -> Self {
        Self { dialled: true, serial }
    }

    pub(crate) fn is_dialled(self) -> bool {
        self.dialled
    }
}
