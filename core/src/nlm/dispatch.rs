//! The path of an incoming NLM call.
//!
//! 1. The arguments are decoded, and a retransmission is answered from the reply cache.
//! 2. The embedder's gate authorizes the call, if there is a gate. The NFS server identifies its
//!    file, if that is needed.
//! 3. The calling host is identified, and the [`Handler`] executes the call.
//! 4. The results are sent in the reply, or in a _RES call.
//!
//! A call can be deferred in step 2, or in step 3 for a write, a name lookup or the mirror. It is
//! then resumed at the start of step 3.

use alloc::vec::Vec;
use core::num::NonZeroI32;

use super::Service;
use super::deferred::{DeferredCall, decode};
use super::files::{FileChoice, choose_file, handle_to_identify};
use super::handler::{DONE, Handler, Progress};
use super::manager::{Admission, Deferral, Requester};
use super::wire::{self, Form, LockArgs, NlmRequest, Op, Status};
use crate::api::events::Events;
use crate::api::gate::Verdict;
use crate::api::outcome::{Discard, Outcome, Refusal};
use crate::base::name::{FileHandle, Host, Name};
use crate::base::time::Time;
use crate::rpc::{CacheLookup, Call, Endpoint, IncomingCall};
use crate::state::SharedState;
use crate::state::table::{ClientId, Table};
use crate::storage::Durability;

impl Service {
    /// Handles a call to the NLM program that has just arrived.
    pub(crate) fn call(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        mut incoming: IncomingCall,
        call: &Call<'_>,
    ) {
        let version_check = self.versions.check(call.procedure.version);
        let request = match version_check.and_then(|()| decode(&incoming, call.args)) {
            Ok(request) => request,
            Err(error) => return io.reject(incoming, error),
        };
        if request.op == Op::Null {
            return io.reply_at_once(incoming, Outcome::Done, &[]);
        }
        let called = incoming.origin.path.local().ip();
        self.addresses.note_called(&mut io.client, called);
        self.identities.note_called(called);
        let generation = self.manager.generations.of_request(incoming.origin.peer(), &request.op);
        incoming.is_idempotent = matches!(request.op, Op::Test(..));
        let cached = io.look_up_reply(&mut incoming, call, generation);
        if io.is_backed_up() {
            match cached {
                CacheLookup::New => self.run_without_store(shared, io, incoming, &request),
                _ => io.discard(incoming, Discard::StoreBehind),
            }
            return;
        }
        match cached {
            CacheLookup::New => {
                // FREE_ALL announces a reboot, and must also drop calls that still wait for the
                // gate.
                if let Op::FreeAll(_) = request.op {
                    self.on_address_reboot(io, incoming.origin.peer(), 0);
                }
                let authorized = self.authorizations.authorize(
                    shared,
                    io,
                    &mut self.identities,
                    incoming,
                    call,
                    &request.op,
                );
                if let Some((incoming, verdict)) = authorized {
                    self.run(shared, io, incoming, &request, verdict, Progress::New);
                }
            }
            CacheLookup::InProgress => io.discard(incoming, Discard::InProgress),
            CacheLookup::Answered(results) => {
                if let Op::Lock(args) = request.op
                    && args.block
                    && wire::read_status(&results) == Ok(Status::DeniedGracePeriod)
                {
                    let directory = &self.manager.hosts.directory;
                    let client = directory.find(incoming.origin.peer(), args.lock.subject.caller);
                    let file = self.file_without_gate(&shared.table, &request.op);
                    self.handler(shared, io, &incoming, client, &file)
                        .stop_ambiguous_grants_for_retransmission(args);
                }
                self.answer(io, incoming, Outcome::Replayed, &results);
            }
        }
    }

    /// The file of a request that the gate is not asked about.
    fn file_without_gate(&self, table: &Table, op: &Op<'_>) -> FileChoice<'static> {
        choose_file(table, &self.identities, op, None, &Verdict::Allow)
    }

    /// A handler for a new call.
    fn handler<'a>(
        &'a mut self,
        shared: &'a mut SharedState,
        io: &'a mut Endpoint,
        incoming: &'a IncomingCall,
        client: Option<ClientId>,
        file: &'a FileChoice<'a>,
    ) -> Handler<'a> {
        Handler {
            io,
            shared,
            manager: &mut self.manager,
            grants: &mut self.grants,
            incoming,
            client,
            file,
            progress: Progress::New,
            is_behind_mirror_call: false,
        }
    }

    /// Answers or drops a new call while the store is too far behind to take more changes.
    fn run_without_store(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        incoming: IncomingCall,
        request: &NlmRequest<'_>,
    ) {
        let client = self.note_caller(
            &mut shared.table,
            io.now(),
            &mut io.events,
            &mut io.storage,
            &incoming,
            &request.op,
        );
        let handle = handle_to_identify(&shared.grace, &request.op, &Verdict::Allow);
        let is_file_known = self.authorizations.gate.is_none()
            && handle.is_none_or(|handle| self.identities.is_identified(handle));
        let file = self.file_without_gate(&shared.table, &request.op);
        let mut results = Vec::new();
        let handler = self.handler(shared, io, &incoming, client, &file);
        match handler.run_without_store(request, is_file_known, &mut results) {
            Some(outcome) => io.reply_at_once(incoming, outcome, &results),
            None => io.discard(incoming, Discard::StoreBehind),
        }
    }

    /// Returns the calling host if it is known, and notes what the call shows about it: that it is
    /// alive, its state number, and whether it now calls a new server address.
    fn note_caller(
        &mut self,
        table: &mut Table,
        now: Time,
        events: &mut Events,
        storage: &mut Durability,
        incoming: &IncomingCall,
        op: &Op<'_>,
    ) -> Option<ClientId> {
        let manager = &mut self.manager;
        let route = incoming.origin.path.route();
        let client = manager.hosts.directory.find(route.peer, op.caller()?)?;
        let entry = &mut manager.hosts[client];
        entry.heard_at = Some(now);
        self.monitoring.heard_from(now, entry);
        if let Op::Lock(LockArgs { state, .. }) = *op {
            // Note the number even if the LOCK is then denied, as it will be if it conflicts with a
            // lock from the host's earlier boot.
            self.monitoring.note_state_number(now, client, entry, NonZeroI32::new(state));
        }
        let replaced =
            manager.find_replaced_address(table, now, &self.addresses, client, route, op);
        if let Some(old) = replaced {
            manager.replace_server_address(table, events, storage, client, old, route);
            let host = &manager.hosts[client].host;
            self.grants.replace_server_address(storage, host, old, route.local);
        }
        Some(client)
    }

    /// Runs a call that has its verdict, and then answers or defers it.
    fn run(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        incoming: IncomingCall,
        request: &NlmRequest<'_>,
        verdict: Verdict,
        progress: Progress<'_>,
    ) {
        let mut client = self.note_caller(
            &mut shared.table,
            io.now(),
            &mut io.events,
            &mut io.storage,
            &incoming,
            &request.op,
        );
        if shared.stale.is_some()
            && let Some(name) = request.op.caller()
            && !self.is_test_after_address_loss(io.now(), client, &request.op)
        {
            let route = incoming.origin.path.route();
            self.manager.monitor_unlisted_host(shared, io.now(), &mut io.storage, route, name);
            client = self.manager.hosts.directory.find(route.peer, name);
        }
        let op = &request.op;
        let owner =
            op.subject().and_then(|subject| Requester::new(&incoming, client, subject).owner());
        io.with_scratch(|io, results| {
            let file = choose_file(&shared.table, &self.identities, op, owner, &verdict);
            let handle = op.subject().map_or(&[][..], |subject| subject.file);
            let earlier_queue = match progress {
                Progress::Executed | Progress::Resolved(_) => None,
                _ => self.mirror_queue.earlier_queue(&incoming, handle).cloned(),
            };
            let is_behind_mirror_call = earlier_queue.is_some();
            let handler = self.handler(shared, io, &incoming, client, &file);
            let admission =
                Handler { progress, is_behind_mirror_call, ..handler }.run(request, results);
            if op.is_acquisition() && admission.has_changed_table() {
                self.note_acquired(shared, io, op, &verdict, &file);
            }
            let file_name = || FileHandle::new(file.name(handle));
            match admission {
                Admission::Now(Outcome::Refused(Refusal::StoreFailed)) if op.is_reclaim() => {
                    // A client never repeats a refused reclaim, but retransmits an unanswered
                    // reclaim.
                    io.discard(incoming, Discard::StoreBehind);
                }
                Admission::Now(Outcome::Refused(Refusal::NotMirrored)) => {
                    io.discard(incoming, Discard::MirrorBehind);
                }
                DONE if shared.table.has_unmirrored_release() && op.may_free_bytes() => {
                    let mirror = &mut shared.mirror;
                    self.mirror_queue.hold_reply(io, mirror, incoming, file_name(), results);
                }
                Admission::Now(outcome) => self.answer(io, incoming, outcome, results),
                Admission::Deferred(reason) => {
                    let file = earlier_queue.unwrap_or_else(file_name);
                    if let Some(call) =
                        DeferredCall::new(io, incoming, request.encoded, verdict.clone())
                    {
                        self.defer(shared, io, call, file, reason);
                    }
                }
            }
        });
    }

    /// Whether this is a TEST from a host that has used a server address which is now lost.
    ///
    /// A TEST does not normally replace the lost address. Recording its route would make the new
    /// address look like a second mount, and the locks would then never move to it.
    fn is_test_after_address_loss(&self, now: Time, client: Option<ClientId>, op: &Op<'_>) -> bool {
        let (Some(id), Op::Test(..)) = (client, op) else { return false };
        let routes = &self.manager.hosts[id].record.routes;
        routes.iter().any(|route| self.addresses.is_lost(now, route.local))
    }

    /// Keeps a call on `file` until what it waits for has ended.
    fn defer(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        mut call: DeferredCall,
        file: FileHandle,
        reason: Deferral,
    ) {
        match reason {
            Deferral::RunAfterWrite(client) => {
                self.awaiting_write.entry(client).or_default().push(call)
            }
            Deferral::ReplyAfterWrite(client) => {
                call.is_executed = true;
                self.awaiting_write.entry(client).or_default().push(call);
            }
            Deferral::RunAfterLookup => {
                let name = Name::new(call.op().and_then(|op| op.caller()).unwrap_or_default());
                let sender = Host { address: call.incoming.origin.peer(), name };
                self.lookups.defer_call(io, sender, call);
            }
            Deferral::RunAfterMirror(question) => {
                self.mirror_queue.push(io, &mut shared.mirror, call, file, question);
            }
        }
    }

    /// Runs a deferred call.
    pub(super) fn resume(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        call: DeferredCall,
        progress: Progress<'_>,
    ) {
        let DeferredCall { incoming, args, verdict, .. } = call;
        let request = match decode(&incoming, &args) {
            Ok(request) => request,
            Err(error) => return io.reject(incoming, error),
        };
        // While the call was deferred, its handle may have been evicted, or grace may have ended.
        if progress != Progress::Executed
            && let Some(handle) = handle_to_identify(&shared.grace, &request.op, &verdict)
            && !self.identities.is_identified(handle)
        {
            return io.discard(incoming, Discard::Unidentified);
        }
        self.run(shared, io, incoming, &request, verdict, progress);
    }

    /// Sends a call's results: in the RPC reply, or for a _MSG call in a _RES call.
    pub(super) fn answer(
        &mut self,
        io: &mut Endpoint,
        mut incoming: IncomingCall,
        outcome: Outcome,
        results: &[u8],
    ) {
        match Form::of(incoming.procedure.number) {
            Form::Call => io.reply(incoming, outcome, results),
            Form::Message => {
                self.results.send(&io.limits, &mut io.events, &mut io.client, &incoming, results);
                // Cache the results and not the empty reply, so that a retransmission gets its _RES
                // again.
                io.cache_reply(&mut incoming, results);
                // RFC 1813 (section 6.2) requires no reply to a _MSG. The Linux server sends an
                // empty reply too.
                io.reply(incoming, outcome, &[]);
            }
        }
    }
}
