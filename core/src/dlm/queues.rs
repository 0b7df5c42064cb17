//! The master's table: which nodes hold each resource, and which wait for it.
//!
//! A node has at most one request out for a resource, and each gets one answer. So the wire needs
//! no ids, and a cancel that comes too late is ignored.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::time::Duration;

use super::mode::{Conversion, Modes};
use super::outbox::Outbox;
use super::wire::{CANCEL, CONVERT, DENIED, Message, NOQUEUE, RESUME, STALE_LOCK};
use super::{Mode, NodeId, Resource};
use crate::base::time::{Time, Timers};

#[derive(Debug, Clone, Copy)]
struct Holder {
    node: NodeId,
    mode: Mode,
    /// The BASTs that it has had, of those modes that are still wanted.
    told: Modes,
}

#[derive(Debug, Clone, Copy)]
struct Waiter {
    node: NodeId,
    mode: Mode,
    /// What a conversion is from. A node that holds the resource and asks for it without CONVERT
    /// has one more user, who must wait for its turn.
    from: Option<Mode>,
    /// Later arrivals have greater ones.
    place: u64,
}

impl Waiter {
    /// Whether it is a conversion down, or to the same mode. Those never wait.
    fn adds_nothing(&self) -> bool {
        self.from.is_some_and(|from| from.covers(self.mode))
    }
}

#[derive(Debug, Default)]
struct Entry {
    holders: Vec<Holder>,
    /// In order of arrival.
    waiters: Vec<Waiter>,
    last_place: u64,
    /// The place of the last new request that each node has cancelled.
    left_places: BTreeMap<NodeId, u64>,
}

impl Entry {
    fn hold(&mut self, node: NodeId, mode: Option<Mode>) {
        self.holders.retain(|holder| holder.node != node);
        self.holders.extend(mode.map(|mode| Holder { node, mode, told: Modes::default() }));
    }

    fn withdraw(&mut self, node: NodeId) -> Option<Waiter> {
        let index = self.waiters.iter().position(|waiter| waiter.node == node)?;
        Some(self.waiters.remove(index))
    }

    fn fits(&self, waiter: &Waiter) -> bool {
        let mut others = self.holders.iter().filter(|holder| holder.node != waiter.node);
        others.all(|holder| holder.mode.is_compatible_with(waiter.mode))
    }

    /// Whether a conversion would get in the way of an earlier one. It may if that waits for another
    /// conversion, which in turn could be waiting for this one.
    fn would_cut_in(&self, waiter: &Waiter) -> bool {
        let conversions =
            || self.waiters.iter().filter(|other| other.from.is_some() && !other.adds_nothing());
        let is_in_the_way = |of: &Waiter, other: &Waiter| {
            other.node != of.node
                && other.from.is_some_and(|from| !from.is_compatible_with(of.mode))
        };
        !waiter.adds_nothing()
            && conversions().take_while(|earlier| earlier.place < waiter.place).any(|earlier| {
                !earlier.mode.is_compatible_with(waiter.mode)
                    && !conversions().any(|other| is_in_the_way(earlier, other))
            })
    }

    /// Conversions go first, and the rest in order. NL is in nobody's way, so it never waits.
    fn next(&self, is_frozen: bool) -> Option<Waiter> {
        let may_pass = |waiter: &&Waiter| {
            (waiter.from.is_some() || waiter.mode == Mode::Null) && !self.would_cut_in(waiter)
        };
        let is_converting = self.waiters.iter().any(|waiter| waiter.from.is_some());
        let first = self.waiters.first().filter(|_| !is_converting);
        let mut candidates = self.waiters.iter().filter(may_pass).chain(first).copied();
        candidates.find(|waiter| self.fits(waiter) && (!is_frozen || waiter.adds_nothing()))
    }

    fn would_deadlock(&self, asker: Waiter) -> bool {
        let conversion = |waiter: &Waiter| Some(Conversion { from: waiter.from?, to: waiter.mode });
        let others = self.waiters.iter().filter(|waiter| waiter.node != asker.node);
        conversion(&asker).is_some_and(|ours| ours.closes_cycle(others.filter_map(conversion)))
    }

    fn serve(&mut self, out: &mut Outbox, resource: Resource, is_frozen: bool) {
        while let Some(Waiter { node, mode, .. }) = self.next(is_frozen) {
            self.withdraw(node);
            self.hold(node, Some(mode));
            out.post(node, Message::Grant(resource, mode));
        }
    }
}

#[derive(Debug)]
pub(super) struct Queues {
    entries: BTreeMap<Resource, Entry>,
    /// A dead node may hold anything, so nothing new is granted.
    pub(super) is_frozen: bool,
    bast_timeout: Duration,
    basts: Timers<(Resource, NodeId)>,
}

impl Queues {
    pub(super) fn new(bast_timeout: Duration) -> Self {
        Self { entries: BTreeMap::new(), is_frozen: false, bast_timeout, basts: Timers::default() }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Forgets all waiters, and the locks of all nodes but those to `keep`.
    pub(super) fn reset(&mut self, keep: impl Fn(NodeId) -> bool) {
        self.basts = Timers::default();
        self.entries.retain(|_, entry| {
            entry.waiters.clear();
            entry.holders.retain(|holder| keep(holder.node));
            entry.holders.iter_mut().for_each(|holder| holder.told = Modes::default());
            !entry.holders.is_empty()
        });
    }

    pub(super) fn restore(&mut self, node: NodeId, resource: Resource, mode: Mode) {
        self.entries.entry(resource).or_default().hold(node, Some(mode));
    }

    pub(super) fn request(
        &mut self,
        out: &mut Outbox,
        node: NodeId,
        resource: Resource,
        mode: Mode,
        flags: u32,
    ) {
        let entry = self.entries.entry(resource).or_default();
        let withdrawn = entry.withdraw(node);
        let held =
            entry.holders.iter().find(|holder| holder.node == node).map(|holder| holder.mode);
        entry.last_place += 1;
        let place = entry.left_places.get(&node).filter(|_| flags & RESUME != 0);
        let place = place.copied().unwrap_or(entry.last_place);
        let waiter = Waiter { node, mode, from: held.filter(|_| flags & CONVERT != 0), place };
        let denial = if flags & CANCEL != 0 {
            entry
                .left_places
                .extend(withdrawn.filter(|w| w.from.is_none()).map(|w| (node, w.place)));
            withdrawn.map(|_| DENIED)
        } else if flags & CONVERT != 0 && held.is_none() {
            Some(STALE_LOCK)
        } else {
            entry
                .waiters
                .insert(entry.waiters.partition_point(|other| other.place < place), waiter);
            entry.serve(out, resource, self.is_frozen);
            let may_wait = flags & NOQUEUE == 0 && !entry.would_deadlock(waiter);
            if may_wait { None } else { entry.withdraw(node).map(|_| DENIED) }
        };
        denial.into_iter().for_each(|status| out.post(node, Message::Deny(resource, mode, status)));
        self.settle(out, resource);
    }

    pub(super) fn release(&mut self, out: &mut Outbox, node: NodeId, resource: Resource) {
        if let Some(entry) = self.entries.get_mut(&resource) {
            entry.withdraw(node);
            entry.hold(node, None);
            self.basts.cancel((resource, node));
            self.settle(out, resource);
        }
    }

    /// Grants what can be granted, and tells the holders who are in the way of the rest.
    fn settle(&mut self, out: &mut Outbox, resource: Resource) {
        let Some(entry) = self.entries.get_mut(&resource) else { return };
        entry.serve(out, resource, self.is_frozen);
        for holder in &mut entry.holders {
            let is_blocked =
                |w: &&Waiter| w.node != holder.node && !w.mode.is_compatible_with(holder.mode);
            let wanted: Modes = entry.waiters.iter().filter(is_blocked).map(|w| w.mode).collect();
            holder.told.keep_only(wanted);
            match (wanted.is_empty(), holder.told.is_empty()) {
                (true, _) => self.basts.cancel((resource, holder.node)),
                (false, true) => {
                    self.basts.set((resource, holder.node), out.now + self.bast_timeout)
                }
                (false, false) => {}
            }
            for mode in wanted.iter().filter(|&mode| holder.told.insert(mode)) {
                out.post(holder.node, Message::Bast(resource, mode));
            }
        }
        if entry.holders.is_empty() && entry.waiters.is_empty() {
            self.entries.remove(&resource);
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.basts.next()
    }

    pub(super) fn pop_ignored_bast(&mut self, now: Time) -> Option<(NodeId, Resource, Mode)> {
        let (resource, node) = self.basts.pop_due(now)?;
        let holder =
            self.entries.get(&resource)?.holders.iter().find(|holder| holder.node == node)?;
        Some((node, resource, holder.mode))
    }
}
