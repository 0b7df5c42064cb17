//! The settings of `lockward serve`. Flags override the settings file, which overrides the
//! defaults.

mod file;
mod reader;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::ensure;
use lockward_core::{ConfigBuilder, Limit, Subnet};

use crate::args::{Flags, LogFormat, LogLevel, Nfs, Portmap, Register, Runtime, Serve};
use crate::server::{Builder, Server};
use crate::state_dir::{StoreChoice, default_state_dir};

type SetTimer = fn(ConfigBuilder, Duration) -> ConfigBuilder;

const TIMERS: [(&str, SetTimer); 5] = [
    ("forget-after", ConfigBuilder::forget_after),
    ("notify-for", ConfigBuilder::notify_for),
    ("replay-for", ConfigBuilder::replay_for),
    ("close-idle-after", ConfigBuilder::close_idle_after),
    ("resume-within", ConfigBuilder::resume_within),
];

/// The settings that have no flag, and that only the file can set.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
struct Tuning {
    nlm_versions: Option<Vec<u32>>,
    test_in_grace: Option<bool>,
    follow_moved_clients: Option<bool>,
    /// In the order of [`TIMERS`].
    timers: [Option<Duration>; TIMERS.len()],
    limits: BTreeMap<Limit, usize>,
}

impl Tuning {
    fn apply(&self, mut config: ConfigBuilder) -> ConfigBuilder {
        if let Some(versions) = &self.nlm_versions {
            config = config.nlm_versions(versions.clone());
        }
        if let Some(test) = self.test_in_grace {
            config = config.test_in_grace(test);
        }
        if let Some(follow) = self.follow_moved_clients {
            config = config.follow_moved_clients(follow);
        }
        for ((_, set), length) in TIMERS.iter().zip(self.timers) {
            if let Some(length) = length {
                config = set(config, length);
            }
        }
        for (&limit, &value) in &self.limits {
            config = config.limit(limit, value);
        }
        config
    }
}

/// A setting that is `None` keeps the default of [`Builder`].
#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) state_dir: PathBuf,
    pub(crate) name: String,
    pub(crate) user: Option<String>,
    pub(crate) store: StoreChoice,
    pub(crate) on_active: Option<String>,
    pub(crate) on_standby: Option<String>,
    pub(crate) log_format: LogFormat,
    pub(crate) log_level: LogLevel,
    /// The level came from a flag, so it overrides `RUST_LOG` too.
    pub(crate) ignore_rust_log: bool,
    listen: Vec<IpAddr>,
    port: Option<u16>,
    runtime: Option<Runtime>,
    portmap: Option<Portmap>,
    register: Register,
    allow: Vec<Subnet>,
    forget_clients: bool,
    lease: Option<Duration>,
    metrics: Option<SocketAddr>,
    nfs: Option<Nfs>,
    grace: Option<Duration>,
    durable_locks: bool,
    tuning: Tuning,
}

impl Settings {
    pub(crate) fn new(Serve { config, flags, forget_clients, .. }: Serve) -> anyhow::Result<Self> {
        let (file, tuning) = config.as_deref().map(file::read).transpose()?.unwrap_or_default();
        Ok(Self { forget_clients, ..Self::merge(flags, file, tuning)? })
    }

    fn merge(flags: Flags, file: Flags, tuning: Tuning) -> anyhow::Result<Self> {
        let password_file = flags.store_password_file.or(file.store_password_file);
        let store = flags.store.or(file.store).map(|store| store.check(password_file.as_deref()));
        let store = store.transpose()?.unwrap_or_default();
        let on_active = flags.on_active.or(file.on_active);
        let on_standby = flags.on_standby.or(file.on_standby);
        ensure!(
            matches!(store, StoreChoice::Postgres(_))
                || (flags.lease.is_none() && on_active.is_none() && on_standby.is_none()),
            "lease, on-active and on-standby apply only to failover, which needs --store \
             postgres://..."
        );
        let portmap = flags.portmap.or(file.portmap);
        let register = flags.register.or(file.register);
        ensure!(
            register.is_none() || portmap != Some(Portmap::Off),
            "register lists the NFS server in a portmapper, so it cannot be used with --portmap off"
        );
        Ok(Self {
            portmap,
            register: register.unwrap_or_default(),
            store,
            forget_clients: false,
            lease: flags.lease.or(file.lease),
            on_active,
            on_standby,
            durable_locks: flags.durable_locks.or(file.durable_locks).unwrap_or(false),
            state_dir: flags.state_dir.or(file.state_dir).map_or_else(default_state_dir, Ok)?,
            listen: if flags.listen.is_empty() { file.listen } else { flags.listen },
            port: flags.port.or(file.port),
            name: flags.name.or(file.name).map_or_else(crate::os::host_name, Ok)?,
            runtime: flags.runtime.or(file.runtime),
            allow: if flags.allow.is_empty() { file.allow } else { flags.allow },
            user: flags.user.or(file.user),
            metrics: flags.metrics.or(file.metrics),
            log_format: flags.log_format.or(file.log_format).unwrap_or(LogFormat::Text),
            log_level: flags.log_level.or(file.log_level).unwrap_or(LogLevel::Info),
            ignore_rust_log: flags.log_level.is_some(),
            nfs: flags.nfs.or(file.nfs),
            grace: flags.grace.or(file.grace),
            tuning,
        })
    }

    /// The server with these settings, apart from its hooks and its user.
    pub(crate) fn server(&self) -> Builder {
        let mut server = Server::builder().state_dir(&self.state_dir).name(&self.name);
        for &address in &self.listen {
            server = server.listen(address);
        }
        server = apply(server, self.port, Builder::port);
        server = apply(server, self.runtime.map(Into::into), Builder::runtime);
        server = apply(server, self.portmap.map(Into::into), Builder::portmap);
        server = apply(server, self.register.nfs, Builder::register_nfs);
        server = apply(server, self.register.mount, Builder::register_mount);
        server = apply(server, self.metrics, Builder::metrics);
        server = apply(server, self.grace, Builder::grace);
        server = match &self.nfs {
            Some(Nfs::Ask(nfs)) => server.nfs_server(Some(nfs.clone())),
            Some(Nfs::Off) => server.nfs_server(None),
            None => server,
        };
        server = match &self.store {
            StoreChoice::Memory => server.memory_store(),
            StoreChoice::Postgres(database) => {
                apply(server.database((**database).clone()), self.lease, Builder::lease)
            }
            StoreChoice::Embedded | StoreChoice::Custom => server,
        };
        if self.forget_clients {
            server = server.forget_clients();
        }
        let tuning = self.tuning.clone();
        let allow = self.allow.clone();
        let is_durable = self.durable_locks;
        server.config(move |mut config| {
            for &subnet in &allow {
                config = config.allow(subnet);
            }
            tuning.apply(config).durable_locks(is_durable)
        })
    }
}

fn apply<T>(server: Builder, value: Option<T>, set: fn(Builder, T) -> Builder) -> Builder {
    match value {
        Some(value) => set(server, value),
        None => server,
    }
}

/// Reads the values that a settings file sets, without applying defaults.
pub(crate) fn read_file(path: &Path) -> anyhow::Result<Flags> {
    Ok(file::read(path)?.0)
}
