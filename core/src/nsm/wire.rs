//! NSM's messages.

use alloc::vec::Vec;
use core::num::NonZeroI32;

use crate::api::outcome::RpcError;
use crate::base::name::Name;
use crate::base::xdr::{self, Reader, Writer};
use crate::storage::records::{LockManager, MonitorKey, Private, read_name};

pub(crate) const VERSION: u32 = 1;
pub(super) const NULL: u32 = 0;
pub(crate) const STAT: u32 = 1;
pub(super) const NOTIFY: u32 = 6;

/// A host says that it has rebooted, and gives its new state number.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Notification {
    pub(crate) name: Name,
    pub(crate) state: i32,
}

impl Notification {
    pub(super) fn encode(&self) -> Vec<u8> {
        xdr::encode(|w| w.opaque(self.name.as_bytes()).i32(self.state))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Stat(Name),
    Monitor(MonitorKey, Private),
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
            2 => Self::Monitor(MonitorKey::read(r)?, r.fixed()?),
            3 => Self::Unmonitor(MonitorKey::read(r)?),
            4 => Self::UnmonitorAll(LockManager::read(r)?),
            5 => Self::SimulateCrash,
            NOTIFY => Self::Notify(Notification { name: read_name(r)?, state: r.i32()? }),
            _ => return Err(RpcError::ProcedureUnavailable),
        })
    }
}

/// The arguments of an SM_STAT that asks for the callee's own state number. `rpc.statd` resolves
/// the name before it answers, so this is one that needs no DNS.
pub(crate) fn stat_arguments() -> Vec<u8> {
    xdr::encode(|w| w.opaque(b"localhost"))
}

/// The state number in the results of SM_STAT, which has one whatever its verdict. -1 is none.
pub(crate) fn read_stat_results(results: &[u8]) -> Option<NonZeroI32> {
    let mut r = Reader::new(results);
    let (_verdict, state) = (r.u32().ok()?, r.i32().ok()?);
    if state == -1 { None } else { NonZeroI32::new(state) }
}

/// The shapes of results that carry our state number.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Results {
    /// Of SM_STAT.
    VerdictAndState,
    /// Of SM_MON, which has no number with a failure.
    SuccessAndState,
    /// Of SM_UNMON and SM_UNMON_ALL, which cannot tell of a failure.
    State,
}

impl Results {
    /// `state` is `None` while it is not on disk.
    pub(super) fn encode(self, succeeded: bool, state: Option<i32>) -> Vec<u8> {
        let state = state.unwrap_or(-1);
        xdr::encode(|w| match self {
            Self::SuccessAndState if !succeeded => w.bool(true).i32(-1),
            Self::SuccessAndState | Self::VerdictAndState => w.bool(!succeeded).i32(state),
            Self::State => w.i32(state),
        })
    }
}
