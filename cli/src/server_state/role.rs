//! Whether this process is active or a standby, for the threads that keep running across a
//! failover.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use lockward_core::LockServer;
use lockward_sys::rpcbind::Problem;
use serde::{Deserialize, Serialize};

use crate::runtime::remote::Remote;

/// How clients can find this server's port. `status --json` prints these values.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Registration {
    Rpcbind,
    /// rpcbind has stopped or has lost our entries, or another program has replaced them.
    Lost,
    Builtin,
    #[default]
    None,
}

/// Checks the current state of the server's portmapper registration.
pub(crate) type CheckRegistration = Box<dyn Fn() -> Result<Registration, Problem> + Send + Sync>;

/// The lock server of a process that is active.
pub(crate) struct Serving {
    pub(crate) server: Remote<LockServer>,
    pub(crate) addresses: Vec<SocketAddr>,
    pub(crate) registration: CheckRegistration,
}

/// A shared slot that holds the lock server while this process is active.
#[derive(Clone, Default)]
pub(crate) struct Role(Arc<Mutex<Option<Arc<Serving>>>>);

impl Role {
    /// The running lock server, or `None` on a standby.
    pub(crate) fn serving(&self) -> Option<Arc<Serving>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Blocks for as long as the lock server's event loop hangs. Returns at once on a standby.
    pub(crate) fn wait_for_event_loop(&self) {
        if let Some(serving) = self.serving() {
            serving.server.call(Duration::MAX, |_, _| ());
        }
    }

    pub(crate) fn set(&self, serving: Option<Arc<Serving>>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = serving;
    }
}
