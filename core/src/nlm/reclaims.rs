//! Who may reclaim what: during grace, after it, and from another address.
//!
//! A late reclaim is safe if nothing has been granted on its file since we restarted. The host has
//! lapsed by then, and others may have held its other locks. So it is not monitored afresh: its
//! record lists what it has got back, and only that can be reclaimed after a further restart.

use core::net::IpAddr;

use super::entry::{Entry, ReclaimStatus};
use super::manager::{Admission, LockFlags, Manager, Requester};
use crate::api::event::Event;
use crate::api::events::Events;
use crate::api::outcome::Refusal;
use crate::base::name::{Host, Name};
use crate::base::time::Time;
use crate::state::SharedState;
use crate::state::table::{ClientId, Owner, Table};
use crate::storage::Durability;
use crate::storage::records::LateReclaim;

/// What a host may reclaim of what it had before our last restart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Right {
    Nothing,
    /// The late reclaims in its record.
    Listed,
    All,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timing {
    Late,
    InTime,
}

impl LateReclaim {
    pub(super) fn covers(&self, other: &Self) -> bool {
        self.file == other.file
            && match (self.range, other.range) {
                (Some(ours), Some(theirs)) => ours.hull(theirs) == ours,
                (ours, theirs) => ours == theirs,
            }
    }
}

impl Entry {
    /// Whether grace is on for this host, and it has missed no earlier one.
    pub(super) fn is_in_time(&self) -> bool {
        self.reclaim_status != ReclaimStatus::NotExpected && !self.record.lapsed
    }

    /// What its other addresses may do in its name: only the right to reclaim everything is shared.
    fn right_to_share(&self) -> Option<Timing> {
        let timing = if self.is_in_time() { Timing::InTime } else { Timing::Late };
        (self.right == Right::All).then_some(timing)
    }

    /// What its record lets it reclaim after a restart.
    pub(super) fn stored_right(&self) -> Right {
        if self.is_monitored() {
            Right::All
        } else if self.record.lapsed && !self.record.late_reclaims.is_empty() {
            Right::Listed
        } else {
            Right::Nothing
        }
    }

    pub(super) fn has_listed(&self, wanted: &LateReclaim) -> bool {
        self.record.late_reclaims.iter().any(|listed| listed.covers(wanted))
    }

    pub(super) fn note_reclaim(&mut self, server_address: IpAddr) {
        if self.reclaim_status != ReclaimStatus::NotExpected {
            self.reclaim_status = ReclaimStatus::Reclaiming;
            self.unreclaimed.retain(|address| *address != server_address);
        }
    }
}

impl Manager {
    /// Whether a namesake at another address has a better right to reclaim than the asker.
    pub(super) fn may_reclaim_as_namesake(&self, requester: Requester<'_>) -> bool {
        let own = requester.client.and_then(|id| self.hosts[id].right_to_share());
        let is_better = |id: ClientId| self.hosts[id].right_to_share() > own;
        self.late_reclaims_until.is_some()
            && self.hosts.directory.named(requester.host).any(is_better)
    }

    /// The asker's name resolves to `addresses`. If those hold its own and that of a host with the
    /// right to reclaim, the two are one client, and share that right. Gives the asker's id.
    pub(super) fn share_right(
        &mut self,
        table: &mut Table,
        now: Time,
        requester: Requester<'_>,
        addresses: &[IpAddr],
    ) -> Result<Option<ClientId>, Refusal> {
        let same_named =
            addresses.iter().filter_map(|&at| self.hosts.directory.find(at, requester.host));
        let rights = same_named.filter_map(|id| Some((self.hosts[id].right_to_share()?, id)));
        let Some((timing, first)) = rights.max_by_key(|&(timing, _)| timing) else {
            return Ok(requester.client);
        };
        if !addresses.contains(&requester.route.peer) {
            return Ok(requester.client);
        }
        let id = match requester.client {
            Some(id) => id,
            None => {
                let host = Host { address: requester.route.peer, name: Name::new(requester.host) };
                self.hosts.add(now, table, host)?
            }
        };
        self.hosts[first].unreclaimed.clear();
        let (is_in_time, boot) = (timing == Timing::InTime, self.hosts[first].record.boot);
        self.hosts.set_name_addresses(id, addresses);
        let entry = &mut self.hosts[id];
        entry.right = Right::All;
        entry.record.boot = entry.record.boot.or(boot);
        if is_in_time {
            entry.reclaim_status = ReclaimStatus::Awaited;
        }
        if !entry.is_monitored() {
            entry.record.lapsed = !is_in_time;
        }
        Ok(Some(id))
    }

    /// Decides a reclaim by a host that is not [in time](Entry::is_in_time). `holds` says that the
    /// owner has it already, as when our notification came late. That must be confirmed, or the
    /// client would never reclaim it again.
    pub(super) fn reclaim_late(
        &mut self,
        shared: &mut SharedState,
        now: Time,
        storage: &mut Durability,
        (requester, flags): (Requester<'_>, LockFlags),
        (wanted, holds): (LateReclaim, bool),
        take: impl FnOnce(&mut Table, Owner<'_>) -> Result<(), Refusal>,
    ) -> Result<Admission<ClientId>, Refusal> {
        let refusal =
            if shared.grace.is_on() { Refusal::NotOnRecord } else { Refusal::LateReclaim };
        let owner = requester.owner().ok_or(refusal)?;
        let (id, entry) = (owner.client, &self.hosts[owner.client]);
        let has_right = match entry.right {
            Right::Nothing => false,
            Right::Listed => entry.has_listed(&wanted),
            Right::All => true,
        };
        let is_safe = has_right && !shared.table.may_have_granted_on(wanted.file.as_bytes());
        // Equal shares stack, so a host that has reclaimed none of them in time adds each.
        let stacks = wanted.range.is_none() && entry.record.lapsed;
        let takes = is_safe && (!holds || stacks);
        if !takes && !holds {
            return Err(refusal);
        }
        if takes {
            if self.hosts.has_write_failed(id) {
                return Err(Refusal::StoreFailed);
            }
            self.hosts.check_room_for_late_reclaim(id, requester.route, &wanted)?;
            take(&mut shared.table, owner)?;
        }
        self.hosts[id].note_reclaim(requester.route.local);
        // The lock comes first and the record second. The other way round, the file could be
        // granted in between, and the record would list what the host has lost.
        if flags.monitored
            && (takes || self.hosts[id].record.lapsed)
            && self.hosts.record_late_reclaim(now, storage, id, requester.route, wanted)?
        {
            return Ok(if takes {
                Admission::TakenAfterWrite(id)
            } else {
                Admission::AfterWrite(id)
            });
        }
        Ok(Admission::Now(id))
    }

    /// Warns of each host that has reclaimed nothing through some address that it had used.
    pub(super) fn report_missing_reclaims(&mut self, events: &mut Events) {
        for (_, entry) in self.hosts.iter_mut() {
            if !entry.unreclaimed.is_empty() {
                events.report(Event::ReclaimMissing {
                    host: entry.host.clone(),
                    server_addresses: core::mem::take(&mut entry.unreclaimed),
                    is_partial: entry.reclaim_status == ReclaimStatus::Reclaiming,
                });
            }
        }
    }

    /// No client reclaims unless it is notified, so this is a while after the last notification.
    pub(super) fn end_late_reclaims(&mut self, table: &mut Table) {
        self.late_reclaims_until = None;
        table.stop_tracking_grants();
        for (_, entry) in self.hosts.iter_mut() {
            entry.right = Right::Nothing;
        }
    }
}
