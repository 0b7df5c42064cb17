//! `rpc.statd`: starts in the order that nfs-utils does, and runs the core's status monitor.

mod args;
mod callout;
mod executable;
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
use super::conf::{Conf, Sourced};
use super::detach::{InheritedDescriptors, WaitingParent};
use super::directory::{self, Loaded, Location};
use super::flag::given;
use super::log::Log;
use super::{kernel, ports, run_as, watch};
use crate::os::descriptors;
use crate::runtime::Runtime;
use crate::runtime::job::{Job, terminate_process};
use crate::server::Portmap;
use crate::server::portmap::{Listing, Plan, Service};

/// The built-in portmapper's entries. The file is in `sm`, because statd may be unable to write
/// anywhere else. Lockward and nfs-utils both skip dot files there.
const REGISTRATIONS: &str = "sm/.lockward-portmapper";

/// The settings for serving, after the flags and `nfs.conf` have been merged.
struct Settings {
    directory: NfsFolder,
    port: Option<NonZeroU16>,
    portmap: Plan,
    callout: Option<PathBuf>,
    /// `None` with `--no-notify`.
    notify: Option<Notify>,
}

pub(crate) fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let inherited = InheritedDescriptors::list();
    match Args::try_parse_from([OsString::from("rpc.statd")].into_iter().chain(arguments)) {
        Ok(args) => run_as(c"rpc.statd", |log| run(args, log, inherited)),
        Err(error) => {
            _ = error.print();
            // nfs-utils treats an unknown flag as a request for help, and exits with 0.
            if error.kind() == ErrorKind::ValueValidation {
                ExitCode::FAILURE
            } else {
                ExitCode::SUCCESS
            }
        }
    }
}

fn run(args: Args, log: &Log, inherited: InheritedDescriptors) -> anyhow::Result<ExitCode> {
    let shows_all = args.foreground && args.no_syslog;
    if shows_all {
        log.show_all();
    }
    let Conf { statd: conf, lockd, .. } = Conf::load()?;
    log.set_debug(shows_all || conf.debug);
    for other in &args.others {
        warn!("the argument {other:?} is ignored");
    }

    let port = args.port.or(conf.port);
    let outgoing_port = args.outgoing_port.or(conf.outgoing_port);
    if let Some(port) = port
        && Some(port) == outgoing_port
    {
        error!("the port and the outgoing port must differ, but both are {port}");
        return Ok(ExitCode::from(255));
    }
    let by_flag = args.state_directory_path.map(Sourced::from_flag("-P"));
    let is_by_flag = by_flag.is_some();
    let location = Location::new(by_flag.or(conf.directory))?;
    let directory = location.open()?;
    directory::check_writable(&directory)?;
    let name = given(args.name).or(conf.name.map(|name| name.value));
    let notify = Notify::new(&directory, args.foreground, name.as_deref(), outgoing_port);
    // sm-notify limits itself to one run per boot only in the default directory. For another
    // directory, apply that limit here, because a restart of statd is not a reboot.
    let notify =
        if is_by_flag && !location.is_built_in() { notify.once_per_boot() } else { notify };
    if args.notify_mode {
        return Err(notify.exec()).context("cannot run sm-notify");
    }

    let portmap = plan(given(args.portmap).or(conf.portmap).unwrap_or(Portmap::System))?;
    warn_of_tcp_wrappers();
    kernel::set_ports(args.nlm_port.or(lockd.tcp_port), args.nlm_udp_port.or(lockd.udp_port));
    let is_disabled_by_environment = env::var("RPC_STATD_NO_NOTIFY")
        .is_ok_and(|value| value.trim().parse::<i64>().is_ok_and(|number| number > 0));
    let no_notify = args.no_notify || conf.no_notify || is_disabled_by_environment;
    let settings = Settings {
        port,
        portmap,
        callout: given(args.ha_callout).or(conf.ha_callout),
        notify: if no_notify { None } else { Some(notify) },
        directory,
    };
    let caller =
        if args.foreground { WaitingParent::None } else { WaitingParent::fork(inherited)? };
    serve(settings, caller, log).map(|()| ExitCode::SUCCESS)
}

fn plan(mode: Portmap) -> anyhow::Result<Plan> {
    match Plan::new(mode, StatusMonitor::PROGRAMS) {
        // The kernel cannot find a status monitor that no portmapper lists.
        Ok(Plan::Builtin { .. }) => Ok(Plan::Builtin { is_optional: false }),
        Ok(plan) => Ok(plan),
        Err(error) => match error.downcast_ref() {
            Some(rpcbind::Error::Taken(other)) => bail!("{other}, is already running"),
            Some(rpcbind::Error::NotRunning) => {
                bail!("{error}; start rpcbind, or give --portmap auto to do without it")
            }
            _ => Err(error),
        },
    }
}

fn serve(settings: Settings, caller: WaitingParent, log: &Log) -> anyhow::Result<()> {
    let Settings { directory, port, portmap, callout, notify } = settings;
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2])?;
    let (uid, gid) = directory.owner();
    let pid_file = PidFile::open(uid, gid);
    // Bind before sm-notify runs, or it could pick one of these ports.
    let sockets = bind(port)?;
    let addresses: Vec<_> = sockets.addresses().collect();
    let portmapper = portmap.bind(&addresses)?;
    let notifying = notify.as_ref().and_then(Notify::begin);

    let saved = directory::with_owners_access(&directory, || directory.clone().load())?;
    let monitors = saved.monitors();
    let (store, state) = Loaded::with_state_number(directory.clone(), saved, Numbering::Keep)?;
    let config =
        Config::builder("rpc.statd").limit(Limit::Connections, connection_limit()).build()?;
    directory::become_owner(&directory)?;

    let driver = Driver::new(sockets, store, |saved, seed, now| {
        StatusMonitor::new(&config, saved, seed, now)
    })?;
    let monitor = driver.handle();
    notify::reap_in_background(|| notifying);
    if let Some(program) = callout {
        callout::install(&monitor, program);
    }
    if let Some(notify) = notify.clone().map(Notify::forced) {
        let crashes = monitor.events(|event| matches!(event, Event::CrashSimulated { .. }));
        thread::Builder::new().spawn(move || {
            for _ in crashes {
                notify.clone().rerun();
            }
        })?;
    }
    let watcher = monitor.clone();
    watch::retirement(&directory, move || watcher.post(StatusMonitor::store_again));
    let registrations = directory.path().join(REGISTRATIONS);
    watch::state(directory, move |state| {
        monitor.post(move |monitor, now| monitor.set_state_number(now, state))
    });
    let service = Service {
        programs: StatusMonitor::PROGRAMS,
        bound: &addresses,
        others: Vec::new(),
        config: &config,
        runtime: Runtime::Mio,
        registrations: &registrations,
    };
    let listing = portmapper.publish(service, terminate_process)?;
    if let Listing::Builtin { local_socket, .. } = &listing {
        info!("serving the portmapper on port 111");
        if let Err(error) = local_socket {
            let path = rpcbind::SOCKET;
            info!("cannot listen on {path} ({error}), so programs must register through port 111");
        }
    }
    let _pid_file = pid_file.write()?;
    let running = Job::from(driver).start("statd", terminate_process)?;
    let port = addresses.first().map_or(0, |address| address.port());
    info!("serving on port {port}, in state {state}, with {monitors} record(s)");
    caller.release()?;

    for signal in signals.forever() {
        match signal {
            SIGUSR1 => {
                if let Some(notify) = &notify {
                    notify.clone().rerun();
                }
            }
            SIGUSR2 => log.set_debug(false),
            _ => break,
        }
    }
    listing.withdraw()?;
    running.stop()?;
    info!("stopped");
    Ok(())
}

fn bind(port: Option<NonZeroU16>) -> anyhow::Result<Sockets> {
    let mut sockets = match port {
        Some(port) => Sockets::bind_all(port.get()),
        None => {
            Sockets::bind_all(ports::parse("status").unwrap_or(0)).or_else(|_| Sockets::bind_all(0))
        }
    }?;
    if !ports::call_from_reserved(&mut sockets, Ipv4Addr::LOCALHOST.into())? {
        warn!(
            "cannot bind a reserved port, so the kernel will reject this program's reports of \
             peer reboots"
        );
    }
    Ok(sockets)
}

/// Warns if `/etc/hosts.deny` has a rule for statd. Debian's nfs-utils obeys that file and this
/// program does not, so an administrator may be relying on it.
fn warn_of_tcp_wrappers() {
    let is_about_us = |rule: &Vec<String>| {
        let rule = rule.join(" ").to_ascii_lowercase();
        let daemons = rule.split_once(':').map_or("", |(daemons, _)| daemons);
        daemons.split([',', ' ']).any(|daemon| ["statd", "all"].contains(&daemon))
    };
    if ports::words_of("/etc/hosts.deny").iter().any(is_about_us) {
        warn!("/etc/hosts.deny does not apply to this program; use a firewall instead");
    }
}

fn connection_limit() -> usize {
    descriptors::raise_limit();
    descriptors::room_for_connections().min(Limit::Connections.default_value())
}
