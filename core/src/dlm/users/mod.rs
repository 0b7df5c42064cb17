//! The locks of this node's users. Users on one node exclude each other exactly as users on
//! different nodes do.

mod local_resource;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::time::Duration;

use self::local_resource::{LocalResource, User, UserRequest};
use super::action::{Grant, Notice, Refusal, Wait};
use super::config::Config;
use super::id::{LockId, NodeId, Token};
use super::mode::{Conversion, Mode};
use super::outbox::Outbox;
use super::resource::Resource;
use super::status::LockStatus;
use super::wire::{Message, RECOVERY};
use crate::base::range::Range;
use crate::base::time::{Time, Timers};

/// The limit on the locks and requests of one node.
pub(super) const MAX_LOCKS: usize = 100_000;
/// The limit on one node's locks and requests for one resource. Each change scans all of them.
const MAX_USERS_PER_RESOURCE: usize = 1000;

#[derive(Debug)]
pub(super) struct Users {
    lock_timeout: Duration,
    lease: Duration,
    last_id: u64,
    resource_of: BTreeMap<LockId, Resource>,
    resources: BTreeMap<Resource, LocalResource>,
    timeouts: Timers<LockId>,
    /// The master to send requests to, or `None` while requests cannot be sent.
    master: Option<NodeId>,
    is_leaving: bool,
}

impl Users {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            lock_timeout: config.lock_timeout,
            lease: config.lease,
            last_id: 0,
            resource_of: BTreeMap::new(),
            resources: BTreeMap::new(),
            timeouts: Timers::default(),
            master: None,
            is_leaving: false,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.resource_of.is_empty()
    }

    pub(super) fn has_master(&self) -> bool {
        self.master.is_some()
    }

    pub(super) fn locks(&self) -> impl Iterator<Item = LockStatus> {
        self.resources.iter().flat_map(|(&resource, local)| {
            local.users.iter().map(move |(&id, user)| LockStatus {
                id,
                resource,
                held: user.held,
                wanted: user.request.map(|request| request.mode),
            })
        })
    }

    fn user(&mut self, id: LockId) -> Option<(Resource, &mut User)> {
        let resource = *self.resource_of.get(&id)?;
        Some((resource, self.resources.get_mut(&resource)?.users.get_mut(&id)?))
    }

    pub(super) fn lock(
        &mut self,
        out: &mut Outbox,
        resource: Resource,
        mode: Mode,
        wait: Wait,
    ) -> LockId {
        self.last_id += 1;
        let id = LockId(self.last_id);
        let is_resource_full = self
            .resources
            .get(&resource)
            .is_some_and(|local| local.users.len() >= MAX_USERS_PER_RESOURCE);
        if is_resource_full || self.resource_of.len().max(self.resources.len()) >= MAX_LOCKS {
            out.notify(id, Notice::Refused(Refusal::TooMany));
            return id;
        }
        self.resource_of.insert(id, resource);
        self.resources.entry(resource).or_default().users.insert(id, User::default());
        self.request(out, id, mode, wait);
        self.reconcile(out, resource);
        id
    }

    /// Records a user's request, and starts its timeout.
    fn request(&mut self, out: &mut Outbox, id: LockId, mode: Mode, wait: Wait) {
        let request = UserRequest { mode, may_wait: wait != Wait::Never, since: out.now };
        if let Some((_, user)) = self.user(id) {
            user.request = Some(request);
        }
        match wait {
            _ if self.is_leaving => self.refuse(out, id, Refusal::Leaving),
            // The blocking request ahead may be about to be granted. If it is still pending after a
            // short time, it is queued at the master, and this request is refused as busy.
            Wait::Never if self.is_behind_a_waiter(id) => {
                self.timeouts.set(id, out.now + self.lease / 25)
            }
            Wait::Never => self.timeouts.set(id, out.now + self.lease),
            Wait::Default => self.timeouts.set(id, out.now + self.lock_timeout),
            Wait::For(length) => self.timeouts.set(id, out.now + length),
            Wait::Forever => {}
        }
    }

    /// Whether the request of `id` is non-blocking, and another local user has a blocking request
    /// for the same resource.
    fn is_behind_a_waiter(&self, id: LockId) -> bool {
        let local = self.resource_of.get(&id).and_then(|resource| self.resources.get(resource));
        let is_non_blocking = |local: &LocalResource| {
            local.users[&id].request.is_some_and(|request| !request.may_wait)
        };
        local.is_some_and(|local| is_non_blocking(local) && local.has_blocking_request())
    }

    pub(super) fn convert(&mut self, out: &mut Outbox, id: LockId, to: Mode, wait: Wait) {
        self.abort_request(out, id, Refusal::Cancelled);
        let Some((resource, &mut User { held: Some(held), .. })) = self.user(id) else {
            return out.notify(id, Notice::Refused(Refusal::NotHeld));
        };
        // Invalidate at the request and not at the grant: a writer that gives up its write mode
        // must have finished writing by now.
        if !to.covers(held.mode) {
            self.invalidate(out, id);
        }
        if held.mode.covers(to) {
            let grant = Grant { mode: to, ..held };
            if let Some((_, user)) = self.user(id) {
                user.grant(out, id, grant, out.now);
            }
        } else if wait != Wait::Never
            && self.resources[&resource].would_deadlock(Conversion { from: held.mode, to })
        {
            out.notify(id, Notice::Refused(Refusal::Deadlock));
        } else {
            self.request(out, id, to, wait);
        }
        self.reconcile(out, resource);
    }

    pub(super) fn note_written(&mut self, id: LockId, range: Range) {
        if let Some((_, user)) = self.user(id) {
            user.written = Some(user.written.map_or(range, |earlier| earlier.hull(range)));
        }
    }

    /// Sends CACHE_INVAL if the user holds a write mode. Without a master nothing is sent, which is
    /// safe because the next view invalidates everything.
    fn invalidate(&mut self, out: &mut Outbox, id: LockId) {
        let master = self.master;
        if let Some((resource, user)) = self.user(id)
            && user.held.is_some_and(|held| held.mode.writes())
        {
            let message = Message::Invalidate(resource, user.written.take().unwrap_or(Range::ALL));
            if let Some(master) = master {
                out.queue_message(master, message);
            }
        }
    }

    pub(super) fn unlock(&mut self, out: &mut Outbox, id: LockId) {
        self.invalidate(out, id);
        if let Some(resource) = self.remove(id) {
            self.reconcile(out, resource);
        }
    }

    fn remove(&mut self, id: LockId) -> Option<Resource> {
        let resource = self.resource_of.remove(&id)?;
        self.timeouts.cancel(id);
        self.resources.get_mut(&resource)?.users.remove(&id)?;
        Some(resource)
    }

    /// Refuses the user's pending request, if there is one, and updates the master.
    pub(super) fn abort_request(&mut self, out: &mut Outbox, id: LockId, reason: Refusal) {
        if let Some(&resource) = self.resource_of.get(&id) {
            self.refuse(out, id, reason);
            self.reconcile(out, resource);
        }
    }

    fn refuse(&mut self, out: &mut Outbox, id: LockId, reason: Refusal) {
        self.timeouts.cancel(id);
        let Some((_, user)) = self.user(id).filter(|(_, user)| user.request.is_some()) else {
            return;
        };
        user.request = None;
        if user.held.is_none() {
            self.remove(id);
        }
        out.notify(id, Notice::Refused(reason));
    }

    /// After any change to a resource: refuses the non-blocking requests that would wait, sends
    /// local BASTs, and updates the master.
    fn reconcile(&mut self, out: &mut Outbox, resource: Resource) {
        while let Some(id) = self.resources.get(&resource).and_then(LocalResource::first_busy) {
            self.refuse(out, id, Refusal::Busy);
        }
        let Some(local) = self.resources.get_mut(&resource) else { return };
        local.bast_locally(out);
        match self.master {
            Some(master) => {
                while let Some(message) = local.next_message(resource) {
                    out.queue_message(master, message);
                }
            }
            None => {
                local.reset_session();
            }
        }
        if local.is_unused() {
            self.resources.remove(&resource);
        }
    }

    /// Handles a grant, a denial or a BAST from the master.
    pub(super) fn receive(&mut self, out: &mut Outbox, message: Message, token: Token) {
        let (Message::Grant(resource, mode)
        | Message::Deny(resource, mode, _)
        | Message::Bast(resource, mode)) = message
        else {
            return;
        };
        let Some(local) = self.resources.get_mut(&resource) else { return };
        match message {
            Message::Grant(..) => {
                if let Some(id) = local.on_grant(out, mode, token) {
                    self.timeouts.cancel(id);
                }
            }
            Message::Deny(..) => {
                if let Some((id, reason)) = local.on_deny() {
                    self.refuse(out, id, reason);
                }
            }
            _ => local.bast(out, mode),
        }
        self.reconcile(out, resource);
    }

    /// How many resources the node holds.
    pub(super) fn count_held(&self) -> usize {
        self.resources
            .values()
            .filter(|local| local.users.values().any(|user| user.held.is_some()))
            .count()
    }

    /// Reports every held lock to the master of a new view.
    pub(super) fn report_locks(&mut self, out: &mut Outbox, master: NodeId) {
        for (&resource, local) in &mut self.resources {
            if let Some(mode) = local.reset_session() {
                out.queue_message(master, Message::Request(resource, mode, RECOVERY));
            }
        }
    }

    /// Sets the master, and sends it the pending requests. Call [`Self::report_locks`] first if the
    /// master is new.
    pub(super) fn set_master(&mut self, out: &mut Outbox, master: Option<NodeId>) {
        self.master = master;
        for resource in self.resources.keys().copied().collect::<Vec<_>>() {
            self.reconcile(out, resource);
        }
    }

    /// Tells every holder that its lock is lost, and returns the number of lost locks. Users that
    /// hold nothing keep waiting.
    pub(super) fn lose_all(&mut self, out: &mut Outbox) -> usize {
        let lost: Vec<_> = self.locks().filter(|lock| lock.held.is_some()).collect();
        for lock in &lost {
            self.remove(lock.id);
            out.notify(lock.id, Notice::Lost);
        }
        self.set_master(out, None);
        lost.len()
    }

    pub(super) fn begin_leaving(&mut self, out: &mut Outbox) {
        self.is_leaving = true;
        for lock in self.locks().collect::<Vec<_>>() {
            self.refuse(out, lock.id, Refusal::Leaving);
            if lock.held.is_some() {
                out.notify(lock.id, Notice::Leaving);
            }
        }
        self.set_master(out, self.master);
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.timeouts.next()
    }

    pub(super) fn on_timer(&mut self, out: &mut Outbox) {
        let mut changed = BTreeSet::new();
        while let Some(id) = self.timeouts.pop_due(out.now) {
            changed.extend(self.resource_of.get(&id).copied());
            let reason =
                if self.is_behind_a_waiter(id) { Refusal::Busy } else { Refusal::TimedOut };
            self.refuse(out, id, reason);
        }
        for resource in changed {
            self.reconcile(out, resource);
        }
    }
}
