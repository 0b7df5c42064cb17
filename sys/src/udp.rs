//! UDP sockets that report each datagram's destination address, and choose its source address.
//!
//! A socket that is bound to the wildcard address needs both on a host with several addresses. The
//! Linux client accepts a GRANTED callback only from the address that it has mounted.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use lockward_core::Path;
use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Socket, Type};

use crate::ip;

/// The socket buffer size. It has room for a burst, such as every client reclaiming at once. The
/// kernel may grant less.
const BUFFER_BYTES: usize = 4 << 20;

#[derive(Debug)]
pub(crate) struct Udp {
    pub(crate) socket: Arc<Socket>,
    /// The bound address. A socket for outgoing calls has port 0 here, which is how a machine tells
    /// it from a serving socket.
    address: SocketAddr,
    /// The buffer for the packet-info control message of a received datagram.
    control: Vec<u8>,
}

impl Udp {
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = ip::open(address, Type::DGRAM)?;
        match address {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        // `SO_RCVBUFFORCE` and `SO_SNDBUFFORCE` can exceed the system's limit, but need privilege.
        if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
            socket.set_recv_buffer_size(BUFFER_BYTES)?;
        }
        if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES).is_err() {
            socket.set_send_buffer_size(BUFFER_BYTES)?;
        }
        socket.bind(&address.into())?;
        let address = socket.local_addr()?.as_socket().unwrap_or(address);
        Ok(Self { socket: socket.into(), address, control: nix::cmsg_space!(in6_pktinfo) })
    }

    /// Binds a socket that is used only for outgoing calls and their replies.
    pub(crate) fn for_calls(from: SocketAddr) -> io::Result<Self> {
        Ok(Self { address: SocketAddr::new(from.ip(), 0), ..Self::bind(from)? })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Whether a datagram can leave this socket from `local`.
    pub(crate) fn can_send_from(&self, local: SocketAddr) -> bool {
        let bound_ip = self.address.ip();
        self.address.port() == local.port()
            && bound_ip.is_ipv4() == local.is_ipv4()
            && (bound_ip.is_unspecified() || local.ip().is_unspecified() || bound_ip == local.ip())
    }

    /// Reads one datagram into `buffer`, and returns its path and its length.
    pub(crate) fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(Path, usize)> {
        let fd = self.socket.as_raw_fd();
        let mut buffers = [IoSliceMut::new(buffer)];
        let message = recvmsg::<SockaddrStorage>(
            fd,
            &mut buffers,
            Some(&mut self.control),
            MsgFlags::empty(),
        )?;
        let destination = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(IpAddr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
            _ => None,
        });
        let peer = message.address.as_ref().and_then(ip::socket_address);
        let local = SocketAddr::new(destination.unwrap_or(self.address.ip()), self.address.port());
        Ok((Path::new(local, peer.ok_or(io::ErrorKind::InvalidData)?), message.bytes))
    }

    pub(crate) fn send(&self, path: Path, bytes: &[u8]) -> io::Result<()> {
        let fd = self.socket.as_raw_fd();
        let peer = SockaddrStorage::from(path.peer());
        let send =
            |source| sendmsg(fd, &[IoSlice::new(bytes)], &[source], MsgFlags::empty(), Some(&peer));
        // An unspecified source would override the address that the socket is bound to.
        let requested = path.local().ip();
        let source = if requested.is_unspecified() { self.address.ip() } else { requested };
        match source {
            IpAddr::V4(local) => send(ControlMessage::Ipv4PacketInfo(&in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: in_addr { s_addr: u32::from_ne_bytes(local.octets()) },
                ipi_addr: in_addr { s_addr: 0 },
            })),
            IpAddr::V6(local) => send(ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
                ipi6_ifindex: 0,
                ipi6_addr: in6_addr { s6_addr: local.octets() },
            })),
        }?;
        Ok(())
    }
}

/// Whether the local address of `path` is missing from this host. The error of a failed send does
/// not show that, because Linux returns the same error when there is no route to the peer.
pub(crate) fn lacks_source_address(path: Path) -> bool {
    let mut local = path.local();
    local.set_port(0);
    if local.ip().is_unspecified() {
        return false;
    }
    let wildcard = ip::wildcard_for(local);
    match UdpSocket::bind(local) {
        Err(error) => error.kind() == io::ErrorKind::AddrNotAvailable,
        // With `ip_nonlocal_bind`, which keepalived setups use, binding a missing address succeeds.
        // Only the route lookup in `connect` fails, and it then succeeds from the wildcard address.
        Ok(socket) => {
            socket.connect(path.peer()).is_err()
                && UdpSocket::bind(wildcard).and_then(|other| other.connect(path.peer())).is_ok()
        }
    }
}
