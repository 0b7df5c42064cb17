//! The record that identifies the service whose state a store holds, and any migration of that
//! state.

use alloc::string::String;

use super::fields::ANY_LENGTH;
use super::format::{kind, put};
use crate::api::write::Change;
use crate::base::xdr::{self, Malformed, Reader, Writer};

/// Identifies a service's state, whatever URL or name is used to reach it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ServiceRecord {
    /// A random id, which a migration preserves.
    pub id: [u8; 16],
    /// How many migrations have led to this store.
    pub migrations: u32,
    /// Set as soon as a migration out of this store begins.
    pub departure: Option<Departure>,
}

/// A migration out of a store.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Departure {
    /// A human-readable description of the destination.
    pub to: String,
    /// The destination is known to have the state.
    pub is_finished: bool,
}

impl ServiceRecord {
    /// The record of a state that has never been migrated.
    pub fn new(id: [u8; 16]) -> Self {
        Self { id, migrations: 0, departure: None }
    }

    /// The change that stores this record.
    pub fn put(&self) -> Change {
        put(xdr::encode(|w| w.u32(kind::SERVICE)), |w| {
            w.fixed(&self.id).u32(self.migrations).bool(self.departure.is_some());
            if let Some(Departure { to, is_finished }) = &self.departure {
                w.opaque(to.as_bytes()).bool(*is_finished);
            }
            w
        })
    }

    pub(super) fn read(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let mut record = Self { id: r.fixed()?, migrations: r.u32()?, departure: None };
        if r.bool()? {
            let to = str::from_utf8(r.opaque(ANY_LENGTH)?).map_err(|_| Malformed)?.into();
            record.departure = Some(Departure { to, is_finished: r.bool()? });
        }
        Ok(record)
    }
}
