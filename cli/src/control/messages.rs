//! The protocol of the control socket: one line of JSON with a request, then one line per reply.
//!
//! The items are also what `--json` prints, so their fields are in the manual and must never
//! change. Everything that came from a peer is escaped before it is put into an item.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::server_state::role::Registration;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Request {
    Status,
    Locks { host: Option<String>, file: Option<String> },
    Hosts,
    Clear { target: Target, dry_run: bool },
    StartGrace,
    EndGrace,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Target {
    Host(String),
    File(String),
    Address(IpAddr),
    /// Used only for a combination of conditions, so that an older server rejects the request and
    /// frees nothing.
    Matching {
        host: Option<String>,
        file: Option<String>,
        process: Option<i32>,
        address: Option<IpAddr>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Reply<T> {
    Item(T),
    /// The last reply. If neither this nor a failure arrives, the server died while replying.
    End,
    Failure(Failure),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Failure {
    pub(super) exit: Exit,
    pub(super) message: String,
}

/// The exit codes of the operator's commands. Code 2 is clap's, for a usage error.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Exit {
    Done = 0,
    Failed = 1,
    NotRunning = 3,
    NoMatch = 4,
    Unhealthy = 5,
}

impl Exit {
    pub(super) fn because(self, message: impl ToString) -> Failure {
        Failure { exit: self, message: message.to_string() }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Role {
    Active,
    #[default]
    Standby,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Status {
    pub(super) name: String,
    pub(super) role: Role,
    pub(super) version: String,
    pub(super) pid: u32,
    pub(super) uptime_seconds: u64,
    pub(super) addresses: Vec<SocketAddr>,
    pub(super) registration: Registration,
    pub(super) registration_problem: Option<String>,
    pub(super) state_number: i32,
    pub(super) grace: Option<Grace>,
    pub(super) locks: usize,
    pub(super) waiters: usize,
    pub(super) shares: usize,
    pub(super) longest_wait_seconds: Option<u64>,
    pub(super) hosts: usize,
    pub(super) monitored: usize,
    #[serde(default)]
    pub(super) unreachable_holders: usize,
    pub(super) connections: usize,
    pub(super) unnotified_count: usize,
    pub(super) unnotified: Vec<String>,
    pub(super) store: Store,
    #[serde(default)]
    pub(super) durable_locks: bool,
    /// `None` on a standby.
    #[serde(default)]
    pub(super) identities: Option<Identities>,
}

/// Whether the NFS server is asked which file each handle names.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Identities {
    pub(super) state: IdentityCheck,
    /// Why identities are not being checked.
    pub(super) problem: Option<String>,
    pub(super) remedy: Option<String>,
    pub(super) nfs_server: Option<SocketAddr>,
    pub(super) handles: usize,
    pub(super) stale_handles: usize,
    pub(super) unidentified_handles: usize,
    pub(super) recheck_seconds: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum IdentityCheck {
    Checked,
    Starting,
    Off,
    NoServer,
    Silent,
    Refused,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Grace {
    pub(super) seconds_left: u64,
    pub(super) hosts_awaited: usize,
    pub(super) hosts_begun: usize,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Store {
    pub(super) place: String,
    pub(super) health: Health,
    pub(super) error: Option<String>,
    /// Present only if the store is a database that has answered.
    #[serde(default)]
    pub(super) replication: Option<Replication>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Replication {
    None,
    Asynchronous,
    Synchronous,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Health {
    #[default]
    Working,
    Failing,
    Stalled,
}

/// One row of `lockward locks`: a lock, a blocked request or a share reservation.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) state: State,
    pub(super) host: String,
    pub(super) address: IpAddr,
    pub(super) process: i32,
    pub(super) owner: String,
    pub(super) file: String,
    pub(super) offset: u64,
    pub(super) length: u64,
    pub(super) mode: Option<String>,
    pub(super) share: Option<Share>,
    pub(super) age_seconds: u64,
    pub(super) server_address: Option<IpAddr>,
    pub(super) transport: Option<String>,
    pub(super) version: Option<u32>,
    pub(super) state_number: Option<i32>,
    #[serde(default)]
    pub(super) earlier_boot: bool,
    pub(super) blocked_by: Option<Blocker>,
    #[serde(default)]
    pub(super) other_handles: Vec<String>,
    #[serde(default)]
    pub(super) fsid: Option<u64>,
    #[serde(default)]
    pub(super) fileid: Option<u64>,
    #[serde(default)]
    pub(super) stale: bool,
    /// Filled in by the command, and only with `--paths`.
    #[serde(default)]
    pub(super) path: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum State {
    Share,
    Held,
    Granting,
    Waiting,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Share {
    pub(super) access: String,
    pub(super) deny: String,
    pub(super) count: u64,
}

/// The lock that a blocked request is waiting for.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Blocker {
    pub(super) host: String,
    pub(super) address: IpAddr,
    pub(super) process: i32,
    pub(super) offset: u64,
    pub(super) length: u64,
    pub(super) mode: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Host {
    pub(super) host: String,
    pub(super) address: IpAddr,
    pub(super) locks: usize,
    pub(super) waiters: usize,
    pub(super) shares: usize,
    pub(super) last_heard_seconds: Option<u64>,
    pub(super) monitored: bool,
    pub(super) state_number: Option<i32>,
    pub(super) server_addresses: Vec<IpAddr>,
    pub(super) reclaim: Option<String>,
    pub(super) way_back: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Cleared {
    pub(super) dry_run: bool,
    pub(super) locks: usize,
    pub(super) waiters: usize,
    pub(super) shares: usize,
    pub(super) waiters_served: usize,
    pub(super) hosts: Vec<ClearedHost>,
}

impl Cleared {
    /// Adds what another request of the same command has freed.
    pub(super) fn add(&mut self, other: Self) {
        self.dry_run = other.dry_run;
        self.locks += other.locks;
        self.waiters += other.waiters;
        self.shares += other.shares;
        self.waiters_served += other.waiters_served;
        for new in other.hosts {
            let is_same =
                |old: &&mut ClearedHost| old.host == new.host && old.address == new.address;
            if let Some(old) = self.hosts.iter_mut().find(is_same) {
                old.locks += new.locks;
                old.waiters += new.waiters;
                old.shares += new.shares;
            } else {
                self.hosts.push(new);
            }
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct ClearedHost {
    pub(super) host: String,
    pub(super) address: IpAddr,
    pub(super) locks: usize,
    pub(super) waiters: usize,
    pub(super) shares: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct GraceChange {
    /// Whether the command started or ended a grace period.
    pub(super) changed: bool,
    /// After a start, how many hosts may reclaim. After an end, how many had reclaimed nothing.
    pub(super) hosts: usize,
    pub(super) seconds_left: u64,
}
