//! Keeps the replay cache from confirming, what a host's reboot or an operator has freed.
//!
//! A client that starts its xids afresh may send the very same bytes as before. Only a LOCK's
//! state number would differ, so requests without one are told apart by a count of reboots.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;
use core::mem;
use core::net::IpAddr;

use super::wire::Op;
use crate::api::write::Change;
use crate::base::name::Host;
use crate::base::random::HashKey;
use crate::storage::records::table::put_generations;

/// Hosts share counts, since an unmonitored one is forgotten with its last lock. At worst, a late
/// copy of another host's request is run again.
const COUNTS: usize = 1 << 12;

/// What has freed a host's locks.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Cause {
    Reboot,
    Cleared,
}

#[derive(Debug)]
pub(crate) struct Generations {
    pub(crate) key: HashKey,
    /// By [`Cause`].
    counts: Box<[[u16; 2]]>,
    has_changed: bool,
}

impl Generations {
    pub(super) fn new(key: HashKey) -> Self {
        Self { key, counts: vec![[0; 2]; COUNTS].into(), has_changed: false }
    }

    fn index(&self, address: IpAddr, name: &[u8]) -> usize {
        (self.key.stable_hash(address, [name, &[]]) % COUNTS as u64) as usize
    }

    pub(crate) fn advance(&mut self, cause: Cause, host: &Host) {
        let count =
            &mut self.counts[self.index(host.address, host.name.as_bytes())][cause as usize];
        *count = count.wrapping_add(1);
        self.has_changed = true;
    }

    pub(super) fn record(&self) -> Change {
        put_generations(&self.counts)
    }

    pub(crate) fn take_change(&mut self) -> Option<Change> {
        mem::take(&mut self.has_changed).then(|| self.record())
    }

    pub(crate) fn restore(&mut self, saved: Vec<(u32, [u16; 2])>) {
        for (index, counts) in saved {
            self.counts[index as usize % COUNTS] = counts;
        }
    }

    /// Always 0 for a release: a late copy of one must never run again.
    pub(super) fn of_request(&self, peer: IpAddr, op: &Op<'_>) -> u16 {
        let (Op::Lock(_) | Op::Share { .. }, Some(name)) = (op, op.caller()) else { return 0 };
        let [reboots, clearings] = self.counts[self.index(peer, name)];
        match *op {
            Op::Lock(args) if args.monitored && args.state != 0 => clearings,
            _ => reboots.wrapping_add(clearings),
        }
    }
}
