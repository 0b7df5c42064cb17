//! What all records have in common: a kind, a version, and the errors from decoding them.

use alloc::vec::Vec;

use crate::api::write::Change;
use crate::base::xdr::{self, Malformed, Writer};

/// The number at the start of each key.
pub(super) mod kind {
    pub(crate) const STATE_NUMBER: u32 = 1;
    pub(crate) const HOST: u32 = 2;
    pub(crate) const MONITOR: u32 = 3;
    pub(crate) const HEADER: u32 = 4;
    pub(crate) const HOLDING: u32 = 5;
    pub(crate) const GRANT: u32 = 6;
    pub(crate) const REPLIES: u32 = 7;
    pub(crate) const GENERATIONS: u32 = 8;
    pub(crate) const UNNOTIFIED: u32 = 9;
    pub(crate) const PAGE: u32 = 10;
    pub(crate) const STALE: u32 = 11;
    pub(crate) const SERVICE: u32 = 12;
    pub(crate) const HANDLE: u32 = 13;
    pub(crate) const NFS_SERVER: u32 = 14;
}

pub(super) const VERSION_1: u32 = 1;
/// Hosts, the header, holdings and grants have a second version. `docs/store.md` says what it adds.
pub(super) const VERSION_2: u32 = 2;

/// Why a stored record was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    /// The record has a kind or a version that only a later release knows.
    #[error("a record was written by a newer version of Lockward")]
    Newer,
    /// The record cannot be decoded.
    #[error("a record cannot be decoded")]
    Damaged,
}

impl From<Malformed> for RecordError {
    fn from(_: Malformed) -> Self {
        Self::Damaged
    }
}

/// The change that stores a record of version 1. `write` encodes the rest of the value.
pub(super) fn put(key: Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>) -> Change {
    put_version(key, VERSION_1, write)
}

pub(super) fn put_version(
    key: Vec<u8>,
    version: u32,
    write: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>,
) -> Change {
    Change::Put { key: key.into(), value: xdr::encode(|w| write(w.u32(version))).into() }
}
