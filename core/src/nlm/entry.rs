//! What is known of one host, in memory and on disk.

use alloc::vec::Vec;
use core::net::IpAddr;

use super::reclaims::Right;
use crate::api::event::WayBack;
use crate::base::name::Host;
use crate::base::time::Time;
use crate::nsm::matching::LastNotification;
use crate::state::table::BootId;
use crate::storage::records::HostRecord;

/// Where a host's latest request to be put on record stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Recording {
    Idle,
    Writing,
    /// It lasts until the requests that waited have been refused.
    Failed,
}

/// A host's part in the present grace period.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReclaimStatus {
    /// It has lost nothing, or there is no grace period.
    NotExpected,
    /// It was on record when we restarted, and has reclaimed nothing yet.
    Awaited,
    Reclaiming,
}

#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) host: Host,
    pub(crate) record: HostRecord,
    /// How many of the record's routes the disk certainly has, with a right to reclaim.
    pub(super) durable_routes: usize,
    /// The state number that the disk certainly has.
    pub(super) durable_boot: BootId,
    pub(super) ever_stored: bool,
    pub(super) recording: Recording,
    /// Whether the disk certainly has the record's late reclaims.
    pub(super) are_late_reclaims_stored: bool,
    pub(crate) reclaim_status: ReclaimStatus,
    pub(super) right: Right,
    /// The addresses of ours that it had used, and through which it has reclaimed nothing yet.
    pub(super) unreclaimed: Vec<IpAddr>,
    /// The latest state number that a LOCK, a notification or SM_STAT has shown.
    pub(crate) state_number: BootId,
    /// When a LOCK or a notification last brought a new state number.
    pub(super) boot_changed_at: Time,
    /// When the announcement in its record came.
    pub(super) announced_at: Time,
    pub(crate) way_back: Option<WayBack>,
    /// It is probed once even if it holds nothing by then.
    pub(super) wants_probe: bool,
    /// When it last called, in this run.
    pub(crate) heard_at: Option<Time>,
    pub(super) noticed_at: Time,
    pub(super) idle_since: Time,
}

impl Entry {
    pub(super) fn new(now: Time, host: Host, record: HostRecord) -> Self {
        let durable_routes = if record.lapsed { 0 } else { record.routes.len() };
        Self {
            host,
            durable_routes,
            durable_boot: record.boot,
            ever_stored: !record.routes.is_empty(),
            state_number: record.boot,
            record,
            recording: Recording::Idle,
            are_late_reclaims_stored: true,
            reclaim_status: ReclaimStatus::NotExpected,
            right: Right::Nothing,
            unreclaimed: Vec::new(),
            boot_changed_at: now,
            announced_at: now,
            way_back: None,
            wants_probe: false,
            heard_at: None,
            noticed_at: now,
            idle_since: now,
        }
    }

    pub(crate) fn is_monitored(&self) -> bool {
        self.durable_routes > 0
    }

    pub(super) fn last_notification(&self) -> Option<LastNotification> {
        self.record.last_notification.map(|state| LastNotification { state, at: self.noticed_at })
    }

    pub(super) fn lapse(&mut self) {
        self.record.lapsed = true;
        self.record.late_reclaims.clear();
        self.durable_routes = 0;
    }
}
