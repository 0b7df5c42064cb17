//! What a replicated database can lose. These types exist without the feature `postgres` too.

/// The sequence number of a write. A later write has a greater position.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// The epoch of the lease under which the write was made.
    pub epoch: i64,
    /// The number of the write within its epoch.
    pub serial: i64,
}

/// The database's replication mode, which decides whether an acknowledged commit survives the
/// promotion of a replica.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Replication {
    /// No replica is connected, and commits do not wait for one.
    None,
    /// A replica is connected, but commits do not wait for it.
    Asynchronous,
    /// Commits wait for the replicas in `synchronous_standby_names`.
    Synchronous,
}
