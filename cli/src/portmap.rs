//! `--portmap`: lets clients find our port, through rpcbind or a portmapper of our own.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::Context;
use lockward_core::portmap::{self, Portmapper, Registration};
use lockward_core::{Config, LockServer};
use lockward_store::Memory;
use lockward_sys::{BindError, Sockets, rpcbind};
use tracing::{info, warn};

use crate::args::{Portmap, Runtime};
use crate::job::{Job, Running};

pub(crate) enum Listing {
    Rpcbind(rpcbind::Registered),
    Builtin { running: Running, local_socket: std::io::Result<()> },
    Impossible(BindError),
    Off,
}

impl Listing {
    /// Lists the lock server at the addresses that it has `bound`.
    pub(crate) fn new(
        mode: Portmap,
        runtime: Runtime,
        config: &Config,
        bound: &[SocketAddr],
    ) -> anyhow::Result<Self> {
        if mode == Portmap::Off {
            return Ok(Self::Off);
        } else if mode != Portmap::Builtin {
            match rpcbind::register(LockServer::PROGRAMS, bound) {
                Err(rpcbind::Error::NotRunning) if mode == Portmap::Auto => {}
                result => return Ok(Self::Rpcbind(result?)),
            }
        }
        let mut sockets = match bind_like(bound) {
            Err(error) if mode == Portmap::Auto => return Ok(Self::Impossible(error)),
            result => result.context("cannot serve the portmapper")?,
        };
        let local_socket = sockets.listen_locally(rpcbind::SOCKET);
        let mut entries = Registration::all(Portmapper::PROGRAMS, sockets.addresses());
        entries.extend(Registration::all(LockServer::PROGRAMS, bound.iter().copied()));
        let make = |_, seed, now| Portmapper::new(config, entries, seed, now);
        let running = Job::new(runtime, sockets, Memory::default(), make)?.start("portmap")?;
        Ok(Self::Builtin { running, local_socket })
    }

    pub(crate) fn report(&self) {
        match self {
            Self::Rpcbind(_) => info!("registered with rpcbind, so clients can find this server"),
            Self::Builtin { local_socket, .. } => {
                info!(
                    "serving the portmapper on port 111, so clients can find this server; start \
                     the NFS server after this one, so that it can register"
                );
                if let Err(error) = local_socket {
                    let path = rpcbind::SOCKET;
                    warn!("cannot listen on {path} ({error}); an NFS server may fail to register");
                }
            }
            Self::Impossible(error) => warn!(
                "clients cannot find this server: they ask the portmapper on port 111, but rpcbind \
                 is not running, and we {error}. Start rpcbind, or let this server have that port, \
                 and then start it again"
            ),
            Self::Off => info!(
                "not registered (--portmap off): clients find this server only if something else \
                 lists it on port 111"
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

/// Port 111 on the lock server's addresses, and on loopback, where local programs look for it.
fn bind_like(bound: &[SocketAddr]) -> Result<Sockets, BindError> {
    let mut addresses: Vec<IpAddr> = bound.iter().map(SocketAddr::ip).collect();
    if !addresses.contains(&Ipv4Addr::UNSPECIFIED.into()) {
        addresses.push(Ipv4Addr::LOCALHOST.into());
    }
    Sockets::bind(&addresses, portmap::PORT)
}
