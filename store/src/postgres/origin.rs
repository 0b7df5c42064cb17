//! Detects whether the records in a database are stale: restored, rolled back, or on a promoted
//! replica.
//!
//! Every write also replaces the service's *origin*: a row of `lockward_records` that records which
//! transaction wrote it, on which timeline, and whether replication was synchronous. The origin is
//! a row and not a column, so that the tables stay compatible with cluster nodes of version 0.1.0.

use lockward_core::{RecordError, Staleness};

use crate::Position;

const VERSION: u32 = 1;

/// A service's metadata in the database.
#[derive(Debug)]
pub(super) struct ServiceMetadata<'a> {
    pub(super) position: Position,
    pub(super) origin: Option<OriginRow<'a>>,
    pub(super) has_records: bool,
    pub(super) timeline: i32,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct OriginRow<'a> {
    pub(super) value: &'a [u8],
    /// The system column that names the transaction which really wrote the row.
    pub(super) xmin: i64,
}

impl ServiceMetadata<'_> {
    /// Why the records are stale, if they are. `known` is a write that the database has
    /// acknowledged.
    pub(super) fn staleness(&self, known: Position) -> Result<Option<Staleness>, RecordError> {
        let Some(row) = self.origin else {
            // Version 0.1.0 wrote no origin, but always wrote at least one record.
            let was_emptied = self.position != Position::default() && !self.has_records;
            let is_rolled_back = self.position < known || was_emptied;
            return Ok(is_rolled_back.then_some(Staleness::RolledBack));
        };
        let origin = Origin::read(row.value)?;
        Ok(if self.position < known {
            Some(Staleness::RolledBack)
        } else if origin.transaction != row.xmin {
            // A restored dump has the same values, in rows that another transaction wrote.
            Some(Staleness::Copy)
        } else if origin.timeline != self.timeline && !origin.was_synchronous {
            Some(Staleness::Promoted)
        } else {
            None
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
