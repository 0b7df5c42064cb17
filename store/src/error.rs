//! Why a store cannot be used, and what to do about it.

use std::fmt::Display;

use lockward_core::RecordError;

/// A store's failure. `place` is where the store is, such as a path.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Another server has the store open.
    #[error(
        "another server is using {place}; stop that one, or give this one a state folder of its own"
    )]
    #[non_exhaustive]
    InUse {
        /// Where the store is.
        place: String,
    },
    /// A later release wrote the store.
    #[error(
        "{place} was written by a newer version of Lockward, and was left as it is; run that \
         version, or a later one"
    )]
    #[non_exhaustive]
    Newer {
        /// Where the store is.
        place: String,
    },
    /// The store cannot be read whole.
    #[error(
        "{place} is damaged ({detail}), and was left as it is. It lists the clients that may hold \
         locks, and without it they cannot be told of a restart. Stop the programs that hold \
         locks on every client, move it aside, and start again"
    )]
    #[non_exhaustive]
    Damaged {
        /// Where the store is.
        place: String,
        /// What is wrong with it.
        detail: String,
    },
    /// One record cannot be changed, though others can. Nothing was written.
    #[error("{place} is in the way of a record, and was left as it is: {cause}")]
    #[non_exhaustive]
    Obstructed {
        /// What stands where the record belongs.
        place: String,
        /// Why it cannot be used.
        cause: std::io::Error,
    },
    /// A database does not answer at present.
    #[error("cannot reach {place}: {cause}")]
    #[non_exhaustive]
    Unreachable {
        /// Where the store is.
        place: String,
        /// What went wrong.
        cause: String,
    },
    /// The lease for a shared store has ended. Nothing was written.
    #[error("this server no longer has the lease in {place}, so it can store nothing")]
    #[non_exhaustive]
    Deposed {
        /// Where the store is.
        place: String,
    },
    /// The store has lost commits that it had confirmed, or has been removed or replaced. It has
    /// marked itself as [stale](lockward_core::Staleness::record), or does so with its next commit.
    #[error("{place} {detail}")]
    #[non_exhaustive]
    RolledBack {
        /// Where the store is.
        place: String,
        /// What has happened to it.
        detail: String,
    },
    /// Reading or writing failed.
    #[error("cannot {action} {place}: {cause}")]
    #[non_exhaustive]
    Failed {
        /// What was tried, such as "write to".
        action: &'static str,
        /// Where the store is.
        place: String,
        /// What went wrong.
        cause: Box<dyn std::error::Error + Send + Sync>,
    },
}

impl Error {
    /// For a record that was refused.
    pub fn record(place: impl Display, error: RecordError) -> Self {
        match error {
            RecordError::Newer => Self::Newer { place: place.to_string() },
            error => Self::Damaged { place: place.to_string(), detail: error.to_string() },
        }
    }

    /// For one record that cannot be changed. The writes that share its commit are tried again.
    pub fn obstructed(place: impl Display, cause: std::io::Error) -> Self {
        Self::Obstructed { place: place.to_string(), cause }
    }

    /// For a store that another server has open.
    pub fn in_use(place: impl Display) -> Self {
        Self::InUse { place: place.to_string() }
    }

    /// For trouble that may pass, such as a database that does not answer.
    pub fn unreachable(place: impl Display, cause: impl Display) -> Self {
        Self::Unreachable { place: place.to_string(), cause: cause.to_string() }
    }

    /// For a write to a shared store whose lease is another server's by now.
    pub fn deposed(place: impl Display) -> Self {
        Self::Deposed { place: place.to_string() }
    }

    /// For a store that has lost confirmed commits. It reads "`place` `detail`".
    pub fn rolled_back(place: impl Display, detail: impl Display) -> Self {
        Self::RolledBack { place: place.to_string(), detail: detail.to_string() }
    }

    /// For a failure to read or write. It reads "cannot `action` `place`: `cause`".
    pub fn failed(
        action: &'static str,
        place: impl Display,
        cause: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Self {
        Self::Failed { action, place: place.to_string(), cause: cause.into() }
    }
}
