//! Choosing ports, with an eye on the services file.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::{fs, io};

use lockward_sys::{BindError, Sockets};

/// Those below include ports that management controllers take from the network card.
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

/// A number, or the name of a service.
pub(super) fn parse(text: &str) -> Option<u16> {
    let named = || services().find(|(_, names)| names.iter().any(|name| name == text));
    text.parse().ok().or_else(|| named().map(|(port, _)| port))
}

/// Has the machine call from a reserved port that no service is known to want. False if there is
/// none that we may have, and another port has been taken.
pub(super) fn call_from_reserved(
    sockets: &mut Sockets,
    address: IpAddr,
) -> Result<bool, BindError> {
    let barred = words_of("/etc/bindresvport.blacklist").into_iter().flatten();
    let mut wanted: BTreeSet<u16> = barred.filter_map(|port| port.parse().ok()).collect();
    wanted.extend(services().map(|(port, _)| port));
    // Ports that administrators pick for the NFS daemons are mostly lower.
    for port in RESERVED.rev().filter(|port| !wanted.contains(port)) {
        match sockets.call_from(SocketAddr::new(address, port)) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => break,
            result => return result.map(|()| true),
        }
    }
    sockets.call_from(SocketAddr::new(address, 0)).map(|()| false)
}
