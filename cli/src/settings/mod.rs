//! The settings of `lockward serve`. Flags override the settings file, which overrides the
//! defaults.

mod file;
mod reader;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::env;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use lockward_core::identity::NfsServer;
use lockward_core::{Config, ConfigBuilder, Limit, Subnet};

use crate::args::store::StoreChoice;
use crate::args::{
    DEFAULT_PORT, Flags, LogFormat, LogLevel, Nfs, Portmap, Register, Runtime, Serve,
};
use crate::os::descriptors::connection_limit;
use crate::state_dir::Location;

pub(crate) const DEFAULT_LEASE: Duration = Duration::from_secs(10);

type SetTimer = fn(ConfigBuilder, Duration) -> ConfigBuilder;

const TIMERS: [(&str, SetTimer); 5] = [
    ("forget-after", ConfigBuilder::forget_after),
    ("notify-for", ConfigBuilder::notify_for),
    ("replay-for", ConfigBuilder::replay_for),
    ("close-idle-after", ConfigBuilder::close_idle_after),
    ("resume-within", ConfigBuilder::resume_within),
];

/// The settings that have no flag, and that only the file can set.
#[derive(Debug, Default, PartialEq, Eq)]
struct Tuning {
    nlm_versions: Option<Vec<u32>>,
    test_in_grace: Option<bool>,
    follow_moved_clients: Option<bool>,
    /// In the order of [`TIMERS`].
    timers: [Option<Duration>; TIMERS.len()],
    limits: BTreeMap<Limit, usize>,
}

#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) state_dir: PathBuf,
    /// Empty means all addresses.
    pub(crate) listen: Vec<IpAddr>,
    pub(crate) port: u16,
    pub(crate) name: String,
    pub(crate) runtime: Runtime,
    pub(crate) portmap: Portmap,
    pub(crate) register: Register,
    pub(crate) allow: Vec<Subnet>,
    pub(crate) user: Option<String>,
    pub(crate) store: StoreChoice,
    pub(crate) forget_clients: bool,
    pub(crate) lease: Duration,
    pub(crate) on_active: Option<String>,
    pub(crate) on_standby: Option<String>,
    pub(crate) metrics: Option<SocketAddr>,
    pub(crate) log_format: LogFormat,
    pub(crate) log_level: LogLevel,
    /// The level came from a flag, so it overrides `RUST_LOG` too.
    pub(crate) ignore_rust_log: bool,
    nfs: Nfs,
    grace: Option<Duration>,
    pub(crate) durable_locks: bool,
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
        let portmap = flags.portmap.or(file.portmap).unwrap_or(Portmap::Auto);
        let register = flags.register.or(file.register);
        ensure!(
            register.is_none() || portmap != Portmap::Off,
            "register lists the NFS server in a portmapper, so it cannot be used with --portmap off"
        );
        Ok(Self {
            portmap,
            register: register.unwrap_or_default(),
            store,
            forget_clients: false,
            lease: flags.lease.or(file.lease).unwrap_or(DEFAULT_LEASE),
            on_active,
            on_standby,
            durable_locks: flags.durable_locks.or(file.durable_locks).unwrap_or(false),
            state_dir: flags.state_dir.or(file.state_dir).map_or_else(default_state_dir, Ok)?,
            listen: if flags.listen.is_empty() { file.listen } else { flags.listen },
            port: flags.port.or(file.port).unwrap_or(DEFAULT_PORT),
            name: flags.name.or(file.name).map_or_else(host_name, Ok)?,
            runtime: flags.runtime.or(file.runtime).unwrap_or(Runtime::Tokio),
            allow: if flags.allow.is_empty() { file.allow } else { flags.allow },
            user: flags.user.or(file.user),
            metrics: flags.metrics.or(file.metrics),
            log_format: flags.log_format.or(file.log_format).unwrap_or(LogFormat::Text),
            log_level: flags.log_level.or(file.log_level).unwrap_or(LogLevel::Info),
            ignore_rust_log: flags.log_level.is_some(),
            nfs: flags.nfs.or(file.nfs).unwrap_or(Nfs::Ask(NfsServer::Registered)),
            grace: flags.grace.or(file.grace),
            tuning,
        })
    }

    pub(crate) fn location(&self) -> Location {
        Location { store: self.store.clone(), name: self.name.clone() }
    }

    /// Where the state is stored, for messages. It never includes a password.
    pub(crate) fn store_description(&self) -> String {
        match &self.store {
            StoreChoice::Embedded => self.state_dir.display().to_string(),
            StoreChoice::Memory => "memory".into(),
            StoreChoice::Postgres(database) => database.to_string(),
        }
    }

    /// Builds the core's configuration. This also raises the process's limit on open files.
    pub(crate) fn config(&self) -> anyhow::Result<Config> {
        let Tuning { nlm_versions, test_in_grace, follow_moved_clients, timers, limits } =
            &self.tuning;
        let mut config = Config::builder(&self.name).durable_locks(self.durable_locks);
        if let Some(grace) = self.grace {
            config = config.grace(grace);
        }
        if let Nfs::Ask(server) = &self.nfs {
            config = config.nfs_server(server.clone());
        }
        for &subnet in &self.allow {
            config = config.allow(subnet);
        }
        if let Some(versions) = nlm_versions {
            config = config.nlm_versions(versions.clone());
        }
        if let Some(test) = *test_in_grace {
            config = config.test_in_grace(test);
        }
        if let Some(follow) = *follow_moved_clients {
            config = config.follow_moved_clients(follow);
        }
        for ((_, set), length) in TIMERS.iter().zip(timers) {
            if let Some(length) = *length {
                config = set(config, length);
            }
        }
        for (&limit, &value) in limits {
            config = config.limit(limit, value);
        }

        let wanted = limits.get(&Limit::Connections).copied();
        let room = connection_limit(wanted.unwrap_or(Limit::Connections.default_value()));
        if wanted.is_some_and(|wanted| wanted > room) {
            tracing::warn!(
                "the limit on open files allows only {room} connections; raise LimitNOFILE or \
                 ulimit -n"
            );
        }
        Ok(config.limit(Limit::Connections, room).build()?)
    }
}

/// Reads the values that a settings file sets, without applying defaults.
pub(crate) fn read_file(path: &Path) -> anyhow::Result<Flags> {
    Ok(file::read(path)?.0)
}

pub(crate) fn host_name() -> anyhow::Result<String> {
    let name = nix::unistd::gethostname().context("cannot read the host name; give --name")?;
    Ok(name.to_string_lossy().into_owned())
}

pub(crate) const SYSTEM_STATE_DIR: &str = "/var/lib/lockward";

pub(crate) fn default_state_dir() -> anyhow::Result<PathBuf> {
    if nix::unistd::geteuid().is_root() {
        return Ok(SYSTEM_STATE_DIR.into());
    }
    let xdg = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
    let base = xdg.or_else(|| Some(env::home_dir()?.join(".local/state")));
    Ok(base
        .context("there is no home directory to store the state in; give --state-dir")?
        .join("lockward"))
}
