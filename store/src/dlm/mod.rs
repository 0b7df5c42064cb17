//! Cluster arbiters. An arbiter stores the membership view and the members' leases.

#[cfg(feature = "postgres")]
mod database;
mod file;

use std::fmt::Display;

use lockward_core::RecordError;
use lockward_core::dlm::{Question, Ruling};

#[cfg(feature = "postgres")]
pub use self::database::DatabaseArbiter;
pub use self::file::FileArbiter;
use crate::Error;

/// The authority on cluster membership: one durable record that is updated by compare-and-swap, and
/// a clock. [`Question`] describes how they are used. The methods may block.
pub trait Arbiter: Send + 'static {
    /// Reads the record without changing it, so that a misconfiguration shows before a node starts.
    /// After [`Error::unreachable`] the node starts anyway, and keeps retrying.
    fn check(&mut self) -> Result<(), Error>;

    /// Applies a request to the record, and returns the decision. After an error the request may
    /// have been applied, or may still be.
    fn ask(&mut self, question: &Question) -> Result<Ruling, Error>;
}

impl<A: Arbiter + ?Sized> Arbiter for Box<A> {
    fn check(&mut self) -> Result<(), Error> {
        (**self).check()
    }

    fn ask(&mut self, question: &Question) -> Result<Ruling, Error> {
        (**self).ask(question)
    }
}

fn check_record(place: impl Display, record: Option<Vec<u8>>) -> Result<(), Error> {
    match record {
        Some(record) => Question::check(&record).map_err(|error| invalid_record(place, error)),
        None => Ok(()),
    }
}

fn invalid_record(place: impl Display, error: RecordError) -> Error {
    match error {
        RecordError::Newer => Error::record(place, error),
        _ => Error::failed(
            "use",
            place,
            "it is damaged, or is older than what this node has seen, and \
             was left unchanged. To start over, stop every node, \
             replay their journals, and remove it; fencing tokens then restart from the beginning",
        ),
    }
}

fn contention_error(place: impl Display) -> Error {
    Error::unreachable(place, "every update conflicted with another node's")
}
