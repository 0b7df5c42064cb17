//! Decides each request: from the grace period, the host's record and the lock table.

use alloc::vec::Vec;
use core::time::Duration;

use super::generations::Generations;
use super::hosts::Hosts;
use super::mounts;
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::events::Events;
use crate::api::outcome::Refusal;
use crate::base::name::{FileHandle, Host, Name};
use crate::base::net::Route;
use crate::base::random::Random;
use crate::base::range::{Range, Share};
use crate::base::time::Time;
use crate::state::SharedState;
use crate::state::table::{
    BootId, ClientId, Locked, Mount, OnConflict, Owner, Protocol, Span, Table, Unlocked, WaiterId,
};
use crate::storage::Durability;
use crate::storage::records::LateReclaim;

/// Who makes a request.
#[derive(Debug, Clone, Copy)]
pub(super) struct Requester<'a> {
    pub(super) route: Route,
    pub(super) host: &'a [u8],
    /// The host's id, if it is known.
    pub(super) client: Option<ClientId>,
    pub(super) svid: i32,
    pub(super) owner: &'a [u8],
    pub(super) protocol: Protocol,
}

impl<'a> Requester<'a> {
    pub(super) fn owner(&self) -> Option<Owner<'a>> {
        self.client.map(|client| self.owner_on(client))
    }

    pub(super) fn owner_on(&self, client: ClientId) -> Owner<'a> {
        let mount = Mount { server_address: self.route.local, protocol: Some(self.protocol) };
        Owner { client, number: self.svid, name: self.owner, mount: Some(mount) }
    }
}

/// How a lock or a share is asked for.
#[derive(Debug, Clone, Copy)]
pub(super) struct LockFlags {
    pub(super) reclaim: bool,
    /// The host is to be told if we restart.
    pub(super) monitored: bool,
    pub(super) boot: BootId,
}

/// Whether a request may go ahead.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Admission<T> {
    Now(T),
    /// Run it again once this host's write has ended.
    AfterWrite(ClientId),
    /// It has been carried out, and is answered once this host's write has ended.
    TakenAfterWrite(ClientId),
    /// Run it again once the caller's name has been looked up.
    AfterLookup,
}

impl<T> Admission<T> {
    pub(super) fn map<U>(self, f: impl FnOnce(T) -> U) -> Admission<U> {
        match self {
            Self::Now(value) => Admission::Now(f(value)),
            Self::AfterWrite(id) => Admission::AfterWrite(id),
            Self::TakenAfterWrite(id) => Admission::TakenAfterWrite(id),
            Self::AfterLookup => Admission::AfterLookup,
        }
    }
}

#[derive(Debug)]
pub(super) struct Manager {
    pub(super) hosts: Hosts,
    pub(super) generations: Generations,
    /// This run has told hosts of a restart.
    pub(super) has_notified: bool,
    /// Set from a restart on, for as long as hosts keep their rights to reclaim.
    pub(super) late_reclaims_until: Option<Time>,
    /// How long that is once grace has ended.
    pub(super) late_reclaims_for: Duration,
    /// The routes that a stale store did not list, and over which our restart is yet to be told.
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

    pub(super) fn lock(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        storage: &mut Durability,
        (requester, flags): (Requester<'_>, LockFlags),
        span: Span<'_>,
        on_conflict: OnConflict,
    ) -> Result<Admission<(ClientId, Locked)>, Refusal> {
        // Linux sends no number in a reclaim, and a late notice would then free the lock.
        let mut boot = flags.boot;
        let mut on_conflict = on_conflict;
        if flags.reclaim {
            let entry = requester.client.map(|id| &self.hosts[id]);
            boot = boot.or(entry.and_then(|entry| entry.record.boot.or(entry.state_number)));
            on_conflict = OnConflict::RefuseReclaim;
        }
        if self.is_late_reclaim(requester, flags) {
            let holds = self.has_notified
                && requester.owner().is_some_and(|owner| shared.table.confirm(owner, span));
            let wanted = LateReclaim { file: FileHandle::new(span.file), range: Some(span.range) };
            let admission = self.reclaim_late(
                shared,
                now,
                storage,
                (requester, flags),
                (wanted, holds),
                |table, owner| table.lock(owner, span, boot, on_conflict).map(|_| ()),
            )?;
            return Ok(admission.map(|id| (id, Locked::Now)));
        }
        self.admit(
            shared,
            now,
            storage,
            (requester, flags),
            |table| {
                on_conflict != OnConflict::Wait && table.test(requester.owner(), span).is_some()
            },
            |table, owner| Ok((owner.client, table.lock(owner, span, boot, on_conflict)?)),
        )
    }

    pub(super) fn share(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        storage: &mut Durability,
        (requester, flags): (Requester<'_>, LockFlags),
        file: &[u8],
        share: Share,
    ) -> Result<Admission<()>, Refusal> {
        if self.is_late_reclaim(requester, flags) {
            let holds = self.has_notified
                && requester
                    .owner()
                    .is_some_and(|owner| shared.table.holds_share(owner, file, share));
            let wanted = LateReclaim { file: FileHandle::new(file), range: None };
            let admission = self.reclaim_late(
                shared,
                now,
                storage,
                (requester, flags),
                (wanted, holds),
                |table, owner| table.reclaim_share(owner, file, share),
            )?;
            return Ok(admission.map(|_| ()));
        }
        self.admit(
            shared,
            now,
            storage,
            (requester, flags),
            |table| table.test_share(requester.owner(), file, share),
            |table, owner| table.share(owner, file, share),
        )
    }

    /// Whether the host has shown another state number since it asked for this offer. A process of
    /// the new boot may take the grant, and the reboot notification would then free its lock.
    pub(super) fn is_offer_of_earlier_boot(&self, table: &Table, waiter: WaiterId) -> bool {
        let Some((client, Some(asked))) = table.origin_of_pending_grant(waiter) else {
            return false;
        };
        self.hosts.get(client).and_then(|entry| entry.state_number).is_some_and(|now| now != asked)
    }

    fn is_late_reclaim(&self, requester: Requester<'_>, flags: LockFlags) -> bool {
        flags.reclaim && !requester.client.is_some_and(|id| self.hosts[id].is_in_time())
    }

    /// Runs `take` if grace allows it and the host is on record. A request that is `doomed` by
    /// a conflict is refused without making a record.
    fn admit<T>(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        storage: &mut Durability,
        (requester, flags): (Requester<'_>, LockFlags),
        doomed: impl FnOnce(&Table) -> bool,
        take: impl FnOnce(&mut Table, Owner<'_>) -> Result<T, Refusal>,
    ) -> Result<Admission<T>, Refusal> {
        shared.grace.admit(flags.reclaim)?;
        let needs_record = flags.monitored
            && !requester
                .client
                .is_some_and(|id| self.hosts.is_recorded_for(id, requester.route, flags.boot));
        if needs_record && doomed(&shared.table) {
            return Err(Refusal::Conflict);
        }
        let id = match requester.client {
            Some(id) => id,
            None => {
                let host = Host { address: requester.route.peer, name: Name::new(requester.host) };
                self.hosts.add(now, &mut shared.table, host)?
            }
        };
        if needs_record {
            return self
                .hosts
                .record(now, storage, id, requester.route, flags.boot)
                .map(|()| Admission::AfterWrite(id));
        }
        let taken = take(&mut shared.table, requester.owner_on(id));
        match taken {
            Ok(_) if flags.reclaim => self.hosts[id].note_reclaim(requester.route.local),
            Err(_) if requester.client.is_none() => self.hosts.review(now, &mut shared.table, id),
            _ => {}
        }
        taken.map(Admission::Now)
    }

    /// Says whether the owner had anything in the range.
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
            events
                .report(Event::LimitReached { peer: self.hosts[owner.client].host.address, limit });
        }
        unlocked != Unlocked::Nothing
    }

    /// The owners at other addresses that hold some of the range, and are like the asker in all else.
    pub(super) fn same_named<'a>(
        &self,
        table: &Table,
        requester: Requester<'a>,
        file: &[u8],
        range: Range,
    ) -> Vec<Owner<'a>> {
        let mut owners =
            mounts::lookalikes(table, requester.owner_on(ClientId::default()), file, range);
        owners.retain(|owner| {
            self.hosts.host(owner.client).is_some_and(|host| {
                host.name.as_bytes() == requester.host && host.address != requester.route.peer
            })
        });
        owners
    }
}
