//! The GRANTED callback, which tells a waiting client that it has the lock (XNFS, NLM_GRANTED).
//!
//! When a waiter's turn comes, the table reserves the lock as a pending grant. The callback is sent
//! once that reservation would survive a restart. The outcome settles the pending grant:
//!
//! | outcome | effect |
//! |---|---|
//! | the client accepts | [`Table::accept`]: the owner holds the lock |
//! | the client may have accepted | [`Table::keep`]: the owner holds the lock |
//! | the client has certainly not accepted | [`Table::retract`]: the next waiter gets its turn |
//!
//! Retracting a grant that the client has accepted would give the lock two holders. So a timeout
//! alone never retracts a grant that was sent. A grant is retracted only if every transmission was
//! refused, or none was sent, or the owner has cancelled with CANCEL_MSG.
//!
//! Sending is always optional: Linux, FreeBSD and macOS repeat a blocking LOCK at least every 30 s,
//! and such a poll also finds the lock. `ambiguous_grants` relies on that.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::mem;
use core::net::IpAddr;
use core::time::Duration;

use super::ambiguous_grants;
use super::callbacks::target_of;
use super::expiring_map::ExpiringWaitMap;
use super::grant_key::GrantKey;
use super::wire::{self, Form, Status};
use crate::api::event::{Delivery, Event, Lock};
use crate::api::events::Events;
use crate::api::write::Change;
use crate::base::name::Host;
use crate::base::net::Transport;
use crate::base::procedure::NLM;
use crate::base::random::Random;
use crate::base::time::{Time, Timers, earliest};
use crate::base::xdr::Writer;
use crate::rpc::{
    Answer, Auth, CallId, Completion, Endpoint, IncomingCall, ReplySource, Request, RetryPolicy,
    RpcClient, Target, Xid,
};
use crate::state::table::{BootId, Table, WaiterId};
use crate::storage::records::table::Grant;
use crate::storage::{Durability, Release};

/// Linux, FreeBSD and macOS all poll within 30 s. This is two such intervals and a margin.
pub(super) const TWO_POLLS: Duration = Duration::from_secs(65);
/// How long a client is assumed to keep waiting while a network partition hides its polls.
pub(super) const LONG_PARTITION: Duration = Duration::from_mins(15);

/// A waiting client polls within 30 s, and so finds its lock. Further attempts would only help a
/// request with a forged source address to direct traffic at a third party.
const UDP_RETRY_POLICY: RetryPolicy =
    RetryPolicy { fast_for: Duration::from_secs(30), give_up_after: Duration::from_secs(30) };
/// A TCP client's address is not forged, and even a late refusal releases the lock for others.
const TCP_RETRY_POLICY: RetryPolicy =
    RetryPolicy { fast_for: Duration::from_mins(1), give_up_after: Duration::from_mins(15) };
/// Even a waiter that has missed its polls gets this long for its portmapper to reply.
const MIN_DELIVERY_TIME: Duration = Duration::from_secs(10);
/// A poll that arrives within this time of the grant has probably crossed it on the network, and is
/// no sign of a blocked callback path.
const CROSSING_WINDOW: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum CallbackStage {
    /// The waiter is queued, or its pending grant is not durable yet.
    Waiting,
    /// The RPC client is looking up the client's port, or is transmitting the grant.
    Calling { call: CallId, since: Time },
    /// The grant is deliberately not sent. It stays pending until the owner's next request.
    NotSent,
    /// The call has ended. If that did not settle the grant, the owner's next request will.
    Unconfirmed,
}

/// The callback for one waiter, from its BLOCKED reply until the table has settled its grant.
#[derive(Debug)]
struct GrantCallback {
    grant: Grant,
    stage: CallbackStage,
    /// When the owner's latest LOCK arrived.
    requested_at: Time,
    /// The state number in the owner's latest LOCK.
    boot: BootId,
    /// An earlier grant for the same request has failed, and the owner has polled since.
    has_failed_before: bool,
    /// A process on another mount would also accept this grant. That process may keep waiting after
    /// its waiter has left the table, so the flag is never cleared.
    was_ambiguous: bool,
    /// The grant must not be transmitted any more. Nor is it after a restart: see
    /// [`Self::is_stored`].
    is_suppressed: bool,
    /// The grant was restored from the store. The previous server run may have sent it, and the
    /// owner may have accepted it.
    is_resumed: bool,
}

impl GrantCallback {
    /// A later run sends a stored grant, unless it is cancelled. It keeps the lock of a grant that
    /// has no record, so a cancellation must stay stored.
    fn is_stored(&self) -> bool {
        !self.is_suppressed || self.grant.is_cancelled
    }

    fn new(now: Time, grant: Grant) -> Self {
        Self {
            grant,
            stage: CallbackStage::Waiting,
            requested_at: now,
            boot: None,
            has_failed_before: false,
            was_ambiguous: false,
            is_suppressed: false,
            is_resumed: false,
        }
    }
}

/// A LOCK that is being answered with BLOCKED.
#[derive(Debug)]
pub(super) struct BlockedLock {
    pub(super) lock: Lock,
    /// The arguments of GRANTED, without the cookie.
    pub(super) grant_args: Vec<u8>,
    pub(super) boot: BootId,
}

/// The callbacks of all NLM waiters.
#[derive(Debug)]
pub(super) struct Grants {
    callbacks: BTreeMap<WaiterId, GrantCallback>,
    calls: BTreeMap<CallId, WaiterId>,
    /// When each pending grant is retracted, unless it has been sent by then.
    retract_at: Timers<WaiterId>,
    /// Grants that were recently refused or unanswered, with the state numbers of their waiters.
    failed: ExpiringWaitMap<BootId>,
    /// The [`GrantKey`]s for which no grant may be sent.
    withheld: ExpiringWaitMap<()>,
    /// The restored grants that are not sent until the mirror has taken their ranges again.
    unmirrored: BTreeSet<WaiterId>,
}

/// Interprets the status with which a client answers a grant. DENIED_GRACE_PERIOD means that the
/// client is not ready yet (XNFS, NLM_GRANTED_RES). BLOCKED is not a valid answer.
pub(super) fn answer_in(status: Status) -> Option<Answer> {
    match status {
        Status::Granted => Some(Answer::Yes),
        Status::DeniedGracePeriod => Some(Answer::NotNow),
        Status::Blocked => None,
        _ => Some(Answer::No),
    }
}

/// Writes a transmission's xid as its cookie. A GRANTED_RES is a separate call with its own xid, so
/// only the cookie shows which transmission it answers. The cookie need not be that of the LOCK
/// (XNFS, NLM_GRANTED).
fn write_cookie(w: &mut Vec<u8>, xid: Xid) {
    w.opaque(&xid.0.to_be_bytes());
}

pub(super) fn xid_in_cookie(cookie: &[u8]) -> Option<Xid> {
    Some(Xid(u32::from_be_bytes(cookie.try_into().ok()?)))
}

impl Grants {
    pub(super) fn new(random: &mut Random) -> Self {
        Self {
            callbacks: BTreeMap::new(),
            calls: BTreeMap::new(),
            retract_at: Timers::default(),
            failed: ExpiringWaitMap::new(random.hash_key()),
            withheld: ExpiringWaitMap::new(random.hash_key()),
            unmirrored: BTreeSet::new(),
        }
    }

    /// Records how to call a waiter back. This is called for a new waiter, and again for each poll.
    pub(super) fn register_waiter(
        &mut self,
        now: Time,
        storage: &mut Durability,
        waiter: WaiterId,
        incoming: &IncomingCall,
        blocked: BlockedLock,
    ) {
        let BlockedLock { lock, grant_args: args, boot } = blocked;
        let procedure = match Form::of(incoming.procedure.number) {
            Form::Call => wire::GRANTED,
            Form::Message => wire::GRANTED_MSG,
        };
        let Target { route, local_port, transport, version, .. } = target_of(incoming);
        let was_ambiguous =
            self.callbacks.get(&waiter).is_some_and(|earlier| earlier.was_ambiguous);
        let has_failed_before = self.take_failure(route.peer, || args.clone()) == Some(boot)
            || self.callbacks.get(&waiter).is_some_and(|earlier| earlier.has_failed_before);
        let grant = Grant {
            lock,
            route,
            local_port,
            transport,
            version,
            procedure,
            args,
            is_cancelled: false,
        };
        storage.store_table_change(|| grant.put(waiter.0));
        self.callbacks.insert(
            waiter,
            GrantCallback {
                boot,
                has_failed_before,
                was_ambiguous,
                ..GrantCallback::new(now, grant)
            },
        );
    }

    /// Returns whether another waiter's process would accept this waiter's grant. If that waiter
    /// uses the other transport, both are marked as ambiguous for as long as they wait.
    pub(super) fn check_ambiguity(&mut self, table: &Table, waiter: WaiterId) -> bool {
        let others = ambiguous_grants::ambiguous_waiters(table, waiter);
        let transport_of = |callback: &GrantCallback| callback.grant.transport;
        let own_transport = self.callbacks.get(&waiter).map(transport_of);
        for other in &others {
            // With the same transport, the two waiters are from different boots. The earlier boot's
            // process is gone, so that ambiguity ends when its waiter leaves the table.
            if self.callbacks.get(other).map(transport_of) == own_transport {
                continue;
            }
            for id in [other, &waiter] {
                if let Some(callback) = self.callbacks.get_mut(id) {
                    callback.was_ambiguous = true;
                }
            }
        }
        !others.is_empty()
    }

    /// If a grant with these arguments has recently failed, forgets that failure and returns the
    /// state number of its waiter.
    pub(super) fn take_failure(
        &mut self,
        peer: IpAddr,
        args: impl FnOnce() -> Vec<u8>,
    ) -> Option<BootId> {
        self.failed.remove(peer, args)
    }

    /// Sends no grant with this key until the given time, because the wrong process would accept
    /// it. The right process gets its lock by polling.
    pub(super) fn withhold(&mut self, until: Time, key: GrantKey<'_>) {
        self.withheld.insert(until, key.route.peer, &key.encode(), ());
    }

    pub(super) fn stop_withholding(&mut self, key: GrantKey<'_>) {
        self.withheld.remove(key.route.peer, || key.encode());
    }

    /// Whether this waiter's grant should have reached the client by now.
    pub(super) fn is_overdue(&self, now: Time, waiter: WaiterId) -> bool {
        let Some(callback) = self.callbacks.get(&waiter) else { return false };
        if callback.is_suppressed || callback.grant.is_cancelled {
            return false;
        }
        match callback.stage {
            CallbackStage::Calling { since, .. } => now.since(since) >= CROSSING_WINDOW,
            CallbackStage::Unconfirmed => true,
            CallbackStage::Waiting | CallbackStage::NotSent => false,
        }
    }

    pub(super) fn restore(&mut self, now: Time, waiter: WaiterId, grant: Grant) {
        self.callbacks.insert(waiter, GrantCallback::new(now, grant));
    }

    /// The records from which a later server run can send the grants.
    pub(super) fn records(&self) -> impl Iterator<Item = Change> {
        let wanted = self.callbacks.iter().filter(|(_, callback)| callback.is_stored());
        wanted.map(|(waiter, callback)| callback.grant.put(waiter.0))
    }

    /// Continues the grants that the previous server run had begun. A client that has accepted a
    /// grant refuses its retransmission, so a refusal does not release these locks.
    pub(super) fn resume(
        &mut self,
        events: &mut Events,
        storage: &mut Durability,
        table: &mut Table,
    ) {
        for callback in self.callbacks.values_mut() {
            // The previous run may have listened on another port.
            callback.grant.local_port = 0;
        }
        for waiter in table.unanswered_grants() {
            match self.callbacks.get_mut(&waiter) {
                Some(callback) if callback.grant.is_cancelled => table.retract(waiter),
                Some(callback) => {
                    callback.is_resumed = true;
                    self.on_pending_grant(events, storage, waiter);
                }
                // The grant was suppressed, possibly after the client had received it.
                None => table.keep(waiter),
            }
        }
    }

    /// Takes back the restored grants that were started before the mirror was set. So far only
    /// their port lookups have left.
    pub(super) fn wait_for_mirror(&mut self, rpc: &mut RpcClient) {
        for (&waiter, callback) in &mut self.callbacks {
            if let CallbackStage::Calling { call, .. } = callback.stage
                && callback.is_resumed
            {
                rpc.cancel(call);
                self.calls.remove(&call);
                callback.stage = CallbackStage::Waiting;
                self.unmirrored.insert(waiter);
            }
        }
    }

    /// Tries again to [send](Self::send) the grants that wait for the mirror.
    pub(super) fn retry_unmirrored(&mut self, storage: &mut Durability) {
        for waiter in mem::take(&mut self.unmirrored) {
            storage.checkpoint(waiter.0);
        }
    }

    /// Makes the host's grants come from the server address `new`, which has replaced `old`.
    pub(super) fn replace_server_address(
        &mut self,
        storage: &mut Durability,
        host: &Host,
        old: IpAddr,
        new: IpAddr,
    ) {
        for (waiter, GrantCallback { grant, is_suppressed, .. }) in &mut self.callbacks {
            if grant.route.local == old && grant.lock.host == *host && !*is_suppressed {
                grant.route.local = new;
                storage.store_table_change(|| grant.put(waiter.0));
            }
        }
    }

    /// Handles a new pending grant. The callback is [sent](Self::send) once storage has reached the
    /// checkpoint that this requests.
    pub(super) fn on_pending_grant(
        &self,
        events: &mut Events,
        storage: &mut Durability,
        waiter: WaiterId,
    ) {
        if let Some(callback) = self.callbacks.get(&waiter) {
            events.report(Event::LockGranted(callback.grant.lock.clone()));
            storage.checkpoint(waiter.0);
        }
    }

    /// Starts the callback for a pending grant that is now durable, unless the grant is suppressed,
    /// ambiguous or withheld.
    pub(super) fn send(
        &mut self,
        now: Time,
        rpc: &mut RpcClient,
        table: &mut Table,
        waiter: WaiterId,
    ) {
        let is_ambiguous = self.check_ambiguity(table, waiter);
        let Some(callback) = self.callbacks.get_mut(&waiter) else { return };
        if callback.is_resumed
            && !callback.is_suppressed
            && table.wait_of(waiter).is_some_and(|wait| !table.is_covered(wait.span))
        {
            self.unmirrored.insert(waiter);
            return;
        }
        self.retract_at
            .set(waiter, (callback.requested_at + TWO_POLLS).max(now + MIN_DELIVERY_TIME));
        let key = GrantKey::of(&callback.grant);
        let GrantKey { route, transport, .. } = key;
        if callback.is_suppressed
            || is_ambiguous
            || callback.was_ambiguous
            || self.withheld.contains(route.peer, || key.encode())
        {
            callback.stage = CallbackStage::NotSent;
            if table.was_grant_sent(waiter) {
                table.keep(waiter);
            }
            return;
        }
        let Grant { local_port, version, procedure, args, .. } = callback.grant.clone();
        let target = Target {
            route,
            local_port,
            transport,
            program: NLM,
            version,
            reply_source: ReplySource::CalledAddress,
        };
        let completion =
            Completion::Question(|results| answer_in(wire::read_status(results).ok()?));
        let retry_policy = match transport {
            Transport::Udp => UDP_RETRY_POLICY,
            Transport::Tcp => TCP_RETRY_POLICY,
        };
        let call = rpc.start(Request {
            target,
            procedure,
            args,
            write_prefix: Some(write_cookie),
            auth: Auth::Root,
            // The pending grant is already durable. Also, a message that is queued behind a commit
            // could not be withdrawn.
            release: Release::Immediately,
            completion,
            retry_policy,
        });
        self.calls.insert(call, waiter);
        callback.stage = CallbackStage::Calling { call, since: now };
        if callback.is_resumed {
            rpc.count_earlier_transmission(call);
        }
    }

    /// The host that `call` goes to, if `call` is a grant.
    pub(super) fn host_called_by(&self, call: CallId) -> Option<&Host> {
        Some(&self.callbacks.get(self.calls.get(&call)?)?.grant.lock.host)
    }

    /// Forgets a waiter's callback, and cancels its RPC call. Returns whether a call was in
    /// progress.
    fn remove(&mut self, storage: &mut Durability, rpc: &mut RpcClient, waiter: WaiterId) -> bool {
        let Some(callback) = self.callbacks.remove(&waiter) else { return false };
        storage.store_table_change(|| Grant::delete(waiter.0));
        self.retract_at.cancel(waiter);
        self.unmirrored.remove(&waiter);
        let CallbackStage::Calling { call, .. } = callback.stage else { return false };
        self.calls.remove(&call);
        rpc.cancel(call);
        true
    }

    /// Handles the end of a waiter or pending grant. Retransmission stops at once, because the
    /// client could match a retransmission to a later request for the same range.
    pub(super) fn withdraw(
        &mut self,
        events: &mut Events,
        storage: &mut Durability,
        rpc: &mut RpcClient,
        waiter: WaiterId,
    ) {
        if self.remove(storage, rpc, waiter) {
            events.counters.grants.withdrawn += 1;
        }
    }

    /// Stops all further transmissions of a waiter's grant. A reply to an earlier transmission
    /// still counts.
    pub(super) fn suppress(
        &mut self,
        storage: &mut Durability,
        rpc: &mut RpcClient,
        waiter: WaiterId,
    ) {
        if let Some(callback) = self.callbacks.get_mut(&waiter) {
            callback.is_suppressed = true;
            if let CallbackStage::Calling { call, .. } = callback.stage {
                rpc.stop_retransmitting(call);
            }
            if !callback.is_stored() {
                storage.store_table_change(|| Grant::delete(waiter.0));
            }
        }
    }

    /// Handles a CANCEL_MSG that has crossed the grant on the network.
    ///
    /// macOS ignores the status of CANCEL_MSG, and refuses a grant that crosses it. So the pending
    /// grant is retracted, unless an acceptance is already on its way.
    pub(super) fn cancel(
        &mut self,
        storage: &mut Durability,
        rpc: &mut RpcClient,
        table: &mut Table,
        waiter: WaiterId,
    ) {
        match self.callbacks.get_mut(&waiter) {
            Some(GrantCallback { stage: CallbackStage::Calling { call, .. }, grant, .. }) => {
                grant.is_cancelled = true;
                rpc.stop_retransmitting(*call);
                table.set_cancelled(waiter);
                storage.store_table_change(|| grant.put(waiter.0));
            }
            _ => table.retract(waiter),
        }
    }

    /// Tells the table which grants have just been transmitted for the first time.
    pub(super) fn note_sent(&self, rpc: &mut RpcClient, table: &mut Table) {
        while let Some(call) = rpc.poll_first_sent() {
            if let Some(&waiter) = self.calls.get(&call) {
                table.set_grant_sent(waiter, true);
            }
        }
    }

    /// If `call` was a grant, settles the pending grant according to how the call has ended.
    pub(super) fn call_ended(
        &mut self,
        now: Time,
        events: &mut Events,
        table: &mut Table,
        call: CallId,
        delivery: Delivery,
    ) {
        let Some(waiter) = self.calls.remove(&call) else { return };
        let Some(callback) = self.callbacks.get_mut(&waiter) else { return };
        if let CallbackStage::Calling { since, .. } = callback.stage {
            let took = now.since(since);
            events.counters.grant_durations.add(took);
        }
        callback.stage = CallbackStage::Unconfirmed;
        if callback.grant.is_cancelled && delivery != Delivery::Accepted {
            events.counters.grants.withdrawn += 1;
            table.retract(waiter);
            return;
        }
        if delivery == Delivery::Unanswered && !table.was_grant_sent(waiter) {
            // Nothing was transmitted. The owner's next poll or the retraction timer settles the
            // pending grant.
            return;
        }
        events.report(Event::GrantEnded { lock: callback.grant.lock.clone(), delivery });
        match delivery {
            Delivery::Accepted => {
                // If the owner also has a shared waiter for this range, the process that has just
                // got the exclusive lock could accept that waiter's grant too.
                table.end_weaker_wait(waiter);
                table.accept(waiter);
                return;
            }
            Delivery::Refused if callback.has_failed_before => {
                // The owner keeps polling, so it does want the lock. The refusals come from another
                // machine, such as a NAT router's own lock manager. Retracting the grant each time
                // would starve the owner, so the grant waits for its next poll.
                self.retract_at.set_no_later(waiter, callback.requested_at + TWO_POLLS);
                table.set_grant_sent(waiter, false);
                return;
            }
            Delivery::Refused => table.retract(waiter),
            // In all other cases the client may have accepted the grant.
            _ => {
                if callback.grant.procedure == wire::GRANTED_MSG && !callback.is_suppressed {
                    // The grant stays pending, so that a CANCEL_MSG can still retract it.
                    return;
                }
                table.keep(waiter);
            }
        }
        let Grant { route, args, .. } = &callback.grant;
        self.failed.insert(now + TWO_POLLS, route.peer, args, callback.boot);
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        earliest([self.retract_at.next(), self.failed.deadline(), self.withheld.deadline()])
    }

    /// Retracts the pending grants that cannot have reached their owners, if those owners have
    /// missed two polls.
    pub(super) fn on_timer(&mut self, io: &mut Endpoint, table: &mut Table) {
        let now = io.now();
        self.failed.expire(now);
        self.withheld.expire(now);
        while let Some(waiter) = self.retract_at.pop_due(now) {
            let Some(callback) = self.callbacks.get(&waiter) else { continue };
            if table.was_grant_sent(waiter) {
                continue;
            }
            let lock = callback.grant.lock.clone();
            io.events.report(Event::GrantEnded { lock, delivery: Delivery::Undeliverable });
            // The process may be alive behind a partition. It then still waits without a waiter in
            // the table, and would accept a grant for the mount with the other transport.
            let key = GrantKey::of(&callback.grant).over_other_transport();
            self.withheld.insert(now + LONG_PARTITION, key.route.peer, &key.encode(), ());
            self.remove(&mut io.storage, &mut io.client, waiter);
            table.retract(waiter);
        }
    }
}
