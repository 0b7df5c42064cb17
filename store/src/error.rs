//! Why a store cannot be used, and what to do about it.

use std::fmt::Display;

use lockward_core::RecordError;

/// An error from a store. `place` says where the store is, such as a path.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Another server has the store open.
    #[error(
        "another server is using {place}; stop that server, or give this one its own state directory"
    )]
    #[non_exhaustive]
    InUse {
        /// Where the store is.
        place: String,
    },
    /// A later release wrote the store.
    #[error(
        "{place} was written by a newer version of Lockward, and was left unchanged; run that \
         version or a later one"
    )]
    #[non_exhaustive]
    Newer {
        /// Where the store is.
        place: String,
    },
    /// The store is corrupt, and cannot be read completely.
    #[error(
        "{place} is damaged ({detail}), and was left unchanged. It lists the clients that may hold \
         locks; without it they cannot be notified of a restart. Stop the programs that hold \
         locks on every client, move it aside, and start the server again"
    )]
    #[non_exhaustive]
    Damaged {
        /// Where the store is.
        place: String,
        /// What is wrong with the store.
        detail: String,
    },
    /// One record cannot be written, for example because a directory is at its path. Other records
    /// can still be written. Nothing in this commit was written.
    #[error("cannot update the record at {place}, which was left unchanged: {cause}")]
    #[non_exhaustive]
    Obstructed {
        /// The location of the record.
        place: String,
        /// Why that location cannot be used.
        cause: std::io::Error,
    },
    /// The database is unreachable, perhaps only temporarily.
    #[error("cannot reach {place}: {cause}")]
    #[non_exhaustive]
    Unreachable {
        /// Where the store is.
        place: String,
        /// What went wrong.
        cause: String,
    },
    /// This server has been fenced: its lease on a shared store has ended. Nothing was written.
    #[error("this server no longer holds the lease in {place}, so it cannot write to it")]
    #[doc(alias = "fenced")]
    #[non_exhaustive]
    Deposed {
        /// Where the store is.
        place: String,
    },
    /// The store has lost commits that it had acknowledged, or has been removed or replaced. It has
    /// marked itself as [stale](lockward_core::Staleness::record), or will do so with its next
    /// commit.
    #[error("{place} {detail}")]
    #[non_exhaustive]
    RolledBack {
        /// Where the store is.
        place: String,
        /// What happened to the store.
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
    /// The error for a record that a [`Visitor`](crate::Visitor) has rejected.
    pub fn record(place: impl Display, error: RecordError) -> Self {
        match error {
            RecordError::Newer => Self::Newer { place: place.to_string() },
            error => Self::Damaged { place: place.to_string(), detail: error.to_string() },
        }
    }

    /// The error for one record that cannot be written. A [`Writer`](crate::Writer) retries the
    /// other writes of the same commit.
    pub fn obstructed(place: impl Display, cause: std::io::Error) -> Self {
        Self::Obstructed { place: place.to_string(), cause }
    }

    /// The error for a store that another server has open.
    pub fn in_use(place: impl Display) -> Self {
        Self::InUse { place: place.to_string() }
    }

    /// The error for a transient failure, such as a database that does not respond.
    pub fn unreachable(place: impl Display, cause: impl Display) -> Self {
        Self::Unreachable { place: place.to_string(), cause: cause.to_string() }
    }

    /// The error for a fenced write: another server now holds the lease on the shared store.
    #[doc(alias = "fenced")]
    pub fn deposed(place: impl Display) -> Self {
        Self::Deposed { place: place.to_string() }
    }

    /// The error for a store that has lost acknowledged commits. It displays as "`place` `detail`".
    pub fn rolled_back(place: impl Display, detail: impl Display) -> Self {
        Self::RolledBack { place: place.to_string(), detail: detail.to_string() }
    }

    /// The error for a failed read or write. It displays as "cannot `action` `place`: `cause`".
    pub fn failed(
        action: &'static str,
        place: impl Display,
        cause: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Self {
        Self::Failed { action, place: place.to_string(), cause: cause.into() }
    }
}
