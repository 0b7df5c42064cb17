//! One of several servers on one database. It carries out the steps that the core's `Failover` gives.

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

pub(super) struct Contender<'a> {
    settings: &'a Settings,
    config: &'a Config,
    database: &'a Database,
    role: &'a Role,
    errors: &'a LastError,
    directory: StateDir,
    ready: Option<Ready>,
    active: Option<Active>,
    /// From the server that is stopping.
    last_clients: Option<Receiver<Saved>>,
    /// Those that this process last served. A database that rolls back may lose some of them.
    known_clients: Option<Saved>,
    has_told_systemd: bool,
}

impl<'a> Contender<'a> {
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
            has_told_systemd: false,
        }
    }

    pub(super) fn run(mut self, mut stop_signals: Signals) -> anyhow::Result<()> {
        let Settings { name, lease, listen, .. } = self.settings;
        let order = if listen.iter().all(|address| address.is_unspecified()) {
            AddressOrder::AfterPorts
        } else {
            AddressOrder::BeforePorts
        };
        let arbiter = self.database.lease_arbiter(name);
        let witness = self.directory.witness(&self.settings.location());
        let renewer = Renewer::start(arbiter, *lease, order, self.errors.clone(), witness)?;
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
                return fatal
                    .or_else(|| Some(renewer.take_fatal_error()?.into()))
                    .map_or(Ok(()), Err);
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
                    error!("cannot become active, so the lease is given up: {error:#}");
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
                    info!("this server gives the lease up before it has served");
                    ready.abandon()?;
                }
            }
            Step::BeginStop => self.begin_stop(renewer),
            Step::ReleaseAddress => hook::run(on_standby.as_deref(), "standby", name)?,
            Step::FinishStop => self.finish_stop(renewer)?,
            Step::StandBy => {
                if !std::mem::replace(&mut self.has_told_systemd, true) {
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
        info!("this server has the lease");
        let mut store = self.database.store(name, epoch);
        let here = format!("{}:", nix::unistd::gethostname()?.to_string_lossy());
        let earlier = store.sign(&format!("{here}{port}"))?;
        if let (Portmap::Auto | Portmap::System, Some(port)) =
            (portmap, earlier.and_then(|earlier| earlier.strip_prefix(&here)?.parse().ok()))
        {
            // What else is wrong with rpcbind comes up again when we register.
            _ = rpcbind::evict_silent(LockServer::PROGRAMS, port);
        }
        self.errors.forget_write();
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
        self.active.take().map(Active::stop).transpose()?;
        self.known_clients = self.last_clients.take().and_then(|receiver| receiver.try_recv().ok());
        let has_no_clients = self.known_clients.as_ref().is_some_and(|known| !known.has_clients());
        if has_no_clients && renewer.is_stopping() {
            // Without this, a change of the store only needs --forget-clients.
            _ = self.directory.note_clients(true);
        }
        Ok(())
    }
}

/// Whether trying again would not help.
fn is_permanent(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::Newer { .. } | Error::Damaged { .. }))
        || matches!(error.downcast_ref(), Some(rpcbind::Error::Refused(_)))
        || error.is::<Refusal>()
}
