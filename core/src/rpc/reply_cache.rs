//! The reply cache, also called the duplicate request cache (DRC). It answers a retransmission with
//! the earlier reply, so that the call is not run twice.
//!
//! Without it, a delayed retransmission of a call that is not idempotent could undo the effect of a
//! later call.
//!
//! The cache is a FIFO queue of entries, indexed by a chained hash table. Each entry has a serial
//! number, and links to the previous entry in its bucket by that number. Eviction never updates the
//! index: a link to an evicted entry simply ends the chain.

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

/// The cache key: a hash of a call's peer, xid, procedure and arguments, and the xid itself. The
/// hash key is secret, so a collision is far less likely than a memory error.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fingerprint {
    hash: u64,
    xid: Xid,
}

#[derive(Debug)]
struct CachedReply {
    hash: u64,
    xid: Xid,
    /// The serial number of the previous entry in the same bucket.
    previous: u32,
    expires: Time,
    results: SmallVec<[u8; 16]>,
}

impl CachedReply {
    fn bytes(&self) -> usize {
        let heap = if self.results.spilled() { self.results.len() } else { 0 };
        size_of::<Self>() + BUCKETS_PER_ENTRY * size_of::<Bucket>() + heap
    }
}

#[derive(Debug, Clone, Copy)]
struct Bucket {
    /// The serial number of the bucket's latest entry.
    latest: u32,
    /// A small Bloom filter: the [`filter_bits`] of all the bucket's entries. It lets most new
    /// calls skip reading an entry, which would be a CPU cache miss.
    filter_bits: u32,
}

/// Two bits for the Bloom filter, chosen by a part of the hash that does not choose the bucket.
fn filter_bits(hash: u64) -> u32 {
    1 << (hash >> 59) | 1 << (hash >> 54 & 31)
}

/// Consecutive entries that are stored together as one record.
#[derive(Debug, Clone, Copy)]
struct Batch {
    number: u64,
    /// How many of the entries have not been evicted.
    remaining: usize,
}

#[derive(Debug)]
pub(crate) struct ReplyCache {
    key: HashKey,
    max_bytes: usize,
    max_age: Duration,
    bytes: usize,
    /// Oldest first. The first entry has the serial number `first_serial`.
    entries: VecDeque<CachedReply>,
    first_serial: u32,
    /// The number of buckets is a power of two, or zero.
    buckets: Vec<Bucket>,
    /// The stored batches, oldest first.
    batches: VecDeque<Batch>,
    /// How many entries are in `batches`. Later entries are not stored yet.
    batched: usize,
    last_batch: u64,
    /// The numbers of the batches that have no entries left, and whose records are to be deleted.
    obsolete_batches: Vec<u64>,
    /// The reply to a call that is not idempotent has not been stored yet.
    pub(crate) needs_write: bool,
}

impl ReplyCache {
    pub(super) fn new(key: HashKey, max_bytes: usize, max_age: Duration) -> Self {
        Self {
            key,
            max_bytes,
            max_age,
            bytes: 0,
            entries: VecDeque::new(),
            first_serial: 0,
            buckets: Vec::new(),
            batches: VecDeque::new(),
            batched: 0,
            last_batch: 0,
            obsolete_batches: Vec::new(),
            needs_write: false,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The cache key of a call. The peer's port is left out, because a client that reconnects
    /// retransmits from a new port.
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

    /// Loads the buckets of several calls into the CPU cache in parallel. Otherwise each call waits
    /// for memory in turn, which takes a seventh of its time.
    pub(super) fn prefetch<'a>(&self, peer: IpAddr, calls: impl Iterator<Item = Call<'a>>) {
        let bucket = |call| self.bucket(self.fingerprint(peer, &call, 0).hash);
        let wanted: SmallVec<[usize; 64]> = calls.take(64).map(bucket).collect();
        let found = wanted.iter().filter_map(|&at| self.buckets.get(at));
        hint::black_box(found.fold(0, |filter_bits, bucket| filter_bits | bucket.filter_bits));
    }

    /// The entries that may have this hash, latest first.
    fn chain(&self, hash: u64) -> impl Iterator<Item = &CachedReply> {
        let mut next = match self.buckets.get(self.bucket(hash)) {
            Some(bucket) if filter_bits(hash) & !bucket.filter_bits == 0 => Some(bucket.latest),
            _ => None,
        };
        let mut last_index = self.entries.len();
        iter::from_fn(move || {
            // Serial numbers wrap, so a stale link may point anywhere. Following only links to
            // older entries makes sure that the chain ends.
            let index = next?.wrapping_sub(self.first_serial) as usize;
            if index >= last_index {
                return None;
            }
            last_index = index;
            let entry = &self.entries[index];
            next = Some(entry.previous);
            Some(entry)
        })
    }

    /// The cached results of `call`, unless they have expired.
    pub(super) fn get(&self, now: Time, call: Fingerprint) -> Option<&[u8]> {
        for entry in self.chain(call.hash) {
            if entry.hash == call.hash && entry.xid == call.xid && now < entry.expires {
                return Some(&entry.results);
            }
        }
        None
    }

    pub(super) fn insert(&mut self, now: Time, call: Fingerprint, results: &[u8]) {
        self.push(call, now + self.max_age, results);
        self.trim();
    }

    fn push(&mut self, call: Fingerprint, expires: Time, results: &[u8]) {
        let Fingerprint { hash, xid } = call;
        let entry =
            CachedReply { hash, xid, previous: 0, expires, results: SmallVec::from_slice(results) };
        self.bytes += entry.bytes();
        if self.entries.len() > self.buckets.len() / BUCKETS_PER_ENTRY || self.buckets.is_empty() {
            let count = (BUCKETS_PER_ENTRY * self.entries.len()).next_power_of_two();
            self.buckets =
                vec![Bucket { latest: self.first_serial.wrapping_sub(1), filter_bits: 0 }; count];
            for index in 0..self.entries.len() {
                self.link(index);
            }
        }
        self.entries.push_back(entry);
        self.link(self.entries.len() - 1);
    }

    /// Makes the entry at `index` the latest of its bucket.
    fn link(&mut self, index: usize) {
        let hash = self.entries[index].hash;
        let bucket_index = self.bucket(hash);
        let bucket = &mut self.buckets[bucket_index];
        let has_live_entries = (bucket.latest.wrapping_sub(self.first_serial) as usize) < index;
        let kept_bits = if has_live_entries { bucket.filter_bits } else { 0 };
        self.entries[index].previous = bucket.latest;
        bucket.latest = self.first_serial.wrapping_add(index as u32);
        bucket.filter_bits = kept_bits | filter_bits(hash);
    }

    fn trim(&mut self) {
        while self.bytes > self.max_bytes {
            self.evict_oldest();
        }
    }

    /// When to call [`Self::expire`]: a little after the oldest entry expires, so that one wake-up
    /// evicts many entries.
    pub(super) fn deadline(&self) -> Option<Time> {
        self.entries.front().map(|oldest| oldest.expires + Duration::from_secs(1))
    }

    pub(super) fn expire(&mut self, now: Time) {
        while self.entries.front().is_some_and(|oldest| oldest.expires <= now) {
            self.evict_oldest();
        }
        if self.entries.is_empty() {
            // Free the memory.
            self.entries = VecDeque::new();
            self.buckets = Vec::new();
            self.batches = VecDeque::new();
        }
    }

    fn evict_oldest(&mut self) {
        let Some(oldest) = self.entries.pop_front() else { return };
        self.first_serial = self.first_serial.wrapping_add(1);
        self.bytes -= oldest.bytes();
        if let Some(batch) = self.batches.front_mut() {
            batch.remaining -= 1;
            self.batched -= 1;
            if batch.remaining == 0 {
                self.obsolete_batches.push(batch.number);
                self.batches.pop_front();
            }
        }
    }
}

/// Persistence of the cache, so that a retransmission is still recognized after a restart.
impl ReplyCache {
    pub(crate) fn key(&self) -> HashKey {
        self.key
    }

    /// Replaces the hash key with a stored one. The cache must be empty.
    pub(crate) fn set_key(&mut self, key: HashKey) {
        self.key = key;
    }

    /// Builds the record of a new batch from all entries that are not stored yet, if there are any.
    /// `clock` converts a time to its stored form.
    pub(crate) fn new_batch(&mut self, clock: impl Fn(Time) -> Duration) -> Option<Change> {
        let count = self.entries.len() - self.batched;
        if count == 0 {
            return None;
        }
        let replies = self.entries.range(self.batched..).map(|entry| Reply {
            hash: entry.hash,
            xid: entry.xid.0,
            expires: clock(entry.expires),
            results: &entry.results,
        });
        let record = Reply::put_batch(self.last_batch + 1, replies);
        self.add_batch(self.last_batch + 1, count);
        Some(record)
    }

    fn add_batch(&mut self, number: u64, count: usize) {
        self.last_batch = number;
        self.batched += count;
        if count == 0 {
            self.obsolete_batches.push(number);
        } else {
            self.batches.push_back(Batch { number, remaining: count });
        }
    }

    /// Takes the change that deletes a batch whose entries have all been evicted.
    pub(crate) fn pop_obsolete_batch(&mut self) -> Option<Change> {
        let number = self.obsolete_batches.pop();
        if number.is_none() {
            self.obsolete_batches.shrink_to(64);
        }
        number.map(Reply::delete_batch)
    }

    /// Marks every entry as not stored, because the store is about to lose all batches.
    pub(crate) fn forget_batches(&mut self) {
        self.batches = VecDeque::new();
        self.batched = 0;
        self.obsolete_batches = Vec::new();
    }

    /// Loads a stored batch. Batches must be loaded in order. Downtime does not count towards the
    /// age of an entry, because clients keep retransmitting while the server is down.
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
        self.add_batch(batch, count);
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
