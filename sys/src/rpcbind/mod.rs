//! Registering with this host's rpcbind, so that clients can find a machine's port.

mod connection;
mod problem;
mod watchdog;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use lockward_core::RpcError;
use lockward_core::internal::AnswerError;
use lockward_core::portmap::Registration;

use self::connection::Rpcbind;
pub use self::problem::{Problem, first_mount_with_locks};
use self::watchdog::Watchdog;
use crate::client::Client;

/// The path of the Unix socket on which rpcbind accepts registrations. Newer versions also listen
/// on the abstract socket of the same name.
pub const SOCKET: &str = "/run/rpcbind.sock";
const TIMEOUT: Duration = Duration::from_secs(3);
/// How long a running program may take to answer a ping, where a long wait would delay a start.
const SHORT_TIMEOUT: Duration = Duration::from_millis(300);

/// Why [`register`] failed. A failed call leaves none of its registrations behind.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No portmapper listens on this host.
    #[error("rpcbind is not running: nothing listens on port 111")]
    NotRunning,
    /// Another running program already has the registration.
    #[error(
        "rpcbind already lists {0}, and it is running. A host can run only one lock manager and \
         one status monitor, and any NFSv3 mount with locking starts the kernel's lock manager. \
         Stop the other program, or run this server in its own network namespace"
    )]
    Taken(Registration),
    /// rpcbind refused the registration.
    #[error(
        "rpcbind refused to register {0}. If another user left a stale registration, remove it as \
         root with `rpcinfo -d PROGRAM VERSION`"
    )]
    Refused(Registration),
    /// Communication with rpcbind failed.
    #[error("cannot communicate with rpcbind: {0}")]
    Io(io::Error),
    /// [`register_with`] was to list another program, but a running server is listed in its place.
    #[error("rpcbind already lists {0}, and it is running. Stop it, or do not register another")]
    OtherTaken(Registration),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// Registrations with rpcbind. Dropping this removes them, which blocks briefly.
///
/// Until then, a background thread restores the registrations if rpcbind loses them, and logs a
/// warning if another program replaces them.
#[derive(Debug)]
#[must_use = "dropping this removes the registrations"]
pub struct Registered {
    entries: Vec<Registration>,
    watchdog: Option<Watchdog>,
}

/// Registers each (program, version) pair at the `bound` addresses, replacing stale registrations.
/// This blocks, for up to 25 s if rpcbind is started on demand.
pub fn register(
    programs: &[(u32, u32)],
    bound: impl IntoIterator<Item = SocketAddr>,
) -> Result<Registered, Error> {
    register_with(programs, bound, &[])
}

/// Like [`register`], and also lists `others`: the entries of programs that do not register
/// themselves, such as [`Registration::nfs`].
pub fn register_with(
    programs: &[(u32, u32)],
    bound: impl IntoIterator<Item = SocketAddr>,
    others: &[Registration],
) -> Result<Registered, Error> {
    let mut rpcbind = Rpcbind::activate()?;
    let bound = Vec::from_iter(bound);
    rpcbind.vacate(programs, &bound)?;
    rpcbind.vacate_for(others)?;
    let mut registered = Registered { entries: Vec::new(), watchdog: None };
    for wanted in Registration::all(programs, bound).into_iter().chain(others.iter().copied()) {
        if rpcbind.ask(|xid| wanted.set(xid))? {
            registered.entries.push(wanted);
        } else if wanted.address().is_ipv4() || registered.entries.is_empty() {
            return Err(Error::Refused(wanted));
        } else {
            tracing::warn!("rpcbind refused to register {wanted}; IPv6 clients cannot find it");
        }
    }
    registered.watchdog = Some(Watchdog::start(registered.entries.clone())?);
    Ok(registered)
}

/// Unregisters the stale registrations of `programs`, and fails if one of the programs is running.
///
/// This is the first half of [`register`]. Only root can remove another user's registration, so
/// call this before dropping privileges.
#[doc(alias = "unregister")]
pub fn vacate(programs: &[(u32, u32)]) -> Result<(), Error> {
    Rpcbind::activate()?.vacate(programs, &[])
}

/// The entries of this host's portmapper, whether that is rpcbind or the built-in one. This blocks.
#[doc(hidden)]
pub fn list() -> Result<Vec<Registration>, Error> {
    Ok(Rpcbind::over_tcp()?.ask(Registration::list)?)
}

/// Removes the registrations of `programs` at `port`, if that port does not respond promptly. This
/// is for a failover: the previous lease holder served on that port, and may be frozen.
#[doc(hidden)]
pub fn evict_silent(programs: &[(u32, u32)], port: u16) -> Result<(), Error> {
    let mut rpcbind = Rpcbind::connect()?;
    let mut listed = rpcbind.ask(Registration::list)?;
    listed.retain(|old| programs.iter().any(|&(program, _)| program == old.program()));
    listed.retain(|old| old.address().port() == port);
    let is_unresponsive =
        |old| ping(old, SHORT_TIMEOUT).is_err_and(|error| error.kind() == io::ErrorKind::TimedOut);
    if listed.first().is_some_and(is_unresponsive) {
        for old in &listed {
            rpcbind.ask(|xid| old.unset(xid))?;
        }
    }
    Ok(())
}

/// Calls the NULL procedure of a registered program. A wildcard address is reached over loopback.
fn ping(registration: &Registration, timeout: Duration) -> io::Result<()> {
    let mut address = registration.address();
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    Client::connect(address, registration.transport(), timeout)?.ask(registration.ping(1))
}

/// Whether the program behind a registration is still running, for
/// [`Portmapper::restore`](lockward_core::portmap::Portmapper::restore). `ours` are the addresses
/// that the caller has bound. This blocks for up to 300 ms.
pub fn is_still_running(registration: &Registration, ours: &[SocketAddr]) -> bool {
    is_running(registration, ours, SHORT_TIMEOUT)
}

/// A program that holds its port but does not respond may only be suspended, so it counts as
/// running.
fn is_running(registration: &Registration, ours: &[SocketAddr], timeout: Duration) -> bool {
    let address = registration.address();
    let overlaps = |bound: &SocketAddr| {
        bound.port() == address.port()
            && bound.is_ipv4() == address.is_ipv4()
            && (bound.ip() == address.ip()
                || bound.ip().is_unspecified()
                || address.ip().is_unspecified())
    };
    let is_local_address = UdpSocket::bind((address.ip(), 0)).is_ok();
    // No other program can be listening on an address that we have bound, or that this host lacks.
    if ours.iter().any(overlaps) || !is_local_address {
        return false;
    }
    let Err(error) = ping(registration, timeout) else { return true };
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(AnswerError::Rpc(error)) => *error != RpcError::ProgramUnavailable,
        _ => error.kind() == io::ErrorKind::TimedOut,
    }
}

impl Registered {
    /// Whether rpcbind currently lists all of the registrations. This blocks.
    pub fn is_listed(&self) -> bool {
        self.problem().is_none()
    }

    /// Why rpcbind does not currently list the registrations, or `None` if it does. This blocks.
    pub fn problem(&self) -> Option<Problem> {
        match list() {
            Ok(listed) => Problem::find(&self.entries, &listed),
            Err(_) => Some(Problem::NotRunning),
        }
    }
}

impl Drop for Registered {
    fn drop(&mut self) {
        // Stop the watchdog first, or it would restore what is removed here.
        drop(self.watchdog.take());
        let remove = || -> Result<(), Error> {
            let mut rpcbind = Rpcbind::connect()?;
            // Another server may have been registered in our place since.
            for listed in rpcbind.ask(Registration::list)? {
                if self.entries.contains(&listed) {
                    rpcbind.ask(|xid| listed.unset(xid))?;
                }
            }
            Ok(())
        };
        if let Err(error @ Error::Io(_)) = remove() {
            tracing::warn!("cannot remove this server's registrations from rpcbind: {error}");
        }
    }
}

impl Rpcbind {
    fn vacate(&mut self, programs: &[(u32, u32)], bound: &[SocketAddr]) -> Result<(), Error> {
        let mut old = self.ask(Registration::list)?;
        old.retain(|old| programs.iter().any(|&(program, _)| program == old.program()));
        self.remove_stale(&old, bound)
    }

    /// Removes the stale registrations that are in the way of `wanted`.
    fn vacate_for(&mut self, wanted: &[Registration]) -> Result<(), Error> {
        if wanted.is_empty() {
            return Ok(());
        }
        let mut old = self.ask(Registration::list)?;
        old.retain(|old| wanted.iter().any(|new| new.has_same_key(old) && new != old));
        let addresses: Vec<_> = wanted.iter().map(Registration::address).collect();
        match self.remove_stale(&old, &addresses) {
            Err(Error::Taken(running)) => Err(Error::OtherTaken(running)),
            result => result,
        }
    }

    /// Removes all the `old` registrations. If any belongs to a running program, this removes none
    /// and fails.
    fn remove_stale(&mut self, old: &[Registration], bound: &[SocketAddr]) -> Result<(), Error> {
        if let Some(&running) = old.iter().find(|old| is_running(old, bound, TIMEOUT)) {
            return Err(Error::Taken(running));
        }
        for stale in old {
            // A refusal is ignored. If it matters, rpcbind refuses the new registration too.
            self.ask(|xid| stale.unset(xid))?;
        }
        Ok(())
    }
}
