//! Whether this process serves at present, for those parts of it that outlast a fail-over.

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

/// Finds out how things stand whenever it is called.
pub(crate) type CheckRegistration = Box<dyn Fn() -> Result<Registration, Problem> + Send + Sync>;

pub(crate) struct Serving {
    pub(crate) server: Remote<LockServer>,
    pub(crate) addresses: Vec<SocketAddr>,
    pub(crate) registration: CheckRegistration,
}

#[derive(Clone, Default)]
pub(crate) struct Role(Arc<Mutex<Option<Arc<Serving>>>>);

impl Role {
    /// `None` on a standby.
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
