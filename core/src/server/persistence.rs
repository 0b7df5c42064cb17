//! The server's state as stored records, and back. `storage::Durability` decides when they are
//! written and whether they are trusted.

use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::LockServer;
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::outbox::Outbox;
use crate::api::staleness::Staleness;
use crate::api::stats::Stats;
use crate::api::write::Change;
use crate::nlm;
use crate::nsm::{self, Destination};
use crate::rpc::ReplyCache;
use crate::state::SharedState;
use crate::state::grace::Grace;
use crate::state::table::HandleChange;
use crate::storage::records::table::{
    Header, Record, StoredTable, delete_handle, put_handle, put_unnotified,
};
use crate::storage::records::{self, Saved, ServiceRecord};
use crate::storage::{CommitQueue, Durability, RecordSource, Startup, TableClock};

/// What the stored list of unnotified clients was made from.
#[derive(Debug, Clone, Copy)]
pub(super) struct UnnotifiedList {
    state_number: i32,
    length: usize,
}

impl UnnotifiedList {
    /// The list is one record, so it is written again only when a tenth of it has gone. A later
    /// run may then repeat a notification, as it would after a lost reply.
    fn is_close_to(self, current: Self) -> bool {
        self.state_number == current.state_number
            && (current.length == self.length || current.length * 10 > self.length * 9)
    }
}

/// The parts of a server that have something to store.
struct Records<'a> {
    shared: &'a mut SharedState,
    nlm: &'a mut nlm::Service,
    nsm: &'a nsm::Service,
    replies: &'a mut ReplyCache,
    service: Option<&'a ServiceRecord>,
    stored_unnotified: &'a mut Option<UnnotifiedList>,
}

fn monitored_clients(nlm: &nlm::Service, nsm: &nsm::Service) -> impl Iterator<Item = Change> {
    nlm.hosts().records().chain(nsm.monitors.records())
}

fn has_clients(nlm: &nlm::Service, nsm: &nsm::Service) -> bool {
    nlm.has_hosts() || nsm.monitors.len() > 0
}

impl Records<'_> {
    fn nfs_server_record(&self) -> Option<Change> {
        let port = self.nlm.identities.port_to_store()?;
        Some(records::nfs_server_change(Some(port)))
    }
}

impl RecordSource for Records<'_> {
    fn grace(&self) -> &Grace {
        &self.shared.grace
    }

    fn has_clients(&self) -> bool {
        has_clients(self.nlm, self.nsm)
    }

    fn client_records(&self) -> Vec<Change> {
        let mut records = Vec::from([records::put_state_number(self.nsm.state())]);
        records.extend(self.nfs_server_record());
        records.extend(monitored_clients(self.nlm, self.nsm));
        records
    }

    fn basic_records(&self) -> Vec<Change> {
        let mark = match self.shared.stale {
            // The write that closes grace removes the mark, and this must not bring it back.
            Some(reason) if !self.shared.grace.is_closing() => reason.record(),
            _ => Staleness::delete(),
        };
        let mut records = Vec::from([records::put_state_number(self.nsm.state()), mark]);
        records.extend(self.service.map(ServiceRecord::put));
        records.extend(self.nfs_server_record());
        records.extend(monitored_clients(self.nlm, self.nsm));
        records
    }

    fn table_records(&self) -> impl Iterator<Item = Change> {
        let table = &self.shared.table;
        let handles = table.handles().map(|(handle, file)| put_handle(handle, file));
        table.records().chain(handles).chain(self.nlm.table_records())
    }

    fn unnotified_record(&self) -> Change {
        put_unnotified(self.nsm.owed().filter_map(|to| match *to {
            Destination::Route(route) => Some(route),
            Destination::Name(_) => None,
        }))
    }

    fn header(&self, clock: Duration) -> Header {
        Header {
            clock,
            reply_key: self.replies.key(),
            generation_key: self.nlm.generation_key(),
            are_files_identified: self.nlm.identities.are_all_identified(),
        }
    }

    fn collect_table_changes(&mut self, queue: &mut CommitQueue) {
        for change in self.shared.table.take_changes() {
            queue.add_counted(change);
        }
        for HandleChange { handle, file, is_added } in self.shared.table.take_handle_changes() {
            let change = if is_added { put_handle } else { delete_handle };
            queue.add_counted(change(&handle, &file));
        }
        if let Some(change) = self.nlm.generations().take_change() {
            queue.add_counted(change);
        }
        let current =
            UnnotifiedList { state_number: self.nsm.state(), length: self.nsm.count_notifying() };
        if self.shared.grace.is_active() {
            // No run resumes from this table, and the next one notifies every client.
            *self.stored_unnotified = None;
        } else if !self.stored_unnotified.is_some_and(|stored| stored.is_close_to(current)) {
            *self.stored_unnotified = Some(current);
            queue.add([self.unnotified_record()]);
        }
        if mem::take(&mut self.replies.needs_write) {
            queue.request_write();
        }
        while let Some(change) = self.replies.pop_obsolete_batch() {
            queue.add([change]);
        }
    }

    fn take_unstored_replies(&mut self, clock: TableClock) -> Option<Change> {
        self.replies.new_batch(|time| clock.read(time))
    }

    fn forget_stored_replies(&mut self) {
        self.replies.forget_batches();
    }
}

impl LockServer {
    /// The monitored hosts and the SM_MON entries, for [`Saved::add_missing_clients`].
    #[doc(hidden)]
    pub fn clients(&self) -> Saved {
        let mut saved = Saved::default();
        for change in monitored_clients(&self.nlm, &self.nsm) {
            if let Change::Put { key, value } = change {
                // Our own records always decode.
                _ = saved.insert(&key, &value);
            }
        }
        saved
    }

    pub(super) fn has_clients(&self) -> bool {
        has_clients(&self.nlm, &self.nsm)
    }

    fn with_records(&mut self, work: impl FnOnce(&mut Durability, &mut Outbox, &mut Records<'_>)) {
        let mut records = Records {
            shared: &mut self.shared,
            nlm: &mut self.nlm,
            nsm: &self.nsm,
            replies: &mut self.io.replies,
            service: self.service.as_ref(),
            stored_unnotified: &mut self.stored_unnotified,
        };
        work(&mut self.io.storage, &mut self.io.outbox, &mut records);
    }

    /// Ends an input: gives the store what has changed.
    pub(super) fn flush_storage(&mut self) {
        self.with_records(|storage, outbox, records| storage.flush(outbox, records));
    }

    /// Makes the last write of a clean stop.
    pub(super) fn save(&mut self) {
        self.with_records(|storage, _, records| storage.save(records));
    }

    /// Resumes from the stored table if `startup` allows that.
    pub(super) fn load_table(
        &mut self,
        config: &Config,
        startup: Startup,
        mut stored: StoredTable,
    ) {
        match startup {
            Startup::Resume { header, .. } => self.restore_table(header, &mut stored),
            Startup::TooOld { down_for } => self.io.events.report(Event::TableTooOld { down_for }),
            Startup::NoTable => {}
        }
        self.with_records(|storage, _, records| {
            storage.replace_stored_table(startup, stored, records)
        });
        if config.durable_locks {
            self.shared.table.start_logging_changes();
        }
        if let Startup::Resume { down_for, .. } = startup {
            self.nlm.resume_service(&mut self.shared.table, &mut self.io);
            self.shared.has_restored_waiters = true;
            let Stats { locks, waiters, shares, .. } = self.stats();
            self.io.events.report(Event::Resumed { locks, waiters, shares, down_for });
        }
    }

    fn restore_table(&mut self, header: Header, stored: &mut StoredTable) {
        let now = self.io.now();
        self.io.replies.set_key(header.reply_key);
        self.nlm.generations().key = header.generation_key;
        // Keys begin with their kind, so a grant comes after its waiter, a handle comes after the
        // locks on its file, and replies come in order.
        stored.records.sort_unstable();
        for raw in &stored.records {
            // Each record was checked when it was loaded.
            let Ok(record) = Record::read(&raw.key, &raw.value) else { continue };
            match record {
                Record::Holding(holding) => {
                    self.nlm.restore_holding(&mut self.shared.table, now, holding)
                }
                Record::Grant { waiter, grant } => {
                    self.nlm.restore_grant(&self.shared.table, now, waiter, grant)
                }
                Record::Unnotified(routes) => self.nsm.resume_notifications(&mut self.io, routes),
                Record::Generations(counts) => self.nlm.generations().restore(counts),
                Record::Replies { batch, replies } => {
                    self.io.replies.restore(now, header.clock, batch, replies)
                }
                Record::Handle { handle, file } => {
                    // The file may have had only the embedder's locks, which are not stored.
                    if !self.shared.table.remember_handle(handle, file) {
                        self.io.storage.store_table_change(|| delete_handle(handle, file));
                    }
                }
            }
        }
        self.nlm.identities.restore(now, &self.shared.table, header.are_files_identified);
    }
}
