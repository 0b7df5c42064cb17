//! UDP that knows which local address a datagram came to, and picks the one that it leaves from.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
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

/// Room for a burst, such as every client reclaiming at once. The system may give less.
const BUFFER_BYTES: usize = 4 << 20;

#[derive(Debug)]
pub(crate) struct Udp {
    pub(crate) socket: Arc<Socket>,
    /// With port 0 for a socket that only makes calls, which is how machines know them.
    address: SocketAddr,
    control: Vec<u8>,
}

impl Udp {
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = ip::open(address, Type::DGRAM)?;
        match address {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        // The forced form passes the system's ceiling, and needs privilege.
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

    /// A socket that only makes calls.
    pub(crate) fn for_calls(from: SocketAddr) -> io::Result<Self> {
        Ok(Self { address: SocketAddr::new(from.ip(), 0), ..Self::bind(from)? })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Whether a datagram can leave this socket from `local`.
    pub(crate) fn can_send_from(&self, local: SocketAddr) -> bool {
        let ours = self.address.ip();
        self.address.port() == local.port()
            && ours.is_ipv4() == local.is_ipv4()
            && (ours.is_unspecified() || local.ip().is_unspecified() || ours == local.ip())
    }

    pub(crate) fn receive(&mut self, buffer: &mut [u8]) -> io::Result<(Path, usize)> {
        let (fd, mut buffers) = (self.socket.as_raw_fd(), [IoSliceMut::new(buffer)]);
        let message = recvmsg::<SockaddrStorage>(
            fd,
            &mut buffers,
            Some(&mut self.control),
            MsgFlags::empty(),
        )?;
        let called = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(IpAddr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
            _ => None,
        });
        let peer = message.address.as_ref().and_then(ip::socket_address);
        let local = SocketAddr::new(called.unwrap_or(self.address.ip()), self.address.port());
        Ok((Path::new(local, peer.ok_or(io::ErrorKind::InvalidData)?), message.bytes))
    }

    pub(crate) fn send(&self, path: Path, bytes: &[u8]) -> io::Result<()> {
        let (fd, peer) = (self.socket.as_raw_fd(), SockaddrStorage::from(path.peer()));
        let send =
            |source| sendmsg(fd, &[IoSlice::new(bytes)], &[source], MsgFlags::empty(), Some(&peer));
        // An unspecified source would override the address that the socket is bound to.
        let named = Some(path.local().ip()).filter(|local| !local.is_unspecified());
        match named.unwrap_or(self.address.ip()) {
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

/// Whether this host lacks the local address of a path. The error of a failed send does not say:
/// Linux gives the same one when there is no route to the peer.
pub(crate) fn lacks_source_address(path: Path) -> bool {
    let mut local = path.local();
    local.set_port(0);
    if local.ip().is_unspecified() {
        return false;
    }
    let any: IpAddr =
        if local.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    match UdpSocket::bind(local) {
        Err(error) => error.kind() == io::ErrorKind::AddrNotAvailable,
        // With `ip_nonlocal_bind`, as beside keepalived, only the choice of a route fails.
        Ok(socket) => {
            socket.connect(path.peer()).is_err()
                && UdpSocket::bind((any, 0)).and_then(|other| other.connect(path.peer())).is_ok()
        }
    }
}
