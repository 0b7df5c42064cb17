//! Decides which handles are one file, and when a handle counts as identified.
//!
//! Equal file ids are not enough, because the first file may have been deleted before the second
//! got its number. But two files cannot have one id *at the same time*. So two handles are joined
//! only once each has been found valid again after the other's first answer had arrived. Their
//! lifetimes must then overlap, in whatever order the server executes calls.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use super::cache::{Entry, Handle, Standing};
use super::identities::{Checker, Finding, Wake};
use super::queries::Query;
use super::wire::Answer;
use crate::api::identity::FileId;
use crate::base::name::FileHandle;
use crate::state::table::Table;

/// Whether `entry` was asked about after `other` had got its current answer.
fn is_fresher(entry: &Entry, other: &Entry) -> bool {
    entry.asked > other.unchanged_since
}

impl Checker {
    pub(super) fn on_answer(&mut self, table: &mut Table, query: &Query, answer: Answer) {
        let handle = &query.handle;
        // A handle that was forgotten and cached again can have two calls in flight.
        let Some(before) = self.cache.get(handle).filter(|entry| entry.asked < query.stamp) else {
            return;
        };
        let old_hint = before.hint;
        let has_changed = before.answer != Some(answer);
        self.cache.set_answer(handle, query.stamp, answer);

        if let Some(old) = old_hint
            && self.contested.contains(&old)
        {
            self.compare(table, old);
        }
        match answer {
            Answer::File(id) if has_changed => self.compare(table, id),
            Answer::File(_) => {}
            Answer::Stale | Answer::Refused => self.identify(handle),
        }
        // The change may have made strays of this handle's aliases, or may have ended that.
        if has_changed {
            let aliases = self.cache.aliases_of(handle).filter_map(|alias| self.cache.get(alias));
            for id in aliases.filter_map(Entry::id).collect::<BTreeSet<_>>() {
                self.compare(table, id);
            }
        }
        if answer == Answer::Stale {
            self.report_if_locked(table, handle);
        }
        self.identify_compared();
    }

    /// Joins the handles that are shown to be the file with this id, and asks about those that
    /// might be. The id is contested until no such handle is left.
    pub(super) fn compare(&mut self, table: &mut Table, id: FileId) {
        self.contested.remove(&id);
        let strays: Vec<_> = self
            .cache
            .with_hint(id)
            .filter(|(handle, entry)| entry.id() == Some(id) && self.is_stray(handle, id))
            .map(|(handle, _)| handle.clone())
            .collect();
        for stray in &strays {
            // It stays with its file for as long as locks depend on it.
            self.identify(stray);
        }
        let valid: Vec<_> = self
            .cache
            .with_hint(id)
            .filter(|(handle, entry)| entry.id() == Some(id) && !self.is_stray(handle, id))
            .map(|(handle, entry)| (entry.unchanged_since, handle.clone()))
            .collect();
        // Every other handle is compared with the one that has been valid for longest.
        let (Some((_, anchor)), Some(&(newest, _))) = (valid.iter().min(), valid.iter().max())
        else {
            return;
        };
        let others: Vec<_> = self.cache.with_hint(id).map(|(handle, _)| handle.clone()).collect();
        for other in &others {
            if self.cache.primary_of(other) == self.cache.primary_of(anchor)
                || self.is_stray(other, id)
            {
                continue;
            }
            let (Some(ours), Some(theirs)) = (self.cache.get(anchor), self.cache.get(other)) else {
                continue;
            };
            let mut to_ask = Vec::new();
            if theirs.id() == Some(id) {
                if !is_fresher(ours, theirs) {
                    to_ask.push(anchor);
                }
                if !is_fresher(theirs, ours) {
                    to_ask.push(other);
                }
                if to_ask.is_empty() {
                    self.join(table, anchor, other);
                }
            } else if theirs.answer.is_none() || theirs.asked < newest {
                // A handle that was stale can be valid again, as when its export comes back.
                to_ask.push(other);
            }
            for handle in to_ask {
                self.contested.insert(id);
                self.queries.ask(&mut self.cache, handle);
            }
        }
        if !self.contested.contains(&id) {
            self.compared.extend(valid.into_iter().map(|(_, handle)| handle).filter(|handle| {
                self.cache.get(handle).is_some_and(|entry| entry.standing != Standing::Identified)
            }));
        }
    }

    /// Whether `handle` is an alias whose primary handle has another id than `id`. The server has
    /// then given one of the two to another file, and a join through this alias would merge two
    /// different files.
    fn is_stray(&self, handle: &Handle, id: FileId) -> bool {
        let primary =
            self.cache.primary_of_alias(handle).and_then(|primary| self.cache.get(primary));
        primary.and_then(Entry::id).is_some_and(|theirs| theirs != id)
    }

    /// Makes one file of the files of two handles.
    fn join(&mut self, table: &mut Table, older: &Handle, newer: &Handle) {
        let mut into = self.cache.primary_of(older);
        let mut from = self.cache.primary_of(newer);
        if table.has_file(&from) && !table.has_file(&into) {
            core::mem::swap(&mut from, &mut into);
        }
        self.cache.join(&from, &into);
        if let Some(clients) = table.merge_files(&from, &into) {
            let file = FileHandle::new(&into);
            let other_handle = FileHandle::new(&from);
            self.findings.push_back(Finding::Conflict { file, other_handle, clients });
        }
    }

    /// Identifies the handles that have been compared, once no known handle is missing from that
    /// comparison.
    pub(super) fn identify_compared(&mut self) {
        if self.cache.tally.outdated > 0 {
            return;
        }
        while let Some(handle) = self.compared.pop_first() {
            // A contested handle comes here again when its comparison has ended.
            let id = self.cache.get(&handle).and_then(Entry::id);
            if id.is_some_and(|id| !self.contested.contains(&id)) {
                self.identify(&handle);
            }
        }
    }

    fn identify(&mut self, handle: &Handle) {
        let Some(standing) = self.cache.get(handle).map(|entry| entry.standing) else { return };
        self.cache.update(handle, |entry| entry.standing = Standing::Identified);
        match standing {
            Standing::New => self.wakes.push_back(Wake::Handle(handle.clone())),
            Standing::Unverified => self.wake_if_all_verified(),
            Standing::Identified => {}
        }
    }

    pub(super) fn wake_if_all_verified(&mut self) {
        if self.cache.tally.unverified == 0 {
            self.wakes.push_back(Wake::All);
        }
    }

    /// Reports a stale handle once, if it has locks.
    fn report_if_locked(&mut self, table: &Table, handle: &Handle) {
        let is_reported = self.cache.get(handle).is_none_or(|entry| entry.is_reported_stale);
        if !is_reported && table.is_handle_in_use(handle) {
            self.cache.update(handle, |entry| entry.is_reported_stale = true);
            let client = table.any_client_on(&self.cache.primary_of(handle));
            self.findings.push_back(Finding::Stale { handle: FileHandle::new(handle), client });
        }
    }
}
