//! The records that survive a restart, and their encoding.
//!
//! Keys and values are XDR. A key starts with the kind of record, and a value with its version.
//! `format.rs` lists the kinds, and `docs/store.md` describes the fields of each.

mod fields;
mod format;
mod host;
mod monitor;
mod nfs_server;
mod saved;
mod service;
mod stale;
mod state_number;
pub(crate) mod table;

#[cfg(feature = "dlm")]
pub(crate) use self::fields::read_address;
pub(crate) use self::fields::{read_name, write_address};
pub use self::format::RecordError;
pub(crate) use self::host::{HostRecord, LateReclaim, MonitorCheck, UnconfirmedNotification};
pub(crate) use self::monitor::{LockManager, MonitorKey, PrivateData};
pub(crate) use self::nfs_server::nfs_server_change;
pub use self::saved::Saved;
pub use self::service::{Departure, ServiceRecord};
pub(crate) use self::state_number::put_state_number;
