//! Whether this process serves at present, for those parts of it that outlast a fail-over.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};

use lockward_core::LockServer;
use lockward_sys::rpcbind::Problem;

use crate::control::Registration;
use crate::remote::Remote;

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

    pub(crate) fn set(&self, serving: Option<Arc<Serving>>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = serving;
    }
}
