//! Where notices come from: `-v` and `-p`.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;

use anyhow::{Context, anyhow};
use lockward_sys::{Found, Sockets};

use crate::nfs_utils::conf::Given;
use crate::nfs_utils::ports;

/// Binds the sockets, and gives the name to announce if one was asked for.
pub(super) fn bind(
    source: Option<Given<String>>,
    port: Option<NonZeroU16>,
) -> anyhow::Result<(Sockets, Option<String>)> {
    let Some(Given { value, by }) = source else {
        let any = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        return Ok((bind_each_family(&any, port)?, None));
    };
    let found = Found::look_up(&value);
    let (name, mut addresses) = match value.parse() {
        Ok(address) => {
            let nameless =
                || format!("{by}: {address} has no name to announce; add one to /etc/hosts");
            (found.canonical().with_context(nameless)?, vec![address])
        }
        Err(_) => (value.as_str(), found.addresses().to_vec()),
    };
    // Debian gives the host's name a loopback address too, from which no peer can be reached.
    addresses.sort_by_key(IpAddr::is_loopback);
    let sockets = bind_each_family(&addresses, port).with_context(|| format!("{by} {value:?}"))?;
    Ok((sockets, Some(name.into())))
}

/// Binds the first address of each family that can be bound. One is enough, as a host may have
/// no IPv6, but not if its port is taken: peers of that family would go untold.
fn bind_each_family(addresses: &[IpAddr], port: Option<NonZeroU16>) -> anyhow::Result<Sockets> {
    let (mut sockets, mut bound) = (Sockets::default(), Vec::<IpAddr>::new());
    let mut failure = None;
    for &address in addresses {
        if bound.iter().any(|other| other.is_ipv4() == address.is_ipv4()) {
            continue;
        }
        let result = match port {
            Some(port) => sockets.call_from(SocketAddr::new(address, port.get())),
            None => ports::call_from_reserved(&mut sockets, address).map(drop),
        };
        match result {
            Ok(()) => bound.push(address),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(error.into()),
            Err(error) => failure = failure.or(Some(error)),
        }
    }
    match (bound.is_empty(), failure) {
        (false, _) => Ok(sockets),
        (true, Some(error)) => Err(error.into()),
        (true, None) => Err(anyhow!("the name does not resolve")),
    }
}
