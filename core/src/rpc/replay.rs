//! Remembers replies, so that a repeated call is not run again.
//!
//! A late copy of an UNLOCK would otherwise free the lock that its owner has taken since.

use alloc::collections::VecDeque;
use core::net::IpAddr;
use core::time::Duration;

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::message::{Call, Xid};
use crate::Time;
use crate::random::HashKey;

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
pub(super) struct ReplayCache {
    key: HashKey,
    max_bytes: usize,
    max_age: Duration,
    bytes: usize,
    /// Oldest first. The first has the serial number `first_serial`.
    entries: VecDeque<Entry>,
    first_serial: u32,
    serials: HashTable<u32>,
}

impl ReplayCache {
    pub(super) fn new(key: HashKey, max_bytes: usize, max_age: Duration) -> Self {
        let (entries, serials) = (VecDeque::new(), HashTable::new());
        Self { key, max_bytes, max_age, bytes: 0, entries, first_serial: 0, serials }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The peer's port is left out: a client that reconnects repeats its calls from a new one.
    pub(super) fn fingerprint(&self, peer: IpAddr, call: &Call<'_>, era: u16) -> Fingerprint {
        let hash = self.key.hash((peer, era, call.xid, call.procedure, call.args));
        Fingerprint { hash, xid: call.xid }
    }

    pub(super) fn get(&self, now: Time, call: Fingerprint) -> Option<&[u8]> {
        let entry = |serial: &u32| &self.entries[serial.wrapping_sub(self.first_serial) as usize];
        let live = |serial: &u32| entry(serial).call == call && now < entry(serial).expires;
        self.serials.find(call.hash, live).map(|serial| &entry(serial).results[..])
    }

    pub(super) fn insert(&mut self, now: Time, call: Fingerprint, results: &[u8]) {
        let entry = Entry { call, expires: now + self.max_age, results: results.into() };
        let serial = self.first_serial.wrapping_add(self.entries.len() as u32);
        self.bytes += entry.bytes();
        self.entries.push_back(entry);
        self.serials.insert_unique(call.hash, serial, |serial| {
            self.entries[serial.wrapping_sub(self.first_serial) as usize].call.hash
        });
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
            (self.entries, self.serials) = (VecDeque::new(), HashTable::new());
        }
    }

    fn forget_oldest(&mut self) {
        let Some(oldest) = self.entries.pop_front() else { return };
        if let Ok(slot) = self.serials.find_entry(oldest.call.hash, |&s| s == self.first_serial) {
            slot.remove();
        }
        self.first_serial = self.first_serial.wrapping_add(1);
        self.bytes -= oldest.bytes();
    }
}
