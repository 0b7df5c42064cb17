//! The registrations that other programs have made, as bytes that outlast the portmapper.
//!
//! `docs/store.md` describes the format.

use alloc::vec::Vec;

use super::Registration;
use super::registration::Rpcb;
use super::registry::{Registrant, Registry};
use crate::base::xdr::{self, Reader, Writer};
use crate::storage::records::RecordError;

const VERSION: u32 = 1;

pub(super) fn encode(registry: &Registry) -> Vec<u8> {
    xdr::encode(|w| {
        w.u32(VERSION);
        for (entry, by) in registry.of_callers() {
            entry.write(w.bool(true), b"");
            match by {
                Registrant::User(uid) => w.bool(true).u32(uid),
                _ => w.bool(false),
            };
        }
        w.bool(false)
    })
}

pub(super) fn decode(bytes: &[u8]) -> Result<Vec<(Registration, Registrant)>, RecordError> {
    let r = &mut Reader::new(bytes);
    match r.u32()? {
        0 => return Err(RecordError::Damaged),
        VERSION => {}
        _ => return Err(RecordError::Newer),
    }
    let mut entries = Vec::new();
    while r.bool()? {
        let entry = Rpcb::read(r)?.registration().ok_or(RecordError::Damaged)?;
        let by = if r.bool()? { Registrant::User(r.u32()?) } else { Registrant::Unknown };
        entries.push((entry, by));
    }
    if r.rest().is_empty() { Ok(entries) } else { Err(RecordError::Damaged) }
}
