//! The stale marker: a record that says that the other records may be out of date.

use super::format::{RecordError, kind, put};
use crate::api::staleness::Staleness;
use crate::api::write::Change;
use crate::base::xdr::{self, Reader, Writer};

impl Staleness {
    /// The record that marks a store as stale. A store that detects that it is stale must return
    /// this record with its other records, and add it to its next commit.
    pub fn record(self) -> Change {
        put(xdr::encode(|w| w.u32(kind::STALE)), |w| w.u32(self as u32))
    }

    pub(crate) fn delete() -> Change {
        Change::Delete { key: xdr::encode(|w| w.u32(kind::STALE)).into() }
    }

    pub(super) fn read(r: &mut Reader<'_>) -> Result<Self, RecordError> {
        match r.u32()? {
            0 => Err(RecordError::Damaged),
            1 => Ok(Self::Copy),
            2 => Ok(Self::RolledBack),
            3 => Ok(Self::Promoted),
            4 => Ok(Self::Abandoned),
            _ => Err(RecordError::Newer),
        }
    }
}
