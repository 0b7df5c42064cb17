//! The bounds on what peers can make a machine keep.

use core::fmt;
use core::ops::{Index, IndexMut};

macro_rules! limits {
    ($($(#[$doc:meta])* $limit:ident, $name:literal, $default:expr;)*) => {
        /// A bound on memory or work. Each is a setting, and passing it gives an event that
        /// names it.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Limit {
            $($(#[$doc])* $limit,)*
        }

        impl Limit {
            /// Every limit.
            pub const ALL: &[Self] = &[$(Self::$limit),*];

            /// The value that holds unless it is set.
            pub const fn default_value(self) -> usize {
                match self {
                    $(Self::$limit => $default,)*
                }
            }

            /// Its name in logs and settings, such as `locks-per-host`.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$limit => $name,)*
                }
            }
        }
    };
}

/// One sender gets this part of [`Limit::NameLookups`].
pub(crate) const SHARE_OF_LOOKUPS: usize = 16;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

limits! {
    /// Locks, waiters and shares in all.
    Locks, "locks", 1_000_000;
    /// Locks, waiters and shares of one host.
    LocksPerHost, "locks-per-host", 100_000;
    /// Locks and shares on one file.
    LocksPerFile, "locks-per-file", 100_000;
    /// Blocked requests for one file.
    WaitersPerFile, "waiters-per-file", 10_000;
    /// Known hosts in all.
    Hosts, "hosts", 100_000;
    /// Known hosts that share a source address.
    HostsPerAddress, "hosts-per-address", 10_000;
    /// Addresses of ours through which one host takes locks.
    AddressesPerHost, "addresses-per-host", 64;
    /// Entries that local lock managers have added with SM_MON.
    Monitors, "monitors", 100_000;
    /// Accepted TCP connections.
    Connections, "connections", 10_000;
    /// The size of one RPC message.
    MessageBytes, "message-bytes", 8 * KIB;
    /// Replies that one connection has not read, before we stop reading from it.
    UnreadBytes, "unread-bytes", MIB;
    /// The replay cache, which forgets its oldest replies to stay within this.
    ReplayBytes, "replay-bytes", 16 * MIB;
    /// Calls that cannot be answered yet, such as those that wait for the store.
    DeferredBytes, "deferred-bytes", 32 * MIB;
    /// Requests that wait for the embedder's gate. One address gets a quarter of them.
    Inquiries, "inquiries", 4096;
    /// Writes that the store has not reported on, before SM_MON is refused.
    PendingWrites, "pending-writes", 10_000;
    /// Results of _MSG calls that wait for their client's port to be found.
    UnsentResults, "unsent-results", 10_000;
    /// Reboot notifications, and requests from a client's other address, that wait for a lookup.
    NameLookups, "name-lookups", 256;
    /// Entries of the built-in portmapper, beyond which callers can add none.
    Registrations, "registrations", 512;
    /// Locks and shares that one host reclaims after it has missed a grace period.
    LateReclaims, "late-reclaims", 1024;
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The value of every [`Limit`].
#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits([usize; Limit::ALL.len()]);

impl Limits {
    /// Whether `count` things are within the limit.
    pub(crate) fn check(&self, limit: Limit, count: usize) -> Result<(), Limit> {
        if count <= self[limit] { Ok(()) } else { Err(limit) }
    }

    /// Whether there is room for one more, for a peer that has `by_peer` of the `in_all`. It gets
    /// only one of `parts` parts of the limit, so that it cannot keep out all others.
    pub(crate) fn check_part(
        &self,
        limit: Limit,
        in_all: usize,
        by_peer: usize,
        parts: usize,
    ) -> Result<(), Limit> {
        self.check(limit, in_all.max(by_peer * parts) + 1)
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self(core::array::from_fn(|index| Limit::ALL[index].default_value()))
    }
}

impl Index<Limit> for Limits {
    type Output = usize;

    fn index(&self, limit: Limit) -> &usize {
        &self.0[limit as usize]
    }
}

impl IndexMut<Limit> for Limits {
    fn index_mut(&mut self, limit: Limit) -> &mut usize {
        &mut self.0[limit as usize]
    }
}
