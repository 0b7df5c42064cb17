//! The record of an SM_MON entry.

use alloc::vec::Vec;

use super::fields::read_name;
use super::format::{kind, put};
use crate::api::write::Change;
use crate::base::name::Name;
use crate::base::procedure::Procedure;
use crate::base::xdr::{self, Malformed, Reader, Writer};

/// Which host a local lock manager monitors, and how to call that lock manager.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MonitorKey {
    pub(crate) peer: Name,
    pub(crate) lock_manager: LockManager,
    /// Where the server's reboot notification goes: `peer`, or the name that a lookup returned for
    /// it.
    pub(crate) host: Name,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LockManager {
    pub(crate) name: Name,
    pub(crate) callback: Procedure,
}

/// The opaque data that a lock manager passes to SM_MON, and gets back when the host reboots.
pub(crate) type PrivateData = [u8; 16];

impl MonitorKey {
    /// Decodes the arguments of SM_UNMON.
    pub(crate) fn read(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let peer = read_name(r)?;
        Ok(Self { host: peer.clone(), peer, lock_manager: LockManager::read(r)? })
    }

    pub(super) fn read_stored(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let request = Self::read(r)?;
        Ok(Self { host: read_name(r)?, ..request })
    }

    /// Decodes a record's key. `None` if the record is of another kind.
    pub(crate) fn of_record(key: &[u8]) -> Option<Self> {
        let r = &mut Reader::new(key);
        if r.u32() == Ok(kind::MONITOR) { Self::read_stored(r).ok() } else { None }
    }

    /// Whether both keys are for the same monitored host and the same lock manager.
    pub(crate) fn is_same_request(&self, other: &Self) -> bool {
        self.peer.is_same(&other.peer) && self.lock_manager.is_same(&other.lock_manager)
    }

    pub(crate) fn put(&self, private: &PrivateData) -> Change {
        put(self.key(), |w| w.fixed(private))
    }

    pub(crate) fn delete(&self) -> Change {
        Change::Delete { key: self.key().into() }
    }

    fn key(&self) -> Vec<u8> {
        let LockManager { name, callback: Procedure { program, version, number } } =
            &self.lock_manager;
        xdr::encode(|w| {
            w.u32(kind::MONITOR).opaque(self.peer.as_bytes()).opaque(name.as_bytes());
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
