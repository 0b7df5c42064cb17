//! `lockward serve`: puts a store, sockets and a lock server together, and runs them.

use std::path::PathBuf;
use std::time::Duration;
use std::{env, thread};

use anyhow::Context;
use lockward_core::{Config, LockServer};
use lockward_store::Embedded;
use lockward_sys::Sockets;
use lockward_sys::rpcbind::{self, Registered};
use lockward_tokio::Driver;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use tracing::{info, warn};

use crate::args::{Portmap, Serve};
use crate::log::{self, Log};

pub(crate) fn run(args: Serve) -> anyhow::Result<()> {
    log::init()?;
    // Blocked before any thread starts, so that only the one that waits for them gets them.
    let stop_signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    stop_signals.thread_block()?;
    raise_descriptor_limit();

    let name = args.name.map_or_else(host_name, Ok)?;
    let config = Config::builder(&name).grace(Duration::from_secs(args.grace.into())).build()?;
    let state_dir = args.state_dir.map_or_else(default_state_dir, Ok)?;
    let store = Embedded::open(&state_dir)?;
    let sockets = match &args.listen[..] {
        [] => Sockets::bind_all(args.port),
        addresses => Sockets::bind(addresses, args.port),
    }?;
    let addresses: Vec<_> = sockets.addresses().collect();

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let _entered = runtime.enter();
    let mut hosts = 0;
    let driver = Driver::new(sockets, store, |saved, seed, now| {
        hosts = saved.hosts().len();
        LockServer::new(config, saved, seed, now)
    })?;
    // Before the first notice goes out, since a client that gets one looks our port up at once.
    let registered = register(args.portmap, &addresses)?;

    let listed: Vec<_> = addresses.iter().map(ToString::to_string).collect();
    info!("serving NLM and NSM as {name:?}, over UDP and TCP, on {}", listed.join(" and "));
    info!("state is in {}, with {hosts} host(s) on record", state_dir.display());
    match (&registered, args.portmap) {
        (Some(_), _) => info!("registered with rpcbind, so clients can find this server"),
        (None, Portmap::Off) => info!(
            "not registered (--portmap off): clients find this server only if something else \
             lists it on port 111"
        ),
        (None, _) => warn!(
            "clients cannot find this server: they ask the portmapper on port 111, and none is \
             running. Start rpcbind, then start this server again"
        ),
    }

    let handle = driver.handle();
    let mut events = handle.events(log::is_wanted);
    // On its own thread, so that a blocked standard error stalls no client.
    let logger = thread::Builder::new().name("lockward-log".into()).spawn({
        let (runtime, mut log) = (runtime.handle().clone(), Log::default());
        move || {
            while let Some(event) = runtime.block_on(events.next()) {
                log.write(&event);
            }
        }
    })?;
    thread::Builder::new().name("lockward-signal".into()).spawn(move || {
        _ = stop_signals.wait();
        handle.stop();
    })?;
    runtime.block_on(driver.run());
    drop(registered);
    _ = logger.join();
    info!("stopped");
    Ok(())
}

fn register(
    portmap: Portmap,
    addresses: &[std::net::SocketAddr],
) -> anyhow::Result<Option<Registered>> {
    if portmap == Portmap::Off {
        return Ok(None);
    }
    match rpcbind::register(LockServer::PROGRAMS, addresses) {
        Err(rpcbind::Error::NotRunning) if portmap == Portmap::Auto => Ok(None),
        result => Ok(Some(result?)),
    }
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

/// The usual soft limit of 1,024 is far below our limit on connections.
fn raise_descriptor_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}
