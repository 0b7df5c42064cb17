//! The store that forgets.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use lockward_core::Change;

use crate::{Error, Store, Visitor};

/// A store that ends with its process, after which clients lose their locks without being told.
/// It is for tests, and for file systems that end with the process too.
///
/// Clones share their records, so a test can restart a server on one.
#[derive(Debug, Clone, Default)]
pub struct Memory(Arc<Mutex<BTreeMap<Vec<u8>, Vec<u8>>>>);

impl Store for Memory {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        let records = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let visited = records.iter().try_for_each(|(key, value)| visitor(key, value));
        visited.map_err(|error| Error::record("the store in memory", error))
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        let mut records = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for change in changes {
            match change {
                Change::Put { key, value } => records.insert(key.to_vec(), value.to_vec()),
                Change::Delete { key } => records.remove(&key[..]),
            };
        }
        Ok(())
    }
}
