//! Counts of locks, waiters and shares, and the limits on those counts.

use crate::api::limits::{Limit, Limits};

/// What is counted against the limits.
#[derive(Debug, Clone, Copy)]
pub(super) enum ItemKind {
    /// A lock or a pending grant.
    Lock,
    Waiter,
    Share,
}

/// How many items a client has, or the whole table.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    /// Includes pending grants.
    pub(crate) locks: usize,
    pub(crate) waiters: usize,
    pub(crate) shares: usize,
}

impl Counts {
    pub(super) fn total(self) -> usize {
        self.locks + self.waiters + self.shares
    }

    pub(super) fn get_mut(&mut self, kind: ItemKind) -> &mut usize {
        match kind {
            ItemKind::Lock => &mut self.locks,
            ItemKind::Waiter => &mut self.waiters,
            ItemKind::Share => &mut self.shares,
        }
    }
}

/// How many items an owner or a file has. Smaller than [`Counts`], as there can be one per lock.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Usage {
    /// Locks, pending grants and shares.
    pub(super) held: u32,
    pub(super) waiters: u32,
}

impl Usage {
    pub(super) fn is_zero(self) -> bool {
        self.held == 0 && self.waiters == 0
    }

    pub(super) fn get_mut(&mut self, kind: ItemKind) -> &mut u32 {
        match kind {
            ItemKind::Lock | ItemKind::Share => &mut self.held,
            ItemKind::Waiter => &mut self.waiters,
        }
    }
}

/// What an operation would add to the table.
#[derive(Debug, Clone, Copy)]
pub(super) enum Growth {
    /// This many new locks or shares.
    Held(usize),
    /// This many locks that result from splitting others. They may use twice each limit, so that a
    /// client at its limit can still unlock part of a lock.
    Split(usize),
    Waiter,
}

#[derive(Debug)]
pub(super) struct Quota {
    pub(super) limits: Limits,
    /// The number of items in the whole table.
    pub(super) used: usize,
}

impl Quota {
    pub(super) fn new(limits: Limits) -> Self {
        Self { limits, used: 0 }
    }

    /// Fails with the first limit that `growth` would exceed: the file's, the client's or the
    /// table's. An operation that adds nothing always passes.
    pub(super) fn check(&self, growth: Growth, file: Usage, client: Counts) -> Result<(), Limit> {
        let added = match growth {
            Growth::Held(count) | Growth::Split(count) => count,
            Growth::Waiter => 1,
        };
        if added == 0 {
            return Ok(());
        }
        let factor = if matches!(growth, Growth::Split(_)) { 2 } else { 1 };
        let check = |limit: Limit, used: usize| {
            if used + added > factor * self.limits[limit] { Err(limit) } else { Ok(()) }
        };
        match growth {
            Growth::Held(_) | Growth::Split(_) => check(Limit::LocksPerFile, file.held as usize)?,
            Growth::Waiter => check(Limit::WaitersPerFile, file.waiters as usize)?,
        }
        check(Limit::LocksPerHost, client.total())?;
        check(Limit::Locks, self.used)
    }
}
