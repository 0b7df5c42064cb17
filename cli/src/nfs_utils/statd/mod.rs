//! `rpc.statd`: starts in the order that nfs-utils does, and runs the core's status monitor.

mod args;
mod callout;
mod notify;
mod pid_file;

use std::ffi::OsString;
use std::net::Ipv4Addr;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, thread};

use anyhow::{Context, bail};
use clap::Parser;
use clap::error::ErrorKind;
use lockward_core::statd::{Numbering, StatusMonitor};
use lockward_core::{Config, Event, Limit};
use lockward_mio::Driver;
use lockward_store::{NfsFolder, Store};
use lockward_sys::{Sockets, rpcbind};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

pub(crate) use self::args::Args;
use self::notify::Notify;
use self::pid_file::PidFile;
use super::conf::{Conf, Given};
use super::detach::{Caller, Inherited};
use super::directory::{self, Loaded};
use super::log::Log;
use super::{kernel, ports, run_as, watch};
use crate::os::descriptors::room_for_connections;
use crate::runtime::job::Job;

/// What is left to do once the flags and `nfs.conf` have been weighed.
struct Settings {
    folder: NfsFolder,
    port: Option<NonZeroU16>,
    callout: Option<PathBuf>,
    /// `None` with `--no-notify`.
    notify: Option<Notify>,
}

pub(crate) fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let inherited = Inherited::list();
    match Args::try_parse_from([OsString::from("rpc.statd")].into_iter().chain(arguments)) {
        Ok(args) => run_as(c"rpc.statd", |log| run(args, log, inherited)),
        Err(error) => {
            _ = error.print();
            // nfs-utils takes an unknown flag for a request for help.
            ExitCode::from(u8::from(error.kind() == ErrorKind::ValueValidation))
        }
    }
}

fn run(args: Args, log: &Log, inherited: Inherited) -> anyhow::Result<ExitCode> {
    let shows_all = args.foreground && args.no_syslog;
    if shows_all {
        log.show_all();
    }
    let Conf { statd: conf, lockd, .. } = Conf::load()?;
    log.set_debug(shows_all || conf.debug);
    args.others.iter().for_each(|other| warn!("the argument {other:?} is ignored"));

    let (port, outgoing_port) =
        (args.port.or(conf.port), args.outgoing_port.or(conf.outgoing_port));
    if let Some(port) = port.filter(|_| port == outgoing_port) {
        error!("the port and the outgoing port must differ, and both are {port}");
        return Ok(ExitCode::from(255));
    }
    let by_flag = args.state_directory_path.map(Given::by("-P"));
    let is_by_flag = by_flag.is_some();
    let folder = directory::open(by_flag.or(conf.folder))?;
    let name = args.name.or(conf.name.map(|name| name.value));
    let notify = Notify::new(folder.path(), args.foreground, name.as_deref(), outgoing_port);
    // sm-notify guards only the default folder, and a restart of ours is no reboot.
    let notify = if is_by_flag && !directory::is_built_in(&folder) {
        notify.once_per_boot()
    } else {
        notify
    };
    if args.notify_mode {
        return Err(notify.exec()).context("cannot run sm-notify");
    }

    match rpcbind::vacate(StatusMonitor::PROGRAMS) {
        Err(rpcbind::Error::Taken(other)) => bail!("{other}, is already running"),
        result => result?,
    }
    warn_of_tcp_wrappers();
    kernel::set_ports(args.nlm_port.or(lockd.tcp_port), args.nlm_udp_port.or(lockd.udp_port));
    let is_told_not_to = env::var("RPC_STATD_NO_NOTIFY")
        .is_ok_and(|value| value.trim().parse::<i64>().is_ok_and(|number| number > 0));
    let settings = Settings {
        port,
        callout: args.ha_callout.or(conf.ha_callout),
        notify: (!(args.no_notify || conf.no_notify || is_told_not_to)).then_some(notify),
        folder,
    };
    let caller = if args.foreground { Caller::Attached } else { Caller::fork(inherited)? };
    serve(settings, caller, log).map(|()| ExitCode::SUCCESS)
}

fn serve(settings: Settings, caller: Caller, log: &Log) -> anyhow::Result<()> {
    let Settings { mut folder, port, callout, notify } = settings;
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2])?;
    let pid_file = PidFile::open(folder.owner())?;
    // Before sm-notify picks a port, which could be one of these.
    let sockets = bind(port)?;
    let addresses: Vec<_> = sockets.addresses().collect();
    let notifying = notify.as_ref().and_then(Notify::begin);

    let saved = folder.load()?;
    let monitors = saved.monitors();
    let (store, state) = Loaded::number(folder.clone(), saved, Numbering::Keep)?;
    let config = Config::builder("rpc.statd")
        .limit(Limit::Connections, room_for_connections(Limit::Connections.default_value()))
        .build()?;
    directory::become_owner(&folder)?;

    let driver = Driver::new(sockets, store, |saved, seed, now| {
        StatusMonitor::new(&config, saved, seed, now)
    })?;
    let monitor = driver.handle();
    notify::see_out(|| notifying);
    if let Some(program) = callout {
        callout::install(&monitor, program);
    }
    if let Some(notify) = notify.clone().map(Notify::forced) {
        let crashes = monitor.events(|event| matches!(event, Event::CrashSimulated { .. }));
        thread::Builder::new().spawn(move || crashes.for_each(|_| notify.clone().again()))?;
    }
    let watcher = monitor.clone();
    watch::retirement(&folder, move || watcher.post(StatusMonitor::store_again));
    watch::state(folder, move |state| {
        monitor.post(move |monitor, now| monitor.set_state_number(now, state))
    });
    let registered = rpcbind::register(StatusMonitor::PROGRAMS, addresses.iter().copied())?;
    let _pid_file = pid_file.write()?;
    let running = Job::from(driver).start("statd")?;
    let port = addresses.first().map_or(0, |address| address.port());
    info!("serving on port {port}, in state {state}, with {monitors} record(s)");
    caller.release()?;

    for signal in signals.forever() {
        match signal {
            SIGUSR1 => notify.clone().into_iter().for_each(Notify::again),
            SIGUSR2 => log.set_debug(false),
            _ => break,
        }
    }
    drop(registered);
    running.stop().inspect(|()| info!("stopped"))
}

fn bind(port: Option<NonZeroU16>) -> anyhow::Result<Sockets> {
    let mut sockets = match port {
        Some(port) => Sockets::bind_all(port.get()),
        None => {
            Sockets::bind_all(ports::parse("status").unwrap_or(0)).or_else(|_| Sockets::bind_all(0))
        }
    }?;
    if !ports::call_from_reserved(&mut sockets, Ipv4Addr::LOCALHOST.into())? {
        warn!("we have no reserved port, so the kernel will not believe our news of reboots");
    }
    Ok(sockets)
}

/// Debian's nfs-utils obeys that file, so an administrator may be relying on it.
fn warn_of_tcp_wrappers() {
    let is_about_us = |rule: &Vec<String>| {
        let rule = rule.join(" ").to_ascii_lowercase();
        let daemons = rule.split_once(':').map_or("", |(daemons, _)| daemons);
        daemons.split([',', ' ']).any(|daemon| ["statd", "all"].contains(&daemon))
    };
    if ports::words_of("/etc/hosts.deny").iter().any(is_about_us) {
        warn!("/etc/hosts.deny does not apply to this program; use a firewall in its place");
    }
}
