//! The protocol of the control socket: one line of JSON with a request, then one line per reply.
//!
//! The items are also what `--json` prints, so their fields are in the manual and must never
//! change. Everything that came from a peer is escaped before it is put into an item.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::server_state::role::Registration;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Request {
    Status,
    Locks { host: Option<String>, file: Option<String> },
    Hosts,
    Clear { target: Target, dry_run: bool },
    StartGrace,
    EndGrace,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Target {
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
pub(crate) enum Reply<T> {
    Item(T),
    /// The last reply. If neither this nor a failure arrives, the server died while replying.
    End,
    Failure(Failure),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Failure {
    pub(crate) exit: Exit,
    pub(crate) message: String,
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
    pub(crate) fn because(self, message: impl ToString) -> Failure {
        Failure { exit: self, message: message.to_string() }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Role {
    Active,
    #[default]
    Standby,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) version: String,
    pub(crate) pid: u32,
    pub(crate) uptime_seconds: u64,
    pub(crate) addresses: Vec<SocketAddr>,
    pub(crate) registration: Registration,
    pub(crate) registration_problem: Option<String>,
    pub(crate) state_number: i32,
    pub(crate) grace: Option<Grace>,
    pub(crate) locks: usize,
    pub(crate) waiters: usize,
    pub(crate) shares: usize,
    pub(crate) longest_wait_seconds: Option<u64>,
    pub(crate) hosts: usize,
    pub(crate) monitored: usize,
    #[serde(default)]
    pub(crate) unreachable_holders: usize,
    pub(crate) connections: usize,
    pub(crate) unnotified_count: usize,
    pub(crate) unnotified: Vec<String>,
    pub(crate) store: Store,
    #[serde(default)]
    pub(crate) durable_locks: bool,
    /// `None` on a standby.
    #[serde(default)]
    pub(crate) identities: Option<Identities>,
    /// The server is embedded, and the embedder checks each request.
    #[serde(default)]
    pub(crate) gate: bool,
    /// `None` unless the server is embedded, and holds its locks on the real files too.
    #[serde(default)]
    pub(crate) mirror: Option<Mirror>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Mirror {
    pub(crate) files: usize,
    pub(crate) unprotected_files: usize,
}

/// Whether the NFS server is asked which file each handle names.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Identities {
    pub(crate) state: IdentityCheck,
    /// Why identities are not being checked.
    pub(crate) problem: Option<String>,
    pub(crate) remedy: Option<String>,
    pub(crate) nfs_server: Option<SocketAddr>,
    pub(crate) handles: usize,
    pub(crate) stale_handles: usize,
    pub(crate) unidentified_handles: usize,
    pub(crate) recheck_seconds: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum IdentityCheck {
    Checked,
    Starting,
    Off,
    NoServer,
    Silent,
    Refused,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Grace {
    pub(crate) seconds_left: u64,
    pub(crate) hosts_awaited: usize,
    pub(crate) hosts_begun: usize,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Store {
    pub(crate) place: String,
    pub(crate) health: Health,
    pub(crate) error: Option<String>,
    /// Present only if the store is a database that has answered.
    #[serde(default)]
    pub(crate) replication: Option<Replication>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Replication {
    None,
    Asynchronous,
    Synchronous,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Health {
    #[default]
    Working,
    Failing,
    Stalled,
}

/// One row of `lockward locks`: a lock, a blocked request or a share reservation.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub(crate) state: State,
    pub(crate) host: String,
    pub(crate) address: IpAddr,
    pub(crate) process: i32,
    pub(crate) owner: String,
    pub(crate) file: String,
    pub(crate) offset: u64,
    pub(crate) length: u64,
    pub(crate) mode: Option<String>,
    pub(crate) share: Option<Share>,
    pub(crate) age_seconds: u64,
    pub(crate) server_address: Option<IpAddr>,
    pub(crate) transport: Option<String>,
    pub(crate) version: Option<u32>,
    pub(crate) state_number: Option<i32>,
    #[serde(default)]
    pub(crate) earlier_boot: bool,
    pub(crate) blocked_by: Option<Blocker>,
    #[serde(default)]
    pub(crate) other_handles: Vec<String>,
    #[serde(default)]
    pub(crate) fsid: Option<u64>,
    #[serde(default)]
    pub(crate) fileid: Option<u64>,
    #[serde(default)]
    pub(crate) stale: bool,
    /// The holder is one of the embedder's own owners, which has no host, address or process.
    #[serde(default)]
    pub(crate) local: bool,
    /// Filled in by the command, and only with `--paths`.
    #[serde(default)]
    pub(crate) path: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum State {
    Share,
    Held,
    Granting,
    Waiting,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Share {
    pub(crate) access: String,
    pub(crate) deny: String,
    pub(crate) count: u64,
}

/// The lock that a blocked request is waiting for.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Blocker {
    pub(crate) host: String,
    pub(crate) address: IpAddr,
    pub(crate) process: i32,
    pub(crate) offset: u64,
    pub(crate) length: u64,
    pub(crate) mode: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Host {
    pub(crate) host: String,
    pub(crate) address: IpAddr,
    pub(crate) locks: usize,
    pub(crate) waiters: usize,
    pub(crate) shares: usize,
    pub(crate) last_heard_seconds: Option<u64>,
    pub(crate) monitored: bool,
    pub(crate) state_number: Option<i32>,
    pub(crate) server_addresses: Vec<IpAddr>,
    pub(crate) reclaim: Option<String>,
    pub(crate) way_back: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Cleared {
    pub(crate) dry_run: bool,
    pub(crate) locks: usize,
    pub(crate) waiters: usize,
    pub(crate) shares: usize,
    pub(crate) waiters_served: usize,
    pub(crate) hosts: Vec<ClearedHost>,
}

impl Cleared {
    /// Adds what another request of the same command has freed.
    pub(crate) fn add(&mut self, other: Self) {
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
pub(crate) struct ClearedHost {
    pub(crate) host: String,
    pub(crate) address: IpAddr,
    pub(crate) locks: usize,
    pub(crate) waiters: usize,
    pub(crate) shares: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct GraceChange {
    /// Whether the command started or ended a grace period.
    pub(crate) changed: bool,
    /// After a start, how many hosts may reclaim. After an end, how many had reclaimed nothing.
    pub(crate) hosts: usize,
    pub(crate) seconds_left: u64,
}
