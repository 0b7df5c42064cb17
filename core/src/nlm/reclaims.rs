//! Who may reclaim what: during the grace period, after it, and from another address.
//!
//! A reclaim is safe only if no other owner can have held the lock since the reclaiming client lost
//! it. During the grace period that holds for every monitored host, because the server grants only
//! reclaims (XNFS, NLM_LOCK).
//!
//! A **late reclaim** is safe if no new lock or share has been granted on its file since the
//! restart. By then the host may have lapsed, and other owners may have held its other locks. So a
//! lapsed host does not become monitored again. Its record lists each late reclaim instead, and it
//! may reclaim only those after a further restart.

use core::net::IpAddr;

use super::host_entry::{HostEntry, ReclaimStatus};
use super::manager::{AcquireRequest, Admission, Deferral, Manager, Requester};
use crate::api::event::Event;
use crate::api::events::Events;
use crate::api::outcome::Refusal;
use crate::base::name::FileHandle;
use crate::base::range::Range;
use crate::base::time::Time;
use crate::state::SharedState;
use crate::state::table::{ClientId, Owner, Table};
use crate::storage::Durability;
use crate::storage::records::LateReclaim;

/// What a host may reclaim of the locks and shares that it held before the last server restart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ReclaimRight {
    Nothing,
    /// Only the late reclaims that are listed in the host's record.
    Listed,
    All,
}

/// When a host may reclaim. The better right sorts last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ReclaimTiming {
    Late,
    InTime,
}

/// The lock or share that a late reclaim is for.
#[derive(Debug)]
pub(super) struct ReclaimTarget<'a> {
    /// The file's name in the table.
    pub(super) file: &'a [u8],
    /// `None` for a share.
    pub(super) range: Option<Range>,
    /// The owner already holds the lock or share, as happens when the server's reboot notification
    /// arrives late. The reclaim must then succeed, because a client never repeats a refused
    /// reclaim.
    pub(super) is_held: bool,
}

impl LateReclaim {
    /// Whether both are on the same file, and either both are shares or this range contains the
    /// other.
    pub(super) fn covers(&self, other: &Self) -> bool {
        self.file == other.file
            && match (self.range, other.range) {
                (Some(ours), Some(theirs)) => ours.hull(theirs) == ours,
                (ours, theirs) => ours == theirs,
            }
    }
}

impl HostEntry {
    /// Whether the host takes part in the current grace period, and has not missed an earlier one.
    pub(super) fn is_in_time(&self) -> bool {
        self.reclaim_status != ReclaimStatus::NotExpected && !self.record.lapsed
    }

    /// The right that the client's other addresses can inherit from this host. Only the right to
    /// reclaim everything is inherited.
    fn inheritable_right(&self) -> Option<ReclaimTiming> {
        if self.reclaim_right != ReclaimRight::All {
            None
        } else if self.is_in_time() {
            Some(ReclaimTiming::InTime)
        } else {
            Some(ReclaimTiming::Late)
        }
    }

    /// What the host's record lets it reclaim after a server restart.
    pub(super) fn stored_right(&self) -> ReclaimRight {
        if self.is_monitored() {
            ReclaimRight::All
        } else if self.record.lapsed && !self.record.late_reclaims.is_empty() {
            ReclaimRight::Listed
        } else {
            ReclaimRight::Nothing
        }
    }

    /// Whether one of the late reclaims in the host's record covers `wanted`.
    pub(super) fn has_listed(&self, wanted: &LateReclaim) -> bool {
        self.record.late_reclaims.iter().any(|listed| listed.covers(wanted))
    }

    /// Notes that the host has reclaimed something through `server_address`.
    pub(super) fn note_reclaim(&mut self, server_address: IpAddr) {
        if self.reclaim_status != ReclaimStatus::NotExpected {
            self.reclaim_status = ReclaimStatus::Reclaiming;
            self.unreclaimed_addresses.retain(|address| *address != server_address);
        }
    }
}

impl Manager {
    /// Whether a host with the requester's name has a better right to reclaim than the requester.
    pub(super) fn has_better_right_at_other_address(&self, requester: Requester<'_>) -> bool {
        let own = requester.client.and_then(|id| self.hosts[id].inheritable_right());
        let is_better = |id: ClientId| self.hosts[id].inheritable_right() > own;
        self.late_reclaims_until.is_some()
            && self.hosts.directory.named(requester.caller_name).any(is_better)
    }

    /// Gives the requester's host the right to reclaim that the same client has at another address.
    ///
    /// `addresses` are what the requester's name resolves to. The two hosts are one client if both
    /// of their addresses are among those. Returns the id of the requester's host, which may be
    /// new.
    pub(super) fn inherit_right(
        &mut self,
        table: &mut Table,
        now: Time,
        requester: Requester<'_>,
        addresses: &[IpAddr],
    ) -> Result<Option<ClientId>, Refusal> {
        let same_named = addresses
            .iter()
            .filter_map(|&address| self.hosts.directory.find(address, requester.caller_name));
        let best = same_named.max_by_key(|&id| self.hosts[id].inheritable_right());
        let Some(source) = best else { return Ok(requester.client) };
        let Some(timing) = self.hosts[source].inheritable_right() else {
            return Ok(requester.client);
        };
        if !addresses.contains(&requester.route.peer) {
            return Ok(requester.client);
        }
        let id = self.find_or_add_host(table, now, requester)?;
        // The client is reclaiming, so do not report its first address as missing.
        self.hosts[source].unreclaimed_addresses.clear();
        let is_in_time = timing == ReclaimTiming::InTime;
        let boot = self.hosts[source].record.boot;
        self.hosts.set_name_addresses(id, addresses);
        let entry = &mut self.hosts[id];
        entry.reclaim_right = ReclaimRight::All;
        entry.record.boot = entry.record.boot.or(boot);
        if is_in_time {
            entry.reclaim_status = ReclaimStatus::Awaited;
        }
        if !entry.is_monitored() {
            entry.record.lapsed = !is_in_time;
        }
        Ok(Some(id))
    }

    /// Decides a reclaim by a host that is not [in time](HostEntry::is_in_time). `acquire` puts the
    /// lock or share into the table.
    pub(super) fn reclaim_late(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        storage: &mut Durability,
        request: AcquireRequest<'_>,
        target: ReclaimTarget<'_>,
        acquire: impl FnOnce(&mut Table, Owner<'_>) -> Result<(), Refusal>,
    ) -> Result<Admission<ClientId>, Refusal> {
        let ReclaimTarget { file, range, is_held } = target;
        // The record lists the client's handle, because after a restart the table may name the file
        // by another handle.
        let wanted = LateReclaim { file: FileHandle::new(request.handle), range };
        let route = request.requester.route;
        let refusal =
            if shared.grace.is_active() { Refusal::NotOnRecord } else { Refusal::LateReclaim };
        let owner = request.requester.owner().ok_or(refusal)?;
        let id = owner.client;
        let entry = &self.hosts[id];
        let has_right = match entry.reclaim_right {
            ReclaimRight::Nothing => false,
            ReclaimRight::Listed => {
                entry.has_listed(&wanted)
                    || entry.has_listed(&LateReclaim { file: FileHandle::new(file), range })
            }
            ReclaimRight::All => true,
        };
        let is_safe = has_right && !shared.table.may_have_granted_on(file);
        // Equal shares are counted. A lapsed host reclaimed none of them in time, so each of its
        // reclaims adds a share, even if it already holds an equal share.
        let adds_share = wanted.range.is_none() && entry.record.lapsed;
        let should_acquire = is_safe && (!is_held || adds_share);
        if should_acquire {
            if self.hosts.has_write_failed(id) {
                return Err(Refusal::StoreFailed);
            }
            self.hosts.check_room_for_late_reclaim(id, route, &wanted)?;
            acquire(&mut shared.table, owner)?;
        } else if !is_held {
            return Err(refusal);
        }
        self.hosts[id].note_reclaim(route.local);

        // Unlike in `admit`, the lock is taken before the record is written. Otherwise another
        // owner could lock the file during the write, and the record would list a lost lock.
        if request.monitored && (should_acquire || self.hosts[id].record.lapsed) {
            let is_writing = self.hosts.record_late_reclaim(now, storage, id, route, wanted)?;
            if is_writing && should_acquire {
                return Ok(Admission::Deferred(Deferral::ReplyAfterWrite(id)));
            } else if is_writing {
                return Ok(Admission::Deferred(Deferral::RunAfterWrite(id)));
            }
        }
        Ok(Admission::Now(id))
    }

    /// Reports each host that has reclaimed nothing through a server address that it had used.
    pub(super) fn report_missing_reclaims(&mut self, events: &mut Events) {
        for (_, entry) in self.hosts.iter_mut() {
            if !entry.unreclaimed_addresses.is_empty() {
                events.report(Event::ReclaimMissing {
                    host: entry.host.clone(),
                    server_addresses: core::mem::take(&mut entry.unreclaimed_addresses),
                    is_partial: entry.reclaim_status == ReclaimStatus::Reclaiming,
                });
            }
        }
    }

    /// Ends all rights to reclaim. A client reclaims only when it is notified, so this happens
    /// shortly after the server has stopped retransmitting its reboot notifications.
    pub(super) fn end_late_reclaims(&mut self, table: &mut Table) {
        self.late_reclaims_until = None;
        table.stop_tracking_grants();
        for (_, entry) in self.hosts.iter_mut() {
            entry.reclaim_right = ReclaimRight::Nothing;
        }
    }
}
