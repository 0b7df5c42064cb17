//! The server's settings once they have been checked, and the defaults have been applied.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use lockward_core::gate::{Inquiry, Verdict};
use lockward_core::identity::NfsServer;
use lockward_core::{Config, Limit, LockServer, Time};
use lockward_sys::mirror::Mirror;

use super::{Builder, DEFAULT_PORT, Handle, Portmap, Stopper};
use crate::os::{descriptors, host_name};
use crate::runtime::Runtime;
use crate::state_dir::{Location, StoreChoice, default_state_dir};

pub(super) type BoxError = Box<dyn std::error::Error + Send + Sync>;
pub(super) type Hook = Box<dyn Fn() -> Result<(), BoxError> + Send>;
type Gate = dyn Fn(&Inquiry<'_>, &Handle) -> Verdict + Send + Sync;
type OnStart = dyn Fn(&mut LockServer, Time, &Handle) + Send + Sync;

/// The settings that are used as the [`Builder`] got them.
#[derive(Default)]
pub(super) struct Options {
    /// Empty means all addresses.
    pub(super) listen: Vec<IpAddr>,
    pub(super) port: Option<u16>,
    pub(super) runtime: Runtime,
    pub(super) portmap: Portmap,
    pub(super) nfs_port: Option<u16>,
    pub(super) mount_port: Option<u16>,
    pub(super) store: StoreChoice,
    pub(super) may_forget_clients: bool,
    pub(super) lease: Option<Duration>,
    pub(super) on_active: Option<Hook>,
    pub(super) on_standby: Option<Hook>,
    pub(super) gate: Option<Arc<Gate>>,
    pub(super) mirror: Option<Mirror>,
    pub(super) on_start: Option<Arc<OnStart>>,
    pub(super) metrics: Option<SocketAddr>,
    pub(super) notifies_systemd: bool,
}

impl Options {
    pub(super) fn has_database(&self) -> bool {
        !matches!(self.store, StoreChoice::Embedded | StoreChoice::Memory | StoreChoice::Custom)
    }
}

pub(super) struct Setup {
    pub(super) state_dir: PathBuf,
    pub(super) name: String,
    pub(super) config: Config,
    pub(super) options: Options,
    pub(super) stopper: Stopper,
}

impl Builder {
    fn name_or_default(&self) -> anyhow::Result<String> {
        self.name.clone().map_or_else(host_name, Ok)
    }

    /// Checks the settings, and builds the core's.
    pub(crate) fn validate(&self) -> anyhow::Result<Config> {
        let options = &self.options;
        ensure!(
            options.has_database()
                || (options.lease.is_none()
                    && options.on_active.is_none()
                    && options.on_standby.is_none()),
            "lease, on_active and on_standby apply only to failover, which needs a database"
        );
        ensure!(
            options.lease.is_none_or(|lease| lease >= Duration::from_secs(1)),
            "the lease must be at least 1 second"
        );
        let ports = [options.nfs_port, options.mount_port];
        ensure!(
            !ports.contains(&Some(0)),
            "register_nfs and register_mount need a port other than 0"
        );
        ensure!(
            options.portmap != Portmap::Off || ports == [None, None],
            "register_nfs and register_mount need a portmapper, so they cannot be used with \
             Portmap::Off"
        );

        let mut config = Config::builder(self.name_or_default()?);
        let by_default = if options.gate.is_some() { None } else { Some(NfsServer::Registered) };
        if let Some(server) = self.nfs_server.clone().unwrap_or(by_default) {
            config = config.nfs_server(server);
        }
        for change in &self.configure {
            config = change(config);
        }

        let wanted = config.clone().build()?.limit(Limit::Connections);
        let mut room = descriptors::room_for_connections();
        if options.mirror.is_some() {
            // The mirrored files get a third of the descriptors, so the two machines share a third.
            room = room.div_ceil(2);
        }
        if wanted > room && wanted != Limit::Connections.default_value() {
            tracing::warn!(
                "the limit on open files allows only {room} connections; raise LimitNOFILE or \
                 ulimit -n"
            );
        }
        Ok(config.limit(Limit::Connections, wanted.min(room)).build()?)
    }

    pub(super) fn into_setup(self, stopper: Stopper) -> anyhow::Result<Setup> {
        Ok(Setup {
            config: self.validate()?,
            name: self.name_or_default()?,
            state_dir: self.state_dir.map_or_else(default_state_dir, Ok)?,
            options: self.options,
            stopper,
        })
    }
}

impl Setup {
    pub(super) fn port(&self) -> u16 {
        self.options.port.unwrap_or(DEFAULT_PORT)
    }

    pub(super) fn location(&self) -> Location {
        Location { store: self.options.store.clone(), name: self.name.clone() }
    }

    /// Where the state is stored, for messages. It never includes a password.
    pub(super) fn store_description(&self) -> String {
        match &self.options.store {
            StoreChoice::Embedded => self.state_dir.display().to_string(),
            StoreChoice::Memory | StoreChoice::Custom => self.location().to_string(),
            #[cfg(feature = "postgres")]
            StoreChoice::Postgres(database) => database.to_string(),
        }
    }

    /// What a state machine does if its thread fails.
    pub(super) fn stop_on_failure(&self) -> impl Fn() + Send + use<> {
        let stopper = self.stopper.clone();
        move || stopper.stop()
    }

    /// Gives a new lock server the embedder's hooks. The event loop runs this before any input.
    pub(super) fn prepare(&self, handle: Handle) {
        let gate = self.options.gate.clone();
        let mirror = self.options.mirror.clone();
        let on_start = self.options.on_start.clone();
        handle.clone().post(move |server, now| {
            if let Some(gate) = gate {
                let handle = handle.clone();
                server.set_gate(move |inquiry| gate(inquiry, &handle));
            }
            if let Some(mirror) = mirror {
                let handle = handle.clone();
                mirror.attach(server, move |task| handle.post(task));
            }
            if let Some(on_start) = on_start {
                on_start(server, now, &handle);
            }
        });
    }
}
