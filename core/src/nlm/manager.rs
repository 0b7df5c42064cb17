//! Admits requests for locks and shares: checks the grace period, makes sure that the host is
//! monitored, and then updates the lock table.
//!
//! A host's record must be durable before the host is told that it has a lock. Otherwise a crash
//! could leave a client that believes in its lock, and is never notified to reclaim it.
//!
//! [`Manager`] has more methods in `recovery`, `reclaims`, `client_reboots`, `monitoring` and
//! `server_addresses`.

use alloc::vec::Vec;
use core::time::Duration;

use super::generations::Generations;
use super::hosts::Hosts;
use super::mounts;
use super::reclaims::ReclaimTarget;
use super::wire::Subject;
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::events::Events;
use crate::api::outcome::{Outcome, Refusal};
use crate::base::name::{Host, Name};
use crate::base::net::Route;
use crate::base::random::Random;
use crate::base::range::{Range, Share};
use crate::base::time::Time;
use crate::rpc::IncomingCall;
use crate::state::SharedState;
use crate::state::mirror::Question;
use crate::state::table::{
    BootId, ClientId, Locked, Mount, OnConflict, Owner, Protocol, Span, Table, Unlocked, WaiterId,
};
use crate::storage::Durability;

/// The process that makes a request, and the mount through which it calls.
#[derive(Debug, Clone, Copy)]
pub(super) struct Requester<'a> {
    pub(super) route: Route,
    pub(super) caller_name: &'a [u8],
    /// The host's id, if it is known.
    pub(super) client: Option<ClientId>,
    pub(super) svid: i32,
    pub(super) owner_handle: &'a [u8],
    pub(super) protocol: Protocol,
}

impl<'a> Requester<'a> {
    pub(super) fn new(
        incoming: &IncomingCall,
        client: Option<ClientId>,
        subject: Subject<'a>,
    ) -> Self {
        let Subject { caller: caller_name, owner: owner_handle, svid, .. } = subject;
        let origin = incoming.origin;
        // Only versions 1, 3 and 4 get this far.
        let protocol =
            Protocol { transport: origin.transport(), version: incoming.procedure.version as u8 };
        Self { route: origin.path.route(), caller_name, client, svid, owner_handle, protocol }
    }

    /// The requester as an owner in the lock table, or `None` if its host is not known.
    pub(super) fn owner(&self) -> Option<Owner<'a>> {
        self.client.map(|client| self.owner_on(client))
    }

    /// The owner that the requester would be on the host `client`.
    pub(super) fn owner_on(&self, client: ClientId) -> Owner<'a> {
        let mount = Mount { server_address: self.route.local, protocol: Some(self.protocol) };
        Owner { client, number: self.svid, name: self.owner_handle, mount: Some(mount) }
    }
}

/// What a request for a lock and a request for a share have in common.
#[derive(Debug, Clone, Copy)]
pub(super) struct AcquireRequest<'a> {
    pub(super) requester: Requester<'a>,
    /// The file handle in the request.
    pub(super) handle: &'a [u8],
    pub(super) reclaim: bool,
    /// The host must be notified of a server restart. False only for NM_LOCK.
    pub(super) monitored: bool,
    /// The state number in the request, if it has one.
    pub(super) boot: BootId,
}

/// A LOCK that the table has granted or queued.
#[derive(Debug)]
pub(super) struct AdmittedLock {
    pub(super) client: ClientId,
    pub(super) locked: Locked,
}

/// Whether a request can be answered now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Admission<T> {
    Now(T),
    Deferred(Deferral),
}

/// What a deferred request waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Deferral {
    /// Run the request again once the write of this host's record has ended.
    RunAfterWrite(ClientId),
    /// The request has been executed. Reply once the write of this host's record has ended.
    ReplyAfterWrite(ClientId),
    /// Run the request again once the caller's name has been looked up.
    RunAfterLookup,
    /// Run the request again once the mirror has answered this question. With no question, the
    /// request waits only for an earlier call that has one.
    RunAfterMirror(Option<Question>),
}

impl<T> Admission<T> {
    pub(super) fn map<U>(self, f: impl FnOnce(T) -> U) -> Admission<U> {
        match self {
            Self::Now(value) => Admission::Now(f(value)),
            Self::Deferred(reason) => Admission::Deferred(reason),
        }
    }
}

impl Admission<Outcome> {
    /// Whether a request for a lock or share is now in the table.
    pub(super) fn has_changed_table(self) -> bool {
        matches!(
            self,
            Self::Now(Outcome::Done | Outcome::Blocked)
                | Self::Deferred(Deferral::ReplyAfterWrite(_))
        )
    }
}

/// The hosts, and the state that decides what they may lock and reclaim.
#[derive(Debug)]
pub(super) struct Manager {
    pub(super) hosts: Hosts,
    pub(super) generations: Generations,
    /// Hosts may have been notified of a restart, by this server run or by the run that it has
    /// resumed. A client may then reclaim a lock that it still holds.
    pub(super) has_notified: bool,
    /// When late reclaims stop being accepted. `None` if no host has a right to reclaim.
    pub(super) late_reclaims_until: Option<Time>,
    /// How long late reclaims are accepted after the grace period.
    pub(super) late_reclaims_for: Duration,
    /// The routes that a stale store did not list, and that still need a reboot notification.
    pub(super) unnotified_routes: Vec<Route>,
    /// Some owners were restored with no transport and no NLM version. While this is false, no
    /// request has to search for such an owner.
    pub(super) has_owners_without_protocol: bool,
}

impl Manager {
    pub(super) fn new(config: &Config, random: &mut Random) -> Self {
        Self {
            hosts: Hosts::new(config),
            generations: Generations::new(random.hash_key()),
            has_notified: false,
            late_reclaims_until: None,
            late_reclaims_for: config.notify_for.saturating_add(Duration::from_mins(1)),
            unnotified_routes: Vec::new(),
            has_owners_without_protocol: false,
        }
    }

    /// Takes a byte-range lock, or queues a waiter for it.
    pub(super) fn lock(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        storage: &mut Durability,
        request: AcquireRequest<'_>,
        span: Span<'_>,
        mut on_conflict: OnConflict,
    ) -> Result<Admission<AdmittedLock>, Refusal> {
        let requester = request.requester;
        let mut boot = request.boot;
        if request.reclaim {
            on_conflict = OnConflict::RefuseReclaim;
            // Linux sends the state number 0 in a reclaim. Use the host's last known number, or a
            // delayed notification of the current boot would release the lock.
            if boot.is_none()
                && let Some(id) = requester.client
            {
                let entry = &self.hosts[id];
                boot = entry.record.boot.or(entry.state_number);
            }
        }
        if self.is_late_reclaim(request) {
            // `confirm` also settles the owner's pending grants in the range.
            let is_held = self.has_notified
                && requester.owner().is_some_and(|owner| shared.table.confirm(owner, span));
            let target = ReclaimTarget { file: span.file, range: Some(span.range), is_held };
            let admission =
                self.reclaim_late(shared, now, storage, request, target, |table, owner| {
                    table.lock(owner, span, boot, on_conflict)?;
                    Ok(())
                })?;
            return Ok(admission.map(|client| AdmittedLock { client, locked: Locked::Now }));
        }
        let would_be_denied = |table: &Table| {
            on_conflict != OnConflict::Wait && table.test(requester.owner(), span).is_some()
        };
        self.admit(shared, now, storage, request, would_be_denied, |table, owner| {
            let locked = table.lock(owner, span, boot, on_conflict)?;
            Ok(AdmittedLock { client: owner.client, locked })
        })
    }

    /// Takes a share reservation.
    pub(super) fn share(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        storage: &mut Durability,
        request: AcquireRequest<'_>,
        file: &[u8],
        share: Share,
    ) -> Result<Admission<()>, Refusal> {
        let known_owner = request.requester.owner();
        if self.is_late_reclaim(request) {
            let is_held = self.has_notified
                && known_owner.is_some_and(|owner| shared.table.holds_share(owner, file, share));
            let target = ReclaimTarget { file, range: None, is_held };
            let admission =
                self.reclaim_late(shared, now, storage, request, target, |table, owner| {
                    table.reclaim_share(owner, file, share)
                })?;
            return Ok(admission.map(|_| ()));
        }
        let would_be_denied = |table: &Table| table.test_share(known_owner, file, share);
        self.admit(shared, now, storage, request, would_be_denied, |table, owner| {
            table.share(owner, file, share)
        })
    }

    /// Whether the host's state number has changed since it requested this pending grant. A process
    /// of the new boot could accept the grant, and the reboot notification would then release its
    /// lock.
    pub(super) fn is_grant_for_earlier_boot(&self, table: &Table, waiter: WaiterId) -> bool {
        let Some((client, Some(requested_in))) = table.origin_of_pending_grant(waiter) else {
            return false;
        };
        let latest = self.hosts.get(client).and_then(|entry| entry.state_number);
        latest.is_some_and(|latest| latest != requested_in)
    }

    /// Whether this is a reclaim outside the grace period, or by a lapsed or unknown host.
    fn is_late_reclaim(&self, request: AcquireRequest<'_>) -> bool {
        request.reclaim && !request.requester.client.is_some_and(|id| self.hosts[id].is_in_time())
    }

    /// Runs `acquire` if the grace period allows the request and the host's record is durable. If
    /// the record must be written first, starts that write and defers the request.
    ///
    /// A request that `would_be_denied` because of a conflict is refused without that write.
    fn admit<T>(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        storage: &mut Durability,
        request: AcquireRequest<'_>,
        would_be_denied: impl FnOnce(&Table) -> bool,
        acquire: impl FnOnce(&mut Table, Owner<'_>) -> Result<T, Refusal>,
    ) -> Result<Admission<T>, Refusal> {
        let AcquireRequest { requester, reclaim, monitored, boot, .. } = request;
        shared.grace.admit(reclaim)?;
        let needs_record = monitored
            && !requester
                .client
                .is_some_and(|id| self.hosts.is_recorded_for(id, requester.route, boot));
        if needs_record && would_be_denied(&shared.table) {
            return Err(Refusal::Conflict);
        }
        let id = self.find_or_add_host(&mut shared.table, now, requester)?;
        if needs_record {
            self.hosts.monitor(now, storage, id, requester.route, boot)?;
            return Ok(Admission::Deferred(Deferral::RunAfterWrite(id)));
        }
        let result = acquire(&mut shared.table, requester.owner_on(id));
        if result.is_ok() && reclaim {
            self.hosts[id].note_reclaim(requester.route.local);
        }
        if result.is_err() && requester.client.is_none() {
            // The host was added only for this request.
            self.hosts.check_idle(now, &mut shared.table, id);
        }
        result.map(Admission::Now)
    }

    /// Returns the id of the requester's host, and adds the host if it is not known yet.
    pub(super) fn find_or_add_host(
        &mut self,
        table: &mut Table,
        now: Time,
        requester: Requester<'_>,
    ) -> Result<ClientId, Refusal> {
        if let Some(id) = requester.client {
            return Ok(id);
        }
        let host = Host { address: requester.route.peer, name: Name::new(requester.caller_name) };
        Ok(self.hosts.add(now, table, host)?)
    }

    /// Unlocks a range, and returns whether the owner had anything in it.
    pub(super) fn unlock(
        &mut self,
        table: &mut Table,
        events: &mut Events,
        owner: Owner<'_>,
        file: &[u8],
        range: Range,
    ) -> bool {
        let unlocked = table.unlock(owner, file, range);
        if let Unlocked::StillLocked(limit) = unlocked {
            let peer = self.hosts[owner.client].host.address;
            events.report(Event::LimitReached { peer, limit });
        }
        unlocked != Unlocked::Nothing
    }

    /// The holders within `range` that differ from the requester only in their source address.
    pub(super) fn holders_at_other_addresses<'a>(
        &self,
        table: &Table,
        requester: Requester<'a>,
        file: &[u8],
        range: Range,
    ) -> Vec<Owner<'a>> {
        // The search ignores the host, so any id will do.
        let pattern = requester.owner_on(ClientId::default());
        let mut owners = mounts::holders_on_any_host(table, pattern, file, range);
        owners.retain(|owner| {
            self.hosts.host(owner.client).is_some_and(|host| {
                host.name.as_bytes() == requester.caller_name
                    && host.address != requester.route.peer
            })
        });
        owners
    }
}
