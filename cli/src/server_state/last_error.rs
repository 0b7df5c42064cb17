//! The latest errors of the store and the lease, and the database's replication mode, for `lockward
//! status` and the metrics.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use lockward_core::Change;
use lockward_store::{Error, Replication, Store, Visitor};

#[derive(Debug, Clone, Default)]
pub(crate) struct LastError(Arc<Mutex<Errors>>);

#[derive(Debug, Default)]
struct Errors {
    write: Option<String>,
    lease: Option<String>,
    replication: Option<Replication>,
}

impl LastError {
    fn errors(&self) -> MutexGuard<'_, Errors> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn write_error(&self) -> Option<String> {
        self.errors().write.clone()
    }

    pub(crate) fn lease_error(&self) -> Option<String> {
        self.errors().lease.clone()
    }

    pub(crate) fn clear_write_error(&self) {
        self.errors().write = None;
    }

    pub(crate) fn replication(&self) -> Option<Replication> {
        self.errors().replication
    }

    pub(crate) fn record_lease_result(
        &self,
        error: Option<&Error>,
        replication: Option<Replication>,
    ) {
        let mut errors = self.errors();
        errors.lease = error.map(Error::to_string);
        errors.replication = replication;
    }

    /// Wraps `store` so that the result of each commit is recorded here.
    pub(crate) fn watch<S: Store>(&self, store: S) -> impl Store + use<S> {
        Watched { store, last_error: self.clone() }
    }
}

struct Watched<S> {
    store: S,
    last_error: LastError,
}

impl<S: Store> Store for Watched<S> {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        self.store.scan(visitor)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        let result = self.store.commit(changes);
        self.last_error.errors().write = result.as_ref().err().map(Error::to_string);
        result
    }

    fn age(&mut self) -> Result<Option<Duration>, Error> {
        self.store.age()
    }

    fn verify(&mut self) -> Result<(), Error> {
        self.store.verify()
    }
}
