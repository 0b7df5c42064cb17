//! [`Service`]: all NLM state, and the methods through which the server drives it.
//!
//! The methods for incoming calls are in `dispatch`, and those for reboot notifications are in
//! `client_reboots`.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::IpAddr;

use super::authorization::{Gate, PendingAuthorizations};
use super::callbacks::ResultCalls;
use super::deferred::DeferredCall;
use super::generations::{Generations, ReleaseCause};
use super::grants::Grants;
use super::handler::Progress;
use super::hosts::{Hosts, RemovedHost};
use super::lookups::{DeferredAnswer, Lookups};
use super::manager::Manager;
use super::mirror_queue::MirrorQueue;
use super::monitoring::Monitoring;
use super::reclaims::ReclaimRight;
use super::recovery::Restart;
use super::server_addresses::ServerAddresses;
use crate::api::config::{Config, NlmVersions};
use crate::api::event::Delivery;
use crate::api::events::Events;
use crate::api::gate::{Ticket, Verdict, Veto};
use crate::api::limits::Limits;
use crate::api::machine::QueryId;
use crate::api::outbox::Outbox;
use crate::api::write::{Change, CommitAck};
use crate::base::name::Host;
use crate::base::net::Route;
use crate::base::random::{HashKey, Random};
use crate::base::time::{Time, earliest};
use crate::nfs3::{Identities, Wake};
use crate::rpc::{CallId, Endpoint, RpcClient};
use crate::state::SharedState;
use crate::state::table::{ClientId, Signal, Table, WaiterId};
use crate::storage::Durability;
use crate::storage::records::HostRecord;
use crate::storage::records::table::{Grant, Holding};

/// The NLM program. The lock table and the grace period are shared with other protocols, so the
/// server passes them to each method that needs them.
#[derive(Debug)]
pub(crate) struct Service {
    pub(super) manager: Manager,
    pub(super) versions: NlmVersions,
    pub(super) grants: Grants,
    pub(super) results: ResultCalls,
    pub(super) addresses: ServerAddresses,
    pub(super) authorizations: PendingAuthorizations,
    pub(crate) identities: Identities,
    pub(super) lookups: Lookups,
    pub(super) mirror_queue: MirrorQueue,
    pub(super) monitoring: Monitoring,
    /// The calls that wait for the write of their host's record, in order of arrival.
    pub(super) awaiting_write: BTreeMap<ClientId, Vec<DeferredCall>>,
}

impl Service {
    pub(crate) fn new(
        table: &mut Table,
        config: &Config,
        now: Time,
        random: &mut Random,
        saved: BTreeMap<Host, HostRecord>,
        identities: Identities,
    ) -> Self {
        let mut manager = Manager::new(config, random);
        manager.restore(table, now, saved);
        let mut monitoring = Monitoring::new(config);
        for (_, entry) in manager.hosts.iter() {
            monitoring.on_host_restored(now, entry);
        }
        Self {
            manager,
            monitoring,
            versions: config.nlm_versions.clone(),
            authorizations: PendingAuthorizations::default(),
            identities,
            grants: Grants::new(random),
            results: ResultCalls::default(),
            addresses: ServerAddresses::default(),
            lookups: Lookups::default(),
            mirror_queue: MirrorQueue::default(),
            awaiting_write: BTreeMap::new(),
        }
    }

    pub(crate) fn hosts(&self) -> &Hosts {
        &self.manager.hosts
    }

    pub(crate) fn generations(&mut self) -> &mut Generations {
        &mut self.manager.generations
    }

    pub(crate) fn generation_key(&self) -> HashKey {
        self.manager.generations.key
    }

    /// The records that a later server run needs in addition to the lock table's own, to resume.
    pub(crate) fn table_records(&self) -> impl Iterator<Item = Change> {
        self.grants.records().chain([self.manager.generations.record()])
    }

    /// Notes that an operator has released locks of this host. A retransmitted LOCK must then be
    /// executed again, and not be answered from the reply cache.
    pub(crate) fn note_cleared(&mut self, host: &Host) {
        self.manager.generations.advance(ReleaseCause::Cleared, host);
    }

    /// Returns a route that a stale store did not list, and that still needs a reboot notification.
    pub(crate) fn poll_unnotified_route(&mut self) -> Option<Route> {
        self.manager.unnotified_routes.pop()
    }

    /// Restores a stored lock, waiter or share.
    pub(crate) fn restore_holding(&mut self, table: &mut Table, now: Time, holding: Holding<'_>) {
        let route = self.manager.restore_holding(table, now, holding);
        self.addresses.note_restored(route);
    }

    /// Restores a waiter's callback. The lock table's own records must be restored first.
    pub(crate) fn restore_grant(&mut self, table: &Table, now: Time, waiter: u64, grant: Grant) {
        if !table.is_waiter_id_unused(WaiterId(waiter)) {
            self.grants.restore(now, WaiterId(waiter), grant);
        }
    }

    /// Starts checking which of the stored server addresses this host still has, so that the result
    /// is known before clients call.
    pub(crate) fn check_addresses(&mut self, rpc: &mut RpcClient) {
        for (_, entry) in self.manager.hosts.iter() {
            for &route in &entry.record.routes {
                self.addresses.note_restored(route);
            }
        }
        self.addresses.check_restored(rpc);
    }

    /// Resumes from a restored lock table, with no grace period.
    pub(crate) fn resume_service(&mut self, table: &mut Table, io: &mut Endpoint) {
        self.check_addresses(&mut io.client);
        self.grants.resume(&mut io.events, &mut io.storage, table);
        for (id, entry) in self.manager.hosts.iter() {
            if entry.is_monitored() {
                self.lookups.check_name(&mut io.outbox, &self.manager.hosts, id);
            }
        }
        // A notification from the previous server run may still be on its way to a client.
        self.manager.has_notified = true;
    }

    pub(crate) fn set_gate(&mut self, gate: Gate) {
        self.authorizations.gate = Some(gate);
    }

    /// Takes a verdict that the gate had postponed. [`Self::run_next`] then runs the call.
    pub(crate) fn decide(&mut self, ticket: Ticket, verdict: Verdict) {
        self.authorizations.decide(ticket, verdict);
    }

    /// All deferred calls, whatever they wait for.
    fn deferred(&mut self) -> impl Iterator<Item = &mut DeferredCall> {
        let awaiting_write = self.awaiting_write.values_mut().flatten();
        let others = self.lookups.calls_mut().chain(self.mirror_queue.calls_mut());
        awaiting_write.chain(self.authorizations.calls_mut()).chain(others)
    }

    /// Refuses the deferred calls for a file that has been deleted, even if the gate has allowed
    /// them.
    pub(crate) fn refuse_deferred(&mut self, file: &[u8]) {
        self.authorizations.note_deleted(file);
        for call in self.deferred() {
            if call.is_for_file(file) {
                call.verdict = Verdict::Refuse(Veto::StaleHandle);
            }
        }
    }

    /// Runs the calls that waited for the host records that this commit has stored, or has failed
    /// to store.
    pub(crate) fn on_commit_ack(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        ack: CommitAck,
    ) {
        for client in self.manager.hosts.on_commit_ack(&mut io.events, &mut io.storage, ack) {
            if self.manager.hosts[client].is_monitored() && ack.stored {
                self.monitoring.on_host_recorded(io.now(), client, &mut self.manager.hosts[client]);
                self.lookups.check_name(&mut io.outbox, &self.manager.hosts, client);
            }
            for call in self.awaiting_write.remove(&client).unwrap_or_default() {
                let progress = if call.is_executed { Progress::Executed } else { Progress::New };
                self.resume(shared, io, call, progress);
            }
            self.manager.hosts.clear_failed_write(&mut io.storage, &mut shared.table, client);
        }
    }

    /// Handles the end of an outgoing call. Each component ignores the calls that it did not start.
    pub(crate) fn call_ended(
        &mut self,
        table: &mut Table,
        io: &mut Endpoint,
        ended: (CallId, Delivery),
    ) {
        let (call, delivery) = ended;
        self.results.call_ended(&mut io.events, call, delivery);
        self.grants.call_ended(io.now(), &mut io.events, table, call, delivery);
        self.addresses.call_ended(table, io.now(), &mut io.client, &self.manager, call, delivery);
        self.probe_ended(table, io, call);
    }

    /// Notes that the runtime could not send a datagram from the server address of `route`.
    pub(crate) fn address_unavailable(&mut self, now: Time, rpc: &mut RpcClient, route: Route) {
        self.addresses.note_unavailable(now, rpc, route);
    }

    /// Handles the result of a name lookup. `addresses` must be canonical, with no IPv4-mapped IPv6
    /// address.
    pub(crate) fn resolved(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        query: QueryId,
        addresses: &[IpAddr],
    ) {
        self.identities.resolved(io, query, addresses);
        self.lookups.name_checked(
            &mut io.storage,
            &mut io.outbox,
            &mut self.manager.hosts,
            query,
            addresses,
        );
        let Some(waiting) = self.lookups.take(query) else { return };
        for DeferredAnswer { answer, called_address } in waiting.answers {
            if addresses.contains(&called_address) && addresses.contains(&answer.from) {
                io.client.accept_foreign_answer(answer);
            }
        }
        for call in waiting.calls {
            self.resume(shared, io, call, Progress::Resolved(addresses));
        }
    }

    /// Notes which grants the RPC client has transmitted. If a grant was answered from another
    /// address, starts the name lookup that decides whether the answer counts.
    pub(crate) fn update_grants(
        &mut self,
        table: &mut Table,
        limits: &Limits,
        outbox: &mut Outbox,
        rpc: &mut RpcClient,
    ) {
        self.grants.note_sent(rpc, table);
        while let Some(answer) = rpc.poll_foreign_answer() {
            if let Some(host) = self.grants.host_called_by(answer.call) {
                self.lookups.defer_answer(limits, outbox, host, answer);
            }
        }
    }

    /// Sends one grant that has become durable, or runs one queued call that is ready. Returns
    /// false if there is nothing to do.
    pub(crate) fn run_next(&mut self, shared: &mut SharedState, io: &mut Endpoint) -> bool {
        if let Some(waiter) = io.storage.poll_checkpoint() {
            let waiter = WaiterId(waiter);
            if self.manager.is_grant_for_earlier_boot(&shared.table, waiter) {
                self.grants.suppress(&mut io.storage, &mut io.client, waiter);
            }
            self.grants.send(io.now(), &mut io.client, &mut shared.table, waiter);
        } else if let Some(call) = self.mirror_queue.pop_ready() {
            self.resume(shared, io, call, Progress::New);
        } else if let Some(call) = self.authorizations.pop_ready(shared, io, &mut self.identities) {
            self.resume(shared, io, call, Progress::New);
        } else {
            return false;
        }
        true
    }

    /// Stops the probes and lookups of hosts that are no longer known.
    pub(crate) fn forget_removed_hosts(&mut self) {
        for RemovedHost { id, address } in self.manager.hosts.take_removed() {
            self.monitoring.forget(&self.manager, id, address);
            self.lookups.forget(id);
        }
    }

    /// Handles a signal from the lock table about an NLM waiter or host.
    pub(crate) fn on_signal(&mut self, table: &mut Table, io: &mut Endpoint, signal: Signal) {
        match signal {
            Signal::Granted(waiter) => {
                self.grants.on_pending_grant(&mut io.events, &mut io.storage, waiter)
            }
            Signal::Ended(waiter) => {
                self.grants.withdraw(&mut io.events, &mut io.storage, &mut io.client, waiter)
            }
            Signal::Outdated(waiter) => {
                self.grants.suppress(&mut io.storage, &mut io.client, waiter)
            }
            Signal::Emptied(client) => self.manager.hosts.check_idle(io.now(), table, client),
        }
    }

    pub(crate) fn deadline(&self, shared: &SharedState, now: Time) -> Option<Time> {
        earliest([
            self.manager.hosts.deadline(),
            self.manager.late_reclaims_until,
            self.authorizations.deadline(),
            self.mirror_queue.deadline(),
            self.identities.deadline(),
            self.grants.deadline(),
            self.monitoring.deadline(&shared.grace, now),
        ])
    }

    pub(crate) fn on_timer(&mut self, shared: &mut SharedState, io: &mut Endpoint) {
        self.authorizations.expire(io);
        self.expire_mirror_queue(io);
        self.identities.on_timer(io);
        self.grants.on_timer(io, &mut shared.table);
        self.monitoring.on_timer(
            shared,
            io.now(),
            &mut io.events,
            &mut io.client,
            &mut self.manager,
            &self.addresses,
        );
    }

    /// Forgets idle hosts, and ends the period for late reclaims when it is over. `is_notifying`
    /// says whether a reboot notification has yet to be delivered over a route.
    pub(crate) fn expire(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        events: &mut Events,
        storage: &mut Durability,
        is_notifying: impl Fn(Route) -> bool,
    ) {
        if shared.table.is_empty() {
            self.manager.has_owners_without_protocol = false;
        }
        let is_in_grace = shared.grace.is_active();
        self.manager.hosts.forget_idle(now, events, storage, &mut shared.table, |entry| {
            let may_reclaim_late =
                entry.record.lapsed && entry.reclaim_right != ReclaimRight::Nothing;
            is_in_grace
                || may_reclaim_late
                || entry.record.routes.iter().any(|&route| is_notifying(route))
        });
        let is_needed = self.has_hosts() || shared.stale.is_some();
        let is_over = |until| until <= now || !is_needed;
        if self.manager.late_reclaims_until.is_some_and(is_over) {
            self.manager.end_late_reclaims(&mut shared.table);
        }
    }

    /// Begins a grace period if any host may reclaim. Returns the routes over which to send reboot
    /// notifications.
    pub(crate) fn restart(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        events: &mut Events,
        storage: &mut Durability,
        restart: Restart,
    ) -> BTreeSet<Route> {
        // Nothing waits for the NFS server during grace.
        self.authorizations.wake(Wake::All);
        self.manager.restart(shared, now, events, storage, restart)
    }

    /// Whether a reclaim that arrived before `time` is still deferred. The grace period must not
    /// end before such a reclaim has run.
    pub(crate) fn has_deferred_reclaim(&mut self, time: Time) -> bool {
        self.deferred().any(|call| call.incoming.arrived < time && call.is_reclaim())
    }

    /// Returns the changes that must be stored before the grace period may end.
    pub(crate) fn close_grace(&mut self, shared: &SharedState) -> Vec<Change> {
        self.manager.close_grace(shared)
    }

    /// Returns how many hosts have reclaimed nothing during the grace period that has just ended.
    pub(crate) fn grace_ended(&mut self, now: Time, events: &mut Events) -> usize {
        self.manager.grace_ended(now, events)
    }

    pub(crate) fn has_hosts(&self) -> bool {
        self.manager.hosts.len() > 0
    }
}
