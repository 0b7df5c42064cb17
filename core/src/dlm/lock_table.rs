//! The master's lock table: which nodes hold each resource, and which nodes wait for it.
//!
//! A node has at most one request in flight for a resource, and each request gets one reply. The
//! protocol therefore needs no request ids, and a cancellation that arrives too late is ignored.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::time::Duration;

use super::id::NodeId;
use super::mode::{Conversion, Mode, ModeSet};
use super::outbox::Outbox;
use super::resource::Resource;
use super::wire::{CANCEL, CONVERT, DENIED, Message, NOQUEUE, RESUME, STALE_LOCK};
use crate::base::time::{Time, Timers};

#[derive(Debug, Clone, Copy)]
struct Holder {
    node: NodeId,
    mode: Mode,
    /// The modes for which the holder has been sent a BAST, and which are still wanted.
    basts_sent: ModeSet,
}

#[derive(Debug, Clone, Copy)]
struct Waiter {
    node: NodeId,
    mode: Mode,
    /// The held mode, if the request is a conversion. A holder that requests the resource without
    /// CONVERT does so for an additional user, and waits its turn like any new request.
    from: Option<Mode>,
    /// The position in the queue. Later arrivals have greater positions.
    position: u64,
}

impl Waiter {
    /// Whether the request converts to a weaker mode or to the same mode. Such a request never
    /// waits.
    fn is_down_conversion(&self) -> bool {
        self.from.is_some_and(|from| from.covers(self.mode))
    }
}

/// The holders and waiters of one resource.
#[derive(Debug, Default)]
struct ResourceQueue {
    holders: Vec<Holder>,
    /// In order of arrival.
    waiters: Vec<Waiter>,
    last_position: u64,
    /// For each node, the position of its last cancelled request that was not a conversion. A
    /// request with RESUME gets this position back.
    cancelled_positions: BTreeMap<NodeId, u64>,
}

impl ResourceQueue {
    /// Records that `node` holds `mode`, or nothing if `mode` is `None`.
    fn set_holder(&mut self, node: NodeId, mode: Option<Mode>) {
        self.holders.retain(|holder| holder.node != node);
        if let Some(mode) = mode {
            self.holders.push(Holder { node, mode, basts_sent: ModeSet::default() });
        }
    }

    fn withdraw(&mut self, node: NodeId) -> Option<Waiter> {
        let index = self.waiters.iter().position(|waiter| waiter.node == node)?;
        Some(self.waiters.remove(index))
    }

    /// Whether the waiter's mode is compatible with the modes that all other nodes hold.
    fn is_compatible(&self, waiter: &Waiter) -> bool {
        let mut others = self.holders.iter().filter(|holder| holder.node != waiter.node);
        others.all(|holder| holder.mode.is_compatible_with(waiter.mode))
    }

    /// Whether granting `waiter` would block an earlier conversion, which could then starve.
    ///
    /// An earlier conversion does not count if the holder of another pending conversion blocks it.
    /// That other conversion could be waiting for `waiter`, so holding `waiter` back could
    /// deadlock.
    fn would_overtake(&self, waiter: &Waiter) -> bool {
        if waiter.is_down_conversion() {
            return false;
        }
        let up_conversions = || {
            self.waiters.iter().filter(|other| other.from.is_some() && !other.is_down_conversion())
        };
        for earlier in up_conversions().take_while(|earlier| earlier.position < waiter.position) {
            let blocks_earlier = |other: &Waiter| {
                other.node != earlier.node
                    && other.from.is_some_and(|held| !held.is_compatible_with(earlier.mode))
            };
            if !earlier.mode.is_compatible_with(waiter.mode)
                && !up_conversions().any(blocks_earlier)
            {
                return true;
            }
        }
        false
    }

    /// The next waiter that can be granted. Conversions go first, and new requests follow in order
    /// of arrival. NL blocks nobody, so it skips the queue.
    fn next_grantable(&self, is_frozen: bool) -> Option<Waiter> {
        let is_grantable = |waiter: &Waiter| {
            self.is_compatible(waiter) && (!is_frozen || waiter.is_down_conversion())
        };
        for waiter in &self.waiters {
            let has_priority = waiter.from.is_some() || waiter.mode == Mode::Null;
            if has_priority && !self.would_overtake(waiter) && is_grantable(waiter) {
                return Some(*waiter);
            }
        }
        if self.waiters.iter().any(|waiter| waiter.from.is_some()) {
            return None;
        }
        self.waiters.first().copied().filter(is_grantable)
    }

    fn would_deadlock(&self, requester: Waiter) -> bool {
        let conversion = |waiter: &Waiter| Some(Conversion { from: waiter.from?, to: waiter.mode });
        let others = self.waiters.iter().filter(|waiter| waiter.node != requester.node);
        conversion(&requester).is_some_and(|ours| ours.closes_cycle(others.filter_map(conversion)))
    }

    fn grant_waiters(&mut self, out: &mut Outbox, resource: Resource, is_frozen: bool) {
        while let Some(Waiter { node, mode, .. }) = self.next_grantable(is_frozen) {
            self.withdraw(node);
            self.set_holder(node, Some(mode));
            out.queue_message(node, Message::Grant(resource, mode));
        }
    }
}

/// A holder that still blocks a waiter after the BAST timeout.
#[derive(Debug)]
pub(super) struct IgnoredBast {
    pub(super) node: NodeId,
    pub(super) resource: Resource,
    pub(super) mode: Mode,
}

#[derive(Debug)]
pub(super) struct LockTable {
    resources: BTreeMap<Resource, ResourceQueue>,
    /// Set while a dead node may hold locks that the table lacks. Only down-conversions are
    /// granted.
    pub(super) is_frozen: bool,
    bast_timeout: Duration,
    bast_timeouts: Timers<(Resource, NodeId)>,
}

impl LockTable {
    pub(super) fn new(bast_timeout: Duration) -> Self {
        Self {
            resources: BTreeMap::new(),
            is_frozen: false,
            bast_timeout,
            bast_timeouts: Timers::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.resources.len()
    }

    /// Removes all waiters, and the locks of every node for which `keep` returns false.
    pub(super) fn reset(&mut self, keep: impl Fn(NodeId) -> bool) {
        self.bast_timeouts = Timers::default();
        self.resources.retain(|_, queue| {
            queue.waiters.clear();
            queue.holders.retain(|holder| keep(holder.node));
            for holder in &mut queue.holders {
                holder.basts_sent = ModeSet::default();
            }
            !queue.holders.is_empty()
        });
    }

    /// Adds a lock that `node` has reported after a view change.
    pub(super) fn restore(&mut self, node: NodeId, resource: Resource, mode: Mode) {
        self.resources.entry(resource).or_default().set_holder(node, Some(mode));
    }

    /// Handles LOCK_REQ, which replaces any request that `node` has queued for the resource.
    pub(super) fn request(
        &mut self,
        out: &mut Outbox,
        node: NodeId,
        resource: Resource,
        mode: Mode,
        flags: u32,
    ) {
        let queue = self.resources.entry(resource).or_default();
        let withdrawn = queue.withdraw(node);
        let held =
            queue.holders.iter().find(|holder| holder.node == node).map(|holder| holder.mode);
        let is_conversion = flags & CONVERT != 0;
        queue.last_position += 1;

        if flags & CANCEL != 0 {
            // If nothing was queued, the request has had its one reply already.
            if let Some(withdrawn) = withdrawn {
                if withdrawn.from.is_none() {
                    queue.cancelled_positions.insert(node, withdrawn.position);
                }
                out.queue_message(node, Message::Deny(resource, mode, DENIED));
            }
        } else if is_conversion && held.is_none() {
            out.queue_message(node, Message::Deny(resource, mode, STALE_LOCK));
        } else {
            let position = match queue.cancelled_positions.get(&node) {
                Some(&position) if flags & RESUME != 0 => position,
                _ => queue.last_position,
            };
            let from = if is_conversion { held } else { None };
            let waiter = Waiter { node, mode, from, position };
            let index = queue.waiters.partition_point(|other| other.position < position);
            queue.waiters.insert(index, waiter);
            queue.grant_waiters(out, resource, self.is_frozen);
            // The request is still queued unless it has just been granted.
            let may_wait = flags & NOQUEUE == 0 && !queue.would_deadlock(waiter);
            if !may_wait && queue.withdraw(node).is_some() {
                out.queue_message(node, Message::Deny(resource, mode, DENIED));
            }
        }
        self.grant_and_send_basts(out, resource);
    }

    /// Handles LOCK_RELEASE, which also withdraws the node's queued request.
    pub(super) fn release(&mut self, out: &mut Outbox, node: NodeId, resource: Resource) {
        if let Some(queue) = self.resources.get_mut(&resource) {
            queue.withdraw(node);
            queue.set_holder(node, None);
            self.bast_timeouts.cancel((resource, node));
            self.grant_and_send_basts(out, resource);
        }
    }

    /// Grants every request that can be granted, and sends a blocking AST (BAST) to the holders
    /// that block the remaining requests.
    fn grant_and_send_basts(&mut self, out: &mut Outbox, resource: Resource) {
        let Some(queue) = self.resources.get_mut(&resource) else { return };
        queue.grant_waiters(out, resource, self.is_frozen);
        for holder in &mut queue.holders {
            let mut wanted = ModeSet::default();
            for waiter in &queue.waiters {
                if waiter.node != holder.node && !waiter.mode.is_compatible_with(holder.mode) {
                    wanted.insert(waiter.mode);
                }
            }
            holder.basts_sent.intersect(wanted);
            // The timeout runs for as long as an earlier BAST is still relevant.
            if wanted.is_empty() {
                self.bast_timeouts.cancel((resource, holder.node));
            } else if holder.basts_sent.is_empty() {
                self.bast_timeouts.set((resource, holder.node), out.now + self.bast_timeout);
            }
            for mode in wanted.iter() {
                if holder.basts_sent.insert(mode) {
                    out.queue_message(holder.node, Message::Bast(resource, mode));
                }
            }
        }
        if queue.holders.is_empty() && queue.waiters.is_empty() {
            self.resources.remove(&resource);
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.bast_timeouts.next()
    }

    pub(super) fn pop_ignored_bast(&mut self, now: Time) -> Option<IgnoredBast> {
        let (resource, node) = self.bast_timeouts.pop_due(now)?;
        let holder =
            self.resources.get(&resource)?.holders.iter().find(|holder| holder.node == node)?;
        Some(IgnoredBast { node, resource, mode: holder.mode })
    }
}
