//! The known handles: what the NFS server has said about each, and which of them are one file.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Bound::{Excluded, Unbounded};

use super::wire::Answer;
use crate::api::identity::FileId;
use crate::base::time::Time;

/// A file handle whose bytes are shared by all indexes.
pub(super) type Handle = Arc<[u8]>;

/// Orders the sending of calls and the arrival of answers. A [`Time`] cannot, since many of those
/// happen at one time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stamp(u64);

/// Whether it is known which file a handle names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// Not yet. The handle has no locks, and requests for it wait.
    New,
    /// Not yet, but the handle has locks. They could be on any file, so all requests wait.
    Unverified,
    Identified,
}

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) standing: Standing,
    /// `None` if this handle is its file's primary handle.
    primary: Option<Handle>,
    /// The latest answer on the current connection.
    pub(super) answer: Option<Answer>,
    /// The id in the latest answer that had one, on any connection.
    pub(super) hint: Option<FileId>,
    /// When the call that got [`Self::answer`] was sent.
    pub(super) asked: Stamp,
    /// Since when the answers have been equal to [`Self::answer`].
    pub(super) unchanged_since: Stamp,
    /// When a request last named this handle or one of its aliases.
    pub(super) used_at: Time,
    is_being_asked: bool,
    /// The handle has been reported as stale, and still has locks.
    pub(super) is_reported_stale: bool,
}

impl Entry {
    pub(super) fn is_alias(&self) -> bool {
        self.primary.is_some()
    }

    /// The file id, if the handle is valid on the current connection.
    pub(super) fn id(&self) -> Option<FileId> {
        match self.answer {
            Some(Answer::File(id)) => Some(id),
            _ => None,
        }
    }
}

/// How many entries there are of each kind.
#[derive(Debug, Default)]
pub(super) struct Tally {
    pub(super) new: usize,
    pub(super) unverified: usize,
    /// The handles that requests may have used, and that have no answer on the current connection.
    pub(super) outdated: usize,
    pub(super) refused: usize,
    pub(super) stale: usize,
}

impl Tally {
    fn count(&mut self, entry: &Entry, change: isize) {
        for (count, applies) in [
            (&mut self.new, entry.standing == Standing::New),
            (&mut self.unverified, entry.standing == Standing::Unverified),
            (&mut self.outdated, entry.standing != Standing::New && entry.answer.is_none()),
            (&mut self.refused, entry.answer == Some(Answer::Refused)),
            (&mut self.stale, entry.is_reported_stale),
        ] {
            if applies {
                *count = count.wrapping_add_signed(change);
            }
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Cache {
    entries: BTreeMap<Handle, Entry>,
    by_hint: BTreeSet<(FileId, Handle)>,
    /// Each primary handle with each of its aliases.
    aliases: BTreeSet<(Handle, Handle)>,
    pub(super) tally: Tally,
    last_stamp: u64,
}

impl Cache {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn get(&self, handle: &[u8]) -> Option<&Entry> {
        self.entries.get(handle)
    }

    pub(super) fn next_stamp(&mut self) -> Stamp {
        self.last_stamp += 1;
        Stamp(self.last_stamp)
    }

    /// The next handle in byte order, or the first if `after` is `None`.
    pub(super) fn next_after(&self, after: Option<&[u8]>) -> Option<Handle> {
        let mut rest =
            self.entries.range::<[u8], _>((after.map_or(Unbounded, Excluded), Unbounded));
        rest.next().map(|(handle, _)| handle.clone())
    }

    /// Adds a handle as a file of its own, or changes the standing of a cached handle.
    pub(super) fn insert(&mut self, now: Time, handle: &[u8], standing: Standing) -> Handle {
        if let Some((known, _)) = self.entries.get_key_value(handle) {
            let known = known.clone();
            self.update(handle, |entry| entry.standing = standing);
            return known;
        }
        let entry = Entry {
            standing,
            primary: None,
            answer: None,
            hint: None,
            asked: Stamp::default(),
            unchanged_since: Stamp::default(),
            used_at: now,
            is_being_asked: false,
            is_reported_stale: false,
        };
        self.tally.count(&entry, 1);
        let handle = Handle::from(handle);
        self.entries.insert(handle.clone(), entry);
        handle
    }

    /// Changes an entry. `change` must leave the hint as it is.
    pub(super) fn update(&mut self, handle: &[u8], change: impl FnOnce(&mut Entry)) {
        if let Some(entry) = self.entries.get_mut(handle) {
            self.tally.count(entry, -1);
            change(entry);
            self.tally.count(entry, 1);
        }
    }

    /// Notes that a request names the handle. Returns its standing if it is cached.
    pub(super) fn touch(&mut self, now: Time, handle: &[u8]) -> Option<Standing> {
        let entry = self.entries.get_mut(handle)?;
        entry.used_at = now;
        let standing = entry.standing;
        if let Some(primary) = entry.primary.clone() {
            self.touch(now, &primary);
        }
        Some(standing)
    }

    /// Returns false if the handle is not cached, or is being asked about already.
    pub(super) fn start_asking(&mut self, handle: &[u8]) -> bool {
        let Some(entry) = self.entries.get_mut(handle) else { return false };
        !core::mem::replace(&mut entry.is_being_asked, true)
    }

    pub(super) fn stop_asking(&mut self, handle: &[u8]) {
        self.update(handle, |entry| entry.is_being_asked = false);
    }

    /// Takes the answer to a call that was sent at `asked`.
    pub(super) fn set_answer(&mut self, handle: &Handle, asked: Stamp, answer: Answer) {
        let now = self.next_stamp();
        let Some(entry) = self.entries.get_mut(handle) else { return };
        self.tally.count(entry, -1);
        entry.is_being_asked = false;
        entry.asked = asked;
        if entry.answer != Some(answer) {
            entry.answer = Some(answer);
            entry.unchanged_since = now;
        }
        if let Answer::File(id) = answer {
            entry.is_reported_stale = false;
            if entry.hint != Some(id) {
                if let Some(old) = entry.hint.replace(id) {
                    self.by_hint.remove(&(old, handle.clone()));
                }
                self.by_hint.insert((id, handle.clone()));
            }
        }
        self.tally.count(entry, 1);
    }

    /// The connection has ended, so its answers are only hints from now on.
    pub(super) fn forget_answers(&mut self) {
        for entry in self.entries.values_mut() {
            self.tally.count(entry, -1);
            entry.answer = None;
            entry.is_being_asked = false;
            self.tally.count(entry, 1);
        }
    }

    /// The handles whose hint is `id`.
    pub(super) fn with_hint(&self, id: FileId) -> impl Iterator<Item = (&Handle, &Entry)> {
        let from = self.by_hint.range((id, Handle::default())..);
        from.take_while(move |(hint, _)| *hint == id)
            .filter_map(|(_, handle)| Some((handle, self.get(handle)?)))
    }

    /// The primary handle of an alias. `None` for any other handle.
    pub(super) fn primary_of_alias(&self, handle: &[u8]) -> Option<&Handle> {
        if self.aliases.is_empty() { None } else { self.get(handle)?.primary.as_ref() }
    }

    /// The primary handle of the file that `handle` names.
    pub(super) fn primary_of(&self, handle: &Handle) -> Handle {
        self.primary_of_alias(handle).unwrap_or(handle).clone()
    }

    pub(super) fn aliases_of<'a>(
        &'a self,
        primary: &'a Handle,
    ) -> impl Iterator<Item = &'a Handle> {
        let from = self.aliases.range((primary.clone(), Handle::default())..);
        from.take_while(move |(other, _)| other == primary).map(|(_, alias)| alias)
    }

    /// Makes the primary handle `from` and its aliases into aliases of the primary handle `into`.
    pub(super) fn join(&mut self, from: &Handle, into: &Handle) {
        let mut moved: Vec<_> = self.aliases_of(from).cloned().collect();
        moved.push(from.clone());
        for handle in moved {
            self.aliases.remove(&(from.clone(), handle.clone()));
            self.update(&handle, |entry| entry.primary = Some(into.clone()));
            self.aliases.insert((into.clone(), handle));
        }
    }

    /// Removes a handle and, if it is a primary handle, its aliases. Returns the removed entries.
    pub(super) fn remove(&mut self, handle: &Handle) -> Vec<(Handle, Entry)> {
        let mut handles: Vec<_> = self.aliases_of(handle).cloned().collect();
        handles.push(handle.clone());
        let mut removed = Vec::new();
        for handle in handles {
            let Some(entry) = self.entries.remove(&handle) else { continue };
            self.tally.count(&entry, -1);
            if let Some(id) = entry.hint {
                self.by_hint.remove(&(id, handle.clone()));
            }
            if let Some(primary) = &entry.primary {
                self.aliases.remove(&(primary.clone(), handle.clone()));
            }
            removed.push((handle, entry));
        }
        removed
    }
}
