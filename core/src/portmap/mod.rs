//! The portmapper (rpcbind, RFC 1833), through which clients find every other RPC program.
//!
//! [`Portmapper`] is a built-in portmapper for a host without rpcbind. A [`Registration`] is an
//! entry in either the built-in portmapper or rpcbind.

mod registration;
mod registry;
mod server;
mod snapshot;

pub use registration::Registration;
pub use server::Portmapper;

/// The portmapper's well-known port.
pub const PORT: u16 = crate::base::procedure::PORTMAP_PORT;

// Procedure numbers that are the same in portmap version 2 and in rpcbind versions 3 and 4.
const SET: u32 = 1;
const UNSET: u32 = 2;
const DUMP: u32 = 4;
