//! Executes each NLM procedure, in all versions and in both the synchronous and the _MSG form.
//!
//! Version 4 has the same semantics as version 3 (RFC 1813, section 6.2), so XNFS is cited for all
//! versions. [`Handler`] has more methods in `ambiguous_grants`, `mirroring` and `multihomed`.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;

use super::files::FileChoice;
use super::grants::{self, BlockedLock, Grants};
use super::manager::{AcquireRequest, Admission, AdmittedLock, Deferral, Manager, Requester};
use super::mirroring::MirrorTest;
use super::mounts;
use super::wire::{self, Form, LockArgs, NlmLock, NlmRequest, Op, Subject};
use crate::api::event::{Event, Lock};
use crate::api::mirror::{Denial, ForeignLock};
use crate::api::nlm_status::status_of;
use crate::api::outcome::{Outcome, Refusal};
use crate::base::name::{FileHandle, Host, Name};
use crate::base::range::{Mode, Share};
use crate::base::xdr;
use crate::rpc::{Endpoint, IncomingCall};
use crate::state::table::{ClientId, Locked, OnConflict, Span};
use crate::state::{SharedState, TestFailure};

/// A longer owner handle is left out of a TEST reply. The Linux client cannot decode it, and would
/// fail F_GETLK with EIO.
const MAX_OWNER_IN_REPLY: usize = 100;

/// One call, and the state that it may change.
pub(super) struct Handler<'a> {
    pub(super) io: &'a mut Endpoint,
    pub(super) shared: &'a mut SharedState,
    pub(super) manager: &'a mut Manager,
    pub(super) grants: &'a mut Grants,
    pub(super) incoming: &'a IncomingCall,
    /// The calling host, if it is known.
    pub(super) client: Option<ClientId>,
    pub(super) file: &'a FileChoice<'a>,
    pub(super) progress: Progress<'a>,
    /// An earlier call from the same address for the same handle waits for the mirror.
    pub(super) is_behind_mirror_call: bool,
}

/// How far a call has come. A deferred call goes through the handler again when it is resumed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress<'a> {
    /// The call has not been executed, and has not just waited for a name lookup.
    New,
    /// The caller's name has been looked up, and resolves to these addresses.
    Resolved(&'a [IpAddr]),
    /// The call has been executed, and the write that its reply waited for has ended.
    Executed,
    /// The mirror has found no foreign lock in the way.
    Allowed,
    /// The mirror has found a foreign lock, or has failed.
    Denied(&'a Denial),
}

/// The result of a call that has succeeded, and can be answered now.
pub(super) const DONE: Admission<Outcome> = Admission::Now(Outcome::Done);

impl<'a> Handler<'a> {
    /// Runs the request. Writes its results to `results`, unless the call must be deferred.
    pub(super) fn run(
        mut self,
        request: &NlmRequest<'_>,
        results: &mut Vec<u8>,
    ) -> Admission<Outcome> {
        self.adopt_restored_locks(&request.op);
        self.stop_ambiguous_grants(&request.op);
        if self.is_behind_mirror_call {
            return Admission::Deferred(Deferral::RunAfterMirror(None));
        }
        // All of a host's calls wait for the write of its record. Otherwise an UNLOCK or a CANCEL
        // could overtake the deferred LOCK that it is meant to undo.
        if let Some(client) = self.client
            && self.manager.hosts.is_being_recorded(client)
        {
            return Admission::Deferred(Deferral::RunAfterWrite(client));
        }
        let result = if let &FileChoice::Refused(refusal) = self.file {
            Err(refusal)
        } else if self.progress == Progress::Executed {
            self.finish_late_reclaim(&request.op)
        } else if let Op::Test(lock, mode) = request.op {
            // TEST writes its own results, because they may include a holder.
            return self.test(request, lock, mode, results);
        } else {
            self.execute(request)
        };
        let admission = result.unwrap_or_else(|refusal| Admission::Now(Outcome::Refused(refusal)));
        if let Admission::Now(outcome) = admission {
            request.write_results(results, status_of(outcome), None);
            if request.op.is_reclaim()
                && let Some(subject) = request.op.subject()
            {
                self.report_reclaim(subject, outcome);
            }
        }
        admission
    }

    /// Executes any procedure other than TEST.
    fn execute(&mut self, request: &NlmRequest<'_>) -> Result<Admission<Outcome>, Refusal> {
        if request.op.is_reclaim() {
            if self.must_look_up_reclaimer(&request.op) {
                return Ok(Admission::Deferred(Deferral::RunAfterLookup));
            }
            if self.is_held_at_other_address(&request.op) {
                return Ok(DONE);
            }
            self.inherit_reclaim_right(&request.op)?;
        }
        match request.op {
            Op::Lock(args) => return self.lock(args),
            Op::Unlock(lock) => return Ok(self.unlock(lock)),
            Op::Share { subject, share, reclaim } => return self.share(subject, share, reclaim),
            Op::Cancel(lock, mode) => self.cancel(lock, mode)?,
            Op::Unshare(subject, share) => self.unshare(subject, share),
            Op::FreeAll(name) => {
                let from = self.incoming.origin.peer();
                self.manager.free_all(&mut self.shared.table, &mut self.io.events, from, name);
            }
            Op::GrantedResult(status) => self.granted_result(request.cookie, status)?,
            Op::Granted | Op::OtherResult => return Err(Refusal::NotAwaited),
            Op::Null | Op::Test(..) => {}
        }
        Ok(DONE)
    }

    /// Finishes a late reclaim that is already in the table, now that its write has ended.
    fn finish_late_reclaim(&mut self, op: &Op<'_>) -> Result<Admission<Outcome>, Refusal> {
        if let Some(id) = self.client
            && !self.manager.hosts.has_write_failed(id)
        {
            return Ok(DONE);
        }
        // The call gets no reply, so the client retransmits it. Repeating a LOCK is harmless, but
        // shares are counted, so a SHARE must be undone first.
        if let Op::Share { subject, share, .. } = *op {
            self.unshare(subject, share);
        }
        Err(Refusal::StoreFailed)
    }

    /// Gives the calling owner any locks that were restored for it without a transport or a
    /// version.
    fn adopt_restored_locks(&mut self, op: &Op<'_>) {
        if self.manager.has_owners_without_protocol
            && let Some(owner) = op.subject().and_then(|subject| self.requester(subject).owner())
        {
            mounts::adopt_restored_locks(&mut self.shared.table, owner);
        }
    }

    /// Handles a call while the store is too far behind to take more changes. Returns `None` if the
    /// call must be dropped, so that the client retransmits it.
    ///
    /// Only a non-blocking request for a new lock or share is refused, since a client would not
    /// repeat a refused release, reclaim or wait. Neither the gate nor the NFS server is asked
    /// here, so the file's name in the table may be unknown.
    pub(super) fn run_without_store(
        mut self,
        request: &NlmRequest<'_>,
        is_file_known: bool,
        results: &mut Vec<u8>,
    ) -> Option<Outcome> {
        self.adopt_restored_locks(&request.op);
        // A _RES call would be queued until the next commit.
        if Form::of(self.incoming.procedure.number) == Form::Message {
            return None;
        }
        match request.op {
            // FreeBSD reads DENIED_NOLOCKS in a TEST reply as "unlocked", so TEST is never refused.
            Op::Test(lock, mode) if is_file_known => {
                return match self.test(request, lock, mode, results) {
                    Admission::Now(outcome) => Some(outcome),
                    Admission::Deferred(_) => None,
                };
            }
            Op::Lock(LockArgs { block: false, reclaim: false, lock, mode, .. }) => {
                // Linux repeats a granted LOCK if it is notified of a server restart meanwhile. If
                // the repeat were refused, Linux would never release the lock.
                let table = &self.shared.table;
                let span = self.span(&lock, mode);
                let may_hold = |owner| {
                    if is_file_known { table.holds(owner, span) } else { table.has_owner(owner) }
                };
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

    /// Counts a reclaim, and reports it if it was refused.
    fn report_reclaim(&mut self, subject: Subject<'_>, outcome: Outcome) {
        let reason = match outcome {
            // The call gets no reply. It is counted when the client retransmits it.
            Outcome::Refused(Refusal::StoreFailed) => return,
            Outcome::Refused(reason) => reason,
            _ => {
                self.io.events.counters.reclaims_granted += 1;
                return;
            }
        };
        self.io.events.counters.reclaims_refused += 1;
        let host = Host { address: self.incoming.origin.peer(), name: Name::new(subject.caller) };
        self.io.events.report(Event::ReclaimRefused {
            host,
            file: FileHandle::new(subject.file),
            reason,
        });
    }

    pub(super) fn requester<'s>(&self, subject: Subject<'s>) -> Requester<'s> {
        Requester::new(self.incoming, self.client, subject)
    }

    /// The file's name in the table.
    pub(super) fn file<'s>(&self, subject: Subject<'s>) -> &'s [u8]
    where
        'a: 's,
    {
        self.file.name(subject.file)
    }

    pub(super) fn span<'s>(&self, lock: &NlmLock<'s>, mode: Mode) -> Span<'s>
    where
        'a: 's,
    {
        Span { file: self.file(lock.subject), range: lock.range(), mode }
    }

    /// TEST: reports one lock that conflicts with the described lock, if there is any.
    fn test(
        &self,
        request: &NlmRequest<'_>,
        lock: NlmLock<'_>,
        mode: Mode,
        results: &mut Vec<u8>,
    ) -> Admission<Outcome> {
        let owner = self.requester(lock.subject).owner();
        let span = self.span(&lock, mode);
        let mut holder = None;
        let outcome = match self.shared.test_failure(owner, span) {
            None => match self.test_in_mirror(span) {
                MirrorTest::Free => Outcome::Done,
                MirrorTest::Held(ForeignLock { range, mode, process }) => {
                    let svid = process.unwrap_or(0);
                    holder = Some(wire::Holder { mode, svid, owner: &[], range });
                    Outcome::Refused(Refusal::Conflict)
                }
                MirrorTest::Refused(refusal) => Outcome::Refused(refusal),
                MirrorTest::Unknown(deferral) => return Admission::Deferred(deferral),
            },
            Some(TestFailure::Grace) => Outcome::Refused(Refusal::Grace),
            Some(TestFailure::Lock(conflict)) => {
                let handle = conflict.owner.name;
                holder = Some(wire::Holder {
                    mode: conflict.mode,
                    svid: conflict.owner.number,
                    owner: if handle.len() <= MAX_OWNER_IN_REPLY { handle } else { &[] },
                    range: conflict.range,
                });
                Outcome::Refused(Refusal::Conflict)
            }
        };
        request.write_results(results, status_of(outcome), holder);
        Admission::Now(outcome)
    }

    /// LOCK and NM_LOCK. A blocking request that conflicts is answered with BLOCKED, and gets a
    /// GRANTED callback later (XNFS, NLM_LOCK).
    fn lock(&mut self, args: LockArgs<'_>) -> Result<Admission<Outcome>, Refusal> {
        let LockArgs { lock: wire_lock, mode, block, reclaim, state, monitored } = args;
        let now = self.io.now();
        let requester = self.requester(wire_lock.subject);
        let boot = NonZeroI32::new(state);
        let span = self.span(&wire_lock, mode);
        let on_conflict = if block { OnConflict::Wait } else { OnConflict::Refuse };
        if !reclaim && let Some(deferral) = self.lock_in_mirror(requester.owner(), span, block)? {
            return Ok(Admission::Deferred(deferral));
        }
        // If this LOCK is a poll, it settles the owner's pending grant, so look that up first.
        let pending_grant =
            requester.owner().and_then(|owner| self.shared.table.pending_grant_of(owner, span));

        let request =
            AcquireRequest { requester, handle: wire_lock.subject.file, reclaim, monitored, boot };
        let admission = self.manager.lock(
            self.shared,
            now,
            &mut self.io.storage,
            request,
            span,
            on_conflict,
        )?;
        let AdmittedLock { client, locked } = match admission {
            Admission::Now(admitted) => admitted,
            Admission::Deferred(reason) => return Ok(Admission::Deferred(reason)),
        };

        let lock = Lock {
            host: self.manager.hosts[client].host.clone(),
            svid: wire_lock.subject.svid,
            file: FileHandle::new(wire_lock.subject.file),
            range: wire_lock.range(),
            mode,
        };
        let grant_args = || grant_arguments(&wire_lock, mode);
        if let Locked::Later(waiter) = locked {
            let blocked = BlockedLock { lock, grant_args: grant_args(), boot };
            self.grants.register_waiter(now, &mut self.io.storage, waiter, self.incoming, blocked);
            self.grants.check_ambiguity(&self.shared.table, waiter);
            return Ok(Admission::Now(Outcome::Blocked));
        }

        if block && mode == Mode::Exclusive {
            // Until the reply arrives, this request would accept a shared grant for the same range,
            // and so downgrade the lock. If another thread really is waiting for the shared lock,
            // it polls again.
            let shared = Span { mode: Mode::Shared, ..span };
            self.shared.table.end_wait_unless_grant_sent(requester.owner_on(client), shared);
        }
        // A client that has to poll for its lock points to a blocked callback path.
        let has_failed = self.grants.take_failure(requester.route.peer, grant_args) == Some(boot);
        let is_overdue = pending_grant.is_some_and(|id| self.grants.is_overdue(now, id));
        if block && !reclaim && (has_failed || is_overdue) {
            self.io.events.report(Event::GrantedByPolling { lock: lock.clone() });
        }
        self.io.events.report(Event::LockGranted(lock));
        Ok(DONE)
    }

    /// CANCEL: removes the waiter that has this owner, range and mode.
    ///
    /// With no such waiter, XNFS (NLM_CANCEL) allows both GRANTED and DENIED. FreeBSD takes DENIED
    /// to mean that it holds the lock, so CANCEL is denied only if that is true.
    fn cancel(&mut self, lock: NlmLock<'_>, mode: Mode) -> Result<(), Refusal> {
        let requester = self.requester(lock.subject);
        let span = self.span(&lock, mode);
        // If the owner requests the same lock again, that is a new request and not a poll.
        self.grants.take_failure(requester.route.peer, || grant_arguments(&lock, mode));
        let Some(owner) = requester.owner() else { return Ok(()) };
        let table = &mut self.shared.table;
        // macOS ignores the status of CANCEL_MSG, so DENIED would leave it with a lock that it
        // never releases.
        if Form::of(self.incoming.procedure.number) == Form::Message
            && let Some(waiter) = table.pending_grant_of(owner, span)
            && table.was_grant_sent(waiter)
        {
            self.grants.cancel(&mut self.io.storage, &mut self.io.client, table, waiter);
            return Ok(());
        }
        table.cancel(owner, span)
    }

    /// UNLOCK: releases the owner's locks in the range. It succeeds even if there are none.
    fn unlock(&mut self, lock: NlmLock<'_>) -> Admission<Outcome> {
        // After a name lookup, the sender's own locks have already been dealt with.
        if self.progress == Progress::New
            && let Some(owner) = self.requester(lock.subject).owner()
        {
            let file = self.file(lock.subject);
            let table = &mut self.shared.table;
            if self.manager.unlock(table, &mut self.io.events, owner, file, lock.range()) {
                return DONE;
            }
        }
        self.unlock_at_other_addresses(lock)
    }

    /// SHARE: takes a share reservation on a whole file, as Windows does when it opens a file.
    ///
    /// XNFS (NLM_FREE_ALL) describes shares as non-monitored. The host is monitored all the same,
    /// since only a monitored host may reclaim.
    fn share(
        &mut self,
        subject: Subject<'_>,
        share: Share,
        reclaim: bool,
    ) -> Result<Admission<Outcome>, Refusal> {
        let requester = self.requester(subject);
        let request = AcquireRequest {
            requester,
            handle: subject.file,
            reclaim,
            monitored: true,
            boot: None,
        };
        let file = self.file(subject);
        let now = self.io.now();
        let admission =
            self.manager.share(self.shared, now, &mut self.io.storage, request, file, share)?;
        Ok(admission.map(|()| Outcome::Done))
    }

    /// UNSHARE: undoes one SHARE with the same modes (XNFS, NLM_UNSHARE). Windows takes several
    /// shares under one owner, and releases them one at a time.
    fn unshare(&mut self, subject: Subject<'_>, share: Share) {
        let file = self.file(subject);
        if let Some(owner) = self.requester(subject).owner() {
            self.shared.table.unshare(owner, file, share);
        }
    }

    /// GRANTED_RES: a client's answer to a GRANTED_MSG (XNFS, NLM_GRANTED_RES).
    fn granted_result(&mut self, cookie: &[u8], status: wire::Status) -> Result<(), Refusal> {
        if let Some(answer) = grants::answer_in(status)
            && let Some(xid) = grants::xid_in_cookie(cookie)
            && self.io.client.answer(self.incoming.origin.peer(), xid, answer)
        {
            Ok(())
        } else {
            Err(Refusal::NotAwaited)
        }
    }
}

/// The arguments of GRANTED, without the cookie. They repeat the lock exactly as it was requested
/// (XNFS, NLM_GRANTED), because clients match a grant by those values.
fn grant_arguments(lock: &NlmLock<'_>, mode: Mode) -> Vec<u8> {
    xdr::encode(|w| wire::write_test(w, lock, mode))
}
