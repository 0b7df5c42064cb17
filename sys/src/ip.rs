//! Helpers that TCP, UDP and the resolver share.

use std::io;
use std::net::SocketAddr;

use nix::sys::socket::SockaddrStorage;
use socket2::{Domain, Socket, Type};

/// A non-blocking socket. One for IPv6 leaves IPv4 to another.
pub(crate) fn open(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    socket.set_nonblocking(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}

pub(crate) fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&v4| SocketAddr::V4(v4.into()));
    v4.or_else(|| address.as_sockaddr_in6().map(|&v6| SocketAddr::V6(v6.into())))
}
