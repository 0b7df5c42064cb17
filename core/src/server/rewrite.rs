//! Writes all state again after the store has rolled back under a running server.
//!
//! The store has marked itself as stale by then, so a crash before the rewrite leads to a grace
//! period. The rewrite removes that mark.

use alloc::vec::Vec;

use super::LockServer;
use crate::api::event::Event;
use crate::api::staleness::Staleness;
use crate::api::write::{Change, RETRY_WRITE_AFTER, Receipt, WriteId};
use crate::base::time::Time;
use crate::storage::records::{self, Saved};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rewrite {
    NotNeeded,
    Due(Time),
    Writing(WriteId),
}

impl LockServer {
    /// The monitored hosts and the SM_MON entries, for [`Saved::add_missing_clients`].
    #[doc(hidden)]
    pub fn clients(&self) -> Saved {
        let mut saved = Saved::default();
        for change in self.client_records() {
            if let Change::Put { key, value } = change {
                // Our own records always decode.
                _ = saved.insert(&key, &value);
            }
        }
        saved
    }

    pub(super) fn client_records(&self) -> impl Iterator<Item = Change> {
        self.nlm.manager.hosts.records().chain(self.nsm.monitors.records())
    }

    /// Every record that is not part of the lock table.
    pub(super) fn basic_records(&self) -> Vec<Change> {
        // The write that closes grace removes the mark, and this must not bring it back.
        let stale = self.nlm.manager.stale.filter(|_| !self.nlm.manager.grace.is_closing());
        let mut records = Vec::from([
            records::put_state(self.nsm.state()),
            stale.map_or_else(Staleness::delete, Staleness::record),
        ]);
        if let Some(service) = &self.service {
            records.push(service.put());
        }
        records.extend(self.client_records());
        records
    }

    pub(super) fn store_rolled_back(&mut self) {
        self.io.out.event(Event::StoreRolledBack);
        self.rewrite = Rewrite::Due(self.io.now());
    }

    pub(super) fn confirm_rewrite(&mut self, receipt: Receipt) {
        if !matches!(self.rewrite, Rewrite::Writing(write) if receipt.covers(write)) {
            return;
        }
        if receipt.stored {
            self.rewrite = Rewrite::NotNeeded;
            self.io.out.event(Event::StoreRewritten);
        } else {
            self.rewrite = Rewrite::Due(self.io.now() + RETRY_WRITE_AFTER);
        }
    }

    /// A journal keeps its own time for retries, and its next write is the rewrite.
    pub(super) fn rewrite_deadline(&self) -> Option<Time> {
        match self.rewrite {
            Rewrite::Due(at) if self.io.out.journal.is_none() => Some(at),
            _ => None,
        }
    }

    /// With no journal the store has no lock table, so the basic records are all that it needs.
    pub(super) fn rewrite_without_journal(&mut self) {
        if self.rewrite_deadline().is_some_and(|at| at <= self.io.now()) {
            self.rewrite = Rewrite::Writing(self.io.out.rewrite(self.basic_records()));
        }
    }
}
