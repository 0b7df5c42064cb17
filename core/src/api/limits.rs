//! Resource limits: the bounds on what peers can make a machine store or do.

use core::fmt;
use core::ops::{Index, IndexMut};

macro_rules! limits {
    ($($(#[$doc:meta])* $limit:ident, $name:literal, $default:expr;)*) => {
        /// A bound on memory or work. Each limit is a setting, and reaching a limit produces an
        /// event that names it.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Limit {
            $($(#[$doc])* $limit,)*
        }

        impl Limit {
            /// Every limit.
            pub const ALL: &[Self] = &[$(Self::$limit),*];

            /// The limit's default value.
            pub const fn default_value(self) -> usize {
                match self {
                    $(Self::$limit => $default,)*
                }
            }

            /// The limit's name in logs and settings, such as `locks-per-host`.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$limit => $name,)*
                }
            }
        }
    };
}

/// One sender may use [`Limit::NameLookups`] divided by this number.
pub(crate) const SHARE_OF_LOOKUPS: usize = 16;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

limits! {
    /// Locks, waiters and shares in total.
    Locks, "locks", 1_000_000;
    /// Locks, waiters and shares of one host.
    LocksPerHost, "locks-per-host", 100_000;
    /// Locks and shares on one file.
    LocksPerFile, "locks-per-file", 100_000;
    /// Blocked requests for one file.
    WaitersPerFile, "waiters-per-file", 10_000;
    /// Known hosts in total.
    Hosts, "hosts", 100_000;
    /// Known hosts that share a source address.
    HostsPerAddress, "hosts-per-address", 10_000;
    /// Server addresses through which one host takes locks.
    AddressesPerHost, "addresses-per-host", 64;
    /// Entries that local lock managers have added with SM_MON.
    Monitors, "monitors", 100_000;
    /// Accepted TCP connections.
    Connections, "connections", 10_000;
    /// The size of one RPC message.
    MessageBytes, "message-bytes", 8 * KIB;
    /// Bytes of replies that a peer has not read, before the server stops reading from its
    /// connection.
    UnreadBytes, "unread-bytes", MIB;
    /// The size of the reply cache, which evicts its oldest replies to stay within this limit.
    ReplayBytes, "replay-bytes", 16 * MIB;
    /// Bytes of calls that cannot be answered yet, such as calls that wait for the store.
    DeferredBytes, "deferred-bytes", 32 * MIB;
    /// Requests that wait for the embedder's authorization, or for the NFS server. One address may
    /// use a quarter of the limit. The same limit applies to requests that wait for the mirror.
    Inquiries, "inquiries", 4096;
    /// Writes that the store has not completed, beyond which SM_MON is refused.
    PendingWrites, "pending-writes", 10_000;
    /// Results of _MSG calls that wait for the lookup of their client's port.
    UnsentResults, "unsent-results", 10_000;
    /// Reboot notifications, and requests from a client's other address, that wait for a lookup.
    NameLookups, "name-lookups", 256;
    /// Entries in the built-in portmapper, beyond which callers cannot add more.
    Registrations, "registrations", 512;
    /// Locks and shares that one host reclaims after it has missed a grace period.
    LateReclaims, "late-reclaims", 1024;
    /// File handles that are remembered, beyond one for each locked file.
    FileHandles, "file-handles", 100_000;
    /// GETATTR calls in one second that check known handles again.
    RechecksPerSecond, "rechecks-per-second", 2000;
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
    /// Checks that `count` is within the limit.
    pub(crate) fn check(&self, limit: Limit, count: usize) -> Result<(), Limit> {
        if count <= self[limit] { Ok(()) } else { Err(limit) }
    }

    /// Checks that there is room for one more item from a peer that has `by_peer` of the `in_all`
    /// items. A peer may use only the limit divided by `parts`, so that it cannot starve the other
    /// peers.
    pub(crate) fn check_peer_share(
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
