//! The embedding server's own clients, and the callbacks of their waits.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use crate::api::outcome::Refusal;
use crate::base::callback::Callback;
use crate::state::table::{ClientId, Signal, Table, WaiterId};
use crate::storage::{Durability, Release};

#[derive(Debug, Default)]
pub(super) struct LocalOwners {
    pub(super) clients: BTreeSet<ClientId>,
    /// Equal waits of one owner are one waiter, with a callback for each.
    pub(super) waiters: BTreeMap<WaiterId, Vec<Callback<Result<(), Refusal>>>>,
}

impl LocalOwners {
    /// Handles a signal from the table if it is about a local waiter, and returns whether it was.
    pub(super) fn on_signal(
        &mut self,
        storage: &mut Durability,
        table: &mut Table,
        signal: Signal,
    ) -> bool {
        let (Signal::Granted(waiter) | Signal::Ended(waiter)) = signal else { return false };
        let Some(callbacks) = self.waiters.remove(&waiter) else { return false };
        let finish = move |result| {
            for callback in callbacks {
                callback.call(result);
            }
        };
        if let Signal::Granted(_) = signal {
            table.accept(waiter);
            storage.call_back(Release::AfterCommit, || finish(Ok(())));
        } else {
            finish(Err(Refusal::Cancelled));
        }
        true
    }
}
