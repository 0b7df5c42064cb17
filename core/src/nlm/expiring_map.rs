//! A bounded map for facts about clients' waits, which matter only until those clients poll.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::net::IpAddr;

use crate::base::random::HashKey;
use crate::base::time::{Time, Timers};

/// When the map is full, new keys are ignored.
const MAX_ENTRIES: usize = 10_000;

/// Maps a client's address and an encoded wait to a value, until that value expires. Only a keyed
/// 64-bit hash of the address and the wait is kept.
#[derive(Debug)]
pub(super) struct ExpiringWaitMap<V> {
    hash_key: HashKey,
    values: BTreeMap<u64, V>,
    expiry: Timers<u64>,
}

impl<V> ExpiringWaitMap<V> {
    pub(super) fn new(hash_key: HashKey) -> Self {
        Self { hash_key, values: BTreeMap::new(), expiry: Timers::default() }
    }

    pub(super) fn insert(&mut self, until: Time, peer: IpAddr, wait: &[u8], value: V) {
        let key = self.hash_key.stable_hash(peer, [wait, &[]]);
        if self.values.len() < MAX_ENTRIES || self.values.contains_key(&key) {
            self.values.insert(key, value);
            self.expiry.set(key, until);
        }
    }

    /// Returns `None` if the map is empty. It usually is, and the wait is then not even encoded.
    fn key(&self, peer: IpAddr, wait: impl FnOnce() -> Vec<u8>) -> Option<u64> {
        if self.values.is_empty() {
            return None;
        }
        Some(self.hash_key.stable_hash(peer, [&wait(), &[]]))
    }

    pub(super) fn contains(&self, peer: IpAddr, wait: impl FnOnce() -> Vec<u8>) -> bool {
        self.key(peer, wait).is_some_and(|key| self.values.contains_key(&key))
    }

    pub(super) fn remove(&mut self, peer: IpAddr, wait: impl FnOnce() -> Vec<u8>) -> Option<V> {
        let key = self.key(peer, wait)?;
        self.expiry.cancel(key);
        self.values.remove(&key)
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.expiry.next()
    }

    pub(super) fn expire(&mut self, now: Time) {
        while let Some(key) = self.expiry.pop_due(now) {
            self.values.remove(&key);
        }
    }
}
