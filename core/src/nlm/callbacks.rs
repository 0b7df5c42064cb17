//! The calls that we make to a client's lock manager: grants, and the results of _MSG calls.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use super::wire::{self, Form, Status};
use crate::locks::{Table, WaiterId};
use crate::outbox::Outbox;
use crate::procedure::NLM;
use crate::rpc::{Answer, CallId, Endpoint, Exchange, Patience, Request, Style, Target};
use crate::saved::table::Grant;
use crate::{Change, Delivery, Event, Limit, Lock, Time, Transport};

/// A waiting client asks again every 30 s, and so finds its lock. More attempts would only serve a
/// forged request, whose source address is some third party's.
const UDP_GRANT_PATIENCE: Patience =
    Patience { brisk: Duration::from_secs(30), in_all: Duration::from_secs(30) };
/// This client is real, and a late refusal from it still frees the lock for others.
const TCP_GRANT_PATIENCE: Patience =
    Patience { brisk: Duration::from_mins(1), in_all: Duration::from_mins(15) };
/// After this the client has sent its _MSG again.
const RESULT_PATIENCE: Patience =
    Patience { brisk: Duration::from_secs(5), in_all: Duration::from_secs(5) };

#[derive(Debug)]
struct Pending {
    grant: Grant,
    /// Its call, and when that began.
    sent: Option<(CallId, Time)>,
    /// No more copies may leave, so a later run must not know how to send one.
    is_muted: bool,
    /// An earlier run may have sent it, and the owner may have taken that copy.
    is_resumed: bool,
}

#[derive(Debug, Default)]
pub(super) struct Callbacks {
    grants: BTreeMap<WaiterId, Pending>,
    grant_calls: BTreeMap<CallId, WaiterId>,
    result_calls: BTreeMap<CallId, IpAddr>,
}

/// The caller's own lock manager, reached the way that it reached us.
fn target_of(exchange: &Exchange) -> Target {
    Target {
        route: exchange.origin.path.route(),
        local_port: exchange.origin.our_port(),
        transport: exchange.origin.transport(),
        program: NLM,
        version: exchange.procedure.version,
    }
}

pub(super) fn answer_in(status: Status) -> Option<Answer> {
    match status {
        Status::Granted => Some(Answer::Yes),
        Status::DeniedGracePeriod => Some(Answer::NotNow),
        Status::Blocked => None,
        _ => Some(Answer::No),
    }
}

impl Callbacks {
    /// Notes how to tell a waiter of its lock. `args` are those of GRANTED, less the cookie.
    pub(super) fn expect(
        &mut self,
        out: &mut Outbox,
        waiter: WaiterId,
        exchange: &Exchange,
        (lock, args): (Lock, Vec<u8>),
    ) {
        let procedure = match Form::of(exchange.procedure.number) {
            Form::Call => wire::GRANTED,
            Form::Message => wire::GRANTED_MSG,
        };
        let Target { route, local_port, transport, version, .. } = target_of(exchange);
        let grant = Grant { lock, route, local_port, transport, version, procedure, args };
        out.note_change(|| grant.put(waiter.0));
        self.restore(waiter, grant);
    }

    pub(super) fn restore(&mut self, waiter: WaiterId, grant: Grant) {
        self.grants
            .insert(waiter, Pending { grant, sent: None, is_muted: false, is_resumed: false });
    }

    pub(super) fn records(&self) -> impl Iterator<Item = Change> {
        let wanted = self.grants.iter().filter(|(_, pending)| !pending.is_muted);
        wanted.map(|(waiter, pending)| pending.grant.put(waiter.0))
    }

    /// Sends the grants that an earlier run had begun. Their owners may have taken a copy of that
    /// run's, so no refusal frees these locks.
    pub(super) fn resume(&mut self, io: &mut Endpoint, table: &mut Table) {
        for pending in self.grants.values_mut() {
            // The earlier run may have served on another port.
            pending.grant.local_port = 0;
        }
        for waiter in table.open_offers() {
            match self.grants.get_mut(&waiter) {
                Some(pending) => pending.is_resumed = true,
                None => table.keep(waiter),
            }
            self.grant(&mut io.out, waiter);
        }
    }

    /// The waiter's turn has come. It is told once the store has that.
    pub(super) fn grant(&mut self, out: &mut Outbox, waiter: WaiterId) {
        if let Some(pending) = self.grants.get(&waiter) {
            out.event(Event::LockGranted(pending.grant.lock.clone()));
            out.checkpoint(waiter.0);
        }
    }

    pub(super) fn send(&mut self, io: &mut Endpoint, table: &mut Table, waiter: WaiterId) {
        let Some(pending) = self.grants.get_mut(&waiter) else { return };
        if pending.is_muted {
            return table.keep(waiter);
        }
        let Grant { route, local_port, transport, version, procedure, args, .. } =
            pending.grant.clone();
        let target = Target { route, local_port, transport, program: NLM, version };
        let style = Style::Question(|results| answer_in(wire::read_status(results).ok()?));
        let patience = match transport {
            Transport::Udp => UDP_GRANT_PATIENCE,
            Transport::Tcp => TCP_GRANT_PATIENCE,
        };
        let call = io.call(Request { target, procedure, args, style, patience });
        self.grant_calls.insert(call, waiter);
        pending.sent = Some((call, io.now()));
        if pending.is_resumed {
            io.doubt(call);
        }
    }

    fn remove(&mut self, out: &mut Outbox, waiter: WaiterId) -> Option<Pending> {
        self.grants.remove(&waiter).inspect(|_| out.note_change(|| Grant::delete(waiter.0)))
    }

    /// A copy sent from now on could be taken for the grant of a later wait, so none is.
    pub(super) fn withdraw(&mut self, io: &mut Endpoint, waiter: WaiterId) {
        if let Some(Pending { sent: Some((call, _)), .. }) = self.remove(&mut io.out, waiter) {
            self.grant_calls.remove(&call);
            io.cancel(call);
            io.out.counters.grants.withdrawn += 1;
        }
    }

    pub(super) fn mute(&mut self, io: &mut Endpoint, waiter: WaiterId) {
        if let Some(pending) = self.grants.get_mut(&waiter) {
            pending.is_muted = true;
            if let Some((call, _)) = pending.sent {
                io.mute(call);
            }
            io.out.note_change(|| Grant::delete(waiter.0));
        }
    }

    /// Sends the _RES for a _MSG call.
    pub(super) fn result(&mut self, io: &mut Endpoint, exchange: &Exchange, results: &[u8]) {
        let peer = exchange.origin.peer();
        if let Err(limit) = io.limits.check(Limit::UnsentResults, self.result_calls.len() + 1) {
            return io.out.event(Event::LimitReached { peer, limit });
        }
        let call = io.call(Request {
            target: target_of(exchange),
            procedure: exchange.procedure.number + wire::NEXT_FORM,
            args: results.into(),
            style: Style::OneWay,
            patience: RESULT_PATIENCE,
        });
        self.result_calls.insert(call, peer);
    }

    pub(super) fn note_sent(&self, io: &mut Endpoint, table: &mut Table) {
        while let Some(call) = io.poll_asked() {
            self.grant_calls.get(&call).into_iter().for_each(|&waiter| table.mark_told(waiter));
        }
    }

    pub(super) fn call_ended(
        &mut self,
        io: &mut Endpoint,
        table: &mut Table,
        (call, delivery): (CallId, Delivery),
    ) {
        if let Some(peer) = self.result_calls.remove(&call)
            && delivery != Delivery::Accepted
        {
            io.out.event(Event::ResultUndelivered { peer });
        }
        let Some(waiter) = self.grant_calls.remove(&call) else { return };
        match delivery {
            Delivery::Accepted => table.accept(waiter),
            Delivery::Refused => table.retract(waiter),
            Delivery::InDoubt | Delivery::Unanswered => table.keep(waiter),
        }
        if let Some(Pending { grant, sent: Some((_, at)), .. }) = self.remove(&mut io.out, waiter) {
            let took = io.now().since(at);
            io.out.counters.grant_durations.add(took);
            io.out.event(Event::GrantEnded { lock: grant.lock, delivery });
        }
    }
}
