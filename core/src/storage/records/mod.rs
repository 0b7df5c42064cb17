//! The records that outlive a restart, and their bytes.
//!
//! Keys and values are XDR. A key starts with the kind of record, and a value with its version.

mod host;
mod service;
mod stale;
pub(crate) mod table;

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

pub(crate) use self::host::{Announcement, HostRecord, LateReclaim, MonitorCheck};
pub use self::service::{Departure, ServiceRecord};
use self::table::{GRANT, HEADER, HOLDING, PAGE, StoredTable};
use crate::api::staleness::Staleness;
use crate::api::write::Change;
use crate::base::name::{Host, MAX_OPAQUE, Name};
use crate::base::procedure::Procedure;
use crate::base::xdr::{self, Malformed, Reader, Writer};

const VERSION: u32 = 1;
/// Hosts, holdings and grants have a second version. `docs/store.md` says what it adds.
const VERSION_2: u32 = 2;

const STATE_NUMBER: u32 = 1;
const HOST: u32 = 2;
const MONITOR: u32 = 3;
const STALE: u32 = 11;
const SERVICE: u32 = 12;

/// All that earlier runs stored. The default is that of a first start.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Saved {
    pub(crate) state: Option<i32>,
    pub(crate) hosts: BTreeMap<Host, HostRecord>,
    pub(crate) monitors: BTreeMap<MonitorKey, Private>,
    pub(crate) table: StoredTable,
    pub(crate) age: Option<Duration>,
    pub(crate) stale: Option<Staleness>,
    pub(crate) service: Option<ServiceRecord>,
    /// The store does not have `service` yet.
    pub(crate) is_service_new: bool,
}

/// Which host a local lock manager monitors, and how to call that lock manager.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MonitorKey {
    pub(crate) peer: Name,
    pub(crate) lock_manager: LockManager,
    /// Where our reboot notice goes: `peer`, or the name that a look-up gave for it.
    pub(crate) host: Name,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LockManager {
    pub(crate) name: Name,
    pub(crate) callback: Procedure,
}

/// What a lock manager gives to SM_MON, and gets back when the host reboots.
pub(crate) type Private = [u8; 16];

/// Why a stored record was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    /// It is of a kind or a version that only a later release knows.
    #[error("a record was written by a newer version of Lockward")]
    Newer,
    /// It cannot be decoded.
    #[error("a record cannot be decoded")]
    Damaged,
}

impl From<Malformed> for RecordError {
    fn from(_: Malformed) -> Self {
        Self::Damaged
    }
}

impl Saved {
    /// Adds one stored record, as it was given in [`Change::Put`]. Do not start a server if any
    /// is refused: it could give away a lock that a client still holds.
    pub fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<(), RecordError> {
        let (whole, mut key, mut value) = ((key, value), Reader::new(key), Reader::new(value));
        match (key.u32()?, value.u32()?) {
            (0, _) | (_, 0) => return Err(RecordError::Damaged),
            (STATE_NUMBER, VERSION) => self.state = Some(value.i32()?),
            (HOST, version @ VERSION..=VERSION_2) => {
                let host = Host { address: read_address(&mut key)?, name: read_name(&mut key)? };
                let record = HostRecord::read(version, host.address, &mut value)?;
                self.hosts.insert(host, record);
            }
            (MONITOR, VERSION) => {
                self.monitors.insert(MonitorKey::read_stored(&mut key)?, value.fixed()?);
            }
            (STALE, VERSION) => self.stale = Some(Staleness::read(&mut value)?),
            (SERVICE, VERSION) => self.service = Some(ServiceRecord::read(&mut value)?),
            (kind @ HEADER..=PAGE, VERSION) | (kind @ (HOLDING | GRANT), VERSION_2) => {
                return self.table.insert(kind, whole.0, whole.1);
            }
            _ => return Err(RecordError::Newer),
        }
        match (key.rest(), value.rest()) {
            ([], []) => Ok(()),
            _ => Err(RecordError::Damaged),
        }
    }

    /// Says how long ago the last write was committed. Without this a saved lock table is not
    /// used, since clients may have rebooted unheard.
    pub fn set_age(&mut self, age: Duration) {
        self.age = Some(age);
    }

    /// The hosts on record.
    pub fn hosts(&self) -> impl ExactSizeIterator<Item = &Host> {
        self.hosts.keys()
    }

    /// How many SM_MON entries there are.
    pub fn monitors(&self) -> usize {
        self.monitors.len()
    }

    /// Why these records may be out of date, if they may.
    pub fn staleness(&self) -> Option<Staleness> {
        let has_left = self.service.as_ref().is_some_and(|service| service.departure.is_some());
        self.stale.or(has_left.then_some(Staleness::Abandoned))
    }

    /// Whether any host is monitored, or has a stored lock or share.
    #[doc(hidden)]
    pub fn has_clients(&self) -> bool {
        !self.hosts.is_empty() || !self.monitors.is_empty() || self.table.has_holdings()
    }

    #[doc(hidden)]
    pub fn service(&self) -> Option<&ServiceRecord> {
        self.service.as_ref()
    }

    /// Has the server store `service` with its first write. A write of its own would make an old
    /// table look new.
    #[doc(hidden)]
    pub fn add_service(&mut self, service: ServiceRecord) {
        self.service = Some(service);
        self.is_service_new = true;
    }

    /// If these records are stale, adds the monitored hosts and the SM_MON entries that only `known`
    /// has, so that they are notified too.
    #[doc(hidden)]
    pub fn add_missing_clients(&mut self, known: &Self) {
        if self.staleness().is_none() {
            return;
        }
        for (host, record) in &known.hosts {
            let ours = self.hosts.entry(host.clone()).or_insert_with(|| record.clone());
            for route in &record.routes {
                if !ours.routes.contains(route) {
                    ours.routes.push(*route);
                }
            }
        }
        for (key, private) in &known.monitors {
            self.monitors.entry(key.clone()).or_insert(*private);
        }
    }
}

fn put(key: Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>) -> Change {
    put_version(key, VERSION, write)
}

fn put_version(
    key: Vec<u8>,
    version: u32,
    write: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>,
) -> Change {
    Change::Put { key: key.into(), value: xdr::encode(|w| write(w.u32(version))).into() }
}

pub(crate) fn put_state(state: i32) -> Change {
    put(xdr::encode(|w| w.u32(STATE_NUMBER)), |w| w.i32(state))
}

impl MonitorKey {
    /// The layout is that of SM_UNMON's arguments.
    pub(crate) fn read(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let peer = read_name(r)?;
        Ok(Self { host: peer.clone(), peer, lock_manager: LockManager::read(r)? })
    }

    fn read_stored(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let asked = Self::read(r)?;
        Ok(Self { host: read_name(r)?, ..asked })
    }

    /// `None` for the key of another kind of record.
    pub(crate) fn of_record(key: &[u8]) -> Option<Self> {
        let r = &mut Reader::new(key);
        (r.u32() == Ok(MONITOR)).then(|| Self::read_stored(r).ok())?
    }

    /// Whether a lock manager means the same entry by both.
    pub(crate) fn is_same_request(&self, other: &Self) -> bool {
        self.peer.is_same(&other.peer) && self.lock_manager.is_same(&other.lock_manager)
    }

    pub(crate) fn put(&self, private: &Private) -> Change {
        put(self.key(), |w| w.fixed(private))
    }

    pub(crate) fn delete(&self) -> Change {
        Change::Delete { key: self.key().into() }
    }

    fn key(&self) -> Vec<u8> {
        let LockManager { name, callback: Procedure { program, version, number } } =
            &self.lock_manager;
        xdr::encode(|w| {
            w.u32(MONITOR).opaque(self.peer.as_bytes()).opaque(name.as_bytes());
            w.u32(*program).u32(*version).u32(*number).opaque(self.host.as_bytes())
        })
    }
}

impl LockManager {
    pub(crate) fn read(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let name = read_name(r)?;
        let callback = Procedure { program: r.u32()?, version: r.u32()?, number: r.u32()? };
        Ok(Self { name, callback })
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.callback == other.callback && self.name.is_same(&other.name)
    }
}

pub(crate) fn read_name(r: &mut Reader<'_>) -> Result<Name, Malformed> {
    r.opaque(MAX_OPAQUE).map(Name::new)
}

pub(crate) fn write_address(w: &mut Vec<u8>, address: IpAddr) -> &mut Vec<u8> {
    match address {
        IpAddr::V4(address) => w.opaque(&address.octets()),
        IpAddr::V6(address) => w.opaque(&address.octets()),
    }
}

pub(crate) fn read_address(r: &mut Reader<'_>) -> Result<IpAddr, Malformed> {
    let octets = r.opaque(16)?;
    let v4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).map_err(|_| Malformed)
}

#[cfg(test)]
mod tests {
    use core::num::NonZeroI32;

    use proptest::prelude::*;

    use super::*;
    use crate::base::name::FileHandle;
    use crate::base::net::Route;
    use crate::base::range::Range;
    use crate::base::testing::{bytes, cases};

    fn parts(change: Change) -> (Vec<u8>, Vec<u8>) {
        let Change::Put { key, value } = change else { panic!("not a put") };
        (key.into(), value.into())
    }

    proptest! {
        #![proptest_config(cases(128))]

        #[test]
        fn records_come_back_whole_and_no_other_length_does(
            name in bytes(40), address: IpAddr, local: IpAddr, scope: u32,
            lapsed: bool, last_notification: Option<i32>, state: i32, private: Private,
        ) {
            let host = Host { address, name: Name::new(&name) };
            let routes = [Route { peer: address, local, scope }].into();
            let range = lapsed.then(|| Range::new(scope.into(), 1));
            let record = HostRecord {
                routes,
                lapsed,
                last_notification,
                boot: NonZeroI32::new(state),
                name_addresses: [address, local].into(),
                monitor: MonitorCheck::ALL[scope as usize % 3],
                announcement: last_notification.map(|state| Announcement { state, has_moved: lapsed }),
                late_reclaims: [LateReclaim { file: FileHandle::new(&name), range }].into(),
            };
            let callback = Procedure { program: scope, version: 3, number: 16 };
            let lock_manager = LockManager { name: Name::new(b"me"), callback };
            let monitor = MonitorKey { peer: host.name.clone(), lock_manager, host: Name::new(b"it") };

            let mut saved = Saved::default();
            for change in [put_state(state), record.put(&host), monitor.put(&private)] {
                let (key, value) = parts(change);
                saved.insert(&key, &value).unwrap();
                let longer = [&value[..], &[0; 4]].concat();
                for damaged in (0..value.len()).map(|cut| &value[..cut]).chain([&longer[..]]) {
                    let refused = Saved::default().insert(&key, damaged);
                    prop_assert_eq!(refused, Err(RecordError::Damaged));
                }
            }
            let (hosts, monitors) = ([(host, record)].into(), [(monitor, private)].into());
            prop_assert_eq!(saved, Saved { state: Some(state), hosts, monitors, ..Saved::default() });
        }
    }

    #[test]
    fn a_later_version_or_kind_is_newer_and_not_damaged() {
        let (key, value) = parts(put_state(3));
        let mut saved = Saved::default();
        assert_eq!(saved.insert(&key, &[0, 0, 0, 2]), Err(RecordError::Newer));
        assert_eq!(saved.insert(&[0, 0, 0, 99], &value), Err(RecordError::Newer));
    }
}
