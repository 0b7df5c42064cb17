//! Routes views, messages and timers to the parts of a node.

use core::mem;

use super::{Lifecycle, Node, Session};
use crate::base::net::StreamId;
use crate::dlm::action::{Action, Invalidation};
use crate::dlm::event::{Event, Fault};
use crate::dlm::id::{NodeId, Token};
use crate::dlm::links::Received;
use crate::dlm::master::Master;
use crate::dlm::membership::{NodeReport, Ruling, View};
use crate::dlm::wire::{Header, LeaseTerms, Message};

impl Node {
    pub(super) fn on_arbiter_response(&mut self, ruling: Ruling) {
        if self.lifecycle == Lifecycle::Stopped {
            return;
        }
        let Some(view) = self.arbiter.answer(&mut self.out, ruling) else { return };
        self.lapse_if_due();
        if self.lifecycle == Lifecycle::Resigned && self.arbiter.is_idle() {
            self.links.close_all(&mut self.out, Some(view.epoch));
            self.may_be_declared_dead = false;
        } else if self.arbiter.is_member(self.out.now)
            && self.view.as_ref().is_none_or(|ours| ours.epoch < view.epoch)
        {
            self.adopt(view);
        }
    }

    /// Installs a new view. Every member then reports its locks to the master again.
    fn adopt(&mut self, view: View) {
        let me = self.config.id;
        let Some(master) = view.master() else { return };
        self.report_changes(&view, master);
        self.latest_epoch = view.epoch;
        self.may_be_declared_dead |= view.members.contains_key(&me);
        self.session = Session::LocksUnreported;
        self.users.set_master(&mut self.out, None);
        self.out.push_action(Action::Invalidate(Invalidation::Everything));
        self.links.adopt(&mut self.out, &view);
        self.replays.adopt(&mut self.out, &mut self.links, &view, me);
        if master == me {
            // A node that stays master keeps its table, which has the locks of dead nodes.
            self.master.get_or_insert_with(|| Master::new(&self.config, &view)).adopt(&view);
        } else {
            self.master = None;
        }
        self.view = Some(view);
    }

    fn report_changes(&mut self, view: &View, master: NodeId) {
        let earlier = self.view.take().unwrap_or_default();
        let was_member = earlier.members.contains_key(&self.config.id);
        let is_member = view.members.contains_key(&self.config.id);
        if !was_member && is_member {
            self.out.event(Event::Joined);
        } else if !was_member && earlier.epoch == 0 {
            self.out.event(Event::Waiting);
        }
        for journal in earlier.journals.keys().filter(|j| !view.journals.contains_key(j)) {
            self.out.event(Event::Recovered { node: journal.node });
        }
        for journal in view.journals.keys().filter(|j| !earlier.journals.contains_key(j)) {
            self.out.event(Event::Died { node: journal.node });
        }
        self.out.event(Event::ViewChanged {
            epoch: view.epoch,
            master,
            members: view.members.len(),
        });
    }

    /// Discards the view, and returns how many locks are lost. No release is sent, because this
    /// incarnation's locks must stay held until its journal has been replayed.
    fn drop_membership(&mut self) -> usize {
        self.view = None;
        self.master = None;
        self.replays.abandon(&mut self.out);
        self.users.lose_all(&mut self.out)
    }

    /// Ends this node's membership if its lease has expired.
    pub(super) fn lapse_if_due(&mut self) {
        if self.view.is_some() && !self.arbiter.is_member(self.out.now) {
            let locks = self.drop_membership();
            self.links.close_all(&mut self.out, None);
            self.out.event(Event::Lapsed { locks });
        }
    }

    pub(super) fn begin_leaving(&mut self) {
        if self.lifecycle == Lifecycle::Running {
            self.lifecycle = Lifecycle::Draining;
            self.users.begin_leaving(&mut self.out);
        }
    }

    pub(super) fn stop(&mut self) {
        self.drop_membership();
        self.begin_leaving();
        self.links.close_all(&mut self.out, None);
        self.lifecycle = Lifecycle::Stopped;
    }

    pub(super) fn read(&mut self, stream: StreamId, mut bytes: &[u8]) {
        while let Some(Received { from, header, message }) =
            self.links.receive(&mut self.out, stream, &mut bytes)
        {
            if let Err(fault) = self.receive(from, header, message) {
                self.links.reject(&mut self.out, stream, fault);
            }
        }
    }

    fn receive(&mut self, from: NodeId, header: Header, message: Message) -> Result<(), Fault> {
        let Some(view) = &self.view else { return Ok(()) };
        if let Message::Renew(terms) = message {
            self.links.send(&mut self.out, from, Message::Ack(terms));
        }
        // A message from another view refers to a lock table that is, or will be, rebuilt.
        if header.epoch != view.epoch {
            return Ok(());
        }
        // The users on the master's own node also talk to the master through messages.
        let is_for_users =
            matches!(message, Message::Grant(..) | Message::Deny(..) | Message::Bast(..));
        match &mut self.master {
            Some(master) if !is_for_users => {
                return master.receive(&mut self.out, view, from, message);
            }
            _ if view.master() == Some(from) => self.on_master_message(header, message),
            _ => {}
        }
        Ok(())
    }

    fn on_master_message(&mut self, header: Header, message: Message) {
        let Session::Open { has_had_grant } = &mut self.session else { return };
        match message {
            Message::Invalidate(resource, range) => {
                return self
                    .out
                    .push_action(Action::Invalidate(Invalidation::Part(resource, range)));
            }
            // A writer that released its lock before reporting to the new master sent no
            // invalidation. The first grant shows that all members have reported, so one full
            // invalidation now covers all such writers.
            Message::Grant(..) if !*has_had_grant => {
                *has_had_grant = true;
                self.out.push_action(Action::Invalidate(Invalidation::Everything));
            }
            _ => {}
        }
        self.users.receive(&mut self.out, message, Token::new(header.epoch, header.seq));
    }

    /// A LEASE_RENEW with this node's lock count.
    fn renewal(&self) -> Message {
        Message::Renew(LeaseTerms {
            millis: self.config.lease.as_millis() as u64,
            locks: self.users.count_held() as u32,
        })
    }

    pub(super) fn on_timer(&mut self) {
        self.links.on_timer(&mut self.out);
        self.update_session();
        self.users.on_timer(&mut self.out);
        let Some(view) = &self.view else { return };
        if let Some(master) = &mut self.master {
            master.on_timer(&mut self.out, view);
        }
        if self.renew_at <= self.out.now {
            self.renew_at = self.out.now + self.config.renew_every;
            let renewal = self.renewal();
            let is_open = matches!(self.session, Session::Open { .. });
            for (node, _) in view.all_nodes().filter(|&(node, _)| node != self.config.id) {
                // The master treats a LEASE_RENEW as the end of our lock report, so it gets
                // NODE_ALIVE until that report has been sent.
                let may_renew = is_open || view.master() != Some(node);
                self.out.queue_message(node, if may_renew { renewal } else { Message::Alive });
            }
        }
    }

    /// Reports this node's locks once the master is reachable, and detects a broken session.
    fn update_session(&mut self) {
        let Some(view) = &self.view else { return };
        let Some(master) = view.master() else { return };
        let has_broken = mem::take(&mut self.links.broken).contains(&master);
        match self.session {
            Session::Open { .. } if has_broken => {
                self.session = Session::Broken;
                self.out.messages.clear();
                self.users.set_master(&mut self.out, None);
            }
            Session::LocksUnreported if self.is_member() && self.links.is_in_sync(master) => {
                self.session = Session::Open { has_had_grant: false };
                self.users.report_locks(&mut self.out, master);
                self.out.queue_message(master, self.renewal());
                // A restarted node gets no locks until its old journal has been replayed, so that
                // it cannot write to the journal during the replay.
                let may_ask = !view.is_recovering(self.config.id);
                self.users.set_master(&mut self.out, may_ask.then_some(master));
            }
            _ => {}
        }
    }

    /// Whether to ask the arbiter for a new view. A new view stops all grants until every member
    /// has reported its locks, so a broken session waits until the master is reachable again.
    fn needs_new_view(&self) -> bool {
        let master = self.view.as_ref().and_then(View::master);
        self.links.is_seq_nearly_exhausted()
            || (self.session == Session::Broken
                && master.is_some_and(|id| self.links.is_in_sync(id)))
    }

    fn deliver_messages(&mut self) {
        while let Some((to, message)) = self.out.messages.pop_front() {
            if to == self.config.id {
                let header = self.links.next_header(to.get());
                _ = self.receive(to, header, message);
            } else {
                self.links.send(&mut self.out, to, message);
            }
        }
    }

    /// Runs after each input: delivers the queued messages, continues leaving, and polls the
    /// arbiter.
    pub(super) fn after_input(&mut self) {
        self.update_session();
        self.deliver_messages();
        let is_idle = self.view.is_some() && self.users.is_empty() && self.replays.is_idle();
        match self.lifecycle {
            Lifecycle::Draining if is_idle => {
                self.lifecycle = Lifecycle::Resigned;
                self.drop_membership();
                self.arbiter.resign(self.out.now);
            }
            Lifecycle::Stopped => return,
            // A draining node still replays journals, because the whole cluster may be waiting.
            _ => self.replays.start_due(&mut self.out),
        }
        if self.lifecycle != Lifecycle::Running && self.arbiter.is_idle() {
            self.stop();
            return self.out.event(Event::Left { in_order: !self.may_be_declared_dead });
        }
        self.poll_arbiter();
    }

    fn poll_arbiter(&mut self) {
        let now = self.out.now;
        let needs_new_view = self.needs_new_view();
        let reaches_all =
            |view: &View| view.members.keys().all(|&node| self.links.is_in_sync(node));
        let may_be_admitted = !self.is_member() && self.view.as_ref().is_some_and(reaches_all);
        if mem::take(&mut self.links.is_behind) || needs_new_view || may_be_admitted {
            self.arbiter.request_early_renewal();
        }
        self.arbiter.ask_if_due(&mut self.out, || NodeReport {
            epoch: self.latest_epoch,
            linked: self.links.linked(),
            suspects: self.links.silent_for(now, self.config.lease),
            timed_out: self.links.silent_for(now, self.config.dead_after),
            replayed: self.replays.done(),
            needs_new_view,
            is_leaving: self.lifecycle == Lifecycle::Resigned,
        });
    }
}
