//! The decoded contents of a store.

use alloc::collections::BTreeMap;
use core::time::Duration;

use super::fields::{check_fully_read, read_host};
use super::format::{RecordError, VERSION_1, VERSION_2, kind};
use super::host::HostRecord;
use super::monitor::{MonitorKey, PrivateData};
use super::nfs_server::read_port;
use super::service::ServiceRecord;
use super::table::StoredTable;
use crate::api::staleness::Staleness;
use crate::base::name::Host;
use crate::base::xdr::Reader;

/// The state that earlier runs stored. The default value is for a first start.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Saved {
    pub(crate) state: Option<i32>,
    pub(crate) hosts: BTreeMap<Host, HostRecord>,
    pub(crate) monitors: BTreeMap<MonitorKey, PrivateData>,
    pub(crate) table: StoredTable,
    pub(crate) age: Option<Duration>,
    pub(crate) stale: Option<Staleness>,
    pub(crate) service: Option<ServiceRecord>,
    /// The store does not have `service` yet.
    pub(crate) is_service_new: bool,
    /// The port of the NFS server that an earlier run has found in the portmapper.
    pub(crate) nfs_port: Option<u16>,
}

impl Saved {
    /// Adds one stored record, exactly as it was given in [`Change::Put`](crate::Change::Put).
    ///
    /// If any record is refused, do not start the server: it could grant a lock that another client
    /// still holds.
    pub fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<(), RecordError> {
        let raw_key = key;
        let raw_value = value;
        let mut key = Reader::new(raw_key);
        let mut value = Reader::new(raw_value);
        match (key.u32()?, value.u32()?) {
            (0, _) | (_, 0) => return Err(RecordError::Damaged),
            (kind::STATE_NUMBER, VERSION_1) => self.state = Some(value.i32()?),
            (kind::HOST, version @ VERSION_1..=VERSION_2) => {
                let host = read_host(&mut key)?;
                let record = HostRecord::read(version, host.address, &mut value)?;
                self.hosts.insert(host, record);
            }
            (kind::MONITOR, VERSION_1) => {
                self.monitors.insert(MonitorKey::read_stored(&mut key)?, value.fixed()?);
            }
            (kind::STALE, VERSION_1) => self.stale = Some(Staleness::read(&mut value)?),
            (kind::SERVICE, VERSION_1) => self.service = Some(ServiceRecord::read(&mut value)?),
            (kind::NFS_SERVER, VERSION_1) => self.nfs_port = Some(read_port(&mut value)?),
            (record_kind @ (kind::HEADER..=kind::PAGE | kind::HANDLE), VERSION_1)
            | (record_kind @ (kind::HEADER | kind::HOLDING | kind::GRANT), VERSION_2) => {
                return self.table.insert(record_kind, raw_key, raw_value);
            }
            _ => return Err(RecordError::Newer),
        }
        Ok(check_fully_read(&key, &value)?)
    }

    /// Sets how long ago the last write was committed. Without this call the server does not resume
    /// from a stored lock table, because it may have missed clients' reboot notifications.
    pub fn set_age(&mut self, age: Duration) {
        self.age = Some(age);
    }

    /// The monitored hosts.
    pub fn hosts(&self) -> impl ExactSizeIterator<Item = &Host> {
        self.hosts.keys()
    }

    /// How many SM_MON entries there are.
    pub fn monitors(&self) -> usize {
        self.monitors.len()
    }

    /// Why these records may be stale, or `None` if they are known to be current.
    pub fn staleness(&self) -> Option<Staleness> {
        let has_migrated = self.service.as_ref().is_some_and(|service| service.departure.is_some());
        if self.stale.is_none() && has_migrated { Some(Staleness::Abandoned) } else { self.stale }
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

    /// Makes the server store `service` with its first write. A separate write would make an old
    /// lock table look recent.
    #[doc(hidden)]
    pub fn add_service(&mut self, service: ServiceRecord) {
        self.service = Some(service);
        self.is_service_new = true;
    }

    /// If these records are stale, adds the monitored hosts and the SM_MON entries that only
    /// `known` has, so that they are notified too.
    #[doc(hidden)]
    pub fn add_missing_clients(&mut self, known: &Self) {
        if self.staleness().is_none() {
            return;
        }
        for (host, record) in &known.hosts {
            let merged = self.hosts.entry(host.clone()).or_insert_with(|| record.clone());
            for route in &record.routes {
                if !merged.routes.contains(route) {
                    merged.routes.push(*route);
                }
            }
        }
        for (key, private) in &known.monitors {
            self.monitors.entry(key.clone()).or_insert(*private);
        }
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;
    use core::net::IpAddr;
    use core::num::NonZeroI32;

    use proptest::prelude::*;

    use super::*;
    use crate::api::write::Change;
    use crate::base::name::{FileHandle, Name};
    use crate::base::net::Route;
    use crate::base::procedure::Procedure;
    use crate::base::range::Range;
    use crate::base::testing::{bytes, cases};
    use crate::storage::records::{
        LateReclaim, LockManager, MonitorCheck, UnconfirmedNotification, put_state_number,
    };

    fn key_and_value(change: Change) -> (Vec<u8>, Vec<u8>) {
        let Change::Put { key, value } = change else { panic!("not a put") };
        (key.into(), value.into())
    }

    proptest! {
        #![proptest_config(cases(128))]

        #[test]
        fn records_round_trip_and_any_other_length_is_damaged(
            name in bytes(40), address: IpAddr, local: IpAddr, scope: u32,
            lapsed: bool, last_notification: Option<i32>, state: i32, private: PrivateData,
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
                unconfirmed_notification: last_notification
                    .map(|state| UnconfirmedNotification { state, has_moved: lapsed }),
                late_reclaims: [LateReclaim { file: FileHandle::new(&name), range }].into(),
            };
            let callback = Procedure { program: scope, version: 3, number: 16 };
            let lock_manager = LockManager { name: Name::new(b"me"), callback };
            let monitor =
                MonitorKey { peer: host.name.clone(), lock_manager, host: Name::new(b"it") };

            let mut saved = Saved::default();
            for change in [put_state_number(state), record.put(&host), monitor.put(&private)] {
                let (key, value) = key_and_value(change);
                saved.insert(&key, &value).unwrap();
                let longer = [&value[..], &[0; 4]].concat();
                for damaged in (0..value.len()).map(|cut| &value[..cut]).chain([&longer[..]]) {
                    let refused = Saved::default().insert(&key, damaged);
                    prop_assert_eq!(refused, Err(RecordError::Damaged));
                }
            }
            let hosts = [(host, record)].into();
            let monitors = [(monitor, private)].into();
            let expected = Saved { state: Some(state), hosts, monitors, ..Saved::default() };
            prop_assert_eq!(saved, expected);
        }
    }

    #[test]
    fn a_later_version_or_kind_is_newer_and_not_damaged() {
        let (key, value) = key_and_value(put_state_number(3));
        let mut saved = Saved::default();
        assert_eq!(saved.insert(&key, &[0, 0, 0, 2]), Err(RecordError::Newer));
        assert_eq!(saved.insert(&[0, 0, 0, 99], &value), Err(RecordError::Newer));
    }
}
