//! Wrappers around a store that has passed the state directory's checks.

use std::fs::File;
use std::time::Duration;

use lockward_core::{Change, Saved};
use lockward_store::{Error, Postgres, Store, Visitor};

use super::last_write::LastWrite;

/// A store whose first `load` returns state that was already read, so that a large lock table is
/// read only once.
pub(crate) struct Loaded<S> {
    store: S,
    saved: Option<Saved>,
}

impl<S: Store> Loaded<S> {
    pub(crate) fn new(store: S, saved: Saved) -> Self {
        Self { store, saved: Some(saved) }
    }
}

impl<S: Store> Store for Loaded<S> {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        self.store.scan(visitor)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        self.store.commit(changes)
    }

    fn verify(&mut self) -> Result<(), Error> {
        self.store.verify()
    }

    fn load(&mut self) -> Result<Saved, Error> {
        self.saved.take().map_or_else(|| self.store.load(), Ok)
    }
}

/// A database whose confirmed writes are recorded in `last-write`.
pub(crate) struct Tracked {
    pub(super) store: Postgres,
    /// `None` if `last-write` could not be opened. A failing local disk must not stop a server
    /// whose store works.
    pub(super) file: Option<File>,
}

impl Store for Tracked {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        self.store.scan(visitor)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        self.store.commit(changes)?;
        if let Some(file) = &self.file {
            _ = LastWrite { position: self.store.position(), had_no_clients: false }.write(file);
        }
        Ok(())
    }

    fn age(&mut self) -> Result<Option<Duration>, Error> {
        self.store.age()
    }

    fn verify(&mut self) -> Result<(), Error> {
        self.store.verify()
    }
}
