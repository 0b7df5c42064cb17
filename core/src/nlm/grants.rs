//! Telling a waiter that its turn has come, and settling its offer by what it says or fails to say.
//!
//! An offer is undone only when its owner certainly does not believe in it: every copy of the grant
//! was refused, or none has left, or the owner has cancelled by CANCEL_MSG.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use super::callbacks::target_of;
use super::grant_key::GrantKey;
use super::mounts;
use super::recent::{LONG_PARTITION, Recent, TWO_POLLS};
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
use crate::rpc::RpcClient;
use crate::rpc::{
    Answer, Auth, CallId, Completion, Endpoint, IncomingCall, ReplySource, Request, RetryPolicy,
    Target, Xid,
};
use crate::state::table::{BootId, Table, WaiterId};
use crate::storage::Durability;
use crate::storage::Release;
use crate::storage::records::table::Grant;

/// A waiting client asks again every 30 s, and so finds its lock. More attempts would only serve a
/// forged request, whose source address is some third party's.
const UDP_PATIENCE: RetryPolicy =
    RetryPolicy { fast_for: Duration::from_secs(30), give_up_after: Duration::from_secs(30) };
/// This client is real, and a late refusal from it still frees the lock for others.
const TCP_PATIENCE: RetryPolicy =
    RetryPolicy { fast_for: Duration::from_mins(1), give_up_after: Duration::from_mins(15) };
/// Even a waiter that has missed its polls gets this long for its portmapper to answer.
const LEAST_CHANCE: Duration = Duration::from_secs(10);
/// A poll that comes sooner after the grant has only crossed it.
const CROSSING: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// In the queue, or waiting for the store to have its offer.
    Waiting,
    Calling {
        call: CallId,
        since: Time,
    },
    /// Nothing is sent. The offer stays for the owner's next request.
    NotSent,
    /// The same, after a call that has ended.
    Unconfirmed,
}

#[derive(Debug)]
struct Pending {
    grant: Grant,
    stage: Stage,
    /// The time and the state number of the owner's latest LOCK.
    asked_at: Time,
    boot: BootId,
    /// An earlier grant for this wait has failed, and the owner has asked again.
    has_failed_before: bool,
    /// Another mount's process would take its grant too. That one may go on waiting after it has
    /// lost its place in the table, so this lasts as long as the wait.
    has_had_twin: bool,
    /// No more copies may leave, so a later run must not know how to send one.
    is_muted: bool,
    /// An earlier run may have sent it, and the owner may have taken that copy.
    is_resumed: bool,
}

impl Pending {
    fn new(now: Time, grant: Grant) -> Self {
        Self {
            grant,
            stage: Stage::Waiting,
            asked_at: now,
            boot: None,
            has_failed_before: false,
            has_had_twin: false,
            is_muted: false,
            is_resumed: false,
        }
    }
}

#[derive(Debug)]
pub(super) struct Grants {
    pending: BTreeMap<WaiterId, Pending>,
    calls: BTreeMap<CallId, WaiterId>,
    /// When each offer is undone, unless its owner may have heard of it by then.
    give_up: Timers<WaiterId>,
    /// Grants that have lately been refused or left unanswered, with their waiters' state numbers.
    failed: Recent<BootId>,
    withheld: Recent<()>,
}

pub(super) fn answer_in(status: Status) -> Option<Answer> {
    match status {
        Status::Granted => Some(Answer::Yes),
        Status::DeniedGracePeriod => Some(Answer::NotNow),
        Status::Blocked => None,
        _ => Some(Answer::No),
    }
}

/// Each transmission of a grant has its xid as its cookie, so that a GRANTED_RES, which is a call of
/// its own, says which transmission it answers.
fn write_cookie(w: &mut Vec<u8>, xid: Xid) {
    w.opaque(&xid.0.to_be_bytes());
}

pub(super) fn xid_in_cookie(cookie: &[u8]) -> Option<Xid> {
    Some(Xid(u32::from_be_bytes(cookie.try_into().ok()?)))
}

impl Grants {
    pub(super) fn new(random: &mut Random) -> Self {
        Self {
            pending: BTreeMap::new(),
            calls: BTreeMap::new(),
            give_up: Timers::default(),
            failed: Recent::new(random.hash_key()),
            withheld: Recent::new(random.hash_key()),
        }
    }

    /// Notes how to tell a waiter of its lock. `args` are those of GRANTED, less the cookie.
    pub(super) fn expect(
        &mut self,
        now: Time,
        storage: &mut Durability,
        waiter: WaiterId,
        incoming: &IncomingCall,
        (lock, args): (Lock, Vec<u8>),
        boot: BootId,
    ) {
        let procedure = match Form::of(incoming.procedure.number) {
            Form::Call => wire::GRANTED,
            Form::Message => wire::GRANTED_MSG,
        };
        let Target { route, local_port, transport, version, .. } = target_of(incoming);
        let has_had_twin = self.pending.get(&waiter).is_some_and(|earlier| earlier.has_had_twin);
        let has_failed_before = self.take_failure(route.peer, || args.clone()) == Some(boot)
            || self.pending.get(&waiter).is_some_and(|earlier| earlier.has_failed_before);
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
        self.pending.insert(
            waiter,
            Pending { boot, has_failed_before, has_had_twin, ..Pending::new(now, grant) },
        );
    }

    /// Says whether another process would take this waiter's grant.
    pub(super) fn note_twins(&mut self, table: &Table, waiter: WaiterId) -> bool {
        let twins = mounts::twins_of(table, waiter);
        let transport_of = |pending: &Pending| pending.grant.transport;
        let ours = self.pending.get(&waiter).map(transport_of);
        for twin in &twins {
            // A wait of an earlier boot is over once it has left the table.
            if self.pending.get(twin).map(transport_of) != ours {
                for id in [twin, &waiter] {
                    self.pending.entry(*id).and_modify(|pending| pending.has_had_twin = true);
                }
            }
        }
        !twins.is_empty()
    }

    /// Forgets that a grant with these arguments has lately failed. If one has, gives the state
    /// number of its waiter.
    pub(super) fn take_failure(
        &mut self,
        peer: IpAddr,
        args: impl FnOnce() -> Vec<u8>,
    ) -> Option<BootId> {
        self.failed.remove(peer, args)
    }

    /// A process would take the grants that `taken` describes for its own, although they are not.
    /// None of them is sent, and their own waiters find their locks by polling.
    pub(super) fn withhold(&mut self, until: Time, taken: GrantKey<'_>) {
        self.withheld.insert(until, taken.route.peer, &taken.describe(), ());
    }

    pub(super) fn stop_withholding(&mut self, taken: GrantKey<'_>) {
        self.withheld.remove(taken.route.peer, || taken.describe());
    }

    /// Whether this waiter's grant should have reached it by now.
    pub(super) fn is_overdue(&self, now: Time, waiter: WaiterId) -> bool {
        self.pending.get(&waiter).is_some_and(|pending| match pending.stage {
            _ if pending.is_muted || pending.grant.is_cancelled => false,
            Stage::Calling { since, .. } => now.since(since) >= CROSSING,
            Stage::Unconfirmed => true,
            Stage::Waiting | Stage::NotSent => false,
        })
    }

    pub(super) fn restore(&mut self, now: Time, waiter: WaiterId, grant: Grant) {
        self.pending.insert(waiter, Pending::new(now, grant));
    }

    pub(super) fn records(&self) -> impl Iterator<Item = Change> {
        let wanted = self.pending.iter().filter(|(_, pending)| !pending.is_muted);
        wanted.map(|(waiter, pending)| pending.grant.put(waiter.0))
    }

    /// Sends the grants that an earlier run had begun. Their owners may have taken a copy of that
    /// run's, so no refusal frees these locks.
    pub(super) fn resume(
        &mut self,
        events: &mut Events,
        storage: &mut Durability,
        table: &mut Table,
    ) {
        for pending in self.pending.values_mut() {
            // The earlier run may have served on another port.
            pending.grant.local_port = 0;
        }
        for waiter in table.unanswered_grants() {
            match self.pending.get_mut(&waiter) {
                Some(pending) if pending.grant.is_cancelled => table.retract(waiter),
                Some(pending) => {
                    pending.is_resumed = true;
                    self.grant(events, storage, waiter);
                }
                None => table.keep(waiter),
            }
        }
    }

    /// The host now reaches us at `new`, so its grants must come from there.
    pub(super) fn replace_server_address(
        &mut self,
        storage: &mut Durability,
        host: &Host,
        old: IpAddr,
        new: IpAddr,
    ) {
        for (waiter, Pending { grant, is_muted, .. }) in &mut self.pending {
            if grant.route.local == old && grant.lock.host == *host && !*is_muted {
                grant.route.local = new;
                storage.store_table_change(|| grant.put(waiter.0));
            }
        }
    }

    /// The waiter's turn has come. It is told once the store has that.
    pub(super) fn grant(&self, events: &mut Events, storage: &mut Durability, waiter: WaiterId) {
        if let Some(pending) = self.pending.get(&waiter) {
            events.report(Event::LockGranted(pending.grant.lock.clone()));
            storage.checkpoint(waiter.0);
        }
    }

    pub(super) fn send(
        &mut self,
        now: Time,
        rpc: &mut RpcClient,
        table: &mut Table,
        waiter: WaiterId,
    ) {
        let has_twin = self.note_twins(table, waiter);
        let Some(pending) = self.pending.get_mut(&waiter) else { return };
        self.give_up.set(waiter, (pending.asked_at + TWO_POLLS).max(now + LEAST_CHANCE));
        let key @ GrantKey { route, transport, .. } = GrantKey::of(&pending.grant);
        if pending.is_muted
            || has_twin
            || pending.has_had_twin
            || self.withheld.contains(route.peer, || key.describe())
        {
            pending.stage = Stage::NotSent;
            if table.was_grant_sent(waiter) {
                table.keep(waiter);
            }
            return;
        }
        let Grant { local_port, version, procedure, args, .. } = pending.grant.clone();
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
            Transport::Udp => UDP_PATIENCE,
            Transport::Tcp => TCP_PATIENCE,
        };
        let call = rpc.start(Request {
            target,
            procedure,
            args,
            write_prefix: Some(write_cookie),
            auth: Auth::Root,
            // The offer is stored by now, and a message that waited for the store could not be withdrawn.
            release: Release::Immediately,
            completion,
            retry_policy,
        });
        self.calls.insert(call, waiter);
        pending.stage = Stage::Calling { call, since: now };
        if pending.is_resumed {
            rpc.doubt(call);
        }
    }

    /// The host that a call goes to, if the call is a grant.
    pub(super) fn host_called_by(&self, call: CallId) -> Option<&Host> {
        Some(&self.pending.get(self.calls.get(&call)?)?.grant.lock.host)
    }

    /// Forgets the grant and ends its call. Says whether it had one.
    fn remove(&mut self, storage: &mut Durability, rpc: &mut RpcClient, waiter: WaiterId) -> bool {
        let Some(pending) = self.pending.remove(&waiter) else { return false };
        storage.store_table_change(|| Grant::delete(waiter.0));
        self.give_up.cancel(waiter);
        let Stage::Calling { call, .. } = pending.stage else { return false };
        self.calls.remove(&call);
        rpc.cancel(call);
        true
    }

    /// A copy sent from now on could be taken for the grant of a later wait, so none is.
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

    pub(super) fn mute(&mut self, storage: &mut Durability, rpc: &mut RpcClient, waiter: WaiterId) {
        if let Some(pending) = self.pending.get_mut(&waiter) {
            pending.is_muted = true;
            if let Stage::Calling { call, .. } = pending.stage {
                rpc.mute(call);
            }
            storage.store_table_change(|| Grant::delete(waiter.0));
        }
    }

    /// A CANCEL_MSG has crossed the grant. macOS ignores the status of CANCEL, and refuses every
    /// grant from then on, so the offer is undone unless an acceptance still arrives.
    pub(super) fn cancel(
        &mut self,
        storage: &mut Durability,
        rpc: &mut RpcClient,
        table: &mut Table,
        waiter: WaiterId,
    ) {
        match self.pending.get_mut(&waiter) {
            Some(Pending { stage: Stage::Calling { call, .. }, grant, .. }) => {
                grant.is_cancelled = true;
                rpc.mute(*call);
                table.set_cancelled(waiter);
                storage.store_table_change(|| grant.put(waiter.0));
            }
            _ => table.retract(waiter),
        }
    }

    pub(super) fn note_sent(&self, rpc: &mut RpcClient, table: &mut Table) {
        while let Some(call) = rpc.poll_asked() {
            if let Some(&waiter) = self.calls.get(&call) {
                table.set_grant_sent(waiter, true);
            }
        }
    }

    pub(super) fn call_ended(
        &mut self,
        now: Time,
        events: &mut Events,
        table: &mut Table,
        (call, delivery): (CallId, Delivery),
    ) {
        let Some(waiter) = self.calls.remove(&call) else { return };
        let Some(pending) = self.pending.get_mut(&waiter) else { return };
        if let Stage::Calling { since, .. } = pending.stage {
            let took = now.since(since);
            events.counters.grant_durations.add(took);
        }
        pending.stage = Stage::Unconfirmed;
        if pending.grant.is_cancelled && delivery != Delivery::Accepted {
            events.counters.grants.withdrawn += 1;
            return table.retract(waiter);
        }
        if delivery == Delivery::Unanswered && !table.was_grant_sent(waiter) {
            // No copy has left. The owner's next poll, or the lack of two, settles the offer.
            return;
        }
        events.report(Event::GrantEnded { lock: pending.grant.lock.clone(), delivery });
        match delivery {
            Delivery::Accepted => {
                // Until its LOCK is answered, the process would accept a shared grant as well.
                table.end_weaker_wait(waiter);
                return table.accept(waiter);
            }
            // The owner does want the lock, so another machine refuses for it: a NAT router's own
            // lock manager. If the offer were undone each time, the owner would starve.
            Delivery::Refused if pending.has_failed_before => {
                self.give_up.set_no_later(waiter, pending.asked_at + TWO_POLLS);
                return table.set_grant_sent(waiter, false);
            }
            Delivery::Refused => table.retract(waiter),
            // It stays an offer, which a CANCEL_MSG can still undo.
            _ if pending.grant.procedure == wire::GRANTED_MSG && !pending.is_muted => return,
            _ => table.keep(waiter),
        }
        let Grant { route, args, .. } = &pending.grant;
        self.failed.insert(now + TWO_POLLS, route.peer, args, pending.boot);
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        earliest([self.give_up.next(), self.failed.deadline(), self.withheld.deadline()])
    }

    /// Takes their turn from waiters that no grant can have reached, and that have missed two polls.
    pub(super) fn on_timer(&mut self, io: &mut Endpoint, table: &mut Table) {
        self.failed.expire(io.now());
        self.withheld.expire(io.now());
        while let Some(waiter) = self.give_up.pop_due(io.now()) {
            if let Some(pending) = self.pending.get(&waiter)
                && !table.was_grant_sent(waiter)
            {
                let (lock, delivery) = (pending.grant.lock.clone(), Delivery::Undeliverable);
                io.events.report(Event::GrantEnded { lock, delivery });
                // If its process is alive after all, it still waits, unknown to the table.
                let twin = GrantKey::of(&pending.grant).over_other_transport();
                self.withheld.insert(
                    io.now() + LONG_PARTITION,
                    twin.route.peer,
                    &twin.describe(),
                    (),
                );
                self.remove(&mut io.storage, &mut io.client, waiter);
                table.retract(waiter);
            }
        }
    }
}
