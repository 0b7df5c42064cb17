//! The state of one host: its stored record, and what is kept only in memory.

use alloc::vec::Vec;
use core::net::IpAddr;

use super::reclaims::ReclaimRight;
use crate::api::event::WayBack;
use crate::base::name::Host;
use crate::base::time::Time;
use crate::nsm::matching::LastNotification;
use crate::state::table::BootId;
use crate::storage::records::HostRecord;

/// The state of the write that a host's calls wait for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RecordWrite {
    /// No call is waiting for a write.
    Idle,
    /// The write is in flight, and the host's calls are deferred until it ends.
    Writing,
    /// The write has failed. This state lasts until the deferred calls have been refused.
    Failed,
}

/// A host's progress in the current grace period.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReclaimStatus {
    /// The host has nothing to reclaim, or there is no grace period.
    NotExpected,
    /// The host may reclaim, and has reclaimed nothing yet.
    Awaited,
    /// The host has reclaimed at least one lock or share.
    Reclaiming,
}

/// Everything that the server knows about one host.
#[derive(Debug)]
pub(crate) struct HostEntry {
    pub(crate) host: Host,
    /// The latest version of the record. The store may be behind: see the `durable_` fields.
    pub(crate) record: HostRecord,
    /// How many of the record's first routes are known to be stored. 0 if the host has lapsed.
    pub(super) durable_routes: usize,
    /// The state number that is known to be stored.
    pub(super) durable_boot: BootId,
    /// Some version of the record has been stored successfully.
    pub(super) ever_stored: bool,
    pub(super) record_write: RecordWrite,
    /// All of the record's late reclaims are known to be stored.
    pub(super) are_late_reclaims_stored: bool,
    pub(crate) reclaim_status: ReclaimStatus,
    pub(super) reclaim_right: ReclaimRight,
    /// The server addresses that the host used before the restart, and through which it has not
    /// reclaimed anything yet. They are reported when grace ends.
    pub(super) unreclaimed_addresses: Vec<IpAddr>,
    /// The latest state number from a LOCK, a reboot notification or an SM_STAT reply.
    pub(crate) state_number: BootId,
    /// When a LOCK or a reboot notification last brought a new state number.
    pub(super) boot_changed_at: Time,
    /// When the unconfirmed reboot notification in `record.unconfirmed_notification` arrived.
    pub(super) unconfirmed_since: Time,
    /// The state of the callback path, or `None` if the host has not been probed yet.
    pub(crate) way_back: Option<WayBack>,
    /// The host gets one SM_STAT probe even if it holds nothing by then.
    pub(super) wants_probe: bool,
    /// When the host last called, or `None` if it has not called since the server started.
    pub(crate) heard_at: Option<Time>,
    /// When the reboot notification in `record.last_notification` arrived.
    pub(super) notified_at: Time,
    /// When the host last became idle, with no locks, waiters or shares.
    pub(super) idle_since: Time,
}

impl HostEntry {
    pub(super) fn new(now: Time, host: Host, record: HostRecord) -> Self {
        let durable_routes = if record.lapsed { 0 } else { record.routes.len() };
        Self {
            host,
            durable_routes,
            durable_boot: record.boot,
            ever_stored: !record.routes.is_empty(),
            state_number: record.boot,
            record,
            record_write: RecordWrite::Idle,
            are_late_reclaims_stored: true,
            reclaim_status: ReclaimStatus::NotExpected,
            reclaim_right: ReclaimRight::Nothing,
            unreclaimed_addresses: Vec::new(),
            boot_changed_at: now,
            unconfirmed_since: now,
            way_back: None,
            wants_probe: false,
            heard_at: None,
            notified_at: now,
            idle_since: now,
        }
    }

    /// Whether the stored record would let the host reclaim all of its locks after a restart.
    pub(crate) fn is_monitored(&self) -> bool {
        self.durable_routes > 0
    }

    pub(super) fn last_notification(&self) -> Option<LastNotification> {
        self.record.last_notification.map(|state| LastNotification { state, at: self.notified_at })
    }

    /// Removes the right to reclaim from the record. The caller must store the record.
    pub(super) fn lapse(&mut self) {
        self.record.lapsed = true;
        self.record.late_reclaims.clear();
        self.durable_routes = 0;
    }
}
