//! `lockward serve`: puts a store, sockets and a lock server together, and runs them.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use lockward_core::{Config, Limit, LockServer};
use lockward_store::Embedded;
use lockward_sys::Sockets;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::info;

use crate::args::Serve;
use crate::job::{Job, room_for_connections};
use crate::log;
use crate::portmap::Listing;

pub(crate) fn run(args: Serve) -> anyhow::Result<()> {
    log::init()?;
    let mut stop_signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;

    let name = args.name.map_or_else(host_name, Ok)?;
    let config = Config::builder(&name)
        .grace(Duration::from_secs(args.grace.into()))
        .limit(Limit::Connections, room_for_connections())
        .build()?;
    let state_dir = args.state_dir.map_or_else(default_state_dir, Ok)?;
    let store = Embedded::open(&state_dir)?;
    let sockets = match &args.listen[..] {
        [] => Sockets::bind_all(args.port),
        addresses => Sockets::bind(addresses, args.port),
    }?;
    let addresses: Vec<_> = sockets.addresses().collect();

    let mut hosts = 0;
    let server = Job::new(args.runtime, sockets, store, |saved, seed, now| {
        hosts = saved.hosts().len();
        LockServer::new(config.clone(), saved, seed, now)
    })?;
    // Before the first notice goes out, since a client that gets one looks our port up at once.
    let listing = Listing::new(args.portmap, args.runtime, &config, &addresses)?;

    let listed: Vec<_> = addresses.iter().map(ToString::to_string).collect();
    info!("serving NLM and NSM as {name:?}, over UDP and TCP, on {}", listed.join(" and "));
    info!("state is in {}, with {hosts} host(s) on record", state_dir.display());
    listing.report();

    let server = server.start("locks")?;
    stop_signals.forever().next();
    let stopped = server.stop();
    listing.withdraw()?;
    stopped.inspect(|()| info!("stopped"))
}

fn host_name() -> anyhow::Result<String> {
    let name = nix::unistd::gethostname().context("cannot read the host name; give --name")?;
    Ok(name.to_string_lossy().into_owned())
}

fn default_state_dir() -> anyhow::Result<PathBuf> {
    if nix::unistd::geteuid().is_root() {
        return Ok("/var/lib/lockward".into());
    }
    let xdg = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
    let base = xdg.or_else(|| Some(env::home_dir()?.join(".local/state")));
    Ok(base.context("there is no home folder to keep state in; give --state-dir")?.join("lockward"))
}
