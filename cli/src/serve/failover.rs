//! Failover between servers that share a database. The core's `Failover` decides each step, and
//! this module carries it out.

use std::sync::mpsc::{self, Receiver};
use std::thread;

use anyhow::Context;
use lockward_core::internal::{AddressOrder, Step, StepOutcome};
use lockward_core::lease::Epoch;
use lockward_core::{Config, LockServer, Saved};
use lockward_store::{Database, Error};
use lockward_sys::rpcbind;
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

use super::active::{Active, Bound, Ready};
use super::hook;
use super::renewer::Renewer;
use crate::args::Portmap;
use crate::os::systemd;
use crate::server_state::last_error::LastError;
use crate::server_state::role::Role;
use crate::settings::Settings;
use crate::state_dir::{Loaded, Refusal, StateDir};

/// A server that competes for the lease, and is active while it holds the lease.
pub(super) struct Candidate<'a> {
    settings: &'a Settings,
    config: &'a Config,
    database: &'a Database,
    role: &'a Role,
    errors: &'a LastError,
    directory: StateDir,
    ready: Option<Ready>,
    active: Option<Active>,
    /// Receives the client list from the lock server that is stopping.
    last_clients: Option<Receiver<Saved>>,
    /// The clients that this process last served. If the database rolls back, it may lose some of
    /// them, so they are added again at the next takeover.
    known_clients: Option<Saved>,
    has_notified_systemd: bool,
}

impl<'a> Candidate<'a> {
    pub(super) fn new(
        settings: &'a Settings,
        config: &'a Config,
        database: &'a Database,
        role: &'a Role,
        errors: &'a LastError,
        directory: StateDir,
    ) -> Self {
        Self {
            settings,
            config,
            database,
            role,
            errors,
            directory,
            ready: None,
            active: None,
            last_clients: None,
            known_clients: None,
            has_notified_systemd: false,
        }
    }

    pub(super) fn run(mut self, mut stop_signals: Signals) -> anyhow::Result<()> {
        let Settings { name, lease, listen, .. } = self.settings;
        // A specific address must be on this host before it can be bound. A wildcard need not wait.
        let order = if listen.iter().all(|address| address.is_unspecified()) {
            AddressOrder::AfterPorts
        } else {
            AddressOrder::BeforePorts
        };
        let arbiter = self.database.lease_arbiter(name);
        let recorder = self.directory.position_recorder(&self.settings.location());
        let renewer = Renewer::start(arbiter, *lease, order, self.errors.clone(), recorder)?;
        let signalled = renewer.clone();
        thread::Builder::new().name("signals".into()).spawn(move || {
            stop_signals.forever().next();
            systemd::stopping();
            signalled.stop();
        })?;

        let mut fatal = None;
        loop {
            let step = renewer.next_step();
            if step == Step::Exit {
                if let Some(error) = fatal {
                    return Err(error);
                }
                return match renewer.take_fatal_error() {
                    Some(error) => Err(error.into()),
                    None => Ok(()),
                };
            }
            let Err(error) = self.carry_out(step, &renewer) else {
                renewer.finish_step(StepOutcome::Done);
                continue;
            };
            match step {
                Step::ReleaseAddress => {
                    error!("{error:#}; this host may still have the service's address");
                }
                Step::Load | Step::TakeAddress | Step::Serve if !is_permanent(&error) => {
                    error!("cannot become active, so this server releases the lease: {error:#}");
                }
                Step::Discard => error!("{error:#}"),
                _ => {
                    fatal.get_or_insert(error);
                    renewer.stop();
                }
            }
            renewer.finish_step(StepOutcome::Failed);
        }
    }

    fn carry_out(&mut self, step: Step, renewer: &Renewer) -> anyhow::Result<()> {
        let Settings { name, on_active, on_standby, .. } = self.settings;
        let epoch = || renewer.epoch().context("this server has no lease");
        match step {
            Step::Load => self.ready = Some(self.load(epoch()?)?),
            Step::TakeAddress => hook::run(on_active.as_deref(), "active", name)?,
            Step::Serve => {
                let ready = self.ready.take().context("no server has been loaded")?;
                renewer.bind(epoch()?, ready.remote());
                self.active = Some(ready.start(self.settings, self.role)?);
            }
            Step::Discard => {
                if let Some(ready) = self.ready.take() {
                    info!("this server is releasing the lease without having become active");
                    ready.abandon()?;
                }
            }
            Step::BeginStop => self.begin_stop(renewer),
            Step::ReleaseAddress => hook::run(on_standby.as_deref(), "standby", name)?,
            Step::FinishStop => self.finish_stop(renewer)?,
            Step::StandBy => {
                if !self.has_notified_systemd {
                    self.has_notified_systemd = true;
                    let role = self.role.clone();
                    systemd::ready(move || role.wait_for_event_loop())?;
                }
                info!("standing by for the lease of {name:?} in {}", self.database);
            }
            Step::Exit => {}
        }
        Ok(())
    }

    fn load(&mut self, epoch: Epoch) -> anyhow::Result<Ready> {
        let Settings { name, portmap, port, .. } = self.settings;
        info!("this server has acquired the lease");
        let mut store = self.database.store(name, epoch);
        let here = format!("{}:", nix::unistd::gethostname()?.to_string_lossy());
        let previous_holder = store.sign(&format!("{here}{port}"))?;
        if matches!(portmap, Portmap::Auto | Portmap::System)
            && let Some(previous_holder) = previous_holder
            && let Some(port) = previous_holder.strip_prefix(&here)
            && let Ok(port) = port.parse()
        {
            // The previous holder of the lease ran on this host, and may be frozen with its entries
            // still in rpcbind. Any other problem with rpcbind is reported when we register.
            _ = rpcbind::evict_silent(LockServer::PROGRAMS, port);
        }
        self.errors.clear_write_error();
        let bound = Bound::new(self.settings)?;
        let (store, mut saved) = self.directory.admit_database(&self.settings.location(), store)?;
        if let Some(known) = &self.known_clients {
            saved.add_missing_clients(known);
        }
        bound.load(self.settings, self.config, Loaded::new(self.errors.watch(store), saved))
    }

    fn begin_stop(&mut self, renewer: &Renewer) {
        if let Some(serving) = self.role.serving() {
            let (sender, receiver) = mpsc::channel();
            serving.server.post(move |server, _| _ = sender.send(server.clients()));
            self.last_clients = Some(receiver);
        }
        if let Some(active) = &mut self.active {
            active.begin_stop();
        }
        if !renewer.is_stopping() {
            warn!("this server has lost the lease");
        }
    }

    fn finish_stop(&mut self, renewer: &Renewer) -> anyhow::Result<()> {
        if let Some(active) = self.active.take() {
            active.stop()?;
        }
        self.known_clients = self.last_clients.take().and_then(|receiver| receiver.try_recv().ok());
        let has_no_clients = self.known_clients.as_ref().is_some_and(|known| !known.has_clients());
        if has_no_clients && renewer.is_stopping() {
            // An error is harmless: a later change of store then needs --forget-clients.
            _ = self.directory.record_has_no_clients(true);
        }
        Ok(())
    }
}

/// Whether `error` would happen again on a retry.
fn is_permanent(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::Newer { .. } | Error::Damaged { .. }))
        || matches!(error.downcast_ref(), Some(rpcbind::Error::Refused(_)))
        || error.is::<Refusal>()
}
