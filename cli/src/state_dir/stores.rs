//! The wrappers through which a server gets a store that the state directory has admitted.

use std::fs::File;
use std::time::Duration;

use lockward_core::{Change, Saved};
use lockward_store::{Error, Postgres, Store, Visitor};

use super::last_write::LastWrite;

/// A store that has been loaded already, so that a large table is read only once.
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

/// A database whose confirmed writes are noted in `last-write`.
pub(crate) struct Tracked {
    pub(super) store: Postgres,
    /// A failing local disk must not stop a server whose store works.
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
