//! The GETATTR calls on the current connection: those to send, and those that await an answer.

use alloc::collections::{BTreeMap, VecDeque};
use core::time::Duration;

use super::cache::{Cache, Handle, Stamp, Standing};
use super::link::Link;
use super::wire;
use crate::base::time::{Time, Timers};
use crate::rpc::{Endpoint, Xid};

/// How many calls may await a reply.
const WINDOW: usize = 64;
/// A call then gives up its place in the window, so that one hung export does not hold up the
/// others. It is also repeated this long after an error.
const OVERDUE_AFTER: Duration = Duration::from_secs(1);
/// An NFS server may drop a call even over TCP, as NFS-Ganesha does with `Drop_IO_Errors`.
const RETRANSMIT_AFTER: Duration = Duration::from_secs(5);
/// With this many calls unanswered, no more are sent.
const MAX_UNANSWERED: usize = 1024;
/// With this many unanswered, an overdue recheck is dropped. A failing export with many locked
/// files then leaves room for the calls that requests wait for.
pub(super) const DROP_RECHECKS_AT: usize = MAX_UNANSWERED / 4;

#[derive(Debug)]
pub(super) struct Query {
    pub(super) handle: Handle,
    /// The stamp of the first transmission. The answer may be to any transmission.
    pub(super) stamp: Stamp,
    pub(super) sent_at: Time,
    is_in_window: bool,
}

#[derive(Debug, Default)]
pub(super) struct Queries {
    unsent: VecDeque<Handle>,
    unanswered: BTreeMap<Xid, Query>,
    in_window: usize,
    timers: Timers<Xid>,
}

impl Queries {
    /// Queues a call for a cached handle, unless one is queued or unanswered already.
    pub(super) fn ask(&mut self, cache: &mut Cache, handle: &Handle) {
        if cache.start_asking(handle) {
            self.unsent.push_back(handle.clone());
        }
    }

    /// Whether a pass may ask about one more handle. It leaves room for the calls that requests
    /// wait for.
    pub(super) fn has_room(&self) -> bool {
        self.in_window + self.unsent.len() < WINDOW && self.unanswered.len() < MAX_UNANSWERED / 2
    }

    pub(super) fn send(&mut self, io: &mut Endpoint, link: &mut Link, cache: &mut Cache) {
        while let Some(handle) = self.unsent.front() {
            if cache.get(handle).is_none() {
                self.unsent.pop_front();
                continue;
            }
            if self.in_window >= WINDOW || self.unanswered.len() >= MAX_UNANSWERED {
                return;
            }
            let Some(handle) = self.unsent.pop_front() else { return };
            let xid = link.next_xid();
            link.call(io, xid, wire::GETATTR, &wire::getattr_args(&handle));
            io.events.counters.getattr_calls += 1;
            let query =
                Query { handle, stamp: cache.next_stamp(), sent_at: io.now(), is_in_window: true };
            self.unanswered.insert(xid, query);
            self.in_window += 1;
            self.timers.set(xid, io.now() + OVERDUE_AFTER);
        }
    }

    /// Removes and returns the call with this xid.
    pub(super) fn take(&mut self, xid: Xid) -> Option<Query> {
        self.leave_window(xid);
        self.timers.cancel(xid);
        self.unanswered.remove(&xid)
    }

    /// Repeats a call soon, because its reply was not an answer.
    pub(super) fn retry(&mut self, now: Time, xid: Xid) {
        if self.unanswered.contains_key(&xid) {
            self.leave_window(xid);
            self.timers.set(xid, now + OVERDUE_AFTER);
        }
    }

    fn leave_window(&mut self, xid: Xid) {
        if let Some(query) = self.unanswered.get_mut(&xid)
            && query.is_in_window
        {
            query.is_in_window = false;
            self.in_window -= 1;
        }
    }

    /// The oldest of the calls that are overdue or have failed.
    pub(super) fn oldest_overdue(&self) -> Option<&Query> {
        if self.unanswered.len() == self.in_window {
            return None;
        }
        self.unanswered.values().filter(|query| !query.is_in_window).min_by_key(|query| query.stamp)
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.timers.next()
    }

    pub(super) fn on_timer(&mut self, io: &mut Endpoint, link: &Link, cache: &mut Cache) {
        while let Some(xid) = self.timers.pop_due(io.now()) {
            let Some(query) = self.unanswered.get(&xid) else { continue };
            let is_crowded = self.unanswered.len() >= DROP_RECHECKS_AT;
            // The next pass asks again about a handle that has an answer already.
            if cache.get(&query.handle).is_none_or(|entry| {
                is_crowded && entry.standing == Standing::Identified && entry.answer.is_some()
            }) {
                cache.stop_asking(&query.handle);
                self.take(xid);
                continue;
            }
            if !query.is_in_window && link.is_up() {
                link.call(io, xid, wire::GETATTR, &wire::getattr_args(&query.handle));
            }
            self.leave_window(xid);
            self.timers.set(xid, io.now() + RETRANSMIT_AFTER);
        }
    }
}
