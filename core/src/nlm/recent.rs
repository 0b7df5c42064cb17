//! Facts about clients' waits that matter only until those clients ask again.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use crate::base::random::HashKey;
use crate::base::time::{Time, Timers};

/// Linux, FreeBSD and macOS all ask again within 30 s. This is two such polls, and a margin.
pub(super) const TWO_POLLS: Duration = Duration::from_secs(65);
/// How long a client that is cut off may go on waiting, for all that we know.
pub(super) const LONG_PARTITION: Duration = Duration::from_mins(15);
/// Further facts are not remembered.
const MOST_REMEMBERED: usize = 10_000;

/// Maps a client's address and the description of a wait to a value, until a given time.
#[derive(Debug)]
pub(super) struct Recent<V> {
    hash_key: HashKey,
    values: BTreeMap<u64, V>,
    expiry: Timers<u64>,
}

impl<V> Recent<V> {
    pub(super) fn new(hash_key: HashKey) -> Self {
        Self { hash_key, values: BTreeMap::new(), expiry: Timers::default() }
    }

    pub(super) fn insert(&mut self, until: Time, peer: IpAddr, wait: &[u8], value: V) {
        let key = self.hash_key.stable_hash(peer, [wait, &[]]);
        if self.values.len() < MOST_REMEMBERED || self.values.contains_key(&key) {
            self.values.insert(key, value);
            self.expiry.set(key, until);
        }
    }

    /// The wait is described only if there is anything to find, as there seldom is.
    fn key(&self, peer: IpAddr, wait: impl FnOnce() -> Vec<u8>) -> Option<u64> {
        (!self.values.is_empty()).then(|| self.hash_key.stable_hash(peer, [&wait(), &[]]))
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
