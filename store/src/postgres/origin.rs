//! Whether the records in a database are the latest that were written.
//!
//! Every write also replaces the service's *origin*: a row of `lockward_records` that says which
//! transaction wrote it, on which timeline, and whether replication was synchronous. It is a row and
//! not a column, so that the tables stay as cluster nodes of 0.1.0 expect them.

use lockward_core::{RecordError, Staleness};

/// The number of a write. A later write has a greater one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// That of the lease under which it was made.
    pub epoch: i64,
    /// Counts the writes of the epoch.
    pub serial: i64,
}

const VERSION: u32 = 1;

/// What the database has for a service, apart from its records.
#[derive(Debug)]
pub(super) struct Found<'a> {
    pub(super) position: Position,
    /// The origin's value, and its `xmin`: the transaction that really wrote the row.
    pub(super) origin: Option<(&'a [u8], i64)>,
    pub(super) has_records: bool,
    pub(super) timeline: i32,
}

impl Found<'_> {
    /// `known` is a write that the database has once confirmed.
    pub(super) fn staleness(&self, known: Position) -> Result<Option<Staleness>, RecordError> {
        let origin = self.origin.map(|(value, xmin)| Origin::read(value).map(|read| (read, xmin)));
        Ok(match origin.transpose()? {
            _ if self.position < known => Some(Staleness::RolledBack),
            // A restored dump has the same values, in rows that another transaction wrote.
            Some((origin, xmin)) if origin.transaction != xmin => Some(Staleness::Copy),
            Some((origin, _)) if origin.timeline != self.timeline && !origin.was_synchronous => {
                Some(Staleness::Promoted)
            }
            Some(_) => None,
            // 0.1.0 wrote no origin, but always a record.
            None if self.position != Position::default() && !self.has_records => {
                Some(Staleness::RolledBack)
            }
            None => None,
        })
    }
}

struct Origin {
    transaction: i64,
    timeline: i32,
    was_synchronous: bool,
}

impl Origin {
    fn read(value: &[u8]) -> Result<Self, RecordError> {
        let (words, []) = value.as_chunks::<4>() else { return Err(RecordError::Damaged) };
        let words: Vec<_> = words.iter().map(|&word| u32::from_be_bytes(word)).collect();
        match words[..] {
            [VERSION, 0, transaction, timeline, synchronous @ (0 | 1)] => Ok(Self {
                transaction: transaction.into(),
                timeline: timeline.cast_signed(),
                was_synchronous: synchronous == 1,
            }),
            [version, ..] if version > VERSION => Err(RecordError::Newer),
            _ => Err(RecordError::Damaged),
        }
    }
}
