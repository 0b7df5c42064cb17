//! Port lookups: GETPORT in portmap version 2 (RFC 1833, section 3), and GETADDR in rpcbind
//! versions 3 and 4 (section 2).

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};

use super::question::Question;
use crate::base::net::Transport;
use crate::base::procedure::{PORTMAP, Procedure};
use crate::base::xdr::{self, Malformed, Reader, Writer};

/// The procedure number of both GETPORT and GETADDR.
pub(crate) const LOOK_UP: u32 = 3;
/// The longest netid, universal address or owner that we read.
pub(crate) const MAX_STRING: usize = 255;

/// The portmapper versions to try on a host, in order. Version 2 cannot express IPv6. The Linux
/// kernel also starts with version 2 for IPv4, and tries 4 and then 3 for IPv6.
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

/// The netid, which is rpcbind's name for a transport and an address family.
pub(crate) fn netid(transport: Transport, family: IpAddr) -> &'static str {
    match (transport, family) {
        (Transport::Udp, IpAddr::V4(_)) => "udp",
        (Transport::Tcp, IpAddr::V4(_)) => "tcp",
        (Transport::Udp, IpAddr::V6(_)) => "udp6",
        (Transport::Tcp, IpAddr::V6(_)) => "tcp6",
    }
}

/// Formats a universal address (uaddr): the IP address, then the two bytes of the port.
pub(crate) fn format_address(address: SocketAddr) -> String {
    let [high, low] = address.port().to_be_bytes();
    format!("{}.{high}.{low}", address.ip())
}

/// Splits a universal address into its host part, which may include an interface name, and its
/// port.
pub(crate) fn split_address(text: &[u8]) -> Option<(&str, u16)> {
    let (rest, low) = str::from_utf8(text).ok()?.rsplit_once('.')?;
    let (host, high) = rest.rsplit_once('.')?;
    Some((host, u16::from_be_bytes([high.parse().ok()?, low.parse().ok()?])))
}

/// Builds the call that looks up the port of one version of a program. The call must be sent over
/// `transport`, because rpcbind ignores the netid and answers for the transport that the call
/// arrived on.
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

/// A lookup for a tool that makes one call at a time, with the first portmapper version to try.
pub(crate) fn port_question(
    xid: u32,
    host: IpAddr,
    transport: Transport,
    program_and_version: (u32, u32),
) -> Question<Option<u16>> {
    let version = versions_for(host)[0];
    let (procedure, args) = question(version, host, transport, program_and_version);
    let read: fn(&[u8]) -> _ = match version {
        2 => |results| read_port(2, results),
        _ => |results| read_port(4, results),
    };
    Question::new(xid, procedure, &args, read)
}

/// Reads the port from the results of a lookup, or `None` if the program is not registered. The
/// host part of a universal address is ignored, so a portmapper cannot redirect us to another host.
pub(crate) fn read_port(portmap_version: u32, results: &[u8]) -> Result<Option<u16>, Malformed> {
    let mut r = Reader::new(results);
    let port = match portmap_version {
        2 => r.u32()?.try_into().map_err(|_| Malformed)?,
        _ => match r.opaque(MAX_STRING)? {
            [] => 0,
            address => split_address(address).ok_or(Malformed)?.1,
        },
    };
    Ok(if port == 0 { None } else { Some(port) })
}
