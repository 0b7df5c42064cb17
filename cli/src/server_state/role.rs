//! Whether this process is active or a standby, for the threads that keep running across a
//! failover.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use lockward_core::LockServer;
use lockward_sys::rpcbind::{self, Problem};
use serde::{Deserialize, Serialize};

use crate::runtime::remote::Remote;

pub(crate) const NLM: u32 = 100_021;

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
    pub(crate) has_gate: bool,
}

/// Whether this host's portmapper lists a lock manager on one of these ports. Another program may
/// have made that entry.
pub(crate) fn is_published(addresses: &[SocketAddr]) -> bool {
    rpcbind::list().unwrap_or_default().iter().any(|entry| {
        entry.program() == NLM && addresses.iter().any(|ours| ours.port() == entry.address().port())
    })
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
