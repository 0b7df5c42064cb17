//! A node's settings.

use core::net::SocketAddr;
use core::time::Duration;

use super::id::NodeId;

/// A node's identity and timers. Give all nodes of a cluster the same timers.
#[derive(Debug, Clone)]
pub struct Config {
    pub(super) id: NodeId,
    pub(super) address: SocketAddr,
    pub(super) lease: Duration,
    pub(super) renew_every: Duration,
    pub(super) dead_after: Duration,
    pub(super) bast_timeout: Duration,
    pub(super) lock_timeout: Duration,
}

/// Builds a [`Config`]. Start with [`Config::builder`].
#[derive(Debug, Clone)]
#[must_use]
pub struct ConfigBuilder {
    id: NodeId,
    address: SocketAddr,
    lease: Duration,
    renew_every: Option<Duration>,
    dead_after: Option<Duration>,
    bast_timeout: Duration,
    lock_timeout: Duration,
}

/// Why a node's settings are invalid.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// The address is a wildcard, such as `0.0.0.0`.
    #[error("the other nodes must connect to this node's address, so it cannot be {0}")]
    NoAddress(SocketAddr),
    /// The lease period is too short or too long.
    #[error("the lease must be from 100 ms to 1 hour, and is {0:?}")]
    Lease(Duration),
    /// The renewal interval is too short, or so long that one late renewal would make a peer
    /// suspect.
    #[error("renew-every must be from 10 ms to half the lease, and is {0:?}")]
    RenewEvery(Duration),
    /// A peer would be declared dead before it became suspect.
    #[error("dead-after must be longer than the lease, and is {0:?}")]
    DeadAfter(Duration),
}

impl Config {
    /// Starts from the defaults. The other nodes connect to this node at `address`, usually on port
    /// 7600.
    pub fn builder(id: NodeId, address: SocketAddr) -> ConfigBuilder {
        ConfigBuilder {
            id,
            address,
            lease: Duration::from_secs(5),
            renew_every: None,
            dead_after: None,
            bast_timeout: Duration::from_secs(10),
            lock_timeout: Duration::from_secs(30),
        }
    }

    /// Where the node listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Replaces the port, for example with the one that the system assigned for port 0.
    #[doc(hidden)]
    #[must_use]
    pub fn with_port(mut self, port: u16) -> Self {
        self.address.set_port(port);
        self
    }
}

impl ConfigBuilder {
    /// How long a node stays a member without reaching the arbiter, and how long a peer may be
    /// silent before it is suspect. Default: 5 seconds.
    pub fn lease(mut self, length: Duration) -> Self {
        self.lease = length;
        self
    }

    /// How often the node sends LEASE_RENEW to its peers. Default: 0.4 lease periods.
    pub fn renew_every(mut self, interval: Duration) -> Self {
        self.renew_every = Some(interval);
        self
    }

    /// How long two members may be out of contact before one of them is evicted. A value below 2
    /// lease periods is raised to 2. Default: 3 lease periods.
    pub fn dead_after(mut self, silence: Duration) -> Self {
        self.dead_after = Some(silence);
        self
    }

    /// How long a holder may ignore a blocking AST (BAST) before the master reports the holder.
    /// Default: 10 seconds.
    pub fn bast_timeout(mut self, length: Duration) -> Self {
        self.bast_timeout = length;
        self
    }

    /// How long [`Wait::Default`](super::Wait::Default) waits. Default: 30 seconds.
    pub fn lock_timeout(mut self, length: Duration) -> Self {
        self.lock_timeout = length;
        self
    }

    /// Checks the settings.
    pub fn build(self) -> Result<Config, ConfigError> {
        let Self { id, address, lease, bast_timeout, lock_timeout, .. } = self;
        let renew_every = self.renew_every.unwrap_or(lease / 5 * 2);
        let dead_after = self.dead_after.unwrap_or(lease.saturating_mul(3));
        if address.ip().is_unspecified() {
            Err(ConfigError::NoAddress(address))
        } else if !(Duration::from_millis(100)..=Duration::from_hours(1)).contains(&lease) {
            Err(ConfigError::Lease(lease))
        } else if !(Duration::from_millis(10)..=lease / 2).contains(&renew_every) {
            Err(ConfigError::RenewEvery(renew_every))
        } else if dead_after <= lease {
            Err(ConfigError::DeadAfter(dead_after))
        } else {
            // After two lease periods, every member that has lost contact with a node has told the
            // arbiter. The arbiter can then evict the smaller side of a partition.
            let dead_after = dead_after.max(2 * lease);
            Ok(Config { id, address, lease, renew_every, dead_after, bast_timeout, lock_timeout })
        }
    }
}
