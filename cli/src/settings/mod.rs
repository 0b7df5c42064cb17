//! The settings of `lockward serve`. Flags override the environment, which overrides the
//! settings file.

mod environment;
mod file;
mod keys;
mod reader;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::env;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use lockward_core::{ConfigBuilder, Limit, Subnet};

use self::environment::Environment;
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

/// The settings that have no flag.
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
    /// Takes each setting that is not given here from `other`.
    fn or(self, mut other: Self) -> Self {
        other.limits.extend(self.limits);
        Self {
            nlm_versions: self.nlm_versions.or(other.nlm_versions),
            test_in_grace: self.test_in_grace.or(other.test_in_grace),
            follow_moved_clients: self.follow_moved_clients.or(other.follow_moved_clients),
            timers: std::array::from_fn(|index| self.timers[index].or(other.timers[index])),
            limits: other.limits,
        }
    }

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
    /// The level came from a flag or a variable, so it overrides `RUST_LOG` too.
    pub(crate) ignore_rust_log: bool,
    /// To be logged once the log has been set up.
    pub(crate) warnings: Vec<String>,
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
    pub(crate) fn new(args: Serve) -> anyhow::Result<Self> {
        Self::with_environment(args, Environment::read(env::vars_os())?)
    }

    fn with_environment(args: Serve, environment: Environment) -> anyhow::Result<Self> {
        let Serve { config, flags, forget_clients, .. } = args;
        let (file, tuning) = read_file(config.or(environment.config))?;
        let merged = Self::merge(flags.or(environment.flags), file, environment.tuning.or(tuning))?;
        let mut warnings = environment.warnings;
        // This is no error, because a server cannot change its name without a migration.
        if merged.name.contains(|c: char| !c.is_ascii_graphic() || c == '/') {
            warnings.push(format!(
                "the name {:?} is not a host name, so clients will not recognise it in a reboot \
                 notification; it should be the HOST of their HOST:/EXPORT",
                merged.name
            ));
        }
        Ok(Self { forget_clients, warnings, ..merged })
    }

    fn merge(given: Flags, file: Flags, tuning: Tuning) -> anyhow::Result<Self> {
        // A settings file may keep its lease while it has no database, as the sample does.
        let has_lease = given.lease.is_some();
        let ignore_rust_log = given.log_level.is_some();
        let flags = given.or(file);
        let store = flags.store.map(|store| store.check(flags.store_password_file.as_deref()));
        let store = store.transpose()?.unwrap_or_default();
        ensure!(
            matches!(store, StoreChoice::Postgres(_))
                || (!has_lease && flags.on_active.is_none() && flags.on_standby.is_none()),
            "lease, on-active and on-standby apply only to failover, which needs --store \
             postgres://..."
        );
        ensure!(
            flags.register.is_none() || flags.portmap != Some(Portmap::Off),
            "register lists the NFS server in a portmapper, so it cannot be used with --portmap off"
        );
        Ok(Self {
            portmap: flags.portmap,
            register: flags.register.unwrap_or_default(),
            store,
            forget_clients: false,
            lease: flags.lease,
            on_active: flags.on_active,
            on_standby: flags.on_standby,
            durable_locks: flags.durable_locks.unwrap_or(false),
            state_dir: flags.state_dir.map_or_else(default_state_dir, Ok)?,
            listen: flags.listen,
            port: flags.port,
            name: flags.name.map_or_else(crate::os::host_name, Ok)?,
            runtime: flags.runtime,
            allow: flags.allow,
            user: flags.user,
            metrics: flags.metrics,
            log_format: flags.log_format.unwrap_or(LogFormat::Text),
            log_level: flags.log_level.unwrap_or(LogLevel::Info),
            ignore_rust_log,
            warnings: Vec::new(),
            nfs: flags.nfs,
            grace: flags.grace,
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

fn read_file(path: Option<PathBuf>) -> anyhow::Result<(Flags, Tuning)> {
    Ok(path.as_deref().map(file::read).transpose()?.unwrap_or_default())
}

/// What `serve --config FILE` would take from the environment and the file, without the defaults.
pub(crate) fn of_server(config: Option<PathBuf>) -> anyhow::Result<Flags> {
    let environment = Environment::read(env::vars_os())?;
    Ok(environment.flags.or(read_file(config.or(environment.config))?.0))
}
