//! A store that has passed the state directory's checks.

use std::time::Duration;

use lockward_core::{Change, Saved};
use lockward_store::{Error, Store, Visitor};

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

    fn age(&mut self) -> Result<Option<Duration>, Error> {
        self.store.age()
    }

    fn verify(&mut self) -> Result<(), Error> {
        self.store.verify()
    }

    fn load(&mut self) -> Result<Saved, Error> {
        self.saved.take().map_or_else(|| self.store.load(), Ok)
    }
}
