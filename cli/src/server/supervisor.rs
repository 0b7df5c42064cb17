//! The thread that starts the server's parts, waits for a stop, and stops them.
//!
//! The embedder's thread only binds the ports. It may belong to an async runtime, inside which no
//! other runtime can be run or dropped.

use std::cell::OnceCell;
use std::net::TcpListener;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Instant;

use futures_channel::oneshot;
use lockward_store::{Memory, Store};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::{info, warn};

use super::active::Bound;
use super::portmap::Plan;
use super::setup::Setup;
use super::{Builder, Server, Stopper, metrics};
use crate::control::{self, ControlSocket, ServerInfo};
use crate::os::acceptor::Acceptor;
use crate::os::{descriptors, systemd};
use crate::server_state::last_error::LastError;
use crate::server_state::role::Role;
use crate::state_dir::{Loaded, StateDir, StoreChoice};

pub(super) fn start(mut builder: Builder) -> anyhow::Result<Server> {
    let started = Instant::now();
    // A signal that comes during the start is kept until the server can stop.
    let signals = if builder.stops_on_signals {
        Some(Signals::new([SIGINT, SIGTERM, SIGHUP])?)
    } else {
        None
    };
    #[cfg(feature = "logger")]
    if builder.logs_to_stderr {
        crate::log::init(crate::log::LogFormat::Text, None, false)?;
    }
    if builder.raises_file_limit {
        descriptors::raise_limit();
    }
    let custom_store = builder.custom_store.take();
    let after_bind = builder.after_bind.take();
    let (stop, stop_requests) = mpsc::channel();
    let stopper = Stopper(stop);
    let setup = builder.into_setup(stopper.clone())?;

    let metrics_listener = setup.options.metrics.map(crate::metrics::bind).transpose()?;
    let bound = if setup.options.has_database() {
        // Remove stale rpcbind entries now, because only root can remove another user's. A live
        // entry is no error here: it may belong to the active server.
        _ = Plan::new(setup.options.portmap, lockward_core::LockServer::PROGRAMS);
        None
    } else {
        Some(Bound::new(&setup)?)
    };
    if let Some(hook) = after_bind {
        hook().map_err(anyhow::Error::from_boxed)?;
    }

    let role = Role::default();
    let (ready, readiness) = mpsc::channel();
    let (end, ended) = oneshot::channel();
    let errors = LastError::default();
    let supervisor =
        Supervisor { setup, started, role: role.clone(), errors, ready, watchdog: OnceCell::new() };
    let parts = Parts { bound, custom_store, metrics_listener, stop_requests };
    let thread = thread::Builder::new().name("supervisor".into()).spawn(move || {
        let _end: oneshot::Sender<()> = end;
        let _signals =
            signals.map(|signals| SignalThread::start(signals, &supervisor.setup)).transpose()?;
        supervisor.run(parts)
    })?;
    let mut server = Server { role, stopper, supervisor: Some(thread), ended };
    if readiness.recv().is_err() {
        server.join().map_err(|error| error.0)?;
    }
    Ok(server)
}

/// Turns the first signal into a stop, until it is dropped.
struct SignalThread(signal_hook::iterator::Handle);

impl SignalThread {
    fn start(mut signals: Signals, setup: &Setup) -> anyhow::Result<Self> {
        let handle = signals.handle();
        let stopper = setup.stopper.clone();
        thread::Builder::new().name("signals".into()).spawn(move || {
            if signals.forever().next().is_some() {
                stopper.stop();
            }
        })?;
        Ok(Self(handle))
    }
}

impl Drop for SignalThread {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// What the supervisor uses up when it starts the server.
struct Parts {
    /// `None` with a database, where only the active server binds its ports.
    bound: Option<Bound>,
    custom_store: Option<Box<dyn Store>>,
    metrics_listener: Option<TcpListener>,
    stop_requests: Receiver<()>,
}

pub(super) struct Supervisor {
    pub(super) setup: Setup,
    pub(super) role: Role,
    pub(super) errors: LastError,
    started: Instant,
    ready: Sender<()>,
    watchdog: OnceCell<systemd::Watchdog>,
}

impl Supervisor {
    fn run(&self, parts: Parts) -> anyhow::Result<()> {
        let Setup { state_dir, options, .. } = &self.setup;
        let mut directory = StateDir::claim(state_dir, options.may_forget_clients)?;
        let result = match &options.store {
            #[cfg(feature = "postgres")]
            StoreChoice::Postgres(database) => self.fail_over(parts, &mut directory, database),
            _ => self.serve(parts, &mut directory),
        };
        self.role.set(None);
        result?;
        if let Some(error) = self.errors.write_error() {
            warn!(
                "the last write to the store failed, so the next start may need a grace period: \
                 {error}"
            );
        }
        info!("stopped");
        Ok(())
    }

    fn serve(&self, parts: Parts, directory: &mut StateDir) -> anyhow::Result<()> {
        let setup = &self.setup;
        let mut store: Box<dyn Store> = match (&setup.options.store, parts.custom_store) {
            (StoreChoice::Memory, _) => {
                warn!(
                    "nothing is stored: after a restart, clients lose their locks and are not \
                     notified"
                );
                Box::new(Memory::default())
            }
            (StoreChoice::Custom, Some(store)) => store,
            _ => Box::new(directory.embedded_store()?),
        };
        let saved = directory.admit(&setup.location(), &mut store)?;
        let bound = parts.bound.map_or_else(|| Bound::new(setup), Ok)?;
        let ready = bound.load(setup, Loaded::new(self.errors.watch(store), saved))?;
        let (control, _metrics) = self.start_control_and_metrics(parts.metrics_listener)?;
        let active = ready.start(setup, &self.role)?;
        self.report_ready()?;
        _ = parts.stop_requests.recv();
        if setup.options.notifies_systemd {
            systemd::stopping();
        }
        drop(control);
        active.stop()
    }

    #[cfg(feature = "postgres")]
    fn fail_over(
        &self,
        parts: Parts,
        directory: &mut StateDir,
        database: &lockward_store::Database,
    ) -> anyhow::Result<()> {
        directory.check_database(&self.setup.location(), database)?;
        let _control_and_metrics = self.start_control_and_metrics(parts.metrics_listener)?;
        super::failover::Candidate::new(self, database, directory).run(parts.stop_requests)
    }

    /// Call this only with the state directory locked, because it replaces the control socket there.
    fn start_control_and_metrics(
        &self,
        metrics_listener: Option<TcpListener>,
    ) -> anyhow::Result<(ControlSocket, Option<Acceptor>)> {
        let Self { setup, role, errors, .. } = self;
        let serve_metrics = |listener| metrics::serve(listener, role.clone(), errors.clone());
        let metrics = metrics_listener.map(serve_metrics).transpose()?;
        let control = control::start(ServerInfo {
            started: self.started,
            name: setup.name.clone(),
            state_dir: setup.state_dir.clone(),
            store_description: setup.store_description(),
            durable_locks: setup.config.has_durable_locks(),
            role: role.clone(),
            errors: errors.clone(),
        })?;
        Ok((control, metrics))
    }

    /// Lets [`Builder::start`] return. Call this once.
    pub(super) fn report_ready(&self) -> anyhow::Result<()> {
        if self.setup.options.notifies_systemd {
            let role = self.role.clone();
            _ = self.watchdog.set(systemd::ready(move || role.wait_for_event_loop())?);
        }
        _ = self.ready.send(());
        Ok(())
    }
}
