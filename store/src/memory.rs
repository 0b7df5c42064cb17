//! The in-memory store.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use lockward_core::Change;

use crate::{Error, Store, Visitor};

/// An in-memory store. Its records vanish when the process exits, and clients then lose their locks
/// without a reboot notification. Use it for tests, and for file systems that also end with the
/// process.
///
/// Clones share their records, so a test can restart a server on a clone.
#[derive(Debug, Clone, Default)]
pub struct Memory(Arc<Mutex<Content>>);

#[derive(Debug, Default)]
struct Content {
    records: BTreeMap<Vec<u8>, Vec<u8>>,
    written: Option<Instant>,
}

impl Memory {
    fn content(&self) -> MutexGuard<'_, Content> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Store for Memory {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        for (key, value) in &self.content().records {
            visitor(key, value).map_err(|error| Error::record("the store in memory", error))?;
        }
        Ok(())
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        let Content { records, written } = &mut *self.content();
        *written = Some(Instant::now());
        for change in changes {
            match change {
                Change::Put { key, value } => records.insert(key.to_vec(), value.to_vec()),
                Change::Delete { key } => records.remove(&key[..]),
            };
        }
        Ok(())
    }

    fn age(&mut self) -> Result<Option<Duration>, Error> {
        Ok(self.content().written.map(|written| written.elapsed()))
    }
}
