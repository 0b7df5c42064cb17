//! Remembers replies, so that a repeated call is not run again.
//!
//! A late copy of an UNLOCK would otherwise free the lock that its owner has taken since.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::message::{Call, Xid};
use crate::random::HashKey;
use crate::saved::table::Reply;
use crate::{Change, Procedure, Time};

/// Stands for a call's peer, xid, procedure and arguments. With a secret key and the xid kept
/// whole, two calls share one far less often than memory fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fingerprint {
    hash: u64,
    xid: Xid,
}

#[derive(Debug)]
struct Entry {
    call: Fingerprint,
    expires: Time,
    results: SmallVec<[u8; 16]>,
}

impl Entry {
    fn bytes(&self) -> usize {
        const INDEX_SLOT: usize = 16;
        let heap = if self.results.spilled() { self.results.len() } else { 0 };
        size_of::<Self>() + INDEX_SLOT + heap
    }
}

#[derive(Debug)]
pub(crate) struct ReplayCache {
    key: HashKey,
    max_bytes: usize,
    max_age: Duration,
    bytes: usize,
    /// Oldest first. The first has the serial number `first_serial`.
    entries: VecDeque<Entry>,
    first_serial: u32,
    serials: HashTable<u32>,
    /// The number of each stored batch of entries, and the count of those that are left of it.
    /// Later entries are in none yet.
    batches: VecDeque<(u64, usize)>,
    batched: usize,
    last_batch: u64,
    forgotten_batches: Vec<u64>,
}

impl ReplayCache {
    pub(super) fn new(key: HashKey, max_bytes: usize, max_age: Duration) -> Self {
        let (entries, serials, batches, forgotten_batches) = Default::default();
        Self {
            key,
            max_bytes,
            max_age,
            bytes: 0,
            entries,
            first_serial: 0,
            serials,
            batches,
            batched: 0,
            last_batch: 0,
            forgotten_batches,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The peer's port is left out: a client that reconnects repeats its calls from a new one.
    pub(super) fn fingerprint(&self, peer: IpAddr, call: &Call<'_>, era: u16) -> Fingerprint {
        let Procedure { program, version, number } = call.procedure;
        let head = [era.into(), call.xid.0, program, version, number].map(u32::to_be_bytes);
        let hash = self.key.stable_hash(peer, [head.as_flattened(), call.args]);
        Fingerprint { hash, xid: call.xid }
    }

    pub(super) fn get(&self, now: Time, call: Fingerprint) -> Option<&[u8]> {
        let entry = |serial: &u32| &self.entries[serial.wrapping_sub(self.first_serial) as usize];
        let live = |serial: &u32| entry(serial).call == call && now < entry(serial).expires;
        self.serials.find(call.hash, live).map(|serial| &entry(serial).results[..])
    }

    pub(super) fn insert(&mut self, now: Time, call: Fingerprint, results: &[u8]) {
        self.push(Entry { call, expires: now + self.max_age, results: results.into() });
        self.trim();
    }

    fn push(&mut self, entry: Entry) {
        let call = entry.call;
        let serial = self.first_serial.wrapping_add(self.entries.len() as u32);
        self.bytes += entry.bytes();
        self.entries.push_back(entry);
        self.serials.insert_unique(call.hash, serial, |serial| {
            self.entries[serial.wrapping_sub(self.first_serial) as usize].call.hash
        });
    }

    fn trim(&mut self) {
        while self.bytes > self.max_bytes {
            self.forget_oldest();
        }
    }

    /// A little after the oldest entry expires, so that one wake-up clears many.
    pub(super) fn deadline(&self) -> Option<Time> {
        self.entries.front().map(|oldest| oldest.expires + Duration::from_secs(1))
    }

    pub(super) fn expire(&mut self, now: Time) {
        while self.entries.front().is_some_and(|oldest| oldest.expires <= now) {
            self.forget_oldest();
        }
        if self.entries.is_empty() {
            (self.entries, self.serials, self.batches) = Default::default();
        }
    }

    fn forget_oldest(&mut self) {
        let Some(oldest) = self.entries.pop_front() else { return };
        if let Ok(slot) = self.serials.find_entry(oldest.call.hash, |&s| s == self.first_serial) {
            slot.remove();
        }
        self.first_serial = self.first_serial.wrapping_add(1);
        self.bytes -= oldest.bytes();
        if let Some((_, left)) = self.batches.front_mut() {
            (*left, self.batched) = (*left - 1, self.batched - 1);
            let emptied = self.batches.pop_front_if(|(_, left)| *left == 0);
            self.forgotten_batches.extend(emptied.map(|(number, _)| number));
        }
    }
}

/// Storing it, so that a repeat is still known after a restart.
impl ReplayCache {
    pub(crate) fn key(&self) -> HashKey {
        self.key
    }

    /// The cache must be empty.
    pub(crate) fn set_key(&mut self, key: HashKey) {
        self.key = key;
    }

    /// The record of all entries that are in none yet. `clock` gives a time as it is stored.
    pub(crate) fn new_batch(&mut self, clock: impl Fn(Time) -> Duration) -> Option<Change> {
        let count = Some(self.entries.len() - self.batched).filter(|&count| count > 0)?;
        let replies = self.entries.range(self.batched..).map(|entry| Reply {
            hash: entry.call.hash,
            xid: entry.call.xid.0,
            expires: clock(entry.expires),
            results: &entry.results,
        });
        let record = Reply::put_batch(self.last_batch + 1, replies);
        self.note_batch(self.last_batch + 1, count);
        Some(record)
    }

    fn note_batch(&mut self, number: u64, count: usize) {
        (self.last_batch, self.batched) = (number, self.batched + count);
        match count {
            0 => self.forgotten_batches.push(number),
            _ => self.batches.push_back((number, count)),
        }
    }

    pub(crate) fn pop_forgotten_batch(&mut self) -> Option<Change> {
        let number = self.forgotten_batches.pop();
        if number.is_none() {
            self.forgotten_batches.shrink_to(64);
        }
        number.map(Reply::delete_batch)
    }

    /// The store is about to have none of them.
    pub(crate) fn forget_batches(&mut self) {
        (self.batches, self.batched, self.forgotten_batches) = Default::default();
    }

    /// Batches must come in order. The time down does not count, as clients repeat throughout.
    pub(crate) fn restore(
        &mut self,
        now: Time,
        clock: Duration,
        batch: u64,
        replies: Vec<Reply<'_>>,
    ) {
        let count = replies.len();
        for Reply { hash, xid, expires, results } in replies {
            let expires = now + expires.saturating_sub(clock).min(self.max_age);
            self.push(Entry {
                call: Fingerprint { hash, xid: Xid(xid) },
                expires,
                results: results.into(),
            });
        }
        self.note_batch(batch, count);
        self.trim();
    }
}
