//! Why the store or the lease last failed, and how the database replicates, so that `status` can say.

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

    pub(crate) fn of_write(&self) -> Option<String> {
        self.errors().write.clone()
    }

    pub(crate) fn of_lease(&self) -> Option<String> {
        self.errors().lease.clone()
    }

    pub(crate) fn forget_write(&self) {
        self.errors().write = None;
    }

    pub(crate) fn replication(&self) -> Option<Replication> {
        self.errors().replication
    }

    pub(crate) fn note_lease(&self, error: Option<&Error>, replication: Option<Replication>) {
        let mut errors = self.errors();
        errors.lease = error.map(Error::to_string);
        errors.replication = replication;
    }

    pub(crate) fn watch<S: Store>(&self, store: S) -> impl Store + use<S> {
        Watched(store, self.clone())
    }
}

struct Watched<S>(S, LastError);

impl<S: Store> Store for Watched<S> {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        self.0.scan(visitor)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        let result = self.0.commit(changes);
        self.1.errors().write = result.as_ref().err().map(Error::to_string);
        result
    }

    fn age(&mut self) -> Result<Option<Duration>, Error> {
        self.0.age()
    }

    fn verify(&mut self) -> Result<(), Error> {
        self.0.verify()
    }
}
