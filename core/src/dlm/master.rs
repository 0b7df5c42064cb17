//! The master's role: rebuilding the lock table in each view, and serving requests from that table.
//!
//! After a view change, each member reports the locks that it holds, as requests with the RECOVERY
//! flag. The member ends its report with a LEASE_RENEW that carries the count. The master grants
//! nothing until every member has reported.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::mem;

use super::action::{Action, Invalidation};
use super::config::Config;
use super::event::{Event, Fault};
use super::id::NodeId;
use super::lock_table::{IgnoredBast, LockTable};
use super::membership::View;
use super::mode::Mode;
use super::outbox::Outbox;
use super::resource::Resource;
use super::users::MAX_LOCKS;
use super::wire::{Message, RECOVERY};
use crate::base::time::Time;

/// Bounds the lock table and the backlog. A cluster of correct nodes never reaches this limit.
const MAX_ENTRIES: usize = 4 * NodeId::COUNT * MAX_LOCKS;

/// The state that only the master of the current view has.
#[derive(Debug)]
pub(super) struct Master {
    table: LockTable,
    /// The nodes that may hold locks from an earlier master, which are missing from the table.
    nodes_with_unknown_locks: BTreeSet<NodeId>,
    /// The members that have not finished reporting their locks in this view.
    awaited_reports: BTreeSet<NodeId>,
    reported_locks: BTreeMap<NodeId, Vec<ReportedLock>>,
    /// Messages from members that have finished reporting, held until the table is rebuilt.
    backlog: Vec<DeferredMessage>,
}

#[derive(Debug)]
struct ReportedLock {
    resource: Resource,
    mode: Mode,
}

#[derive(Debug)]
struct DeferredMessage {
    from: NodeId,
    message: Message,
}

impl Master {
    pub(super) fn new(config: &Config, view: &View) -> Self {
        let dead = view.journals.keys().map(|journal| journal.node);
        Self {
            table: LockTable::new(config.bast_timeout),
            nodes_with_unknown_locks: view.members.keys().copied().chain(dead).collect(),
            awaited_reports: BTreeSet::new(),
            reported_locks: BTreeMap::new(),
            backlog: Vec::new(),
        }
    }

    /// Starts collecting lock reports for a new view. The table keeps its holders until every
    /// member has reported, because a member may die before it reports, and its locks must then
    /// stay held.
    pub(super) fn adopt(&mut self, view: &View) {
        self.table.reset(|_| true);
        self.awaited_reports = view.members.keys().copied().collect();
        self.reported_locks = BTreeMap::new();
        self.backlog = Vec::new();
    }

    pub(super) fn receive(
        &mut self,
        out: &mut Outbox,
        view: &View,
        from: NodeId,
        message: Message,
    ) -> Result<(), Fault> {
        if !view.members.contains_key(&from) {
            return Ok(());
        }
        if self.awaited_reports.contains(&from) {
            return self.receive_lock_report(out, view, from, message);
        }
        if !matches!(message, Message::Request(..) | Message::Release(_) | Message::Invalidate(..))
        {
            return Ok(());
        }
        if self.backlog.len().max(self.table.len()) >= MAX_ENTRIES {
            return Err(Fault::Miscount);
        }
        if self.awaited_reports.is_empty() {
            self.serve(out, view, from, message);
        } else {
            self.backlog.push(DeferredMessage { from, message });
        }
        Ok(())
    }

    fn receive_lock_report(
        &mut self,
        out: &mut Outbox,
        view: &View,
        from: NodeId,
        message: Message,
    ) -> Result<(), Fault> {
        let reported_locks = self.reported_locks.entry(from).or_default();
        match message {
            Message::Request(..) if reported_locks.len() == MAX_LOCKS => {
                return Err(Fault::Miscount);
            }
            Message::Request(resource, mode, flags) if flags & RECOVERY != 0 => {
                reported_locks.push(ReportedLock { resource, mode });
            }
            Message::Renew(terms) if terms.locks as usize != reported_locks.len() => {
                return Err(Fault::Miscount);
            }
            Message::Renew(_) => {
                self.awaited_reports.remove(&from);
            }
            _ => {}
        }
        if self.awaited_reports.is_empty() {
            self.rebuild(out, view);
        }
        Ok(())
    }

    /// Replaces the table with the reported locks, and serves the backlog.
    fn rebuild(&mut self, out: &mut Outbox, view: &View) {
        // A dead node keeps its locks until its journal has been replayed.
        self.table.reset(|node| view.is_recovering(node));
        // Every member has now reported, so only dead nodes can have locks that the table lacks.
        self.nodes_with_unknown_locks.retain(|&node| view.is_recovering(node));
        self.table.is_frozen = !self.nodes_with_unknown_locks.is_empty();
        for (node, locks) in mem::take(&mut self.reported_locks) {
            for lock in locks {
                self.table.restore(node, lock.resource, lock.mode);
            }
        }
        for deferred in mem::take(&mut self.backlog) {
            self.serve(out, view, deferred.from, deferred.message);
        }
    }

    fn serve(&mut self, out: &mut Outbox, view: &View, from: NodeId, message: Message) {
        match message {
            // The sender's entries in the table belong to its previous incarnation, and must not
            // change until its journal has been replayed.
            _ if view.is_recovering(from) => {}
            Message::Request(resource, mode, flags) => {
                self.table.request(out, from, resource, mode, flags)
            }
            Message::Release(resource) => self.table.release(out, from, resource),
            // The master relays the invalidation over the same connections as the next grant, so
            // the invalidation arrives first.
            Message::Invalidate(resource, range) => {
                out.push_action(Action::Invalidate(Invalidation::Part(resource, range)));
                // The first member is the master itself.
                for &node in view.members.keys().skip(1) {
                    out.queue_message(node, message);
                }
            }
            _ => {}
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.table.deadline()
    }

    pub(super) fn on_timer(&mut self, out: &mut Outbox, view: &View) {
        while let Some(IgnoredBast { node, resource, mode }) = self.table.pop_ignored_bast(out.now)
        {
            if !view.is_recovering(node) {
                out.event(Event::BastIgnored { node, resource, mode });
            }
        }
    }
}
