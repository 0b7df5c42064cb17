//! `sm-notify`: after a boot, moves the monitor list from `sm` to `sm.bak` and sends a reboot
//! notification to each host in it.

mod args;
mod source;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::num::NonZeroU16;
use std::os::unix::fs::OpenOptionsExt;
use std::process::{self, ExitCode};
use std::thread;
use std::time::Duration;

use clap::Parser;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use lockward_core::statd::{Notifier, Numbering};
use lockward_core::{Config, Event, Name};
use lockward_mio::{Driver, Handle};
use lockward_store::{NfsFolder, Store};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

pub(crate) use self::args::Args;
use self::source::Source;
use super::conf::{Conf, Sourced};
use super::detach::{InheritedDescriptors, WaitingParent};
use super::directory::{self, Loaded};
use super::log::Log;
use super::{kernel, run_as, watch};
use crate::runtime::job::{Job, terminate_process};

const PID_FILE: &str = "/run/sm-notify.pid";
pub(super) const ALREADY_RAN: &str = "sm-notify has already run since the boot, so no host is \
    notified; sm-notify -f overrides this";
const DEFAULT_MINUTES: u32 = 15;

pub(crate) fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let inherited = InheritedDescriptors::list();
    match Args::try_parse_from([OsString::from("sm-notify")].into_iter().chain(arguments)) {
        Ok(args) => run_as(c"sm-notify", |log| run(args, log, inherited)),
        Err(error) => {
            _ = error.print();
            ExitCode::from(u8::from(error.use_stderr()))
        }
    }
}

fn run(args: Args, log: &Log, inherited: InheritedDescriptors) -> anyhow::Result<ExitCode> {
    if args.debug {
        log.show_all();
    }
    let Conf { sm_notify: conf, statd, .. } = Conf::load()?;
    log.set_debug(args.debug || conf.debug);
    let numbering =
        if args.keep_state || conf.keep_state { Numbering::Keep } else { Numbering::Raise };
    let directory =
        directory::open(args.directory.map(Sourced::from_flag("-P")).or(statd.directory))?;
    // As in nfs-utils, only the default directory is limited to one run per boot. Other directories
    // belong to clusters, which move them between hosts without a reboot.
    if directory::is_built_in(&directory)
        && !is_first_run_since_boot()
        && !(args.force || conf.force || numbering == Numbering::Keep)
    {
        info!("{ALREADY_RAN}");
        return Ok(ExitCode::SUCCESS);
    }

    let mut directory = directory.retire()?;
    let saved = directory.load()?;
    if saved.monitors() == 0 {
        check_no_records_skipped(&directory)?;
        info!("there are no hosts to notify");
        if !conf.keep_grace {
            kernel::end_grace();
        }
        return Ok(ExitCode::SUCCESS);
    }
    // A new state number stops any earlier run, so first check that this run can take over.
    let source = Source::find(args.source.map(Sourced::from_flag("-v")).or(conf.outgoing_address))?;
    let port = args.port.map_or(conf.outgoing_port, NonZeroU16::new);
    let sockets = source.try_bind(port)?;
    let (store, state) = Loaded::with_state_number(directory.clone(), saved, numbering)?;
    let sockets = sockets.or_else(|_taken| source.bind_when_free(port))?;

    let caller = if args.debug { WaitingParent::None } else { WaitingParent::fork(inherited)? };
    directory::become_owner(&directory)?;
    let retry_for = match args.retry_minutes.or(conf.retry_minutes).unwrap_or(DEFAULT_MINUTES) {
        0 => Duration::MAX,
        minutes => Duration::from_mins(minutes.into()),
    };
    let config = Config::builder("sm-notify").notify_for(retry_for).build()?;
    let driver = Driver::new(sockets, store, |saved, seed, now| {
        let notifier = Notifier::new(&config, saved, source.name(), seed, now);
        info!("notifying {} host(s) of state {state}", notifier.unreached().len());
        log.progress().set_length(notifier.unreached().len() as u64);
        notifier
    })?;
    let unreached = notify(driver, &directory, caller, log)?;

    if directory.state_number().is_ok_and(|now| now.is_some_and(|now| now != state)) {
        info!("a later run of sm-notify has taken over the remaining hosts");
    } else if !unreached.is_empty() {
        for host in &unreached {
            warn!("not reached: {host}");
        }
        let count = unreached.len();
        let path = directory.path().display();
        error!("{count} host(s) remain in {path}/sm.bak, and will be retried at the next boot");
        return Ok(ExitCode::FAILURE);
    }
    check_no_records_skipped(&directory).map(|()| ExitCode::SUCCESS)
}

/// Fails if some record files could not be read or moved, so that their hosts may have been missed.
fn check_no_records_skipped(directory: &NfsFolder) -> anyhow::Result<()> {
    let count = directory.stranded();
    anyhow::ensure!(
        count == 0,
        "the host(s) in {count} file(s) may not have been notified; fix those files, and run \
         sm-notify -n"
    );
    Ok(())
}

/// Whether this is the first run since the boot. Creates a file that lasts until the next boot.
///
/// A second notification without a reboot would cost this host the locks that it has taken since
/// the first. So any failure to create the file counts as "no".
pub(super) fn is_first_run_since_boot() -> bool {
    let created = File::options().write(true).create_new(true).mode(0o600).open(PID_FILE);
    match created {
        Ok(mut file) => {
            _ = writeln!(file, "{}", process::id());
            true
        }
        Err(error) => {
            if error.kind() != io::ErrorKind::AlreadyExists {
                warn!("cannot create {PID_FILE}: {error}");
            }
            false
        }
    }
}

/// Sends notifications until all have ended or a signal arrives. Returns the hosts not reached.
fn notify(
    driver: Driver<Notifier>,
    directory: &NfsFolder,
    caller: WaitingParent,
    log: &Log,
) -> anyhow::Result<Vec<Name>> {
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2])?;
    let notifier = driver.handle();
    let signal_loop = signals.handle();
    let mut ends = notifier.events(|event| matches!(event, Event::NoticesEnded { .. }));
    thread::Builder::new().spawn(move || {
        if ends.next().is_some() {
            signal_loop.close();
        }
    })?;
    let watcher = notifier.clone();
    watch::state(directory.clone(), move |state| {
        watcher.post(move |notifier, now| notifier.set_state_number(now, state));
    });
    caller.release()?;

    let running = Job::from(driver).start("notify", terminate_process)?;
    show_progress(log.progress(), notifier.clone())?;
    for signal in signals.forever() {
        match signal {
            SIGUSR1 | SIGUSR2 => log.set_debug(signal == SIGUSR1),
            _ => break,
        }
    }
    let unreached = notifier.call(|notifier, _| notifier.unreached().cloned().collect());
    running.stop()?;
    log.progress().finish_and_clear();
    Ok(unreached?)
}

/// Shows a progress bar, if standard error is a terminal.
fn show_progress(bar: ProgressBar, notifier: Handle<Notifier>) -> anyhow::Result<()> {
    bar.set_style(ProgressStyle::with_template(
        "{bar:30} {pos} of {len} reached {elapsed} {wide_msg}",
    )?);
    bar.set_draw_target(ProgressDrawTarget::stderr());
    let look = |notifier: &mut Notifier, _| {
        (notifier.unreached().len(), notifier.unreached().next().cloned())
    };
    thread::Builder::new().spawn(move || {
        while !bar.is_hidden()
            && let Ok((left, Some(first))) = notifier.call(look)
        {
            bar.set_position(bar.length().unwrap_or(0).saturating_sub(left as u64));
            bar.set_message(format!("waiting for {first}"));
            thread::sleep(Duration::from_millis(200));
        }
    })?;
    Ok(())
}
