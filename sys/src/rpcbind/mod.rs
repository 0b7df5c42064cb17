//! Registering with this host's rpcbind, so that clients can find a machine's port.

mod connection;
mod problem;
mod watcher;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use lockward_core::RpcError;
use lockward_core::internal::AnswerError;
use lockward_core::portmap::Registration;

use self::connection::Rpcbind;
pub use self::problem::Problem;
use self::watcher::Watcher;
use crate::client::Client;

/// Where rpcbind takes registrations: a socket file, and in newer versions also the abstract
/// socket with the same name.
pub const SOCKET: &str = "/run/rpcbind.sock";
const TIMEOUT: Duration = Duration::from_secs(3);

/// Why [`register`] failed. It then leaves no registration of ours.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No portmapper listens on this host.
    #[error("rpcbind is not running: nothing listens on port 111")]
    NotRunning,
    /// A running program is registered in our place.
    #[error(
        "rpcbind already lists {0}, and it is running. A host has room for only one lock manager \
         and one status monitor, and any NFSv3 mount with locks starts the kernel's. Stop the \
         other one, or run this one in a network namespace of its own"
    )]
    Taken(Registration),
    /// rpcbind said no.
    #[error(
        "rpcbind refused to register {0}. If another user left a dead registration, remove it as \
         root with `rpcinfo -d PROGRAM VERSION`"
    )]
    Refused(Registration),
    /// Talking to rpcbind failed.
    #[error("cannot talk to rpcbind: {0}")]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// Registrations that are removed when this is dropped, which blocks for a moment.
///
/// Until then a thread makes them again if rpcbind loses them, and logs a warning if another
/// program takes their place.
#[derive(Debug)]
#[must_use = "dropping this removes the registrations"]
pub struct Registered {
    entries: Vec<Registration>,
    watcher: Option<Watcher>,
}

/// Registers each (program, version) at the addresses that we have `bound`, in place of dead
/// registrations. It blocks.
pub fn register(
    programs: &[(u32, u32)],
    bound: impl IntoIterator<Item = SocketAddr>,
) -> Result<Registered, Error> {
    let (mut rpcbind, bound) = (Rpcbind::connect()?, Vec::from_iter(bound));
    rpcbind.vacate(programs, &bound)?;
    let mut registered = Registered { entries: Vec::new(), watcher: None };
    for wanted in Registration::all(programs, bound) {
        if rpcbind.ask(|xid| wanted.set(xid))? {
            registered.entries.push(wanted);
        } else if wanted.address().is_ipv4() || registered.entries.is_empty() {
            return Err(Error::Refused(wanted));
        } else {
            tracing::warn!("rpcbind refused to register {wanted}; IPv6 clients cannot find it");
        }
    }
    registered.watcher = Some(Watcher::start(registered.entries.clone())?);
    Ok(registered)
}

/// Does the first half of [`register`]: it fails if one of the programs is running, and removes
/// their dead registrations. Only root can remove another user's, so do this before dropping
/// privileges.
pub fn vacate(programs: &[(u32, u32)]) -> Result<(), Error> {
    Rpcbind::connect()?.vacate(programs, &[])
}

/// Removes the programs' registrations for one port, if that does not answer at once. It is for a
/// server that has taken over a lease, whose last holder served there and may be frozen.
#[doc(hidden)]
pub fn evict_silent(programs: &[(u32, u32)], port: u16) -> Result<(), Error> {
    let mut rpcbind = Rpcbind::connect()?;
    let mut listed = rpcbind.ask(Registration::list)?;
    listed.retain(|old| programs.iter().any(|&(program, _)| program == old.program()));
    listed.retain(|old| old.address().port() == port);
    let is_silent = |old| {
        ping(old, Duration::from_millis(300))
            .is_err_and(|error| error.kind() == io::ErrorKind::TimedOut)
    };
    if listed.first().is_some_and(is_silent) {
        listed.iter().try_for_each(|old| rpcbind.ask(|xid| old.unset(xid)).map(drop))?;
    }
    Ok(())
}

fn ping(registration: &Registration, patience: Duration) -> io::Result<()> {
    let mut address = registration.address();
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    Client::connect(address, registration.transport(), patience)?.ask(registration.ping(1))
}

/// A program that holds its port and says nothing may only be stopped, so it counts as running.
fn is_running(registration: &Registration, ours: &[SocketAddr]) -> bool {
    let address = registration.address();
    let overlaps = |bound: &SocketAddr| {
        (bound.port(), bound.is_ipv4()) == (address.port(), address.is_ipv4())
            && (bound.ip() == address.ip()
                || bound.ip().is_unspecified()
                || address.ip().is_unspecified())
    };
    let is_of_this_host = UdpSocket::bind((address.ip(), 0)).is_ok();
    if ours.iter().any(overlaps) || !is_of_this_host {
        return false;
    }
    let Err(error) = ping(registration, TIMEOUT) else { return true };
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(AnswerError::Rpc(error)) => *error != RpcError::ProgramUnavailable,
        _ => error.kind() == io::ErrorKind::TimedOut,
    }
}

impl Registered {
    /// Whether rpcbind has them at this moment. It blocks.
    pub fn is_listed(&self) -> bool {
        self.problem().is_none()
    }

    /// Why rpcbind does not have them at this moment, if it does not. It blocks.
    pub fn problem(&self) -> Option<Problem> {
        match Rpcbind::over_tcp().and_then(|mut rpcbind| Ok(rpcbind.ask(Registration::list)?)) {
            Ok(listed) => Problem::find(&self.entries, &listed),
            Err(_) => Some(Problem::NotRunning),
        }
    }
}

impl Drop for Registered {
    fn drop(&mut self) {
        // It must not register again what is removed here.
        drop(self.watcher.take());
        let remove = || -> Result<(), Error> {
            let mut rpcbind = Rpcbind::connect()?;
            // Another server may have been registered in our place since.
            for listed in
                rpcbind.ask(Registration::list)?.iter().filter(|r| self.entries.contains(r))
            {
                rpcbind.ask(|xid| listed.unset(xid))?;
            }
            Ok(())
        };
        if let Err(error @ Error::Io(_)) = remove() {
            tracing::warn!("our registrations were left behind: {error}");
        }
    }
}

impl Rpcbind {
    fn vacate(&mut self, programs: &[(u32, u32)], bound: &[SocketAddr]) -> Result<(), Error> {
        let mut old = self.ask(Registration::list)?;
        old.retain(|old| programs.iter().any(|&(program, _)| program == old.program()));
        self.remove_dead(&old, bound)
    }

    /// Removes all of these, unless one is running.
    fn remove_dead(&mut self, old: &[Registration], bound: &[SocketAddr]) -> Result<(), Error> {
        if let Some(&running) = old.iter().find(|old| is_running(old, bound)) {
            return Err(Error::Taken(running));
        }
        for dead in old {
            // If this is refused and it matters, the new registration is refused too.
            self.ask(|xid| dead.unset(xid))?;
        }
        Ok(())
    }
}
