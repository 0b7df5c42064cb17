//! Publishes the port of the lock server or `rpc.statd`, in rpcbind or the built-in portmapper.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use lockward_core::Config;
use lockward_core::portmap::{self, Portmapper, Registration};
use lockward_store::Memory;
use lockward_sys::{BindError, Sockets, rpcbind};
use tracing::{info, warn};

use super::setup::Options;
use crate::runtime::Runtime;
use crate::runtime::job::{Job, Running};
use crate::server_state::role::{self, CheckRegistration};
use crate::state_dir::keep_registrations;

/// How a server publishes its ports to clients, who look them up on port 111.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Portmap {
    /// Register with rpcbind if it is running. Else run the built-in portmapper, and if port 111
    /// cannot be bound, log a warning.
    #[default]
    Auto,
    /// Register with rpcbind, and fail if that is not possible.
    System,
    /// Run the built-in portmapper, and fail if that is not possible.
    Builtin,
    /// Publish nothing.
    Off,
}

/// How the port will be published. Everything that needs root is done by the end of [`Self::bind`].
#[derive(Debug, Clone, Copy)]
pub(crate) enum Plan {
    Rpcbind,
    Builtin { is_optional: bool },
    Off,
}

/// A [`Plan`] whose sockets are bound.
pub(crate) enum Prepared {
    Rpcbind,
    Builtin { sockets: Sockets, local_socket: io::Result<()> },
    Impossible(BindError),
    Off,
}

/// The published port. It stays published until [`Self::withdraw`].
pub(crate) enum Listing {
    Rpcbind(Arc<rpcbind::Registered>),
    Builtin { running: Running, local_socket: io::Result<()> },
    Impossible(BindError),
    Off,
}

impl Plan {
    /// Chooses a plan, and removes stale rpcbind entries. Only root can remove those of other
    /// users.
    pub(crate) fn new(mode: Portmap, programs: &[(u32, u32)]) -> anyhow::Result<Self> {
        Ok(match mode {
            Portmap::Off => Self::Off,
            Portmap::Builtin => Self::Builtin { is_optional: false },
            Portmap::Auto | Portmap::System => match rpcbind::vacate(programs) {
                Err(rpcbind::Error::NotRunning) if mode == Portmap::Auto => {
                    Self::Builtin { is_optional: true }
                }
                result => result.map(|()| Self::Rpcbind)?,
            },
        })
    }

    /// Binds the built-in portmapper, if it is needed. `bound` holds the service's addresses.
    pub(crate) fn bind(self, bound: &[SocketAddr]) -> anyhow::Result<Prepared> {
        Ok(match self {
            Self::Rpcbind => Prepared::Rpcbind,
            Self::Off => Prepared::Off,
            Self::Builtin { is_optional } => match bind_portmapper(bound) {
                Err(error) if is_optional => Prepared::Impossible(error),
                result => {
                    let mut sockets = result.context("cannot serve the portmapper")?;
                    let by_name = sockets.listen_abstractly(rpcbind::SOCKET);
                    let local_socket = sockets.listen_locally(rpcbind::SOCKET).and(by_name);
                    Prepared::Builtin { local_socket, sockets }
                }
            },
        })
    }
}

/// What [`Prepared::publish`] lists, and how the built-in portmapper runs.
pub(crate) struct Service<'a> {
    pub(crate) programs: &'a [(u32, u32)],
    pub(crate) bound: &'a [SocketAddr],
    /// The entries of programs that do not register themselves.
    pub(crate) others: Vec<Registration>,
    pub(crate) config: &'a Config,
    pub(crate) runtime: Runtime,
    /// The file that keeps the entries of other programs across a restart.
    pub(crate) registrations: &'a Path,
}

impl Prepared {
    pub(crate) fn publish(
        self,
        Service { programs, bound, others, config, runtime, registrations }: Service<'_>,
        on_failure: impl Fn() + Send + 'static,
    ) -> anyhow::Result<Listing> {
        Ok(match self {
            Self::Rpcbind => Listing::Rpcbind(
                rpcbind::register_with(programs, bound.iter().copied(), &others)?.into(),
            ),
            Self::Builtin { sockets, local_socket } => {
                let mut entries = Registration::all(Portmapper::PROGRAMS, sockets.addresses());
                entries.extend(Registration::all(programs, bound.iter().copied()));
                entries.extend(others);
                let make = |_, seed, now| {
                    let mut portmapper = Portmapper::new(config, entries, seed, now);
                    keep_registrations(&mut portmapper, registrations, bound);
                    portmapper
                };
                let running = Job::new(runtime, sockets, Memory::default(), make)?
                    .start("portmap", on_failure)?;
                Listing::Builtin { running, local_socket }
            }
            Self::Impossible(error) => Listing::Impossible(error),
            Self::Off => Listing::Off,
        })
    }
}

impl Listing {
    pub(super) fn registration(&self) -> CheckRegistration {
        match self {
            Self::Rpcbind(registered) => {
                let registered = Arc::downgrade(registered);
                Box::new(move || match registered.upgrade().map(|ours| ours.problem()) {
                    Some(None) => Ok(role::Registration::Rpcbind),
                    Some(Some(problem)) => Err(problem),
                    None => Ok(role::Registration::None),
                })
            }
            Self::Builtin { .. } => Box::new(|| Ok(role::Registration::Builtin)),
            Self::Impossible(_) | Self::Off => Box::new(|| Ok(role::Registration::None)),
        }
    }

    pub(super) fn report(&self, options: &Options) {
        match self {
            Self::Rpcbind(_) => info!("registered with rpcbind, so clients can find this server"),
            Self::Builtin { local_socket, .. } => {
                let advice = if options.nfs_port.is_some() {
                    ""
                } else {
                    "; start the NFS server after this one, so that the NFS server can register"
                };
                info!(
                    "serving the portmapper on port 111, so clients can find this server{advice}"
                );
                if let Err(error) = local_socket {
                    let path = rpcbind::SOCKET;
                    warn!("cannot listen on {path} ({error}); an NFS server may fail to register");
                }
            }
            Self::Impossible(error) => warn!(
                "clients cannot find this server: they query the portmapper on port 111, but \
                 rpcbind is not running, and the built-in portmapper {error}. Start rpcbind, or \
                 let this server bind port 111, and then restart this server"
            ),
            Self::Off => info!(
                "not registered (--portmap off): clients find this server only if another program \
                 publishes it on port 111"
            ),
        }
    }

    pub(crate) fn withdraw(self) -> anyhow::Result<()> {
        match self {
            Self::Rpcbind(registered) => drop(registered),
            Self::Builtin { running, .. } => running.stop()?,
            Self::Impossible(_) | Self::Off => {}
        }
        Ok(())
    }
}

/// The entries for the NFS server, at the lock server's own IP addresses.
pub(super) fn nfs_entries(options: &Options, bound: &[SocketAddr]) -> Vec<Registration> {
    let mut entries = Vec::new();
    if let Some(port) = options.nfs_port {
        entries.extend(Registration::nfs(port, bound.iter().copied()));
    }
    if let Some(port) = options.mount_port {
        entries.extend(Registration::mount(port, bound.iter().copied()));
    }
    entries
}

/// Binds port 111 on the lock server's addresses, and on loopback, where local programs look for
/// it.
fn bind_portmapper(bound: &[SocketAddr]) -> Result<Sockets, BindError> {
    let mut addresses: Vec<IpAddr> = bound.iter().map(SocketAddr::ip).collect();
    if !addresses.contains(&Ipv4Addr::UNSPECIFIED.into()) {
        addresses.push(Ipv4Addr::LOCALHOST.into());
    }
    Sockets::bind(&addresses, portmap::PORT)
}
