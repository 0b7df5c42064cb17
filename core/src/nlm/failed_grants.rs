//! Grants that have lately been refused or left unanswered, so that the waiter's next poll is known
//! for what it is.

use alloc::collections::BTreeMap;
use core::net::IpAddr;
use core::time::Duration;

use crate::Time;
use crate::locks::Boot;
use crate::random::HashKey;
use crate::time::Timers;

/// Linux, FreeBSD and macOS all ask again within 30 s. This is two such polls, and a margin.
pub(super) const TWO_POLLS: Duration = Duration::from_secs(65);
/// Further failures are not remembered, so their waiters count as new.
const MOST_REMEMBERED: usize = 10_000;

/// Stands for a client's address and the lock that one of its owners waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct WaitKey(u64);

#[derive(Debug)]
pub(super) struct FailedGrants {
    hash_key: HashKey,
    /// The state number with which each waiter had asked.
    boots: BTreeMap<WaitKey, Boot>,
    expiry: Timers<WaitKey>,
}

impl FailedGrants {
    pub(super) fn new(hash_key: HashKey) -> Self {
        Self { hash_key, boots: BTreeMap::new(), expiry: Timers::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.boots.is_empty()
    }

    /// `args` are those of GRANTED, less the cookie.
    pub(super) fn key(&self, peer: IpAddr, args: &[u8]) -> WaitKey {
        WaitKey(self.hash_key.stable_hash(peer, [args, &[]]))
    }

    pub(super) fn insert(&mut self, now: Time, key: WaitKey, boot: Boot) {
        if self.boots.len() < MOST_REMEMBERED {
            self.boots.insert(key, boot);
            self.expiry.set(key, now + TWO_POLLS);
        }
    }

    /// Forgets the failure, and gives the state number of its waiter.
    pub(super) fn remove(&mut self, key: WaitKey) -> Option<Boot> {
        self.expiry.cancel(key);
        self.boots.remove(&key)
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.expiry.next()
    }

    pub(super) fn expire(&mut self, now: Time) {
        while let Some(key) = self.expiry.pop_due(now) {
            self.boots.remove(&key);
        }
    }
}
