//! The source name, address and port of reboot notifications: `-v` and `-p`.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, anyhow};
use lockward_sys::internal::Found;
use lockward_sys::{BindError, Sockets};

use crate::nfs_utils::conf::Sourced;
use crate::nfs_utils::ports;

/// How long to wait for an earlier `sm-notify` to release the port, once it has been told to stop.
const HANDOVER: Duration = Duration::from_secs(3);

pub(super) struct Source {
    /// The name to announce, if one was asked for.
    name: Option<String>,
    addresses: Vec<IpAddr>,
    /// The prefix for error messages.
    context: String,
}

impl Source {
    /// The source of a run without `-v`.
    pub(super) fn any() -> Self {
        let addresses = vec![Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        Self { name: None, addresses, context: "cannot send reboot notifications".into() }
    }

    pub(super) fn find(given: Option<Sourced<String>>) -> anyhow::Result<Self> {
        let Some(Sourced { value, origin }) = given else { return Ok(Self::any()) };
        let found = Found::look_up(&value);
        let context = format!("{origin} {value:?}");
        let (name, mut addresses) = match value.parse() {
            Ok(address) => {
                let nameless =
                    || format!("{context} has no name to announce; add one to /etc/hosts");
                (found.canonical().with_context(nameless)?, vec![address])
            }
            Err(_) => (value.as_str(), found.addresses().to_vec()),
        };
        // Debian gives the host's name a loopback address too, from which no peer can be reached.
        addresses.sort_by_key(IpAddr::is_loopback);
        Ok(Self { name: Some(name.into()), addresses, context })
    }

    pub(super) fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    pub(super) fn addresses(&self) -> BTreeSet<IpAddr> {
        self.addresses.iter().copied().collect()
    }

    /// Binds the sockets. The inner error means that the port is in use, which may be temporary.
    pub(super) fn try_bind(
        &self,
        port: Option<NonZeroU16>,
    ) -> anyhow::Result<Result<Sockets, BindError>> {
        bind_each_family(&self.addresses, port).context(self.context.clone())
    }

    pub(super) fn bind_when_free(&self, port: Option<NonZeroU16>) -> anyhow::Result<Sockets> {
        let began = Instant::now();
        loop {
            match self.try_bind(port)? {
                Err(_) if began.elapsed() < HANDOVER => thread::sleep(HANDOVER / 100),
                result => return result.context(self.context.clone()),
            }
        }
    }
}

/// Binds the first usable address of each IP family. One family is enough, because a host may have
/// no IPv6. But a port in use is an error, because peers of that family would not be notified.
fn bind_each_family(
    addresses: &[IpAddr],
    port: Option<NonZeroU16>,
) -> anyhow::Result<Result<Sockets, BindError>> {
    let mut sockets = Sockets::default();
    let mut bound = Vec::<IpAddr>::new();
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
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Ok(Err(error)),
            Err(error) => failure = failure.or(Some(error)),
        }
    }
    if !bound.is_empty() {
        return Ok(Ok(sockets));
    }
    match failure {
        Some(error) => Err(error.into()),
        None => Err(anyhow!("the name does not resolve")),
    }
}
