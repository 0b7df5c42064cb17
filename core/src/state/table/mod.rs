//! The lock table: byte-range locks, their waiters, and share reservations.
//!
//! The table knows no protocol; clients, owners and files are opaque. A lock is a node in an
//! interval tree of its file, and an entry in an index by owner. So a request costs a few
//! logarithmic searches, and freeing a client takes time in proportion to what that client holds.
//!
//! A waiter that is no longer blocked gets a *pending grant*: a lock that blocks other owners, but
//! is not yet merged with its owner's locks. Undoing a pending grant therefore leaves exactly what
//! the owner had before.

// Plain types.
mod claim;
mod entry;
mod ids;
mod timestamp;
mod types;

// Data structures. None of them knows `Table`.
mod granted_files;
mod interner;
mod interval_trees;
mod locks;
mod pending_grants;
mod quota;
mod registry;
mod shares;
mod waiters;

// Operations. Each module adds methods to `Table`.
mod coverage;
mod deadlock;
mod granting;
mod handles;
mod listing;
mod locking;
mod merging;
mod owners;
mod persistence;
mod release;
mod sharing;

#[cfg(test)]
mod model;

use alloc::collections::{BTreeSet, VecDeque};
use core::mem;

use self::coverage::Coverage;
pub(crate) use self::entry::{EntryEncoder, EntryKind, EntryView};
use self::granted_files::GrantedFiles;
pub(crate) use self::handles::HandleChange;
use self::ids::FileId;
pub(crate) use self::ids::{ClientId, WaiterId};
pub(crate) use self::listing::{Cursor, ListedEntry, ListedKind};
use self::locks::Locks;
use self::pending_grants::PendingGrants;
pub(crate) use self::quota::Counts;
use self::registry::Registry;
pub(crate) use self::release::Selector;
use self::shares::Shares;
use self::timestamp::Timestamp;
pub(crate) use self::types::{
    BootId, Holder, LockSummary, Locked, MirrorNeed, Mount, OnConflict, Owner, Protocol, Signal,
    Span, Unlocked,
};
use self::waiters::Waiters;
use crate::api::limits::Limits;
use crate::base::random::HashKey;
use crate::base::time::Time;

#[derive(Debug)]
pub(crate) struct Table {
    registry: Registry,
    locks: Locks,
    waiters: Waiters,
    pending_grants: PendingGrants,
    /// Shared waiters that were deferred behind an exclusive grant to the same owner, which is now
    /// resolved. They are retried once the current operation is complete.
    waiters_to_retry: BTreeSet<WaiterId>,
    shares: Shares,
    signals: VecDeque<Signal>,
    /// While this is set, no waiter is granted.
    paused: bool,
    /// Nor is one while two of the files may be the same file.
    has_unverified_files: bool,
    /// Kept only while a late reclaim may arrive.
    granted_files: Option<GrantedFiles>,
    /// `None` without a mirror.
    coverage: Option<Coverage>,
}

impl Table {
    pub(crate) fn new(limits: Limits, key: HashKey) -> Self {
        Self {
            registry: Registry::new(limits, key),
            locks: Locks::default(),
            waiters: Waiters::default(),
            pending_grants: PendingGrants::default(),
            waiters_to_retry: BTreeSet::new(),
            shares: Shares::default(),
            signals: VecDeque::new(),
            paused: false,
            has_unverified_files: false,
            granted_files: None,
            coverage: None,
        }
    }

    /// Sets the current time, which new entries get as their creation time.
    pub(crate) fn advance(&mut self, now: Time) {
        self.registry.now = Timestamp::of(now);
    }

    pub(crate) fn add_client(&mut self) -> ClientId {
        self.registry.add_client()
    }

    /// The client must be [idle](Self::is_idle).
    pub(crate) fn remove_client(&mut self, client: ClientId) {
        self.registry.remove_client(client);
    }

    /// Whether the client holds nothing and waits for nothing.
    pub(crate) fn is_idle(&self, client: ClientId) -> bool {
        self.registry.is_idle(client)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.counts().total() == 0
    }

    /// How many locks, waiters and shares the table has.
    pub(crate) fn counts(&self) -> Counts {
        Counts { locks: self.locks.len(), waiters: self.waiters.len(), shares: self.shares.len() }
    }

    /// How many locks, waiters and shares one client has.
    pub(crate) fn counts_of(&self, client: ClientId) -> Counts {
        self.registry.counts_of(client)
    }

    /// An arena cannot shrink while it is in use, so the arenas are replaced when the table is
    /// empty.
    pub(crate) fn release_spare_memory(&mut self) {
        if self.is_empty() {
            self.locks = Locks::default();
            self.waiters.release_spare_memory();
            self.registry.release_spare_memory();
            self.signals.shrink_to_fit();
        }
    }

    /// The next change that a protocol must act on. Call this after each operation, until `None`.
    pub(crate) fn poll_signal(&mut self) -> Option<Signal> {
        if !self.waiters_to_retry.is_empty() {
            let waiters = mem::take(&mut self.waiters_to_retry);
            self.grant_waiters(waiters);
        }
        self.signals.pop_front().or_else(|| self.registry.pop_emptied().map(Signal::Emptied))
    }

    /// Starts to remember on which files locks and shares are granted, and forgets earlier grants.
    pub(crate) fn start_tracking_grants(&mut self) {
        self.granted_files = Some(GrantedFiles::new());
    }

    pub(crate) fn stop_tracking_grants(&mut self) {
        self.granted_files = None;
    }

    /// False only if grants are being tracked, and none has been on this file.
    pub(crate) fn may_have_granted_on(&self, file: &[u8]) -> bool {
        let Some(granted_files) = &self.granted_files else { return true };
        granted_files.may_contain(self.registry.hash_file_name(file))
    }

    /// Whether grants are being tracked, and one may have been on this file.
    pub(crate) fn has_tracked_grant_on(&self, file: &[u8]) -> bool {
        self.granted_files.is_some() && self.may_have_granted_on(file)
    }

    /// While the table is paused only reclaims succeed, and a reclaim is not a new grant.
    fn track_grant(&mut self, file: FileId) {
        if let Some(granted_files) = &mut self.granted_files
            && !self.paused
        {
            granted_files.insert(self.registry.file_hash(file));
        }
    }
}
