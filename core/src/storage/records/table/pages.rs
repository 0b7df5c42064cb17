//! A table as a store has it: in single records, or packed into pages.

use alloc::vec::Vec;

use bytes::Bytes;

use super::fields::{ANY_LENGTH, is_all_read};
use super::{HEADER, HOLDING, Header, PAGE, Record};
use crate::api::write::Change;
use crate::base::xdr::{self, Reader, Writer};
use crate::storage::records::{RecordError, put};

const PAGE_BYTES: usize = 60 << 10;

/// What a store has of a table.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct StoredTable {
    pub(crate) header: Option<Header>,
    /// Each has been checked by [`Record::read`].
    pub(crate) records: Vec<(Bytes, Bytes)>,
    /// Of all that the store has, but for the header.
    pub(crate) keys: Vec<Bytes>,
    pub(crate) is_paged: bool,
}

impl StoredTable {
    pub(in crate::storage::records) fn insert(
        &mut self,
        kind: u32,
        key: &[u8],
        value: &[u8],
    ) -> Result<(), RecordError> {
        let (key, value) = (Bytes::copy_from_slice(key), Bytes::copy_from_slice(value));
        let r = &mut Reader::new(&value[4..]);
        match kind {
            HEADER => {
                self.header = Some(Header::read(r)?);
                return Ok(is_all_read(&Reader::new(&key[4..]), r)?);
            }
            PAGE => {
                self.is_paged = true;
                for _ in 0..r.u32()? {
                    let mut part = || r.opaque(ANY_LENGTH).map(|part| value.slice_ref(part));
                    self.add(part()?, part()?)?;
                }
                is_all_read(&Reader::new(&[]), r)?;
            }
            _ => self.add(key.clone(), value)?,
        }
        self.keys.push(key);
        Ok(())
    }

    pub(in crate::storage::records) fn has_holdings(&self) -> bool {
        self.header.is_some()
            && self.records.iter().any(|(key, _)| Reader::new(key).u32() == Ok(HOLDING))
    }

    fn add(&mut self, key: Bytes, value: Bytes) -> Result<(), RecordError> {
        Record::read(&key, &value)?;
        self.records.push((key, value));
        Ok(())
    }
}

/// Packs records into pages, as they come.
#[derive(Debug, Default)]
pub(crate) struct Pages {
    full: Vec<Change>,
    count: u32,
    body: Vec<u8>,
}

impl Pages {
    pub(crate) fn add(&mut self, record: Change) {
        if let Change::Put { key, value } = record {
            self.body.opaque(&key).opaque(&value);
            self.count += 1;
        }
        if self.body.len() >= PAGE_BYTES {
            self.turn();
        }
    }

    fn turn(&mut self) {
        let key = xdr::encode(|w| w.u32(PAGE).u32(self.full.len() as u32));
        self.full.push(put(key, |w| w.u32(self.count).fixed(&self.body)));
        self.body.clear();
        self.count = 0;
    }

    pub(crate) fn finish(mut self) -> Vec<Change> {
        if self.count > 0 {
            self.turn();
        }
        self.full
    }
}
