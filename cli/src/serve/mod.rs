//! `lockward serve`: sets up a store, sockets and a lock server, and runs them.

mod active;
mod failover;
mod hook;
mod metrics;
mod portmap;
mod renewer;
mod user;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Instant;

use lockward_store::{Memory, Store};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

use self::active::Bound;
use self::failover::Candidate;
use self::portmap::Plan;
use crate::args::store::StoreChoice;
use crate::args::{LogFormat, Serve};
use crate::control::{self, ServerInfo};
use crate::log;
use crate::os::systemd;
use crate::os::unix_socket::SocketFile;
use crate::server_state::last_error::LastError;
use crate::server_state::role::Role;
use crate::settings::Settings;
use crate::state_dir::{Loaded, StateDir};

pub(crate) fn run(args: Serve) -> anyhow::Result<ExitCode> {
    let only_check = args.check;
    let settings = Settings::new(args)?;
    log::init(settings.log_format, Some(settings.log_level), settings.ignore_rust_log)?;
    let result = if only_check { check(&settings) } else { serve(&settings) };
    match result {
        Err(error) if settings.log_format == LogFormat::Json => {
            error!("{error:#}");
            Ok(ExitCode::FAILURE)
        }
        result => result.map(|()| ExitCode::SUCCESS),
    }
}

fn check(settings: &Settings) -> anyhow::Result<()> {
    settings.config()?;
    if let Some(name) = &settings.user {
        user::find(name)?;
    }
    Ok(writeln!(io::stdout(), "the settings are valid")?)
}

fn serve(settings: &Settings) -> anyhow::Result<()> {
    let Settings { state_dir, store, .. } = settings;
    let mut stop_signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let config = settings.config()?;
    let started = Instant::now();
    let role = Role::default();
    let errors = LastError::default();
    let user = settings.user.as_deref().map(user::find).transpose()?;
    let metrics_listener = settings.metrics.map(crate::metrics::bind).transpose()?;
    let drop_privileges = || match &user {
        Some(user) => user::switch_to(user, settings),
        None => Ok(()),
    };
    // Call this only with the state directory locked, because it replaces the control socket there.
    let start_control_and_metrics = || -> anyhow::Result<SocketFile> {
        if let Some(listener) = metrics_listener {
            metrics::serve(listener, role.clone(), errors.clone())?;
        }
        control::start(ServerInfo {
            started,
            name: settings.name.clone(),
            state_dir: state_dir.clone(),
            store_description: settings.store_description(),
            durable_locks: settings.durable_locks,
            role: role.clone(),
            errors: errors.clone(),
        })
    };

    if let StoreChoice::Postgres(database) = store {
        // Remove stale rpcbind entries now, because only root can remove another user's. A live
        // entry is no error here: it may belong to the active server.
        _ = Plan::new(settings.portmap);
        drop_privileges()?;
        let mut directory = StateDir::claim(state_dir, settings.forget_clients)?;
        directory.check_database(&settings.location(), database)?;
        let control = start_control_and_metrics()?;
        Candidate::new(settings, &config, database, &role, &errors, directory).run(stop_signals)?;
        drop(control);
    } else {
        let bound = Bound::new(settings)?;
        drop_privileges()?;
        let mut directory = StateDir::claim(state_dir, settings.forget_clients)?;
        let mut store: Box<dyn Store> = match store {
            StoreChoice::Memory => {
                warn!(
                    "nothing is stored: after a restart, clients lose their locks and are not \
                     notified"
                );
                Box::new(Memory::default())
            }
            _ => Box::new(directory.embedded_store()?),
        };
        let saved = directory.admit(&settings.location(), &mut store)?;
        let ready = bound.load(settings, &config, Loaded::new(errors.watch(store), saved))?;
        let control = start_control_and_metrics()?;
        let active = ready.start(settings, &role)?;
        systemd::ready(move || role.wait_for_event_loop())?;
        stop_signals.forever().next();
        systemd::stopping();
        drop(control);
        active.stop()?;
    }
    if let Some(error) = errors.write_error() {
        warn!(
            "the last write to the store failed, so the next start may need a grace period: \
             {error}"
        );
    }
    info!("stopped");
    Ok(())
}
