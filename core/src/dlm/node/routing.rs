//! Passes views, messages and the time to the parts of a node.

use core::mem;

use super::{Course, Node, Session};
use crate::base::net::StreamId;
use crate::dlm::master::Master;
use crate::dlm::roster::{Report, View};
use crate::dlm::wire::{Header, LeaseTerms, Message};
use crate::dlm::{Action, Event, Fault, Invalidation, NodeId, Ruling, Token};

impl Node {
    pub(super) fn take_ruling(&mut self, ruling: Ruling) {
        if self.course == Course::Gone {
            return;
        }
        let Some(view) = self.membership.answer(&mut self.out, ruling) else { return };
        self.lapse_if_due();
        if self.course == Course::Resigned && self.membership.is_out() {
            self.links.close_all(&mut self.out, Some(view.epoch));
            self.may_be_missed = false;
        } else if self.membership.is_member(self.out.now)
            && self.view.as_ref().is_none_or(|ours| ours.epoch < view.epoch)
        {
            self.adopt(view);
        }
    }

    fn adopt(&mut self, view: View) {
        let (me, Some(master)) = (self.config.id, view.master()) else { return };
        self.report_changes(&view, master);
        self.latest_epoch = view.epoch;
        self.may_be_missed |= view.members.contains_key(&me);
        self.session = Session::Unstated;
        self.users.set_master(&mut self.out, None);
        self.out.act(Action::Invalidate(Invalidation::Everything));
        self.links.adopt(&mut self.out, &view);
        self.replays.adopt(&mut self.out, &mut self.links, &view, me);
        let table = self.master.take();
        self.master =
            (master == me).then(|| table.unwrap_or_else(|| Master::new(&self.config, &view)));
        self.master.iter_mut().for_each(|master| master.adopt(&view));
        self.view = Some(view);
    }

    fn report_changes(&mut self, view: &View, master: NodeId) {
        let (me, earlier) = (self.config.id, self.view.take().unwrap_or_default());
        match [&earlier, view].map(|view| view.members.contains_key(&me)) {
            [false, true] => self.out.event(Event::Joined),
            [false, false] if earlier.epoch == 0 => self.out.event(Event::Waiting),
            _ => {}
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

    /// Nothing is released: what this run held must stay locked until its journal is done.
    fn drop_out(&mut self) -> usize {
        (self.view, self.master) = (None, None);
        self.replays.abandon(&mut self.out);
        self.users.lose_all(&mut self.out)
    }

    pub(super) fn lapse_if_due(&mut self) {
        if self.view.is_some() && !self.membership.is_member(self.out.now) {
            let locks = self.drop_out();
            self.links.close_all(&mut self.out, None);
            self.out.event(Event::Lapsed { locks });
        }
    }

    pub(super) fn begin_to_leave(&mut self) {
        if self.course == Course::Staying {
            self.course = Course::Draining;
            self.users.begin_to_leave(&mut self.out);
        }
    }

    pub(super) fn stop(&mut self) {
        self.drop_out();
        self.begin_to_leave();
        self.links.close_all(&mut self.out, None);
        self.course = Course::Gone;
    }

    pub(super) fn read(&mut self, stream: StreamId, mut bytes: &[u8]) {
        while let Some((from, header, message)) =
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
        if header.epoch != view.epoch {
            return Ok(());
        }
        // The master's own users deal with it by messages too.
        let is_for_users =
            matches!(message, Message::Grant(..) | Message::Deny(..) | Message::Bast(..));
        match &mut self.master {
            Some(master) if !is_for_users => {
                return master.receive(&mut self.out, view, from, message);
            }
            _ if view.master() == Some(from) => self.hear_master(header, message),
            _ => {}
        }
        Ok(())
    }

    fn hear_master(&mut self, header: Header, message: Message) {
        let Session::Open(has_had_a_grant) = &mut self.session else { return };
        match message {
            Message::Invalidate(resource, range) => {
                return self.out.act(Action::Invalidate(Invalidation::Part(resource, range)));
            }
            // Writers may have released unheard until they stated their locks, and now all have.
            Message::Grant(..) if !mem::replace(has_had_a_grant, true) => {
                self.out.act(Action::Invalidate(Invalidation::Everything));
            }
            _ => {}
        }
        self.users.receive(&mut self.out, message, Token::new(header.epoch, header.seq));
    }

    fn renewal(&self) -> Message {
        let (millis, locks) =
            (self.config.lease.as_millis() as u64, self.users.count_held() as u32);
        Message::Renew(LeaseTerms { millis, locks })
    }

    pub(super) fn on_timer(&mut self) {
        self.links.on_timer(&mut self.out);
        self.mind_session();
        self.users.on_timer(&mut self.out);
        let Some(view) = &self.view else { return };
        self.master.iter_mut().for_each(|master| master.on_timer(&mut self.out, view));
        if self.renew_at <= self.out.now {
            self.renew_at = self.out.now + self.config.renew_every;
            let (renewal, is_open) = (self.renewal(), matches!(self.session, Session::Open(_)));
            for (node, _) in view.everybody().filter(|&(node, _)| node != self.config.id) {
                // The master would take a renewal for the end of our statement.
                let may_renew = is_open || view.master() != Some(node);
                self.out.post(node, if may_renew { renewal } else { Message::Alive });
            }
        }
    }

    fn mind_session(&mut self) {
        let Some((view, master)) = self.view.as_ref().and_then(|view| Some((view, view.master()?)))
        else {
            return;
        };
        let has_broken = mem::take(&mut self.links.broken).contains(&master);
        match self.session {
            Session::Open(_) if has_broken => {
                self.session = Session::Broken;
                self.out.mail.clear();
                self.users.set_master(&mut self.out, None);
            }
            Session::Unstated if self.is_member() && self.links.is_in_step(master) => {
                self.session = Session::Open(false);
                self.users.state_locks(&mut self.out, master);
                self.out.post(master, self.renewal());
                // Its journal must not be written to while it is being replayed.
                let may_ask = !view.is_recovering(self.config.id);
                self.users.set_master(&mut self.out, may_ask.then_some(master));
            }
            _ => {}
        }
    }

    /// A new view stops all grants until every member has been heard, so none is asked for while
    /// the master cannot be reached.
    fn needs_new_view(&self) -> bool {
        let master = self.view.as_ref().and_then(View::master);
        self.links.is_running_out_of_numbers()
            || (self.session == Session::Broken
                && master.is_some_and(|id| self.links.is_in_step(id)))
    }

    fn deliver_mail(&mut self) {
        while let Some((to, message)) = self.out.mail.pop_front() {
            if to == self.config.id {
                let header = self.links.next_header(to.get());
                _ = self.receive(to, header, message);
            } else {
                self.links.send(&mut self.out, to, message);
            }
        }
    }

    /// Ends each input.
    pub(super) fn finish(&mut self) {
        self.mind_session();
        self.deliver_mail();
        let is_idle = self.view.is_some() && self.users.is_empty() && self.replays.is_at_rest();
        match self.course {
            Course::Draining if is_idle => {
                self.course = Course::Resigned;
                self.drop_out();
                self.membership.resign(self.out.now);
            }
            Course::Gone => return,
            // Also while it waits to leave, as the whole cluster may be waiting for these.
            _ => self.replays.begin_due(&mut self.out),
        }
        if self.course != Course::Staying && self.membership.is_out() {
            self.stop();
            return self.out.event(Event::Left { in_order: !self.may_be_missed });
        }
        self.consult_arbiter();
    }

    fn consult_arbiter(&mut self) {
        let (now, needs_new_view) = (self.out.now, self.needs_new_view());
        let reaches_all =
            |view: &View| view.members.keys().all(|&node| self.links.is_in_step(node));
        let may_be_admitted = !self.is_member() && self.view.as_ref().is_some_and(reaches_all);
        if mem::take(&mut self.links.is_behind) || needs_new_view || may_be_admitted {
            self.membership.hurry();
        }
        self.membership.ask_if_due(&mut self.out, || Report {
            epoch: self.latest_epoch,
            linked: self.links.linked(),
            suspects: self.links.silent_for(now, self.config.lease),
            accused: self.links.silent_for(now, self.config.dead_after),
            replayed: self.replays.done(),
            needs_new_view,
            is_leaving: self.course == Course::Resigned,
        });
    }
}
