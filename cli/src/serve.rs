//! `lockward serve`: puts a store, sockets and a lock server together, and runs them.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Instant;

use lockward_core::LockServer;
use lockward_store::Embedded;
use lockward_sys::Sockets;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::{error, info};

use crate::args::{LogFormat, Serve};
use crate::control::{Facts, Listener};
use crate::job::Job;
use crate::portmap::Plan;
use crate::settings::Settings;
use crate::store::LastError;
use crate::{log, metrics, systemd, user};

pub(crate) fn run(args: Serve) -> anyhow::Result<ExitCode> {
    let (only_check, settings) = (args.check, Settings::new(args)?);
    log::init(&settings)?;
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
    let Settings { state_dir, name, runtime, .. } = settings;
    let mut stop_signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let (config, started) = (settings.config()?, Instant::now());
    let user = settings.user.as_deref().map(user::find).transpose()?;

    // All that may need root comes first, and starts no thread.
    let plan = Plan::new(settings.portmap)?;
    let sockets = match &settings.listen[..] {
        [] => Sockets::bind_all(settings.port),
        addresses => Sockets::bind(addresses, settings.port),
    }?;
    let addresses: Vec<_> = sockets.addresses().collect();
    let prepared = plan.bind(&addresses)?;
    let scrapers = settings.metrics.map(metrics::bind).transpose()?;
    user.map(|user| user::switch_to(&user, state_dir)).transpose()?;

    let (store_error, mut hosts) = (LastError::default(), 0);
    let store = store_error.watch(Embedded::open(state_dir)?);
    let job = Job::new(*runtime, sockets, store, |saved, seed, now| {
        hosts = saved.hosts().len();
        LockServer::new(config.clone(), saved, seed, now)
    })?;
    // Before the first notice goes out, since a client that gets one looks our port up at once.
    let listing = prepared.publish(*runtime, &config, &addresses)?;

    let listed = addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(" and ");
    let (server, registration) = (job.remote(), listing.registration());
    let facts =
        Facts { started, addresses, state_dir: state_dir.clone(), registration, store_error };
    let control = Listener::start(server.clone(), facts)?;
    scrapers.map(|listener| metrics::serve(listener, server.clone())).transpose()?;
    info!("serving NLM and NSM as {name:?}, over UDP and TCP, on {listed}");
    info!("state is in {}, with {hosts} host(s) on record", state_dir.display());
    listing.report();

    let running = job.start("locks")?;
    systemd::ready(server)?;
    stop_signals.forever().next();
    systemd::stopping();
    drop(control);
    let stopped = running.stop();
    listing.withdraw()?;
    stopped.inspect(|()| info!("stopped"))
}
