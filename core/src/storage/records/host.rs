//! The record of a monitored host.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;

use smallvec::SmallVec;

use super::table::fields::{ANY_LENGTH, read_list, read_range, write_host, write_range};
use super::{HOST, VERSION_2, put_version, read_address, write_address};
use crate::api::write::Change;
use crate::base::name::{FileHandle, Host};
use crate::base::net::Route;
use crate::base::range::Range;
use crate::base::xdr::{self, Malformed, Reader, Writer};

/// What is stored about a host that may hold locks.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct HostRecord {
    /// One for each address of ours that it called: it monitors each by itself.
    pub(crate) routes: SmallVec<[Route; 1]>,
    /// It let a grace period pass, so it may reclaim only its `late_reclaims`.
    pub(crate) lapsed: bool,
    /// Kept so that a repeat of this notice cannot free what the host reclaims.
    pub(crate) last_notification: Option<i32>,
    /// The state number in its latest LOCK, for reclaims that come without one.
    pub(crate) boot: Option<NonZeroI32>,
    /// What its name resolved to when it was first monitored, if its own address was among that.
    pub(crate) name_addresses: Vec<IpAddr>,
    pub(crate) monitor: MonitorCheck,
    pub(crate) announcement: Option<Announcement>,
    /// What it has got back since it lapsed. Others may have held all else that it believes in.
    pub(crate) late_reclaims: Vec<LateReclaim>,
}

/// What SM_STAT has shown of the status monitor at a host's address.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum MonitorCheck {
    /// It has never answered.
    #[default]
    Untested,
    /// It has answered with the host's state number.
    Own,
    /// It has only ever answered with other numbers, as that of a NAT router does.
    Foreign,
}

impl MonitorCheck {
    pub(super) const ALL: [Self; 3] = [Self::Untested, Self::Own, Self::Foreign];
}

/// A reboot notification with the host's name from another address, which is yet to be confirmed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Announcement {
    pub(crate) state: i32,
    /// The name now resolves to the sender, and no longer to the host's address.
    pub(crate) has_moved: bool,
}

/// A lock, or with no range a share.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct LateReclaim {
    pub(crate) file: FileHandle,
    pub(crate) range: Option<Range>,
}

impl HostRecord {
    /// Drops what may have changed since a stale store was written. The host may have been
    /// monitored afresh, or have rebooted, and an old state number would mark the locks that it
    /// reclaims as those of an earlier boot.
    pub(crate) fn keep_only_addresses(&mut self) {
        self.lapsed = false;
        self.late_reclaims.clear();
        self.boot = None;
        self.announcement = None;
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
            w.u32(self.monitor as u32).bool(self.announcement.is_some());
            if let Some(Announcement { state, has_moved }) = self.announcement {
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
        xdr::encode(|w| write_host(w.u32(HOST), host))
    }

    pub(super) fn read(version: u32, peer: IpAddr, r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (lapsed, noticed, state) = (r.bool()?, r.bool()?, r.i32()?);
        let boot = NonZeroI32::new(r.i32()?);
        let routes =
            read_list(r, |r| Ok(Route { peer, local: read_address(r)?, scope: r.u32()? }))?;
        let (routes, last_notification) = (routes.into_iter().collect(), noticed.then_some(state));
        let mut record = Self { routes, lapsed, last_notification, boot, ..Self::default() };
        if version == VERSION_2 {
            record.name_addresses = read_list(r, read_address)?;
            record.monitor = *MonitorCheck::ALL.get(r.u32()? as usize).ok_or(Malformed)?;
            if r.bool()? {
                record.announcement = Some(Announcement { state: r.i32()?, has_moved: r.bool()? });
            }
            record.late_reclaims = read_list(r, |r| {
                let file = FileHandle::new(r.opaque(ANY_LENGTH)?);
                Ok(LateReclaim { file, range: r.bool()?.then(|| read_range(r)).transpose()? })
            })?;
        }
        Ok(record)
    }
}
