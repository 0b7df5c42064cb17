//! Reply cache generations, which keep the cache from confirming a lock that has been released by a
//! reboot or by an operator.
//!
//! A rebooted client may reuse its xids, and so send exactly the same bytes as before. The reply
//! cache would take that for a retransmission and answer GRANTED, without taking the lock. So the
//! cache also compares a generation, which advances whenever the host's locks are released for it.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;
use core::net::IpAddr;

use super::wire::Op;
use crate::api::write::Change;
use crate::base::name::Host;
use crate::base::random::HashKey;
use crate::storage::records::table::put_generations;

/// The size of the hash table of counters. They cannot be kept in the host entries, because an
/// unmonitored host is forgotten with its last lock. After a hash collision, at worst a late
/// retransmission from the other host is executed again.
const SLOTS: usize = 1 << 12;

/// Why a host's locks were released.
#[derive(Debug, Clone, Copy)]
pub(crate) enum ReleaseCause {
    /// A reboot notification, or FREE_ALL.
    Reboot,
    /// An operator's command.
    Cleared,
}

#[derive(Debug)]
pub(crate) struct Generations {
    pub(crate) key: HashKey,
    /// In each slot, one counter for each [`ReleaseCause`]. This is also the stored layout.
    counts: Box<[[u16; 2]]>,
    /// The counters have changed since [`Self::take_change`] was last called.
    has_changed: bool,
}

impl Generations {
    pub(super) fn new(key: HashKey) -> Self {
        Self { key, counts: vec![[0; 2]; SLOTS].into(), has_changed: false }
    }

    fn index(&self, address: IpAddr, name: &[u8]) -> usize {
        (self.key.stable_hash(address, [name, &[]]) % SLOTS as u64) as usize
    }

    pub(crate) fn advance(&mut self, cause: ReleaseCause, host: &Host) {
        let count =
            &mut self.counts[self.index(host.address, host.name.as_bytes())][cause as usize];
        *count = count.wrapping_add(1);
        self.has_changed = true;
    }

    pub(super) fn record(&self) -> Change {
        put_generations(&self.counts)
    }

    /// Returns the record to store, if the counters have changed since the last call.
    pub(crate) fn take_change(&mut self) -> Option<Change> {
        if !self.has_changed {
            return None;
        }
        self.has_changed = false;
        Some(self.record())
    }

    pub(crate) fn restore(&mut self, saved: Vec<(u32, [u16; 2])>) {
        for (index, counts) in saved {
            self.counts[index as usize % SLOTS] = counts;
        }
    }

    /// The generation under which the reply to `op` is cached.
    ///
    /// Only LOCK and SHARE have a generation other than 0. A late retransmission of a release must
    /// never be executed again, because it could release a newer lock.
    pub(super) fn of_request(&self, peer: IpAddr, op: &Op<'_>) -> u16 {
        let name = match op {
            Op::Lock(args) => args.lock.subject.caller,
            Op::Share { subject, .. } => subject.caller,
            _ => return 0,
        };
        let [reboots, clearings] = self.counts[self.index(peer, name)];
        match *op {
            // The state number in the arguments already differs after a reboot.
            Op::Lock(args) if args.monitored && args.state != 0 => clearings,
            // Linux sends no state number in a reclaim. But a new boot reclaims only after another
            // server restart, so the same bytes can only be a retransmission from the old boot.
            Op::Lock(args) if args.monitored && args.reclaim => clearings,
            _ => reboots.wrapping_add(clearings),
        }
    }
}
