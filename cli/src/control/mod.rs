//! The control socket in the state directory, through which the operator's commands reach a running
//! server.

pub(crate) mod messages;
mod reports;
mod server;

use std::path::PathBuf;
use std::time::Instant;

pub(crate) use self::server::{ControlSocket, start};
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
