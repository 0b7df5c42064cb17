//! Translates each procedure, in all its versions and forms, for the manager and back.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;

use super::grant_key::GrantKey;
use super::grants::{self, Grants};
use super::manager::{Admission, LockFlags, Manager, Requester};
use super::mounts;
use super::recent::{LONG_PARTITION, TWO_POLLS};
use super::wire::{self, Alock, Form, LockArgs, Op, Request, Subject};
use crate::api::event::{Event, Lock};
use crate::api::gate::Verdict;
use crate::api::nlm_status::status_of;
use crate::api::outcome::{Outcome, Refusal};
use crate::base::name::{FileHandle, Host, Name};
use crate::base::net::Route;
use crate::base::range::{Mode, Share};
use crate::base::xdr;
use crate::rpc::{Endpoint, IncomingCall};
use crate::state::SharedState;
use crate::state::TestFailure;
use crate::state::table::{ClientId, Locked, OnConflict, Protocol, Span};

/// A longer owner handle is left out of a TEST reply. Linux has no room for it, and F_GETLK would
/// fail with EIO.
const MAX_OWNER_IN_REPLY: usize = 100;

/// One call, and all that it may act on.
pub(super) struct Handler<'a> {
    pub(super) io: &'a mut Endpoint,
    pub(super) shared: &'a mut SharedState,
    pub(super) manager: &'a mut Manager,
    pub(super) grants: &'a mut Grants,
    pub(super) incoming: &'a IncomingCall,
    /// The calling host, if it is known.
    pub(super) client: Option<ClientId>,
    pub(super) verdict: &'a Verdict,
    pub(super) progress: Progress<'a>,
}

/// What has happened to a call before this run of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress<'a> {
    Nothing,
    /// The caller's name has been looked up, and has these addresses.
    Resolved(&'a [IpAddr]),
    /// It has been carried out, and the write that its answer waited for has ended.
    Taken,
}

impl<'a> Handler<'a> {
    /// Runs the request, and writes its results unless it has to wait for the store.
    pub(super) fn run(
        mut self,
        request: &Request<'_>,
        results: &mut Vec<u8>,
    ) -> Admission<Outcome> {
        self.adopt(&request.op);
        self.note_wait(&request.op);
        // An UNLOCK or a CANCEL must not overtake the LOCK that it is meant to undo.
        if let Some(client) = self.client
            && self.manager.hosts.is_being_recorded(client)
        {
            return Admission::AfterWrite(client);
        }
        let done = |()| Admission::Now(Outcome::Done);
        let decision = match request.op {
            _ if let &Verdict::Refuse(veto) = self.verdict => Err(Refusal::Vetoed(veto)),
            _ if self.progress == Progress::Taken => match self.client {
                Some(id) if !self.manager.hosts.has_write_failed(id) => Ok(done(())),
                _ => {
                    // The call gets no answer and comes again, and equal shares stack.
                    if let Op::Share { subject, share, .. } = request.op {
                        self.unshare(subject, share);
                    }
                    Err(Refusal::StoreFailed)
                }
            },
            Op::Null => Ok(done(())),
            Op::Test(lock, mode) => return Admission::Now(self.test(request, lock, mode, results)),
            _ if self.must_look_up_reclaimer(&request.op) => Ok(Admission::AfterLookup),
            _ if self.is_held_at_other_address(&request.op) => Ok(done(())),
            _ if let Err(refusal) = self.find_right(&request.op) => Err(refusal),
            Op::Lock(args) => self.lock(args),
            Op::Cancel(lock, mode) => self.cancel(lock, mode).map(done),
            Op::Unlock(lock) => Ok(self.unlock(lock).map(|()| Outcome::Done)),
            Op::Share { subject, share, reclaim } => {
                let who =
                    (self.requester(subject), LockFlags { reclaim, monitored: true, boot: None });
                let file = self.file(subject);
                let admission = self.manager.share(
                    self.shared,
                    self.io.now(),
                    &mut self.io.storage,
                    who,
                    file,
                    share,
                );
                admission.map(|admission| admission.map(|()| Outcome::Done))
            }
            Op::Unshare(subject, share) => {
                self.unshare(subject, share);
                Ok(done(()))
            }
            Op::FreeAll(name) => {
                self.manager.free_all(
                    &mut self.shared.table,
                    &mut self.io.events,
                    self.incoming.origin.peer(),
                    name,
                );
                Ok(done(()))
            }
            Op::GrantedResult(status) => {
                let peer = self.incoming.origin.peer();
                if let Some(answer) = grants::answer_in(status)
                    && let Some(xid) = grants::xid_in_cookie(request.cookie)
                    && self.io.client.answer(peer, xid, answer)
                {
                    Ok(done(()))
                } else {
                    Err(Refusal::NotAwaited)
                }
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

    fn unshare(&mut self, subject: Subject<'_>, share: Share) {
        let file = self.file(subject);
        if let Some(owner) = self.requester(subject).owner() {
            self.shared.table.unshare(owner, file, share);
        }
    }

    fn adopt(&mut self, op: &Op<'_>) {
        if self.manager.has_owners_without_protocol
            && let Some(owner) = op.subject().and_then(|subject| self.requester(subject).owner())
        {
            mounts::adopt(&mut self.shared.table, owner);
        }
    }

    /// A client waits from the moment that it sends a blocking LOCK: also while the request waits
    /// for the store, and after DENIED_GRACE_PERIOD. It matches a grant by svid, file and range, so
    /// no grant may now leave that has those and is for another mode or another owner.
    fn note_wait(&mut self, op: &Op<'_>) {
        let Op::Lock(LockArgs { block: true, reclaim: false, lock, mode, .. }) = *op else {
            return;
        };
        let (requester, span, now) =
            (self.requester(lock.subject), self.span(&lock, mode), self.io.now());
        for mode in Mode::ALL {
            if self.shared.grace.is_on()
                && let Some(owner) = requester.owner()
                && let Some(waiter) =
                    self.shared.table.pending_grant_of(owner, Span { mode, ..span })
                && self.manager.is_offer_of_earlier_boot(&self.shared.table, waiter)
            {
                self.grants.mute(&mut self.io.storage, &mut self.io.client, waiter);
            }
        }
        let SharedState { table, grace, .. } = &mut *self.shared;
        let hosts = &self.manager.hosts;
        let (route, own) = (requester.route, grant_key(requester, &lock));
        let twin = own.over_other_transport();

        if let Some(owner) = requester.owner()
            && table.has_any_pending_grants()
        {
            mounts::silence_weaker_offer(table, owner, span);
            mounts::silence_twin_offers(table, owner, span);
        }
        // Outside grace the table has this wait, and sees the danger itself.
        if grace.is_on() {
            self.grants.withhold(now + LONG_PARTITION, twin);
        } else {
            self.grants.stop_withholding(twin);
        }
        // The process may have left a wait behind at another address of its client.
        for id in hosts.directory.also_at(route.peer) {
            let Host { address: peer, name } = &hosts[id].host;
            if name.as_bytes() == requester.host {
                for key in [own, twin] {
                    self.grants.withhold(
                        now + TWO_POLLS,
                        GrantKey { route: Route { peer: *peer, ..route }, ..key },
                    );
                }
                mounts::end_waits_left_behind(table, requester.owner_on(id), span);
                mounts::silence_offers(table, requester.owner_on(id), span);
                mounts::silence_twin_offers(table, requester.owner_on(id), span);
            }
        }
    }

    /// A blocking LOCK is about to get DENIED_GRACE_PERIOD from the replay cache. That may be an
    /// earlier run's answer, and then this is all that shows the wait.
    pub(super) fn note_replayed_wait(self, LockArgs { lock, mode, .. }: LockArgs<'_>) {
        let (requester, span) = (self.requester(lock.subject), self.span(&lock, mode));
        let twin = grant_key(requester, &lock).over_other_transport();
        self.grants.withhold(self.io.now() + LONG_PARTITION, twin);
        if let Some(owner) = requester.owner() {
            mounts::silence_twin_offers(&mut self.shared.table, owner, span);
        }
    }

    /// Answers a call while nothing can be stored, or gives `None` if it must get no answer. Only
    /// what a client can do without is refused: it would not send a refused release, reclaim or
    /// wait again. With a gate, the identity of the file is not known here.
    pub(super) fn run_without_store(
        mut self,
        request: &Request<'_>,
        has_gate: bool,
        results: &mut Vec<u8>,
    ) -> Option<Outcome> {
        self.adopt(&request.op);
        // The result of a _MSG call would wait for the store.
        if Form::of(self.incoming.procedure.number) == Form::Message {
            return None;
        }
        match request.op {
            // FreeBSD takes every status but DENIED for "unlocked", so TEST is never refused.
            Op::Test(lock, mode) if !has_gate => {
                return Some(self.test(request, lock, mode, results));
            }
            Op::Lock(LockArgs { block: false, reclaim: false, lock, mode, .. }) => {
                // Linux repeats a granted LOCK if it hears of a restart meanwhile. After a refusal
                // it would never release the lock.
                let (table, span) = (&self.shared.table, self.span(&lock, mode));
                let may_hold =
                    |owner| if has_gate { table.knows(owner) } else { table.holds(owner, span) };
                if self.requester(lock.subject).owner().is_some_and(may_hold) {
                    return None;
                }
            }
            Op::Share { reclaim: false, .. } => {}
            _ => return None,
        }
        let outcome = Outcome::Refused(Refusal::StoreFailed);
        request.write_results(results, status_of(outcome), None);
        Some(outcome)
    }

    fn report_reclaim(&mut self, subject: Subject<'_>, outcome: Outcome) {
        let reason = match outcome {
            // It gets no answer, and comes again.
            Outcome::Refused(Refusal::StoreFailed) => return,
            Outcome::Refused(reason) => reason,
            _ => return self.io.events.counters.reclaims_granted += 1,
        };
        self.io.events.counters.reclaims_refused += 1;
        let host = Host { address: self.incoming.origin.peer(), name: Name::new(subject.caller) };
        self.io.events.report(Event::ReclaimRefused {
            host,
            file: FileHandle::new(subject.file),
            reason,
        });
    }

    fn requester<'s>(&self, subject: Subject<'s>) -> Requester<'s> {
        let Subject { caller: host, owner, svid, .. } = subject;
        let origin = self.incoming.origin;
        // Only versions 1, 3 and 4 get this far.
        let protocol = Protocol {
            transport: origin.transport(),
            version: self.incoming.procedure.version as u8,
        };
        Requester { route: origin.path.route(), host, client: self.client, svid, owner, protocol }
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
        let (outcome, holder) = match self
            .shared
            .test_failure(self.requester(lock.subject).owner(), self.span(&lock, mode))
        {
            None => (Outcome::Done, None),
            Some(TestFailure::Grace) => (Outcome::Refused(Refusal::Grace), None),
            Some(TestFailure::Lock(holder)) => (Outcome::Refused(Refusal::Conflict), Some(holder)),
        };
        let holder = holder.map(|holder| {
            let name = holder.owner.name;
            let owner = if name.len() <= MAX_OWNER_IN_REPLY { name } else { &[] };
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

    /// Whether this is a reclaim that may come from another address of a host that has the right.
    fn must_look_up_reclaimer(&self, op: &Op<'_>) -> bool {
        op.is_reclaim()
            && self.progress == Progress::Nothing
            // Another lookup would only lead to another write.
            && !self.client.is_some_and(|id| self.manager.hosts.has_write_failed(id))
            && op.subject().is_some_and(|subject| {
                (self.manager.may_reclaim_as_namesake(self.requester(subject))
                    || !self.other_addresses_holding(op).is_empty())
                    && Name::new(subject.caller).as_host_name().is_some()
            })
    }

    /// The addresses at which a namesake of the reclaiming owner holds all that it reclaims.
    fn other_addresses_holding(&self, op: &Op<'_>) -> Vec<IpAddr> {
        let Op::Lock(LockArgs { reclaim: true, lock, mode, .. }) = *op else { return Vec::new() };
        let (requester, span) = (self.requester(lock.subject), self.span(&lock, mode));
        let mut holders =
            self.manager.same_named(&self.shared.table, requester, span.file, span.range);
        holders.retain(|&owner| self.manager.has_notified && self.shared.table.holds(owner, span));
        holders.iter().map(|owner| self.manager.hosts[owner.client].host.address).collect()
    }

    /// A notification that comes late makes a client reclaim what it holds. If that were refused,
    /// the client would never reclaim the lock again.
    fn is_held_at_other_address(&self, op: &Op<'_>) -> bool {
        let Progress::Resolved(addresses) = self.progress else { return false };
        addresses.contains(&self.incoming.origin.peer())
            && self.other_addresses_holding(op).iter().any(|holder| addresses.contains(holder))
    }

    fn find_right(&mut self, op: &Op<'_>) -> Result<(), Refusal> {
        if let Progress::Resolved(addresses) = self.progress
            && let Some(subject) = op.subject()
            && op.is_reclaim()
            && let requester = self.requester(subject)
            && self.manager.may_reclaim_as_namesake(requester)
        {
            self.client = self.manager.share_right(
                &mut self.shared.table,
                self.io.now(),
                requester,
                addresses,
            )?;
        }
        Ok(())
    }

    fn lock(&mut self, args: LockArgs<'_>) -> Result<Admission<Outcome>, Refusal> {
        let LockArgs { lock: alock, mode, block, reclaim, state, monitored } = args;
        let (requester, boot) = (self.requester(alock.subject), NonZeroI32::new(state));
        let how = if block { OnConflict::Wait } else { OnConflict::Refuse };
        let span = self.span(&alock, mode);
        let pending_grant =
            requester.owner().and_then(|owner| self.shared.table.pending_grant_of(owner, span));
        let who = (requester, LockFlags { reclaim, monitored, boot });
        let admission =
            self.manager.lock(self.shared, self.io.now(), &mut self.io.storage, who, span, how)?;
        Ok(admission.map(|(client, locked)| {
            let lock = Lock {
                host: self.manager.hosts[client].host.clone(),
                svid: alock.subject.svid,
                file: FileHandle::new(alock.subject.file),
                range: alock.range(),
                mode,
            };
            let args = || grant_arguments(&alock, mode);
            match locked {
                Locked::Now => {
                    if block && mode == Mode::Exclusive {
                        // Until our answer arrives, this wait would take a shared grant for its
                        // own, and so downgrade the lock. A thread that does wait polls again.
                        let shared = Span { mode: Mode::Shared, ..span };
                        self.shared
                            .table
                            .end_wait_unless_grant_sent(requester.owner_on(client), shared);
                    }
                    let has_failed =
                        self.grants.take_failure(requester.route.peer, args) == Some(boot);
                    let is_overdue =
                        pending_grant.is_some_and(|id| self.grants.is_overdue(self.io.now(), id));
                    if block && !reclaim && (has_failed || is_overdue) {
                        self.io.events.report(Event::GrantedByPolling { lock: lock.clone() });
                    }
                    self.io.events.report(Event::LockGranted(lock));
                    Outcome::Done
                }
                Locked::Later(waiter) => {
                    self.grants.expect(
                        self.io.now(),
                        &mut self.io.storage,
                        waiter,
                        self.incoming,
                        (lock, args()),
                        boot,
                    );
                    self.grants.note_twins(&self.shared.table, waiter);
                    Outcome::Blocked
                }
            }
        }))
    }

    fn cancel(&mut self, lock: Alock<'_>, mode: Mode) -> Result<(), Refusal> {
        let (requester, span) = (self.requester(lock.subject), self.span(&lock, mode));
        // If this owner asks for the same lock again, that is a new wait and no poll.
        self.grants.take_failure(requester.route.peer, || grant_arguments(&lock, mode));
        let (Some(owner), table) = (requester.owner(), &mut self.shared.table) else {
            return Ok(());
        };
        if Form::of(self.incoming.procedure.number) == Form::Message
            && let Some(waiter) = table.pending_grant_of(owner, span)
            && table.was_grant_sent(waiter)
        {
            self.grants.cancel(&mut self.io.storage, &mut self.io.client, table, waiter);
            return Ok(());
        }
        table.cancel(owner, span)
    }

    /// An UNLOCK that frees nothing may come from another address of the client that holds the
    /// range. It may also come from a clone, so it counts only if the name resolves to both.
    fn unlock(&mut self, lock: Alock<'_>) -> Admission<()> {
        let (requester, file, range) =
            (self.requester(lock.subject), self.file(lock.subject), lock.range());
        let Self { manager, io, .. } = self;
        if self.progress == Progress::Nothing
            && requester.owner().is_some_and(|owner| {
                manager.unlock(&mut self.shared.table, &mut io.events, owner, file, range)
            })
        {
            return Admission::Now(());
        }
        for owner in manager.same_named(&self.shared.table, requester, file, range) {
            let holder = &manager.hosts[owner.client];
            let addresses = match self.progress {
                Progress::Resolved(addresses) => addresses,
                _ if holder.host.name.as_host_name().is_some() => return Admission::AfterLookup,
                _ => &[],
            };
            if holder.boot_changed_at > self.incoming.arrived {
                // The client has rebooted during the lookup, so these may be a new process's locks.
                continue;
            }
            if addresses.contains(&holder.host.address) && addresses.contains(&requester.route.peer)
            {
                manager.unlock(&mut self.shared.table, &mut io.events, owner, file, range);
            } else {
                io.events.report(Event::UnlockIgnored {
                    holder: holder.host.clone(),
                    svid: owner.number,
                    file: FileHandle::new(lock.subject.file),
                    from: requester.route.peer,
                    server_address: requester.route.local,
                });
            }
        }
        Admission::Now(())
    }
}

fn grant_key<'a>(requester: Requester<'_>, lock: &Alock<'a>) -> GrantKey<'a> {
    let (route, transport, svid) = (requester.route, requester.protocol.transport, requester.svid);
    GrantKey { route, transport, svid, handle: lock.subject.file, range: lock.range() }
}

/// The arguments of GRANTED, less the cookie.
fn grant_arguments(lock: &Alock<'_>, mode: Mode) -> Vec<u8> {
    xdr::encode(|w| wire::write_test(w, lock, mode))
}
