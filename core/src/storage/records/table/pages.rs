//! A lock table as it is stored: in separate records, or packed into pages.

use alloc::vec::Vec;

use bytes::Bytes;

use super::header::Header;
use super::record::Record;
use crate::api::write::Change;
use crate::base::xdr::{self, Reader, Writer};
use crate::storage::records::fields::{ANY_LENGTH, check_fully_read};
use crate::storage::records::format::{RecordError, kind, put};

const PAGE_BYTES: usize = 60 << 10;

/// An encoded record. Sorts by key.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RawRecord {
    pub(crate) key: Bytes,
    pub(crate) value: Bytes,
}

/// The lock table records that were loaded from a store.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct StoredTable {
    pub(crate) header: Option<Header>,
    /// The records, with pages unpacked. Each has been checked by [`Record::read`].
    pub(crate) records: Vec<RawRecord>,
    /// The keys of the table's records and pages in the store, except the header's.
    pub(crate) keys: Vec<Bytes>,
    pub(crate) is_paged: bool,
}

impl StoredTable {
    pub(in crate::storage::records) fn insert(
        &mut self,
        record_kind: u32,
        key: &[u8],
        value: &[u8],
    ) -> Result<(), RecordError> {
        let key = Bytes::copy_from_slice(key);
        let value = Bytes::copy_from_slice(value);
        let r = &mut Reader::new(&value);
        let version = r.u32()?;
        match record_kind {
            kind::HEADER => {
                self.header = Some(Header::read(version, r)?);
                // The caller has read the kind, which is the first four bytes of the key.
                return Ok(check_fully_read(&Reader::new(&key[4..]), r)?);
            }
            kind::PAGE => {
                self.is_paged = true;
                for _ in 0..r.u32()? {
                    let mut part = || r.opaque(ANY_LENGTH).map(|part| value.slice_ref(part));
                    self.add(part()?, part()?)?;
                }
                check_fully_read(&Reader::new(&[]), r)?;
            }
            _ => self.add(key.clone(), value)?,
        }
        self.keys.push(key);
        Ok(())
    }

    pub(in crate::storage::records) fn has_holdings(&self) -> bool {
        self.header.is_some()
            && self.records.iter().any(|record| Reader::new(&record.key).u32() == Ok(kind::HOLDING))
    }

    fn add(&mut self, key: Bytes, value: Bytes) -> Result<(), RecordError> {
        Record::read(&key, &value)?;
        self.records.push(RawRecord { key, value });
        Ok(())
    }
}

/// Packs records into pages, in the order in which they are added.
#[derive(Debug, Default)]
pub(crate) struct Pages {
    finished: Vec<Change>,
    /// The number of records in `body`, which is the page that is being filled.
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
            self.finish_page();
        }
    }

    fn finish_page(&mut self) {
        let key = xdr::encode(|w| w.u32(kind::PAGE).u32(self.finished.len() as u32));
        self.finished.push(put(key, |w| w.u32(self.count).fixed(&self.body)));
        self.body.clear();
        self.count = 0;
    }

    pub(crate) fn finish(mut self) -> Vec<Change> {
        if self.count > 0 {
            self.finish_page();
        }
        self.finished
    }
}
