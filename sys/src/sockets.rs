//! Binding the sockets on which a machine serves.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use lockward_core::Transport;
use nix::errno::Errno;
use socket2::{Socket, Type};

use crate::ip;
use crate::udp::Udp;
use crate::unix::{self, SocketFile};

/// A UDP socket and a TCP listener for each local address, all on one port.
///
/// `Sockets::default()` has no sockets. It suits a machine that only makes outgoing calls.
#[derive(Debug, Default)]
pub struct Sockets {
    pub(crate) udp: Vec<Udp>,
    /// The sockets from [`Self::call_from`].
    pub(crate) for_calls: Vec<Udp>,
    pub(crate) listeners: Vec<Socket>,
    pub(crate) files: Vec<SocketFile>,
}

/// A socket could not be bound.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address} ({}): {}", transport_name(*transport), explain(cause, *transport))]
pub struct BindError {
    address: SocketAddr,
    transport: Transport,
    cause: io::Error,
}

impl BindError {
    /// The kind of the underlying I/O error, such as [`io::ErrorKind::AddrInUse`].
    pub fn kind(&self) -> io::ErrorKind {
        self.cause.kind()
    }

    fn is_ipv6_unavailable(&self) -> bool {
        let errno = self.cause.raw_os_error().map(Errno::from_raw);
        self.address.is_ipv6()
            && matches!(
                errno,
                Some(Errno::EAFNOSUPPORT | Errno::EPROTONOSUPPORT | Errno::EADDRNOTAVAIL)
            )
    }
}

fn transport_name(transport: Transport) -> &'static str {
    match transport {
        Transport::Udp => "UDP",
        Transport::Tcp => "TCP",
    }
}

fn explain(cause: &io::Error, transport: Transport) -> String {
    match cause.kind() {
        // A connection in TIME-WAIT also holds the port, so the administrator may find no listener.
        io::ErrorKind::AddrInUse if transport == Transport::Tcp => {
            "the port is already in use; even a connection that has just ended holds it for a minute"
                .into()
        }
        io::ErrorKind::AddrInUse => "the port is already in use".into(),
        io::ErrorKind::AddrNotAvailable => "this host does not have that address".into(),
        io::ErrorKind::PermissionDenied => {
            "permission denied; a port below 1024 needs root or CAP_NET_BIND_SERVICE".into()
        }
        _ => cause.to_string(),
    }
}

impl Sockets {
    /// Listens on every IPv4 address of this host, and on every IPv6 address if the host has IPv6.
    /// Port 0 picks a free port.
    pub fn bind_all(port: u16) -> Result<Self, BindError> {
        match Self::bind(&[Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()], port) {
            Err(error) if error.is_ipv6_unavailable() => {
                Self::bind(&[Ipv4Addr::UNSPECIFIED.into()], port)
            }
            result => result,
        }
    }

    /// Listens on each of `addresses`. Port 0 picks a port that is free on all of them.
    pub fn bind(addresses: &[IpAddr], port: u16) -> Result<Self, BindError> {
        // The port that the kernel picks for the first socket may be in use for a later socket.
        let mut tries_left = if port == 0 { 20 } else { 0 };
        loop {
            match Self::bind_once(addresses, port) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse && tries_left > 0 => {
                    tries_left -= 1;
                }
                result => return result,
            }
        }
    }

    fn bind_once(addresses: &[IpAddr], mut port: u16) -> Result<Self, BindError> {
        let mut sockets = Self::default();
        for ip in addresses.iter().map(IpAddr::to_canonical) {
            // Skip a duplicate, and an address that a wildcard in the list already covers.
            let covers = |all: &IpAddr| all.is_unspecified() && all.is_ipv4() == ip.is_ipv4();
            if sockets.addresses().any(|bound| bound.ip() == ip)
                || (!ip.is_unspecified() && addresses.iter().any(covers))
            {
                continue;
            }
            let address = SocketAddr::new(ip, port);
            let failed = |transport| move |cause| BindError { address, transport, cause };
            let udp = Udp::bind(address).map_err(failed(Transport::Udp))?;
            port = udp.address().port();
            sockets.listeners.push(listen(udp.address()).map_err(failed(Transport::Tcp))?);
            sockets.udp.push(udp);
        }
        Ok(sockets)
    }

    /// Listens on one address, for TCP only.
    #[cfg(feature = "dlm")]
    pub(crate) fn listen(address: SocketAddr) -> Result<Self, BindError> {
        let listener = listen(address).map_err(|cause| BindError {
            address,
            transport: Transport::Tcp,
            cause,
        })?;
        Ok(Self { listeners: vec![listener], ..Self::default() })
    }

    /// Sends the machine's outgoing UDP calls from `address`, instead of from ephemeral ports. Call
    /// this once for each address family that the machine must reach.
    pub fn call_from(&mut self, address: SocketAddr) -> Result<(), BindError> {
        let failed = |cause| BindError { address, transport: Transport::Udp, cause };
        self.for_calls.push(Udp::for_calls(address).map_err(failed)?);
        Ok(())
    }

    /// Also listens on a Unix socket that every user may connect to. The socket file is removed
    /// when the sockets are closed. Programs built on libtirpc register through
    /// [`rpcbind::SOCKET`](crate::rpcbind::SOCKET).
    pub fn listen_locally(&mut self, path: impl AsRef<Path>) -> io::Result<()> {
        let (listener, file) = unix::listen(path.as_ref())?;
        self.listeners.push(listener);
        self.files.push(file);
        Ok(())
    }

    /// Also listens on the abstract Unix socket `name`, which is visible only in this network
    /// namespace. Newer versions of libtirpc first try [`rpcbind::SOCKET`](crate::rpcbind::SOCKET)
    /// as an abstract name.
    pub fn listen_abstractly(&mut self, name: &str) -> io::Result<()> {
        self.listeners.push(unix::listen_abstractly(name)?);
        Ok(())
    }

    /// The bound addresses, with the actual port.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.listeners.iter().filter_map(|listener| listener.local_addr().ok()?.as_socket())
    }
}

fn listen(address: SocketAddr) -> io::Result<Socket> {
    let socket = ip::open(address, Type::STREAM)?;
    // Connections left over from the previous run must not block the port.
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket)
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use socket2::Domain;

    use super::*;

    #[test]
    fn a_port_that_a_closed_connection_still_holds_is_explained() -> io::Result<()> {
        let server = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let client = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        client.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into())?;
        client.connect(&server.local_addr()?.into())?;
        let (_accepted, address) = server.accept()?;
        drop(client);
        let cause = listen(address).expect_err("the connection holds the port");
        let error = BindError { address, transport: Transport::Tcp, cause }.to_string();
        assert!(error.contains("a connection that has just ended"), "{error}");
        Ok(())
    }
}
