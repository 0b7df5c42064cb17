//! The operator's commands, and the socket in the state directory through which they reach a
//! running server.

mod client;
pub(crate) mod commands;
mod doctor;
mod files;
mod messages;
mod reports;
mod server;
mod show;
mod table;

use std::path::PathBuf;
use std::time::Instant;

pub(crate) use self::messages::Exit;
pub(crate) use self::server::start;
pub(crate) use self::table::Table;
use crate::server_state::last_error::LastError;
use crate::server_state::role::Role;

pub(crate) const SOCKET: &str = "control.sock";

/// The parts of the output of `lockward status` that the core does not know.
pub(crate) struct ServerInfo {
    pub(crate) started: Instant,
    pub(crate) name: String,
    pub(crate) state_dir: PathBuf,
    pub(crate) store_description: String,
    pub(crate) durable_locks: bool,
    pub(crate) role: Role,
    pub(crate) errors: LastError,
}
