//! Asking a portmapper for a port, in portmap v2 and rpcbind v3 and v4 (RFC 1833).

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};

use crate::base::net::Transport;
use crate::base::procedure::{PORTMAP, Procedure};
use crate::base::xdr::{self, Malformed, Reader, Writer};

/// GETPORT in version 2, GETADDR in the later ones.
pub(crate) const LOOK_UP: u32 = 3;
/// The longest netid, universal address or owner that we read.
pub(crate) const MAX_STRING: usize = 255;

/// The portmapper versions to try on a host, in order. Version 2 cannot speak of IPv6.
pub(crate) fn versions_for(host: IpAddr) -> &'static [u32] {
    if host.is_ipv4() { &[2, 4, 3] } else { &[4, 3] }
}

/// The IP protocol number, by which version 2 names a transport.
pub(crate) fn protocol(transport: Transport) -> u32 {
    match transport {
        Transport::Tcp => 6,
        Transport::Udp => 17,
    }
}

/// How rpcbind names a transport over an address family.
pub(crate) fn netid(transport: Transport, family: IpAddr) -> &'static str {
    match (transport, family) {
        (Transport::Udp, IpAddr::V4(_)) => "udp",
        (Transport::Tcp, IpAddr::V4(_)) => "tcp",
        (Transport::Udp, IpAddr::V6(_)) => "udp6",
        (Transport::Tcp, IpAddr::V6(_)) => "tcp6",
    }
}

/// A universal address: the IP address, then the two bytes of the port.
pub(crate) fn format_address(address: SocketAddr) -> String {
    let [high, low] = address.port().to_be_bytes();
    format!("{}.{high}.{low}", address.ip())
}

/// The host part, which may carry an interface name, and the port.
pub(crate) fn split_address(text: &[u8]) -> Option<(&str, u16)> {
    let (rest, low) = str::from_utf8(text).ok()?.rsplit_once('.')?;
    let (host, high) = rest.rsplit_once('.')?;
    Some((host, u16::from_be_bytes([high.parse().ok()?, low.parse().ok()?])))
}

/// Where is this version of this program? Must be asked over `transport`, since rpcbind answers
/// for the transport that the question came on.
pub(crate) fn question(
    portmap_version: u32,
    host: IpAddr,
    transport: Transport,
    (program, version): (u32, u32),
) -> (Procedure, Vec<u8>) {
    let args = xdr::encode(|w| {
        w.u32(program).u32(version);
        match portmap_version {
            2 => w.u32(protocol(transport)).u32(0),
            _ => w.opaque(netid(transport, host).as_bytes()).opaque(b"").opaque(b""),
        }
    });
    (Procedure { program: PORTMAP, version: portmap_version, number: LOOK_UP }, args)
}

/// `None` if the program is not registered. Of an address only the port is used, so a
/// portmapper cannot point us at another host.
pub(crate) fn read_port(portmap_version: u32, results: &[u8]) -> Result<Option<u16>, Malformed> {
    let mut r = Reader::new(results);
    let port = match portmap_version {
        2 => r.u32()?.try_into().map_err(|_| Malformed)?,
        _ => match r.opaque(MAX_STRING)? {
            [] => 0,
            address => split_address(address).ok_or(Malformed)?.1,
        },
    };
    Ok(Some(port).filter(|&port| port != 0))
}
