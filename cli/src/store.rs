//! The server's store, which remembers why it last failed so that `status` can say.

use std::sync::{Arc, Mutex};

use lockward_core::Change;
use lockward_store::{Error, Store, Visitor};

#[derive(Debug, Clone, Default)]
pub(crate) struct LastError(Arc<Mutex<Option<String>>>);

impl LastError {
    pub(crate) fn get(&self) -> Option<String> {
        self.0.lock().ok()?.clone()
    }

    pub(crate) fn watch(&self, store: impl Store) -> impl Store {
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
        if let Ok(mut last) = self.1.0.lock() {
            *last = result.as_ref().err().map(Error::to_string);
        }
        result
    }
}
