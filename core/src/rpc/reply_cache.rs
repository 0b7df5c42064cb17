//! Remembers replies, so that a repeated call is not run again.
//!
//! A late copy of an UNLOCK would otherwise free the lock that its owner has taken since.
//!
//! Entries leave in the order in which they came, so the index is never told of that: each entry
//! links to the one before it in its bucket, and a link to one that has left ends the chain.

use alloc::collections::VecDeque;
use alloc::vec;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;
use core::{hint, iter};

use smallvec::SmallVec;

use super::message::{Call, Xid};
use crate::api::write::Change;
use crate::base::procedure::Procedure;
use crate::base::random::HashKey;
use crate::base::time::Time;
use crate::storage::records::table::Reply;

const BUCKETS_PER_ENTRY: usize = 2;

/// Stands for a call's peer, xid, procedure and arguments. With a secret key and the xid kept
/// whole, two calls share one far less often than memory fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fingerprint {
    hash: u64,
    xid: Xid,
}

#[derive(Debug)]
struct Entry {
    hash: u64,
    xid: Xid,
    /// The serial number of the entry before it in its bucket.
    earlier: u32,
    expires: Time,
    results: SmallVec<[u8; 16]>,
}

impl Entry {
    fn bytes(&self) -> usize {
        let heap = if self.results.spilled() { self.results.len() } else { 0 };
        size_of::<Self>() + BUCKETS_PER_ENTRY * size_of::<Bucket>() + heap
    }
}

#[derive(Debug, Clone, Copy)]
struct Bucket {
    /// The serial number of its latest entry.
    latest: u32,
    /// The [`marks`] of all its entries. They spare a new call the look at an entry, which would
    /// not be in the processor's cache.
    marks: u32,
}

/// Two bits, picked by a part of the hash that does not pick the bucket.
fn marks(hash: u64) -> u32 {
    1 << (hash >> 59) | 1 << (hash >> 54 & 31)
}

#[derive(Debug)]
pub(crate) struct ReplyCache {
    key: HashKey,
    max_bytes: usize,
    max_age: Duration,
    bytes: usize,
    /// Oldest first. The first has the serial number `first_serial`.
    entries: VecDeque<Entry>,
    first_serial: u32,
    /// Their count is a power of two.
    buckets: Vec<Bucket>,
    /// The number of each stored batch of entries, and the count of those that are left of it.
    /// Later entries are in none yet.
    batches: VecDeque<(u64, usize)>,
    batched: usize,
    last_batch: u64,
    forgotten_batches: Vec<u64>,
    /// The reply to a call that must not run again is in no stored batch yet.
    pub(crate) needs_write: bool,
}

impl ReplyCache {
    pub(super) fn new(key: HashKey, max_bytes: usize, max_age: Duration) -> Self {
        let (entries, buckets, batches, forgotten_batches) = Default::default();
        Self {
            key,
            max_bytes,
            max_age,
            bytes: 0,
            entries,
            first_serial: 0,
            buckets,
            batches,
            batched: 0,
            last_batch: 0,
            forgotten_batches,
            needs_write: false,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The peer's port is left out: a client that reconnects repeats its calls from a new one.
    pub(super) fn fingerprint(
        &self,
        peer: IpAddr,
        call: &Call<'_>,
        generation: u16,
    ) -> Fingerprint {
        let Procedure { program, version, number } = call.procedure;
        let head = [generation.into(), call.xid.0, program, version, number].map(u32::to_be_bytes);
        let hash = self.key.stable_hash(peer, [head.as_flattened(), call.args]);
        Fingerprint { hash, xid: call.xid }
    }

    fn bucket(&self, hash: u64) -> usize {
        hash as usize & self.buckets.len().wrapping_sub(1)
    }

    /// Has the processor fetch the buckets of several calls side by side. Otherwise each call waits
    /// for memory in turn, which takes a seventh of its time.
    pub(super) fn warm_up<'a>(&self, peer: IpAddr, calls: impl Iterator<Item = Call<'a>>) {
        let bucket = |call| self.bucket(self.fingerprint(peer, &call, 0).hash);
        let wanted: SmallVec<[usize; 64]> = calls.take(64).map(bucket).collect();
        let found = wanted.iter().filter_map(|&at| self.buckets.get(at));
        hint::black_box(found.fold(0, |marks, bucket| marks | bucket.marks));
    }

    /// The entries that may have this hash, latest first.
    fn chain(&self, hash: u64) -> impl Iterator<Item = &Entry> {
        let bucket = self.buckets.get(self.bucket(hash)).filter(|b| marks(hash) & !b.marks == 0);
        let (mut next, mut end) = (bucket.map(|bucket| bucket.latest), self.entries.len());
        iter::from_fn(move || {
            // Serial numbers wrap, so a stale link may lead anywhere. Only going back is sure to end.
            end = Some(next?.wrapping_sub(self.first_serial) as usize).filter(|&at| at < end)?;
            next = Some(self.entries[end].earlier);
            Some(&self.entries[end])
        })
    }

    pub(super) fn get(&self, now: Time, Fingerprint { hash, xid }: Fingerprint) -> Option<&[u8]> {
        let is_it = |entry: &&Entry| (entry.hash, entry.xid) == (hash, xid) && now < entry.expires;
        self.chain(hash).find(is_it).map(|entry| &entry.results[..])
    }

    pub(super) fn insert(&mut self, now: Time, call: Fingerprint, results: &[u8]) {
        self.push(call, now + self.max_age, results);
        self.trim();
    }

    fn push(&mut self, Fingerprint { hash, xid }: Fingerprint, expires: Time, results: &[u8]) {
        let entry =
            Entry { hash, xid, earlier: 0, expires, results: SmallVec::from_slice(results) };
        self.bytes += entry.bytes();
        if self.entries.len() > self.buckets.len() / BUCKETS_PER_ENTRY || self.buckets.is_empty() {
            let count = (BUCKETS_PER_ENTRY * self.entries.len()).next_power_of_two();
            self.buckets =
                vec![Bucket { latest: self.first_serial.wrapping_sub(1), marks: 0 }; count];
            (0..self.entries.len()).for_each(|index| self.link(index));
        }
        self.entries.push_back(entry);
        self.link(self.entries.len() - 1);
    }

    fn link(&mut self, index: usize) {
        let (hash, first) = (self.entries[index].hash, self.first_serial);
        let at = self.bucket(hash);
        let Bucket { latest, marks: earlier } = self.buckets[at];
        let kept = if (latest.wrapping_sub(first) as usize) < index { earlier } else { 0 };
        self.entries[index].earlier = latest;
        self.buckets[at] =
            Bucket { latest: first.wrapping_add(index as u32), marks: kept | marks(hash) };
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
            (self.entries, self.buckets, self.batches) = Default::default();
        }
    }

    fn forget_oldest(&mut self) {
        let Some(oldest) = self.entries.pop_front() else { return };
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
impl ReplyCache {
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
            hash: entry.hash,
            xid: entry.xid.0,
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
            self.push(Fingerprint { hash, xid: Xid(xid) }, expires, results);
        }
        self.note_batch(batch, count);
        self.trim();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_just_the_latest_replies_while_its_serial_numbers_wrap() {
        let mut cache = ReplyCache::new([0; 16].into(), 100 * 64, Duration::MAX);
        cache.first_serial = u32::MAX - 500;
        // Few hashes, so that chains are long.
        let call =
            |n: u32| Fingerprint { hash: u64::from(n * n % 37) | u64::from(n) << 54, xid: Xid(n) };
        for latest in 0..1000u32 {
            cache.insert(Time::ZERO, call(latest), &latest.to_be_bytes());
            for n in latest.saturating_sub(120)..latest + 5 {
                let kept = (n <= latest && latest - n < 100).then_some(n.to_be_bytes());
                assert_eq!(cache.get(Time::ZERO, call(n)), kept.as_ref().map(|kept| &kept[..]));
            }
        }
    }
}
