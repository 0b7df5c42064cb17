//! The locks of this node's users. They exclude each other as those of different nodes do.

mod line;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::time::Duration;

use self::line::{Line, User, Wish};
use super::mode::Conversion;
use super::outbox::Outbox;
use super::wire::{Message, RECOVERY};
use super::{
    Config, Grant, LockId, LockStatus, Mode, NodeId, Notice, Refusal, Resource, Token, Wait,
};
use crate::base::range::Range;
use crate::base::time::{Time, Timers};

/// Locks and requests of one node.
pub(super) const MOST_LOCKS: usize = 100_000;
/// Of those, on one resource. Each change looks at them all.
const MOST_USERS: usize = 1000;

#[derive(Debug)]
pub(super) struct Users {
    lock_timeout: Duration,
    lease: Duration,
    last_id: u64,
    resources: BTreeMap<LockId, Resource>,
    lines: BTreeMap<Resource, Line>,
    timeouts: Timers<LockId>,
    /// Who is asked, if anybody can be.
    master: Option<NodeId>,
    is_leaving: bool,
}

impl Users {
    pub(super) fn new(&Config { lock_timeout, lease, .. }: &Config) -> Self {
        let (resources, lines, timeouts) = Default::default();
        Self {
            lock_timeout,
            lease,
            last_id: 0,
            resources,
            lines,
            timeouts,
            master: None,
            is_leaving: false,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.resources.is_empty()
    }

    pub(super) fn can_ask(&self) -> bool {
        self.master.is_some()
    }

    pub(super) fn locks(&self) -> impl Iterator<Item = LockStatus> {
        self.lines.iter().flat_map(|(&resource, line)| {
            line.users.iter().map(move |(&id, user)| LockStatus {
                id,
                resource,
                held: user.held,
                wanted: user.wish.map(|wish| wish.mode),
            })
        })
    }

    fn user(&mut self, id: LockId) -> Option<(Resource, &mut User)> {
        let resource = *self.resources.get(&id)?;
        Some((resource, self.lines.get_mut(&resource)?.users.get_mut(&id)?))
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
        let is_crowded =
            self.lines.get(&resource).is_some_and(|line| line.users.len() >= MOST_USERS);
        if is_crowded || self.resources.len().max(self.lines.len()) >= MOST_LOCKS {
            out.tell(id, Notice::Refused(Refusal::TooMany));
            return id;
        }
        self.resources.insert(id, resource);
        self.lines.entry(resource).or_default().users.insert(id, User::default());
        self.wish(out, id, mode, wait);
        self.reconcile(out, resource);
        id
    }

    fn wish(&mut self, out: &mut Outbox, id: LockId, mode: Mode, wait: Wait) {
        let wish = Wish { mode, may_wait: wait != Wait::Never, since: out.now };
        self.user(id).into_iter().for_each(|(_, user)| user.wish = Some(wish));
        match wait {
            _ if self.is_leaving => self.refuse(out, id, Refusal::Leaving),
            // The request before it may only be on its way, but soon it must be in a queue.
            Wait::Never if self.is_behind_a_waiter(id) => {
                self.timeouts.set(id, out.now + self.lease / 25)
            }
            Wait::Never => self.timeouts.set(id, out.now + self.lease),
            Wait::Default => self.timeouts.set(id, out.now + self.lock_timeout),
            Wait::For(length) => self.timeouts.set(id, out.now + length),
            Wait::Forever => {}
        }
    }

    fn is_behind_a_waiter(&self, id: LockId) -> bool {
        let line = self.resources.get(&id).and_then(|resource| self.lines.get(resource));
        let is_impatient = |line: &Line| line.users[&id].wish.is_some_and(|wish| !wish.may_wait);
        line.is_some_and(|line| is_impatient(line) && line.has_patient_wish())
    }

    pub(super) fn convert(&mut self, out: &mut Outbox, id: LockId, to: Mode, wait: Wait) {
        self.give_up(out, id, Refusal::Cancelled);
        let Some((resource, &mut User { held: Some(held), .. })) = self.user(id) else {
            return out.tell(id, Notice::Refused(Refusal::NotHeld));
        };
        // Here and not at the grant: a writer that becomes a reader must have written by now.
        if !to.covers(held.mode) {
            self.invalidate(out, id);
        }
        if held.mode.covers(to) {
            let grant = Grant { mode: to, ..held };
            self.user(id).into_iter().for_each(|(_, user)| user.grant(out, id, grant, out.now));
        } else if wait != Wait::Never
            && self.lines[&resource].would_deadlock(Conversion { from: held.mode, to })
        {
            out.tell(id, Notice::Refused(Refusal::Deadlock));
        } else {
            self.wish(out, id, to, wait);
        }
        self.reconcile(out, resource);
    }

    pub(super) fn note_written(&mut self, id: LockId, range: Range) {
        if let Some((_, user)) = self.user(id) {
            user.written = Some(user.written.map_or(range, |earlier| earlier.hull(range)));
        }
    }

    /// With no master it is not sent, and the next view invalidates everything.
    fn invalidate(&mut self, out: &mut Outbox, id: LockId) {
        let master = self.master;
        if let Some((resource, user)) = self.user(id)
            && user.held.is_some_and(|held| held.mode.writes())
        {
            let message = Message::Invalidate(resource, user.written.take().unwrap_or(Range::ALL));
            master.into_iter().for_each(|master| out.post(master, message));
        }
    }

    pub(super) fn unlock(&mut self, out: &mut Outbox, id: LockId) {
        self.invalidate(out, id);
        self.remove(id).into_iter().for_each(|resource| self.reconcile(out, resource));
    }

    fn remove(&mut self, id: LockId) -> Option<Resource> {
        let resource = self.resources.remove(&id)?;
        self.timeouts.cancel(id);
        self.lines.get_mut(&resource)?.users.remove(&id).map(|_| resource)
    }

    /// Ends the user's request, if it has one.
    pub(super) fn give_up(&mut self, out: &mut Outbox, id: LockId, why: Refusal) {
        if let Some(&resource) = self.resources.get(&id) {
            self.refuse(out, id, why);
            self.reconcile(out, resource);
        }
    }

    fn refuse(&mut self, out: &mut Outbox, id: LockId, why: Refusal) {
        self.timeouts.cancel(id);
        let Some((_, user)) = self.user(id).filter(|(_, user)| user.wish.is_some()) else { return };
        user.wish = None;
        if user.held.is_none() {
            self.remove(id);
        }
        out.tell(id, Notice::Refused(why));
    }

    /// Brings the users and the master into line with what has changed.
    fn reconcile(&mut self, out: &mut Outbox, resource: Resource) {
        while let Some(id) = self.lines.get(&resource).and_then(Line::first_busy) {
            self.refuse(out, id, Refusal::Busy);
        }
        let Some(line) = self.lines.get_mut(&resource) else { return };
        line.bast_locally(out);
        match self.master {
            Some(master) => core::iter::from_fn(|| line.next_message(resource))
                .for_each(|m| out.post(master, m)),
            None => _ = line.begin_again(),
        }
        if line.is_unused() {
            self.lines.remove(&resource);
        }
    }

    /// Takes what the master has said.
    pub(super) fn receive(&mut self, out: &mut Outbox, message: Message, token: Token) {
        let (Message::Grant(resource, mode)
        | Message::Deny(resource, mode, _)
        | Message::Bast(resource, mode)) = message
        else {
            return;
        };
        let Some(line) = self.lines.get_mut(&resource) else { return };
        match message {
            Message::Grant(..) => {
                line.granted(out, mode, token).into_iter().for_each(|id| self.timeouts.cancel(id))
            }
            Message::Deny(..) => {
                line.denied().into_iter().for_each(|(id, why)| self.refuse(out, id, why))
            }
            _ => line.bast(out, mode),
        }
        self.reconcile(out, resource);
    }

    /// How many resources the node holds.
    pub(super) fn count_held(&self) -> usize {
        self.lines
            .values()
            .filter(|line| line.users.values().any(|user| user.held.is_some()))
            .count()
    }

    pub(super) fn state_locks(&mut self, out: &mut Outbox, master: NodeId) {
        for (&resource, line) in &mut self.lines {
            line.begin_again()
                .into_iter()
                .for_each(|mode| out.post(master, Message::Request(resource, mode, RECOVERY)));
        }
    }

    /// The locks must have been stated to a new master.
    pub(super) fn set_master(&mut self, out: &mut Outbox, master: Option<NodeId>) {
        self.master = master;
        for resource in self.lines.keys().copied().collect::<Vec<_>>() {
            self.reconcile(out, resource);
        }
    }

    /// Says how many locks are lost. Those who only wait go on waiting.
    pub(super) fn lose_all(&mut self, out: &mut Outbox) -> usize {
        let lost: Vec<_> = self.locks().filter(|lock| lock.held.is_some()).collect();
        for lock in &lost {
            self.remove(lock.id);
            out.tell(lock.id, Notice::Lost);
        }
        self.set_master(out, None);
        lost.len()
    }

    pub(super) fn begin_to_leave(&mut self, out: &mut Outbox) {
        self.is_leaving = true;
        for lock in self.locks().collect::<Vec<_>>() {
            self.refuse(out, lock.id, Refusal::Leaving);
            lock.held.into_iter().for_each(|_| out.tell(lock.id, Notice::Leaving));
        }
        self.set_master(out, self.master);
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.timeouts.next()
    }

    pub(super) fn on_timer(&mut self, out: &mut Outbox) {
        let mut stirred = BTreeSet::new();
        while let Some(id) = self.timeouts.pop_due(out.now) {
            stirred.extend(self.resources.get(&id).copied());
            self.refuse(
                out,
                id,
                if self.is_behind_a_waiter(id) { Refusal::Busy } else { Refusal::TimedOut },
            );
        }
        stirred.into_iter().for_each(|resource| self.reconcile(out, resource));
    }
}
