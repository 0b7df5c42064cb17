//! Keeps the replay cache from confirming, after a host's reboot, what that reboot has freed.
//!
//! A client that starts its xids afresh may send the very same bytes as before. Only a LOCK's
//! state number would differ, so requests without one are told apart by a count of reboots.

use alloc::boxed::Box;
use alloc::vec;
use core::net::IpAddr;

use super::wire::Op;
use crate::Host;
use crate::random::HashKey;

/// Hosts share counts, since an unmonitored one is forgotten with its last lock. At worst, a late
/// copy of another host's request is run again.
const COUNTS: usize = 1 << 12;

#[derive(Debug)]
pub(crate) struct Eras {
    key: HashKey,
    counts: Box<[u16]>,
}

impl Eras {
    pub(super) fn new(key: HashKey) -> Self {
        Self { key, counts: vec![0; COUNTS].into() }
    }

    fn index(&self, address: IpAddr, name: &[u8]) -> usize {
        self.key.hash((address, name)) as usize % COUNTS
    }

    pub(crate) fn advance(&mut self, host: &Host) {
        let index = self.index(host.address, host.name.as_bytes());
        self.counts[index] = self.counts[index].wrapping_add(1);
    }

    /// Always 0 for a release: a late copy of one must never run again.
    pub(super) fn of_request(&self, peer: IpAddr, op: &Op<'_>) -> u16 {
        match *op {
            Op::Lock(args) if args.monitored && args.state != 0 => 0,
            Op::Lock(_) | Op::Share { .. } => {
                self.counts[self.index(peer, op.caller().unwrap_or(b""))]
            }
            _ => 0,
        }
    }
}
