//! Parses and chooses ports, using `/etc/services`.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::{fs, io};

use lockward_sys::{BindError, Sockets};

/// The reserved ports to try. Lower ones include ports that a management controller intercepts on
/// the network card.
const RESERVED: RangeInclusive<u16> = 665..=1023;

/// The words of each line of a file, without comments.
pub(super) fn words_of(path: &str) -> Vec<Vec<String>> {
    let words = |line: &str| {
        line.split('#').take(1).flat_map(str::split_whitespace).map(String::from).collect()
    };
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).lines().map(words).collect()
}

/// Each service's port, with its names.
fn services() -> impl Iterator<Item = (u16, Vec<String>)> {
    words_of("/etc/services")
        .into_iter()
        .filter_map(|words| Some((words.get(1)?.split_once('/')?.0.parse().ok()?, words)))
}

/// Parses a port number, or the name of a service.
pub(super) fn parse(text: &str) -> Option<u16> {
    let named = || services().find(|(_, names)| names.iter().any(|name| name == text));
    text.parse().ok().or_else(|| named().map(|(port, _)| port))
}

/// Binds the socket for outgoing calls to a reserved port that no known service uses. If no such
/// port is available, binds an unreserved port and returns false.
pub(super) fn call_from_reserved(
    sockets: &mut Sockets,
    address: IpAddr,
) -> Result<bool, BindError> {
    let blacklist = words_of("/etc/bindresvport.blacklist").into_iter().flatten();
    let mut avoided: BTreeSet<u16> = blacklist.filter_map(|port| port.parse().ok()).collect();
    avoided.extend(services().map(|(port, _)| port));
    // Start from the top, because administrators mostly pick lower ports for the NFS daemons.
    for port in RESERVED.rev().filter(|port| !avoided.contains(port)) {
        match sockets.call_from(SocketAddr::new(address, port)) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => break,
            result => return result.map(|()| true),
        }
    }
    sockets.call_from(SocketAddr::new(address, 0)).map(|()| false)
}
