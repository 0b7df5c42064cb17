//! `lockward serve`: puts a store, sockets and a lock server together, and runs them.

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
use self::failover::Contender;
use self::portmap::Plan;
use crate::args::store::Choice;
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
    let (only_check, settings) = (args.check, Settings::new(args)?);
    log::init(settings.log_format, Some(settings.log_level), settings.log_level_is_firm)?;
    match if only_check { check(&settings) } else { serve(&settings) } {
        Err(error) if settings.log_format == LogFormat::Json => {
            error!("{error:#}");
            Ok(ExitCode::FAILURE)
        }
        result => result.map(|()| ExitCode::SUCCESS),
    }
}

fn check(settings: &Settings) -> anyhow::Result<()> {
    settings.config()?;
    settings.user.as_deref().map(user::find).transpose()?;
    Ok(writeln!(io::stdout(), "the settings are in order")?)
}

fn serve(settings: &Settings) -> anyhow::Result<()> {
    let Settings { state_dir, store, .. } = settings;
    let mut stop_signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let (config, started) = (settings.config()?, Instant::now());
    let (role, errors) = (Role::default(), LastError::default());
    let user = settings.user.as_deref().map(user::find).transpose()?;
    let scrapers = settings.metrics.map(crate::metrics::bind).transpose()?;
    let give_up_root = || user.map(|user| user::switch_to(&user, settings)).transpose();
    // The state folder must be ours by then.
    let open_to_operator = || -> anyhow::Result<SocketFile> {
        let (role, errors, name) = (role.clone(), errors.clone(), settings.name.clone());
        scrapers
            .map(|listener| metrics::serve(listener, role.clone(), errors.clone()))
            .transpose()?;
        let (state_dir, store_description) = (state_dir.clone(), settings.store_description());
        control::start(ServerInfo { started, name, state_dir, store_description, role, errors })
    };

    if let Choice::Postgres(database) = store {
        // Only root can remove another user's dead registration. A live one may be the active server's.
        _ = Plan::new(settings.portmap);
        give_up_root()?;
        let mut directory = StateDir::claim(state_dir, settings.forget_clients)?;
        directory.check_database(&settings.location(), database)?;
        let control = open_to_operator()?;
        Contender::new(settings, &config, database, &role, &errors, directory).run(stop_signals)?;
        drop(control);
    } else {
        let bound = Bound::new(settings)?;
        give_up_root()?;
        let mut directory = StateDir::claim(state_dir, settings.forget_clients)?;
        let mut store: Box<dyn Store> = match store {
            Choice::Memory => {
                warn!(
                    "nothing is stored: at a restart, clients lose their locks without being told"
                );
                Box::new(Memory::default())
            }
            _ => Box::new(directory.embedded_store()?),
        };
        let saved = directory.admit(&settings.location(), &mut store)?;
        let ready = bound.load(settings, &config, Loaded::new(errors.watch(store), saved))?;
        let control = open_to_operator()?;
        let active = ready.start(settings, &role)?;
        systemd::ready(move || role.wait_for_event_loop())?;
        stop_signals.forever().next();
        systemd::stopping();
        drop(control);
        active.stop()?;
    }
    if let Some(error) = errors.of_write() {
        warn!("the last write has failed, so the next start may need a grace period: {error}");
    }
    info!("stopped");
    Ok(())
}
