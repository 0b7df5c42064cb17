//! Carries the lock table from one run to the next: through a clean stop, or with durable locks
//! through anything.
//!
//! The stored table counts only while its header is there. So there is none during grace, when the
//! table is incomplete, nor while a server changes a table that it does not store.

use alloc::vec::Vec;
use core::time::Duration;

use super::LockServer;
use super::rewrite::Rewrite;
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::write::{Change, Receipt};
use crate::base::time::{Time, earliest};
use crate::nsm::Destination;
use crate::storage::journal::Journal;
use crate::storage::records;
use crate::storage::records::table::{Header, Pages, Record, StoredTable, put_unnotified};

#[derive(Debug)]
pub(super) struct Keeper {
    is_durable: bool,
    /// A quiet server writes this often, so that the next run can tell how long it was down.
    pulse: Duration,
    written_at: Time,
    /// What the latest write does with the header.
    wrote_header: bool,
    /// For which state number the store says that notices are owed, and how many.
    wrote_owed: Option<(i32, usize)>,
    /// The table's clock showed `.0` when ours showed `.1`. It stands still while nobody serves.
    clock: (Duration, Time),
}

impl Keeper {
    pub(super) fn new(config: &Config, now: Time) -> Self {
        let pulse =
            (config.resume_within / 10).clamp(Duration::from_secs(1), Duration::from_mins(1));
        let clock = (Duration::ZERO, Time::ZERO);
        Self {
            is_durable: config.durable_locks,
            pulse,
            written_at: now,
            wrote_header: false,
            wrote_owed: None,
            clock,
        }
    }

    pub(super) fn clock(&self, time: Time) -> Duration {
        self.clock.0.saturating_add(time.since(self.clock.1))
    }
}

impl LockServer {
    /// Goes on from the stored table if that can be trusted, and says whether it has. In any case
    /// the store is brought into line before an answer leaves.
    pub(super) fn take_over(
        &mut self,
        config: &Config,
        table: StoredTable,
        down_for: Option<Duration>,
    ) -> bool {
        let StoredTable { header, mut records, keys, is_paged } = table;
        let header = header.filter(|_| self.nlm.manager.stale.is_none());
        let trusted = header.zip(down_for.filter(|&down| down < config.resume_within));
        if let Some((header, _)) = trusted {
            self.keeper.clock = (header.clock, self.io.now());
            self.advance(self.io.now());
            self.io.replay.set_key(header.replay_key);
            self.nlm.manager.eras.key = header.era_key;
            records.sort_unstable();
            let records = records.iter().filter_map(|(key, value)| Record::read(key, value).ok());
            records.for_each(|record| self.restore(record, header));
        } else if header.is_some() {
            self.io.out.event(Event::TableTooOld { down_for });
        }

        if !config.durable_locks || trusted.is_none() || is_paged {
            self.io.replay.forget_batches();
            let mut changes: Vec<_> = keys.into_iter().map(|key| Change::Delete { key }).collect();
            if config.durable_locks {
                changes.extend(self.nlm.records());
            }
            self.io.out.journal.iter_mut().for_each(|journal| journal.add(changes.drain(..)));
        }
        if config.durable_locks {
            self.nlm.manager.table.start_noting_changes();
            self.io.out.mirrors_table = true;
            self.io.out.note_change_elsewhere();
        }
        let Some((_, down_for)) = trusted else { return false };
        self.nlm.resume_service(&mut self.io);
        let crate::api::stats::Stats { locks, waiters, shares, .. } = self.stats();
        self.io.out.event(Event::Resumed { locks, waiters, shares, down_for });
        true
    }

    /// The journal that a run begins with, if it needs one.
    pub(super) fn first_journal(config: &Config, table: &StoredTable) -> Option<Journal> {
        let mut journal = Journal::default();
        journal.is_guarding = table.header.is_some();
        (config.durable_locks || *table != StoredTable::default()).then_some(journal)
    }

    fn restore(&mut self, record: Record<'_>, header: Header) {
        match record {
            Record::Holding(holding) => self.nlm.restore_holding(self.io.now(), holding),
            Record::Grant(waiter, grant) => self.nlm.restore_grant(self.io.now(), waiter, grant),
            Record::Unnotified(routes) => self.nsm.remind(&mut self.io, routes),
            Record::Eras(counts) => self.nlm.manager.eras.restore(counts),
            Record::Replies(batch, replies) => {
                self.io.replay.restore(self.io.out.now(), header.clock, batch, replies);
            }
        }
    }

    fn header(&self) -> Header {
        Header {
            clock: self.keeper.clock(self.io.now()),
            replay_key: self.io.replay.key(),
            era_key: self.nlm.manager.eras.key,
        }
    }

    pub(super) fn wants_header(&self) -> bool {
        self.keeper.is_durable && !self.nlm.manager.grace.is_on()
    }

    /// Comes before all else that a receipt causes, so that messages keep their order.
    pub(super) fn journal_receipt(&mut self, receipt: Receipt) {
        let (now, is_void) = (self.io.now(), !self.keeper.wrote_header && !self.wants_header());
        let out = &mut self.io.out;
        let Some(journal) = &mut out.journal else { return };
        if !receipt.stored {
            return journal.failed(now);
        }
        let mut messages = journal.stored();
        if is_void {
            messages.append(&mut journal.stop_guarding());
        }
        // From here on, writes need not wait for each other.
        if !self.keeper.is_durable {
            let rest = journal.has_changes().then(|| journal.seal());
            out.journal = None;
            rest.map(|changes| out.store(changes));
        }
        out.release(messages);
    }

    /// Ends an input: hands what has changed to the store, and lets go what need not wait.
    pub(super) fn keep_up(&mut self) {
        let Some(mut journal) = self.io.out.journal.take() else {
            return self.rewrite_without_journal();
        };
        let now = self.io.now();
        self.gather(&mut journal);
        if self.wants_header() != self.keeper.wrote_header
            || self.pulse_due().is_some_and(|at| at <= now)
            || matches!(self.rewrite, Rewrite::Due(_))
        {
            journal.want_write();
        }
        if journal.is_due(now) {
            self.write(&mut journal);
        }
        let messages = journal.unchanged();
        self.io.out.journal = Some(journal);
        self.io.out.release(messages);
    }

    fn gather(&mut self, journal: &mut Journal) {
        let changes = self.nlm.manager.table.take_changes().into_iter();
        let eras = self.nlm.manager.eras.take_change().filter(|_| self.keeper.is_durable);
        changes.chain(eras).for_each(|change| journal.add_counted(change));
        // The list is one record, so it is written again only when a tenth of it has gone. A later
        // run may then repeat a notice, as it would after a lost reply.
        let (state, owed) = (self.nsm.state(), self.nsm.count_owed());
        let is_near = |(of, wrote)| of == state && (owed == wrote || owed * 10 > wrote * 9);
        if !self.wants_header() {
            self.keeper.wrote_owed = None;
        } else if !self.keeper.wrote_owed.is_some_and(is_near) {
            self.keeper.wrote_owed = Some((state, owed));
            journal.add([self.unnotified()]);
        }
        while let Some(change) = self.io.replay.pop_forgotten_batch() {
            journal.add([change]);
        }
    }

    fn unnotified(&self) -> Change {
        put_unnotified(self.nsm.owed().filter_map(|to| match *to {
            Destination::Route(route) => Some(route),
            Destination::Name(_) => None,
        }))
    }

    fn write(&mut self, journal: &mut Journal) {
        if self.rewrite != Rewrite::NotNeeded {
            self.start_afresh(journal);
            if self.keeper.is_durable {
                journal.add(self.nlm.records().chain([self.unnotified()]));
            }
        }
        if self.keeper.is_durable {
            journal.add(self.io.replay.new_batch(|time| self.keeper.clock(time)));
        }
        (self.keeper.wrote_header, self.keeper.written_at) = (self.wants_header(), self.io.now());
        journal.add([if self.wants_header() { self.header().put() } else { Header::delete() }]);
        self.send_to_store(journal);
    }

    /// Begins a write that replaces all that the store has.
    fn start_afresh(&mut self, journal: &mut Journal) {
        journal.discard_changes();
        self.io.replay.forget_batches();
        journal.add(self.basic_records());
    }

    fn send_to_store(&mut self, journal: &mut Journal) {
        if self.rewrite == Rewrite::NotNeeded {
            self.io.out.write(journal.seal());
        } else {
            self.rewrite = Rewrite::Writing(self.io.out.rewrite(journal.seal()));
        }
    }

    fn pulse_due(&self) -> Option<Time> {
        let has_clients = self.nlm.has_hosts() || self.nsm.monitors.len() > 0;
        (self.wants_header() && has_clients).then(|| self.keeper.written_at + self.keeper.pulse)
    }

    pub(super) fn keeper_deadline(&self) -> Option<Time> {
        let journal = self.io.out.journal.as_ref()?;
        let is_idle = !journal.is_writing() && !journal.is_failing();
        earliest([journal.deadline(), self.pulse_due().filter(|_| is_idle)])
    }

    /// Writes all that the next run needs, in one write that depends on no other.
    pub(super) fn save(&mut self) {
        let mut journal = self.io.out.journal.take().unwrap_or_default();
        journal.take_back();
        journal.add([records::put_state(self.nsm.state())]);
        // An earlier write of a host may have failed, or may be lost in a rollback that the store
        // notices only now.
        journal.add(self.client_records());
        if self.keeper.is_durable || self.nlm.manager.grace.is_on() {
            self.gather(&mut journal);
            return self.write(&mut journal);
        }
        if self.rewrite != Rewrite::NotNeeded {
            self.start_afresh(&mut journal);
        }
        let mut pages = Pages::default();
        let replies = self.io.replay.new_batch(|time| self.keeper.clock(time));
        self.nlm
            .records()
            .chain(replies)
            .chain([self.unnotified()])
            .for_each(|record| pages.add(record));
        journal.add(pages.finish());
        journal.add([self.header().put()]);
        self.send_to_store(&mut journal);
    }
}
