//! The portmapper, through which clients find every other RPC program.
//!
//! [`Portmapper`] is one, for a host without rpcbind. A [`Registration`] is an entry in either.

mod registration;
mod registry;
mod server;

pub use registration::Registration;
pub use server::Portmapper;

/// The port of every portmapper.
pub const PORT: u16 = crate::base::procedure::PORTMAP_PORT;

const SET: u32 = 1;
const UNSET: u32 = 2;
const DUMP: u32 = 4;
