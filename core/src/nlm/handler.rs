//! Translates each procedure, in all its versions and forms, for the manager and back.

use alloc::vec::Vec;
use core::num::NonZeroI32;

use super::callbacks::{self, Callbacks};
use super::hosts::Admission;
use super::manager::{Asker, Manager, Obstacle, Terms};
use super::wire::{self, Alock, Form, LockArgs, Op, Request, Status, Subject};
use crate::gate::{Verdict, Veto};
use crate::locks::{ClientId, Locked, OnConflict, Span};
use crate::name::MAX_OPAQUE;
use crate::rpc::{Endpoint, Exchange};
use crate::{Discard, Event, FileHandle, Host, Lock, Mode, Name, Outcome, Refusal, Transport, xdr};

/// A longer owner is left out of a UDP reply, which a forged call could aim at anybody.
const MAX_OWNER_IN_DATAGRAM: usize = 128;

/// One call, and all that it may act on.
pub(super) struct Handler<'a> {
    pub(super) io: &'a mut Endpoint,
    pub(super) manager: &'a mut Manager,
    pub(super) callbacks: &'a mut Callbacks,
    pub(super) exchange: &'a Exchange,
    /// The calling host, if it is known.
    pub(super) client: Option<ClientId>,
    pub(super) verdict: &'a Verdict,
}

impl<'a> Handler<'a> {
    /// Runs the request, and writes its results unless it has to wait for the store.
    pub(super) fn run(
        mut self,
        request: &Request<'_>,
        results: &mut Vec<u8>,
    ) -> Admission<Outcome> {
        let done = |()| Admission::Now(Outcome::Done);
        let decision = match request.op {
            _ if let &Verdict::Refuse(veto) = self.verdict => Err(Refusal::Vetoed(veto)),
            Op::Null => Ok(done(())),
            Op::Test(lock, mode) => return Admission::Now(self.test(request, lock, mode, results)),
            Op::Lock(args) => self.lock(args),
            Op::Cancel(lock, mode) => {
                self.manager.cancel(self.asker(lock.subject), self.span(&lock, mode)).map(done)
            }
            Op::Unlock(lock) => {
                let (asker, file) = (self.asker(lock.subject), self.file(lock.subject));
                self.manager.unlock(&mut self.io.out, asker, file, lock.range());
                Ok(done(()))
            }
            Op::Share { subject, share, reclaim } => {
                let who = (self.asker(subject), Terms { reclaim, monitored: true, boot: None });
                let file = self.file(subject);
                let admission = self.manager.share(&mut self.io.out, who, file, share);
                admission.map(|admission| admission.map(|()| Outcome::Done))
            }
            Op::Unshare(subject, share) => {
                self.manager.unshare(self.asker(subject), self.file(subject), share);
                Ok(done(()))
            }
            Op::FreeAll(name) => {
                self.manager.free_all(&mut self.io.out, self.exchange.origin.peer(), name);
                Ok(done(()))
            }
            Op::GrantedResult(status) => {
                let peer = self.exchange.origin.peer();
                callbacks::answer_in(status)
                    .filter(|&answer| self.io.answer(peer, request.cookie, answer))
                    .map(|_| done(()))
                    .ok_or(Refusal::NotAwaited)
            }
            Op::Granted | Op::OtherResult => Err(Refusal::NotAwaited),
        };
        let decision = decision.unwrap_or_else(|refusal| Admission::Now(Outcome::Refused(refusal)));
        if let Admission::Now(outcome) = decision {
            request.write_results(results, status_of(outcome), None);
            if let Some(subject) = request.op.subject().filter(|_| request.op.is_reclaim()) {
                self.report_reclaim(subject, outcome);
            }
        }
        decision
    }

    fn report_reclaim(&mut self, subject: Subject<'_>, outcome: Outcome) {
        let Outcome::Refused(reason) = outcome else {
            return self.io.out.counters.reclaims_granted += 1;
        };
        self.io.out.counters.reclaims_refused += 1;
        let host = Host { address: self.exchange.origin.peer(), name: Name::new(subject.caller) };
        self.io.out.event(Event::ReclaimRefused {
            host,
            file: FileHandle::new(subject.file),
            reason,
        });
    }

    fn asker<'s>(&self, subject: Subject<'s>) -> Asker<'s> {
        let Subject { caller: host, owner, svid, .. } = subject;
        Asker { route: self.exchange.origin.path.route(), host, client: self.client, svid, owner }
    }

    /// The file's identity in the table.
    fn file<'s>(&self, subject: Subject<'s>) -> &'s [u8]
    where
        'a: 's,
    {
        if let Verdict::AllowAs(identity) = self.verdict { identity } else { subject.file }
    }

    fn span<'s>(&self, lock: &Alock<'s>, mode: Mode) -> Span<'s>
    where
        'a: 's,
    {
        Span { file: self.file(lock.subject), range: lock.range(), mode }
    }

    fn test(
        &self,
        request: &Request<'_>,
        lock: Alock<'_>,
        mode: Mode,
        results: &mut Vec<u8>,
    ) -> Outcome {
        let (outcome, holder) =
            match self.manager.obstacle(self.asker(lock.subject).owner(), self.span(&lock, mode)) {
                None => (Outcome::Done, None),
                Some(Obstacle::Grace) => (Outcome::Refused(Refusal::Grace), None),
                Some(Obstacle::Lock(holder)) => (Outcome::Refused(Refusal::Conflict), Some(holder)),
            };
        let holder = holder.map(|holder| {
            let longest = match self.exchange.origin.transport() {
                Transport::Udp => MAX_OWNER_IN_DATAGRAM,
                Transport::Tcp => MAX_OPAQUE,
            };
            let owner = if holder.owner.name.len() <= longest { holder.owner.name } else { &[] };
            wire::Holder {
                mode: holder.mode,
                svid: holder.owner.number,
                owner,
                range: holder.range,
            }
        });
        request.write_results(results, status_of(outcome), holder);
        outcome
    }

    fn lock(&mut self, args: LockArgs<'_>) -> Result<Admission<Outcome>, Refusal> {
        let LockArgs { lock: alock, mode, block, reclaim, state, monitored } = args;
        let who =
            (self.asker(alock.subject), Terms { reclaim, monitored, boot: NonZeroI32::new(state) });
        let how = if block { OnConflict::Wait } else { OnConflict::Refuse };
        let span = self.span(&alock, mode);
        let admission = self.manager.lock(&mut self.io.out, who, span, how)?;
        Ok(admission.map(|(client, locked)| {
            let lock = Lock {
                host: self.manager.hosts[client].host.clone(),
                svid: alock.subject.svid,
                file: FileHandle::new(alock.subject.file),
                range: alock.range(),
                mode,
            };
            match locked {
                Locked::Now => {
                    self.io.out.event(Event::LockGranted(lock));
                    Outcome::Done
                }
                Locked::Later(waiter) => {
                    let args = xdr::encode(|w| wire::write_test(w, &alock, mode));
                    self.callbacks.expect(&mut self.io.out, waiter, self.exchange, (lock, args));
                    Outcome::Blocked
                }
            }
        }))
    }
}

/// Ends a call while nothing can be stored. Only what a client can do without is refused: a refused
/// release, reclaim or wait would not be sent again, so those get no answer.
pub(super) fn turn_away(io: &mut Endpoint, exchange: Exchange, request: &Request<'_>) {
    let can_do_without = matches!(
        request.op,
        Op::Test(..)
            | Op::Lock(LockArgs { block: false, reclaim: false, .. })
            | Op::Share { reclaim: false, .. }
    );
    if !can_do_without || Form::of(exchange.procedure.number) == Form::Message {
        return io.discard(exchange, Discard::StoreBehind);
    }
    let outcome = Outcome::Refused(Refusal::StoreFailed);
    io.with_scratch(|io, results| {
        request.write_results(results, status_of(outcome), None);
        io.reply_at_once(exchange, outcome, results);
    });
}

pub(crate) fn status_of(outcome: Outcome) -> Status {
    match outcome {
        Outcome::Done => Status::Granted,
        Outcome::Blocked => Status::Blocked,
        Outcome::Refused(Refusal::Deadlock) => Status::Deadlock,
        Outcome::Refused(Refusal::Grace) => Status::DeniedGracePeriod,
        Outcome::Refused(Refusal::Limit(_) | Refusal::StoreFailed) => Status::DeniedNolocks,
        Outcome::Refused(Refusal::Vetoed(Veto::StaleHandle)) => Status::StaleHandle,
        Outcome::Refused(Refusal::Vetoed(Veto::ReadOnly)) => Status::ReadOnly,
        Outcome::Refused(Refusal::Vetoed(Veto::Failed)) => Status::Failed,
        // Also a refused reclaim: DENIED_GRACE_PERIOD would invite the client to try for ever.
        _ => Status::Denied,
    }
}
