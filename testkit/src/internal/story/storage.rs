//! The store of a [`World`](super::World), which is opened anew at each start of the server.

use std::fmt;

use lockward_core::Write;
use lockward_store::{Error, Memory, Store, delete_all};

pub type OpenStore = Box<dyn FnMut() -> Result<Box<dyn Store>, Error>>;

pub(super) struct Storage {
    open: OpenStore,
    store: Box<dyn Store>,
}

impl Storage {
    pub(super) fn new(mut open: OpenStore) -> Self {
        Self { store: open().expect("the store opens"), open }
    }

    pub(super) fn store(&mut self) -> &mut dyn Store {
        &mut *self.store
    }

    pub(super) fn reopen(&mut self) {
        // The old store is closed first, since it may hold a lock on its files.
        self.store = Box::new(Memory::default());
        self.store = (self.open)().expect("the store opens again");
    }

    pub(super) fn commit(&mut self, write: &Write) -> Result<(), Error> {
        let mut changes = if write.replaces_all() { delete_all(self.store())? } else { Vec::new() };
        changes.extend_from_slice(write.changes());
        self.store.commit(&changes)
    }
}

impl fmt::Debug for Storage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Storage").finish_non_exhaustive()
    }
}
