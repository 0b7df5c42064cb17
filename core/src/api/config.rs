//! The settings of a lock server.

use alloc::vec::Vec;
use core::time::Duration;

use crate::api::limits::{Limit, Limits};
use crate::api::outcome::RpcError;
use crate::base::name::{MAX_OPAQUE, Name};
use crate::base::procedure::{LOCK_SERVER_PROGRAMS, NLM, PORTMAP_PORT};
use crate::base::subnet::Subnet;

/// Checked settings for a [`LockServer`](crate::LockServer).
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
}

#[derive(Debug, Clone)]
pub(crate) struct NlmVersions(Vec<u32>);

impl NlmVersions {
    const ALL: [u32; 3] = [1, 3, 4];

    pub(crate) fn check(&self, version: u32) -> Result<(), RpcError> {
        if self.0.contains(&version) {
            return Ok(());
        }
        let (low, high) = (self.0.iter().min(), self.0.iter().max());
        Err(RpcError::VersionMismatch { low: *low.unwrap_or(&0), high: *high.unwrap_or(&0) })
    }
}

impl Config {
    /// Starts from the defaults. `name` goes into our reboot notices, and should be the name
    /// under which clients mount this server.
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
        })
    }

    /// Those of [`LockServer::PROGRAMS`](crate::LockServer::PROGRAMS) that these settings leave on, for the portmapper.
    pub fn programs(&self) -> Vec<(u32, u32)> {
        let is_on = |&(program, version): &(u32, u32)| {
            program != NLM || self.nlm_versions.check(version).is_ok()
        };
        LOCK_SERVER_PROGRAMS.iter().copied().filter(is_on).collect()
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

    /// Lets TEST say "free" during grace, although a reclaim may yet prove that false.
    /// Default: it answers DENIED_GRACE_PERIOD unless it sees a conflict.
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

    /// Stores every change before its answer leaves, so that a crash needs no grace period either.
    /// Default: the table is stored only at [`Input::Stop`](crate::Input::Stop).
    pub fn durable_locks(mut self, durable: bool) -> Self {
        self.0.durable_locks = durable;
        self
    }

    /// After this long down, the stored table is given up for a grace period, as clients may have
    /// rebooted unheard. Zero never uses it. Default: 10 minutes.
    pub fn resume_within(mut self, down: Duration) -> Self {
        self.0.resume_within = down;
        self
    }

    /// How long a host stays on record with nothing held or awaited. Default: 5 minutes.
    pub fn forget_after(mut self, idle: Duration) -> Self {
        self.0.forget_after = idle;
        self
    }

    /// How long to go on telling a silent host of our restart. Default: 15 minutes.
    pub fn notify_for(mut self, length: Duration) -> Self {
        self.0.notify_for = length;
        self
    }

    /// How long a reply is kept for repeats of its call. Default: 2 minutes.
    pub fn replay_for(mut self, age: Duration) -> Self {
        self.0.replay_for = age;
        self
    }

    /// How long a connection may go without a whole message. Its locks outlive it.
    /// Default: 6 minutes.
    pub fn close_idle_after(mut self, idle: Duration) -> Self {
        self.0.close_idle_after = idle;
        self
    }

    /// Where clients' portmappers listen. Real ones use 111, the default; another port lets
    /// tests play a client without root.
    pub fn portmapper_port(mut self, port: u16) -> Self {
        self.0.portmapper_port = port;
        self
    }

    /// Takes calls only from this subnet and the others that are given. Loopback is no exception.
    /// Default: from anywhere.
    pub fn allow(mut self, subnet: Subnet) -> Self {
        self.0.allowed.push(subnet);
        self
    }

    /// Serves only these versions of NLM. NFSv3 clients use 4. Default: 1, 3 and 4.
    pub fn nlm_versions(mut self, versions: impl IntoIterator<Item = u32>) -> Self {
        self.0.nlm_versions = NlmVersions(versions.into_iter().collect());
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
        for &limit in Limit::ALL {
            // An everyday call must fit, and the lock table counts in 32 bits.
            let (least, most) = (if limit == Limit::MessageBytes { 512 } else { 1 }, 1 << 29);
            let value = self.0.limits[limit];
            if !(least..=most).contains(&value) {
                return Err(ConfigError::LimitRange { limit, value, least, most });
            }
        }
        Ok(self.0)
    }
}

/// Why settings were refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// The server's name is empty, or longer than the protocol allows.
    #[error("the server's name must have 1 to {MAX_OPAQUE} bytes, not {length}")]
    #[non_exhaustive]
    NameLength {
        /// Its length in bytes.
        length: usize,
    },
    /// No version of NLM is served, or one that does not exist.
    #[error("the NLM versions must be one or more of 1, 3 and 4")]
    NlmVersions,
    /// A limit is too small to work with, or too large.
    #[error("the limit {limit} must be from {least} to {most}, not {value}")]
    #[non_exhaustive]
    LimitRange {
        /// Which one.
        limit: Limit,
        /// What it was set to.
        value: usize,
        /// The smallest value allowed.
        least: usize,
        /// The largest value allowed.
        most: usize,
    },
}
