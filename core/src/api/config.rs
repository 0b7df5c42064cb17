//! The settings of a lock server.

use alloc::vec::Vec;
use core::time::Duration;

use crate::api::identity::NfsServer;
use crate::api::limits::{Limit, Limits};
use crate::api::outcome::RpcError;
use crate::base::name::{MAX_OPAQUE, Name};
use crate::base::procedure::{LOCK_SERVER_PROGRAMS, NLM, PORTMAP_PORT};
use crate::base::subnet::Subnet;

/// Validated settings for a [`LockServer`](crate::LockServer).
///
/// ```
/// use std::time::Duration;
/// use lockward_core::{Config, Limit};
///
/// let config = Config::builder("files.example.org")
///     .grace(Duration::from_secs(45))
///     .limit(Limit::LocksPerHost, 5_000)
///     .build()?;
/// # Ok::<(), lockward_core::ConfigError>(())
/// ```
#[derive(Debug, Clone)]
pub struct Config {
    pub(crate) name: Name,
    pub(crate) grace: Duration,
    pub(crate) test_in_grace: bool,
    pub(crate) follow_moved_clients: bool,
    pub(crate) durable_locks: bool,
    pub(crate) resume_within: Duration,
    pub(crate) forget_after: Duration,
    pub(crate) notify_for: Duration,
    pub(crate) replay_for: Duration,
    pub(crate) close_idle_after: Duration,
    pub(crate) portmapper_port: u16,
    pub(crate) limits: Limits,
    pub(crate) allowed: Vec<Subnet>,
    pub(crate) nlm_versions: NlmVersions,
    pub(crate) nfs_server: Option<NfsServer>,
}

/// The NLM versions that are served.
#[derive(Debug, Clone)]
pub(crate) struct NlmVersions(Vec<u32>);

impl NlmVersions {
    const ALL: [u32; 3] = [1, 3, 4];

    /// Checks that `version` is served. Otherwise returns the range of versions for PROG_MISMATCH.
    pub(crate) fn check(&self, version: u32) -> Result<(), RpcError> {
        if self.0.contains(&version) {
            return Ok(());
        }
        let low = self.0.iter().copied().min().unwrap_or(0);
        let high = self.0.iter().copied().max().unwrap_or(0);
        Err(RpcError::VersionMismatch { low, high })
    }
}

impl Config {
    /// Starts from the defaults. `name` is sent as `mon_name` in reboot notifications, and should
    /// be the name under which clients mount this server.
    pub fn builder(name: impl AsRef<[u8]>) -> ConfigBuilder {
        ConfigBuilder(Self {
            name: Name::new(name.as_ref()),
            grace: Duration::from_secs(90),
            test_in_grace: false,
            follow_moved_clients: true,
            durable_locks: false,
            resume_within: Duration::from_mins(10),
            forget_after: Duration::from_mins(5),
            notify_for: Duration::from_mins(15),
            replay_for: Duration::from_mins(2),
            close_idle_after: Duration::from_mins(6),
            portmapper_port: PORTMAP_PORT,
            limits: Limits::default(),
            allowed: Vec::new(),
            nlm_versions: NlmVersions(NlmVersions::ALL.into()),
            nfs_server: None,
        })
    }

    /// The value of one limit.
    pub fn limit(&self, limit: Limit) -> usize {
        self.limits[limit]
    }

    /// Whether [`ConfigBuilder::durable_locks`] is on.
    pub fn has_durable_locks(&self) -> bool {
        self.durable_locks
    }

    /// The programs and versions to register with the portmapper: those in
    /// [`LockServer::PROGRAMS`](crate::LockServer::PROGRAMS) that these settings enable.
    pub fn programs(&self) -> Vec<(u32, u32)> {
        let is_enabled = |&(program, version): &(u32, u32)| {
            program != NLM || self.nlm_versions.check(version).is_ok()
        };
        LOCK_SERVER_PROGRAMS.iter().copied().filter(is_enabled).collect()
    }
}

/// Builds a [`Config`].
#[derive(Debug, Clone)]
#[must_use]
pub struct ConfigBuilder(Config);

impl ConfigBuilder {
    /// How long clients have to reclaim their locks after a restart. Default: 90 seconds.
    pub fn grace(mut self, length: Duration) -> Self {
        self.0.grace = length;
        self
    }

    /// Lets TEST report a range as free during the grace period, although a later reclaim may lock
    /// it. Default: off, so TEST answers DENIED_GRACE_PERIOD unless it finds a conflict.
    pub fn test_in_grace(mut self, allowed: bool) -> Self {
        self.0.test_in_grace = allowed;
        self
    }

    /// Frees the locks of a client that reboots with a new address, if its name has moved from the
    /// old address to the new one, and the old address no longer answers with its state number.
    /// Turn this off if a name can pass to a new machine while the old one still runs. Default: on.
    pub fn follow_moved_clients(mut self, follow: bool) -> Self {
        self.0.follow_moved_clients = follow;
        self
    }

    /// Stores every change before its reply is sent, so that even a crash needs no grace period.
    /// Default: off, so the lock table is stored only at [`Input::Stop`](crate::Input::Stop).
    pub fn durable_locks(mut self, durable: bool) -> Self {
        self.0.durable_locks = durable;
        self
    }

    /// The longest downtime after which the server resumes from the stored lock table. After a
    /// longer downtime it runs a grace period instead, because it may have missed clients' reboot
    /// notifications. Zero means never resume. Default: 10 minutes.
    pub fn resume_within(mut self, down: Duration) -> Self {
        self.0.resume_within = down;
        self
    }

    /// How long a host stays monitored while it has no locks, shares or blocked requests. Default:
    /// 5 minutes.
    pub fn forget_after(mut self, idle: Duration) -> Self {
        self.0.forget_after = idle;
        self
    }

    /// How long to retry the reboot notification to a host that does not answer. Default: 15
    /// minutes.
    pub fn notify_for(mut self, length: Duration) -> Self {
        self.0.notify_for = length;
        self
    }

    /// How long the reply cache (duplicate request cache) keeps a reply for retransmissions of its
    /// call. Default: 2 minutes.
    pub fn replay_for(mut self, age: Duration) -> Self {
        self.0.replay_for = age;
        self
    }

    /// How long a connection may go without a complete message before it is closed. Closing a
    /// connection frees no locks. Default: 6 minutes.
    pub fn close_idle_after(mut self, idle: Duration) -> Self {
        self.0.close_idle_after = idle;
        self
    }

    /// The port of clients' portmappers, and of this host's. Real hosts use 111, the default.
    /// Another port lets a test act as a client without root.
    pub fn portmapper_port(mut self, port: u16) -> Self {
        self.0.portmapper_port = port;
        self
    }

    /// Adds a subnet to the allow list. Once the list has an entry, calls from all other addresses
    /// are dropped, even from loopback. Default: calls are accepted from anywhere.
    pub fn allow(mut self, subnet: Subnet) -> Self {
        self.0.allowed.push(subnet);
        self
    }

    /// Serves only these versions of NLM. NFSv3 clients use 4. Default: 1, 3 and 4.
    pub fn nlm_versions(mut self, versions: impl IntoIterator<Item = u32>) -> Self {
        self.0.nlm_versions = NlmVersions(versions.into_iter().collect());
        self
    }

    /// Asks this NFS server which file each handle names, so that locks through different handles
    /// of one file conflict. See [`identity`](crate::identity). Default: no server is asked.
    pub fn nfs_server(mut self, server: NfsServer) -> Self {
        self.0.nfs_server = Some(server);
        self
    }

    /// Sets one limit.
    pub fn limit(mut self, limit: Limit, value: usize) -> Self {
        self.0.limits[limit] = value;
        self
    }

    /// Checks the settings.
    pub fn build(self) -> Result<Config, ConfigError> {
        let length = self.0.name.as_bytes().len();
        if !(1..=MAX_OPAQUE).contains(&length) {
            return Err(ConfigError::NameLength { length });
        }
        let versions = &self.0.nlm_versions.0;
        if versions.is_empty() || !versions.iter().all(|version| NlmVersions::ALL.contains(version))
        {
            return Err(ConfigError::NlmVersions);
        }
        if let Some(NfsServer::Named(name, _)) = &self.0.nfs_server
            && Name::new(name.as_bytes()).as_host_name().is_none()
        {
            return Err(ConfigError::NfsServerName);
        }
        for &limit in Limit::ALL {
            // An ordinary call must fit in a message.
            let least = if limit == Limit::MessageBytes { 512 } else { 1 };
            // The lock table counts in 32 bits.
            let most = 1 << 29;
            let value = self.0.limits[limit];
            if !(least..=most).contains(&value) {
                return Err(ConfigError::LimitRange { limit, value, least, most });
            }
        }
        Ok(self.0)
    }
}

/// Why the settings are invalid.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// The server's name is empty, or longer than the protocol allows.
    #[error("the server's name must have 1 to {MAX_OPAQUE} bytes, not {length}")]
    #[non_exhaustive]
    NameLength {
        /// The name's length in bytes.
        length: usize,
    },
    /// The list of NLM versions is empty, or has an unsupported version.
    #[error("the NLM versions must be one or more of 1, 3 and 4")]
    NlmVersions,
    /// A limit is too small to work with, or too large.
    #[error("the limit {limit} must be from {least} to {most}, not {value}")]
    #[non_exhaustive]
    LimitRange {
        /// The limit.
        limit: Limit,
        /// The value that was set.
        value: usize,
        /// The smallest value allowed.
        least: usize,
        /// The largest value allowed.
        most: usize,
    },
    /// The name in [`NfsServer::Named`] is not a host name.
    #[error("the NFS server's name may contain only letters, digits, `.`, `-` and `_`")]
    NfsServerName,
}
