//! The judge. It knows what each owner believes, and nothing of the server's lock table.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use lockward_core::{Mode, Time};

use crate::Lock;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Holder {
    Client(usize),
    Local(String),
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Client(index) => write!(f, "client {index}"),
            Self::Local(name) => write!(f, "local owner {name:?}"),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Judge {
    /// The handles of each file that has been declared. Any other handle is a file of its own.
    pub(crate) files: Vec<Vec<Vec<u8>>>,
    pub(crate) transcript: String,
    /// The first conflict.
    pub(crate) failure: Option<String>,
    /// How often an NLM client has come to hold a lock.
    pub(crate) grants: u64,
    beliefs: BTreeMap<Holder, Vec<Lock>>,
}

impl Judge {
    pub(crate) fn note(&mut self, now: Time, line: impl fmt::Display) {
        if self.failure.is_none() {
            // Writing to a string cannot fail.
            _ = writeln!(self.transcript, "{:8.1} s  {line}", now.since(Time::ZERO).as_secs_f64());
        }
    }

    fn is_one_file(&self, a: &Lock, b: &Lock) -> bool {
        let has_both =
            |handles: &Vec<_>| handles.contains(&a.handle) && handles.contains(&b.handle);
        a.handle == b.handle || self.files.iter().any(has_both)
    }

    pub(crate) fn held_by(&self, holder: &Holder) -> &[Lock] {
        self.beliefs.get(holder).map_or(&[], Vec::as_slice)
    }

    /// Whether the holder has every byte of `lock`, in that mode or a stronger one.
    pub(crate) fn holds(&self, holder: &Holder, lock: &Lock) -> bool {
        let mut missing = vec![lock.clone()];
        for held in self.held_by(holder) {
            if self.is_one_file(held, lock) && held.mode >= lock.mode {
                missing = missing.iter().flat_map(|part| part.without(held)).collect();
            }
        }
        missing.is_empty()
    }

    /// The holder has been told that it has `lock`.
    pub(crate) fn take(&mut self, now: Time, holder: &Holder, lock: &Lock) {
        self.note(now, format_args!("{holder} holds {lock}"));
        self.grants += u64::from(matches!(holder, Holder::Client(_)));
        self.release(holder, lock);
        let conflicts = |theirs: &&Lock| {
            self.is_one_file(theirs, lock)
                && theirs.within(lock).is_some()
                && theirs.mode.max(lock.mode) == Mode::Exclusive
        };
        let mut others = self.beliefs.iter().filter(|(other, _)| *other != holder);
        if let Some((other, theirs)) =
            others.find_map(|(other, locks)| Some((other, locks.iter().find(conflicts)?)))
        {
            let failure = format!(
                "two owners hold conflicting locks: {holder} has {lock}, and {other} has {theirs}"
            );
            self.note(now, format_args!("FAILURE: {failure}"));
            self.failure.get_or_insert(failure);
        }
        self.beliefs.entry(holder.clone()).or_default().push(lock.clone());
    }

    /// The holder no longer relies on the bytes of `lock`.
    pub(crate) fn release(&mut self, holder: &Holder, lock: &Lock) {
        self.change(holder, lock, |_| None);
    }

    /// The holder is about to ask for `lock`. If that is shared, the holder no longer relies on
    /// having those bytes exclusively.
    pub(crate) fn prepare(&mut self, holder: &Holder, lock: &Lock) {
        self.change(holder, lock, |part| Some(Lock { mode: part.mode.min(lock.mode), ..part }));
    }

    pub(crate) fn release_all(&mut self, holder: &Holder) {
        self.beliefs.remove(holder);
    }

    /// Replaces what the holder has within the bytes of `lock`.
    fn change(&mut self, holder: &Holder, lock: &Lock, replace: impl Fn(Lock) -> Option<Lock>) {
        let mut kept = Vec::new();
        for held in self.beliefs.remove(holder).unwrap_or_default() {
            if self.is_one_file(&held, lock) {
                kept.extend(held.without(lock));
                kept.extend(held.within(lock).and_then(&replace));
            } else {
                kept.push(held);
            }
        }
        self.beliefs.insert(holder.clone(), kept);
    }
}
