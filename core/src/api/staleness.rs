//! Why a store may be out of date.

use core::fmt;

/// Why a store may lack writes that it has confirmed.
///
/// A server that starts from such a store uses no stored lock, and runs a grace period even if no
/// host is monitored. It removes the [record](Self::record) when that grace period ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Staleness {
    /// The store is a copy, such as a restored backup.
    Copy = 1,
    /// The store is older than a write that it has confirmed.
    RolledBack = 2,
    /// The store is a replica that has been promoted, and replication was asynchronous.
    Promoted = 3,
    /// The service has used another store since it last used this one.
    Abandoned = 4,
}

impl fmt::Display for Staleness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Copy => "it is a copy, such as a restored backup",
            Self::RolledBack => "it has lost writes that it had confirmed",
            Self::Promoted => "an asynchronous replica has been promoted since its last write",
            Self::Abandoned => {
                "the service has used another store or name since it last used this one"
            }
        })
    }
}
