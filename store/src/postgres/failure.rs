//! Why a connection or a transaction failed, and whether a retry can help.

use std::error::Error as _;
use std::time::Duration;
use std::{fmt, io};

use super::tls;
use crate::Error;

pub(super) enum Failure {
    /// A later release created the tables.
    Newer,
    NoVersion,
    Database(tokio_postgres::Error),
    Lookup(io::Error),
    System(io::Error),
    TimedOut(Duration),
    ReadOnly,
    /// A commit's wait for the synchronous replica was cancelled.
    NotReplicated,
    /// One failure for each host or address that was tried.
    Several(Vec<HostFailure>),
}

pub(super) struct HostFailure {
    pub(super) host: String,
    pub(super) failure: Failure,
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Database(error)
    }
}

impl Failure {
    pub(super) fn into_error(self, action: &'static str, place: String) -> Error {
        match self {
            Self::Newer => Error::Newer { place },
            Self::NoVersion => Error::Damaged { place, detail: self.to_string() },
            _ if self.is_transient() => Error::unreachable(place, self),
            _ => Error::failed(action, place, self.to_string()),
        }
    }

    /// Whether a retry may succeed: the cause is the network, or a database that is busy, starting,
    /// stopping or about to be promoted.
    pub(super) fn is_transient(&self) -> bool {
        let error = match self {
            Self::Newer | Self::NoVersion | Self::System(_) => return false,
            Self::Lookup(_) | Self::TimedOut(_) | Self::ReadOnly | Self::NotReplicated => {
                return true;
            }
            Self::Several(all) => return all.iter().any(|tried| tried.failure.is_transient()),
            Self::Database(error) => error,
        };
        match (error.code(), io_cause(error)) {
            // The classes are in appendix A of the PostgreSQL manual. 25006 is a read-only
            // transaction, and 25P03 one that was idle for too long.
            (Some(state), _) => ["08", "25006", "25P03", "40", "53", "55", "57"]
                .iter()
                .any(|class| state.code().starts_with(class)),
            // A rejected certificate is reported as `InvalidData`.
            (None, Some(cause)) => cause.kind() != io::ErrorKind::InvalidData,
            (None, None) => error.is_closed(),
        }
    }
}

fn io_cause(error: &tokio_postgres::Error) -> Option<&io::Error> {
    error.source()?.downcast_ref()
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Newer => f.write_str("its tables are from a newer version"),
            Self::NoVersion => f.write_str("lockward_format has no version"),
            Self::Lookup(cause) | Self::System(cause) => cause.fmt(f),
            Self::TimedOut(time) => write!(f, "no answer within {time:.1?}"),
            Self::ReadOnly => {
                f.write_str("it is read-only, probably a replica that has not been promoted")
            }
            Self::NotReplicated => {
                f.write_str("a commit's wait for the synchronous replica was cancelled")
            }
            Self::Several(all) => {
                for (index, HostFailure { host, failure }) in all.iter().enumerate() {
                    write!(f, "{}{host}: {failure}", if index == 0 { "" } else { "; " })?;
                }
                Ok(())
            }
            Self::Database(error) => {
                match (error.as_db_error(), error.source()) {
                    (Some(db_error), _) => f.write_str(db_error.message())?,
                    (None, Some(source)) => write!(f, "{error}: {source}")?,
                    (None, None) => error.fmt(f)?,
                }
                match io_cause(error).and_then(tls::advice) {
                    Some(advice) => write!(f, ": {advice}"),
                    None => Ok(()),
                }
            }
        }
    }
}
