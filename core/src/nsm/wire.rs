//! The XDR encoding of NSM's arguments and results (X/Open XNFS, chapter 11).

use alloc::vec::Vec;
use core::num::NonZeroI32;

use crate::api::outcome::RpcError;
use crate::base::name::Name;
use crate::base::xdr::{self, Reader, Writer};
use crate::storage::records::{LockManager, MonitorKey, PrivateData, read_name};

pub(crate) const VERSION: u32 = 1;
pub(super) const NULL: u32 = 0;
pub(crate) const STAT: u32 = 1;
const MON: u32 = 2;
const UNMON: u32 = 3;
const UNMON_ALL: u32 = 4;
const SIMU_CRASH: u32 = 5;
pub(super) const NOTIFY: u32 = 6;

// The values of `res_stat`.
const STAT_SUCC: u32 = 0;
const STAT_FAIL: u32 = 1;
/// Stands in for the state number in a reply that has none. nfs-utils sends it when SM_MON fails.
const NO_STATE: i32 = -1;

/// A reboot notification: the arguments of SM_NOTIFY (`stat_chge`).
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Notification {
    /// The `mon_name`: what the rebooted host calls itself.
    pub(crate) name: Name,
    /// The new state number of the rebooted host.
    pub(crate) state: i32,
}

impl Notification {
    pub(super) fn encode(&self) -> Vec<u8> {
        xdr::encode(|w| w.opaque(self.name.as_bytes()).i32(self.state))
    }
}

/// A decoded NSM call.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Stat(Name),
    Monitor(MonitorKey, PrivateData),
    Unmonitor(MonitorKey),
    UnmonitorAll(LockManager),
    SimulateCrash,
    Notify(Notification),
}

impl Op {
    pub(super) fn read(version: u32, procedure: u32, args: &[u8]) -> Result<Self, RpcError> {
        if version != VERSION {
            return Err(RpcError::VersionMismatch { low: VERSION, high: VERSION });
        }
        let r = &mut Reader::new(args);
        Ok(match procedure {
            STAT => Self::Stat(read_name(r)?),
            MON => Self::Monitor(MonitorKey::read(r)?, r.fixed()?),
            UNMON => Self::Unmonitor(MonitorKey::read(r)?),
            UNMON_ALL => Self::UnmonitorAll(LockManager::read(r)?),
            SIMU_CRASH => Self::SimulateCrash,
            NOTIFY => Self::Notify(Notification { name: read_name(r)?, state: r.i32()? }),
            _ => return Err(RpcError::ProcedureUnavailable),
        })
    }
}

/// The arguments of an SM_STAT call that asks for the peer's own state number. The `rpc.statd` of
/// nfs-utils resolves the name before it replies, so this uses a name that needs no DNS.
pub(crate) fn stat_arguments() -> Vec<u8> {
    xdr::encode(|w| w.opaque(b"localhost"))
}

/// Reads the state number from the results of SM_STAT. nfs-utils sends its number even with
/// `STAT_FAIL`, so the status is ignored.
pub(crate) fn read_stat_results(results: &[u8]) -> Option<NonZeroI32> {
    let mut r = Reader::new(results);
    let _status = r.u32().ok()?;
    let state = r.i32().ok()?;
    if state == NO_STATE { None } else { NonZeroI32::new(state) }
}

/// The layout of a reply that carries our state number.
#[derive(Debug, Clone, Copy)]
pub(crate) enum ResultType {
    /// SM_STAT: a status and the state number (`sm_stat_res`).
    Stat,
    /// SM_MON: a status and, only on success, the state number (`sm_stat_res`).
    Monitor,
    /// SM_UNMON and SM_UNMON_ALL: only the state number, so a failure cannot be reported.
    Unmonitor,
}

impl ResultType {
    /// Encodes the results. `state` is `None` while our state number is not stored.
    pub(super) fn encode(self, succeeded: bool, state: Option<i32>) -> Vec<u8> {
        let state = state.unwrap_or(NO_STATE);
        xdr::encode(|w| match self {
            Self::Stat | Self::Monitor if succeeded => w.u32(STAT_SUCC).i32(state),
            Self::Stat => w.u32(STAT_FAIL).i32(state),
            Self::Monitor => w.u32(STAT_FAIL).i32(NO_STATE),
            Self::Unmonitor => w.i32(state),
        })
    }
}
