//! The header record of a stored lock table.

use alloc::vec::Vec;
use core::time::Duration;

use crate::api::write::Change;
use crate::base::random::HashKey;
use crate::base::xdr::{self, Malformed, Reader, Writer};
use crate::storage::records::fields::{read_time, write_time};
use crate::storage::records::format::{VERSION_2, kind, put_version};

/// A store that has this record has the complete lock table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Header {
    /// How long the table had been served when the header was written. All other times in the
    /// table's records are on this clock.
    pub(crate) clock: Duration,
    pub(crate) reply_key: HashKey,
    pub(crate) generation_key: HashKey,
    /// The NFS server has shown that no two of the table's files are the same file.
    pub(crate) are_files_identified: bool,
}

impl Header {
    pub(crate) fn put(&self) -> Change {
        put_version(Self::key(), VERSION_2, |w| {
            write_time(w, self.clock).fixed(&self.reply_key.to_bytes());
            w.fixed(&self.generation_key.to_bytes()).bool(self.are_files_identified)
        })
    }

    pub(crate) fn delete() -> Change {
        Change::Delete { key: Self::key().into() }
    }

    fn key() -> Vec<u8> {
        xdr::encode(|w| w.u32(kind::HEADER))
    }

    pub(super) fn read(version: u32, r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let clock = read_time(r)?;
        let reply_key = r.fixed()?.into();
        let generation_key = r.fixed()?.into();
        let are_files_identified = version == VERSION_2 && r.bool()?;
        Ok(Self { clock, reply_key, generation_key, are_files_identified })
    }
}
