//! Failover between servers that share a database. The core's `Failover` decides each step, and
//! this module carries it out.

use std::sync::mpsc::{self, Receiver};
use std::thread;

use anyhow::Context;
use lockward_core::internal::{AddressOrder, Step, StepOutcome};
use lockward_core::lease::Epoch;
use lockward_core::{LockServer, Saved};
use lockward_store::{Database, Error};
use lockward_sys::rpcbind;
use tracing::{error, info, warn};

use super::active::{Active, Bound, Ready};
use super::renewer::Renewer;
use super::setup::{Hook, Options, Setup};
use super::supervisor::Supervisor;
use super::{DEFAULT_LEASE, Portmap};
use crate::os::{host_name, systemd};
use crate::state_dir::{Loaded, Refusal, StateDir};

/// A server that competes for the lease, and is active while it holds the lease.
pub(super) struct Candidate<'a> {
    supervisor: &'a Supervisor,
    setup: &'a Setup,
    database: &'a Database,
    directory: &'a mut StateDir,
    ready: Option<Ready>,
    active: Option<Active>,
    /// Receives the client list from the lock server that is stopping.
    last_clients: Option<Receiver<Saved>>,
    /// The clients that this process last served. If the database rolls back, it may lose some of
    /// them, so they are added again at the next takeover.
    known_clients: Option<Saved>,
    has_stood_by: bool,
}

impl<'a> Candidate<'a> {
    pub(super) fn new(
        supervisor: &'a Supervisor,
        database: &'a Database,
        directory: &'a mut StateDir,
    ) -> Self {
        Self {
            supervisor,
            setup: &supervisor.setup,
            database,
            directory,
            ready: None,
            active: None,
            last_clients: None,
            known_clients: None,
            has_stood_by: false,
        }
    }

    pub(super) fn run(mut self, stop_requests: Receiver<()>) -> anyhow::Result<()> {
        let Options { lease, ref listen, notifies_systemd, .. } = self.setup.options;
        // A specific address must be on this host before it can be bound. A wildcard need not wait.
        let order = if listen.iter().all(|address| address.is_unspecified()) {
            AddressOrder::AfterPorts
        } else {
            AddressOrder::BeforePorts
        };
        let arbiter = self.database.lease_arbiter(&self.setup.name);
        let recorder = self.directory.position_recorder(&self.setup.location());
        let errors = self.supervisor.errors.clone();
        let renewer =
            Renewer::start(arbiter, lease.unwrap_or(DEFAULT_LEASE), order, errors, recorder)?;
        // This also ends the lease's thread after an error or a hook's panic.
        let _closer = renewer.close_on_drop();
        let stopped = renewer.clone();
        // The thread ends at the latest when the `Server` is dropped.
        thread::Builder::new().name("stop".into()).spawn(move || {
            _ = stop_requests.recv();
            if notifies_systemd {
                systemd::stopping();
            }
            stopped.stop();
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
        let Setup { name, options, .. } = self.setup;
        let epoch = || renewer.epoch().context("this server has no lease");
        match step {
            Step::Load => self.ready = Some(self.load(epoch()?)?),
            Step::TakeAddress => run_hook(options.on_active.as_ref())?,
            Step::Serve => {
                let ready = self.ready.take().context("no server has been loaded")?;
                renewer.bind(epoch()?, ready.remote());
                self.active = Some(ready.start(self.setup, &self.supervisor.role)?);
            }
            Step::Discard => {
                if let Some(ready) = self.ready.take() {
                    info!("this server is releasing the lease without having become active");
                    ready.abandon()?;
                }
            }
            Step::BeginStop => self.begin_stop(renewer),
            Step::ReleaseAddress => run_hook(options.on_standby.as_ref())?,
            Step::FinishStop => self.finish_stop(renewer)?,
            Step::StandBy => {
                info!("standing by for the lease of {name:?} in {}", self.database);
                if !self.has_stood_by {
                    self.has_stood_by = true;
                    self.supervisor.report_ready()?;
                }
            }
            Step::Exit => {}
        }
        Ok(())
    }

    fn load(&mut self, epoch: Epoch) -> anyhow::Result<Ready> {
        let Setup { name, options, .. } = self.setup;
        info!("this server has acquired the lease");
        let mut store = self.database.store(name, epoch);
        let here = format!("{}:", host_name()?);
        let previous_holder = store.sign(&format!("{here}{}", self.setup.port()))?;
        if matches!(options.portmap, Portmap::Auto | Portmap::System)
            && let Some(previous_holder) = previous_holder
            && let Some(port) = previous_holder.strip_prefix(&here)
            && let Ok(port) = port.parse()
        {
            // The previous holder of the lease ran on this host, and may be frozen with its entries
            // still in rpcbind. Any other problem with rpcbind is reported when we register.
            _ = rpcbind::evict_silent(LockServer::PROGRAMS, port);
        }
        self.supervisor.errors.clear_write_error();
        let bound = Bound::new(self.setup)?;
        let (store, mut saved) = self.directory.admit_database(&self.setup.location(), store)?;
        if let Some(known) = &self.known_clients {
            saved.add_missing_clients(known);
        }
        bound.load(self.setup, Loaded::new(self.supervisor.errors.watch(store), saved))
    }

    fn begin_stop(&mut self, renewer: &Renewer) {
        if let Some(serving) = self.supervisor.role.serving() {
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

fn run_hook(hook: Option<&Hook>) -> anyhow::Result<()> {
    hook.map_or(Ok(()), |hook| hook().map_err(anyhow::Error::from_boxed))
}

/// Whether `error` would happen again on a retry.
fn is_permanent(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::Newer { .. } | Error::Damaged { .. }))
        || matches!(error.downcast_ref(), Some(rpcbind::Error::Refused(_)))
        || error.is::<Refusal>()
}
