//! The record of a monitored host.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;

use smallvec::SmallVec;

use super::fields::{
    ANY_LENGTH, read_address, read_list, read_range, write_address, write_host, write_range,
};
use super::format::{VERSION_2, kind, put_version};
use crate::api::write::Change;
use crate::base::name::{FileHandle, Host};
use crate::base::net::Route;
use crate::base::range::Range;
use crate::base::xdr::{self, Malformed, Reader, Writer};

/// What is stored about a host that may hold locks.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct HostRecord {
    /// One route for each server address that the host has called. The host monitors each address
    /// separately.
    pub(crate) routes: SmallVec<[Route; 1]>,
    /// The host reclaimed nothing during a whole grace period, so it may reclaim only its
    /// `late_reclaims`.
    pub(crate) lapsed: bool,
    /// The state number in the host's latest reboot notification. It is stored so that a
    /// retransmission of that notification cannot free what the host reclaims.
    pub(crate) last_notification: Option<i32>,
    /// The state number in the host's latest LOCK, for reclaims that come without one.
    pub(crate) boot: Option<NonZeroI32>,
    /// What the host's name resolved to when it was first monitored, if that included the host's
    /// own address.
    pub(crate) name_addresses: Vec<IpAddr>,
    pub(crate) monitor: MonitorCheck,
    pub(crate) unconfirmed_notification: Option<UnconfirmedNotification>,
    /// What the host has reclaimed since it lapsed. Any other lock that it believes it holds may
    /// have been held by another client meanwhile.
    pub(crate) late_reclaims: Vec<LateReclaim>,
}

/// What SM_STAT has shown of the status monitor at a host's address.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum MonitorCheck {
    /// The monitor has never answered.
    #[default]
    Untested,
    /// The monitor has answered with the host's state number.
    Own,
    /// The monitor has answered only with other numbers, as the monitor on a NAT router does.
    Foreign,
}

impl MonitorCheck {
    pub(super) const ALL: [Self; 3] = [Self::Untested, Self::Own, Self::Foreign];
}

/// A reboot notification with the host's name from another address, which is yet to be confirmed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct UnconfirmedNotification {
    pub(crate) state: i32,
    /// The name now resolves to the sender, and no longer to the host's address.
    pub(crate) has_moved: bool,
}

/// A lock that a lapsed host has reclaimed, or a share if there is no range.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct LateReclaim {
    pub(crate) file: FileHandle,
    pub(crate) range: Option<Range>,
}

impl HostRecord {
    /// Drops what may have changed since a stale store was written. The host may have been
    /// monitored again or may have rebooted, and an old state number would mark the locks that it
    /// reclaims as those of an earlier boot.
    pub(crate) fn keep_only_addresses(&mut self) {
        self.lapsed = false;
        self.late_reclaims.clear();
        self.boot = None;
        self.unconfirmed_notification = None;
    }

    pub(crate) fn put(&self, host: &Host) -> Change {
        put_version(Self::key(host), VERSION_2, |w| {
            w.bool(self.lapsed)
                .bool(self.last_notification.is_some())
                .i32(self.last_notification.unwrap_or(0));
            w.i32(self.boot.map_or(0, NonZeroI32::get)).u32(self.routes.len() as u32);
            for route in &self.routes {
                write_address(w, route.local).u32(route.scope);
            }
            w.u32(self.name_addresses.len() as u32);
            for &address in &self.name_addresses {
                write_address(w, address);
            }
            w.u32(self.monitor as u32).bool(self.unconfirmed_notification.is_some());
            if let Some(UnconfirmedNotification { state, has_moved }) =
                self.unconfirmed_notification
            {
                w.i32(state).bool(has_moved);
            }
            w.u32(self.late_reclaims.len() as u32);
            for LateReclaim { file, range } in &self.late_reclaims {
                w.opaque(file.as_bytes()).bool(range.is_some());
                if let Some(range) = *range {
                    write_range(w, range);
                }
            }
            w
        })
    }

    pub(crate) fn delete(host: &Host) -> Change {
        Change::Delete { key: Self::key(host).into() }
    }

    fn key(host: &Host) -> Vec<u8> {
        xdr::encode(|w| write_host(w.u32(kind::HOST), host))
    }

    pub(super) fn read(version: u32, peer: IpAddr, r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let lapsed = r.bool()?;
        let has_notified = r.bool()?;
        let notified_state = r.i32()?;
        let last_notification = has_notified.then_some(notified_state);
        let boot = NonZeroI32::new(r.i32()?);
        let routes =
            read_list(r, |r| Ok(Route { peer, local: read_address(r)?, scope: r.u32()? }))?;
        let routes = routes.into_iter().collect();
        let mut record = Self { routes, lapsed, last_notification, boot, ..Self::default() };
        if version == VERSION_2 {
            record.name_addresses = read_list(r, read_address)?;
            record.monitor = *MonitorCheck::ALL.get(r.u32()? as usize).ok_or(Malformed)?;
            if r.bool()? {
                record.unconfirmed_notification =
                    Some(UnconfirmedNotification { state: r.i32()?, has_moved: r.bool()? });
            }
            record.late_reclaims = read_list(r, |r| {
                let file = FileHandle::new(r.opaque(ANY_LENGTH)?);
                let range = if r.bool()? { Some(read_range(r)?) } else { None };
                Ok(LateReclaim { file, range })
            })?;
        }
        Ok(record)
    }
}
