//! `sm-notify`: retires the monitor list after a boot, and runs the core's notifier on it.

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
use super::conf::{Conf, Given};
use super::detach::{Caller, Inherited};
use super::directory::{self, Loaded};
use super::log::Log;
use super::{kernel, run_as, watch};
use crate::runtime::job::Job;

const PID_FILE: &str = "/run/sm-notify.pid";
pub(super) const NOT_AGAIN: &str =
    "sm-notify has run since the boot, so nobody is notified; its -f overrides that";
const DEFAULT_MINUTES: u32 = 15;

pub(crate) fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let inherited = Inherited::list();
    match Args::try_parse_from([OsString::from("sm-notify")].into_iter().chain(arguments)) {
        Ok(args) => run_as(c"sm-notify", |log| run(args, log, inherited)),
        Err(error) => {
            _ = error.print();
            ExitCode::from(u8::from(error.use_stderr()))
        }
    }
}

fn run(args: Args, log: &Log, inherited: Inherited) -> anyhow::Result<ExitCode> {
    if args.debug {
        log.show_all();
    }
    let Conf { sm_notify: conf, statd, .. } = Conf::load()?;
    log.set_debug(args.debug || conf.debug);
    let numbering =
        if args.keep_state || conf.keep_state { Numbering::Keep } else { Numbering::Raise };
    let folder = directory::open(args.folder.map(Given::by("-P")).or(statd.folder))?;
    // Other folders belong to clusters, which move them between hosts without a boot.
    if directory::is_built_in(&folder)
        && !is_first_since_boot()
        && !(args.force || conf.force || numbering == Numbering::Keep)
    {
        info!("{NOT_AGAIN}");
        return Ok(ExitCode::SUCCESS);
    }

    let mut folder = folder.retire()?;
    let saved = folder.load()?;
    if saved.monitors() == 0 {
        check_none_stranded(&folder)?;
        info!("there is nobody to notify");
        if !conf.keep_grace {
            kernel::end_grace();
        }
        return Ok(ExitCode::SUCCESS);
    }
    // A new number stops an earlier run, so first make sure that this one can take over.
    let source = Source::find(args.source.map(Given::by("-v")).or(conf.outgoing_address))?;
    let port = args.port.map_or(conf.outgoing_port, NonZeroU16::new);
    let sockets = source.try_bind(port)?;
    let (store, state) = Loaded::number(folder.clone(), saved, numbering)?;
    let sockets = sockets.or_else(|_taken| source.bind_when_free(port))?;

    let caller = if args.debug { Caller::Attached } else { Caller::fork(inherited)? };
    directory::become_owner(&folder)?;
    let patience = match args.retry_minutes.or(conf.retry_minutes).unwrap_or(DEFAULT_MINUTES) {
        0 => Duration::MAX,
        minutes => Duration::from_mins(minutes.into()),
    };
    let config = Config::builder("sm-notify").notify_for(patience).build()?;
    let driver = Driver::new(sockets, store, |saved, seed, now| {
        let notifier = Notifier::new(&config, saved, source.name(), seed, now);
        info!("telling {} host(s) of state {state}", notifier.unreached().len());
        log.progress().set_length(notifier.unreached().len() as u64);
        notifier
    })?;
    let unreached = notify(driver, &folder, caller, log)?;

    if folder.state_number().is_ok_and(|now| now.is_some_and(|now| now != state)) {
        info!("a later run has taken the hosts over");
    } else if !unreached.is_empty() {
        unreached.iter().for_each(|host| warn!("not reached: {host}"));
        let (count, path) = (unreached.len(), folder.path().display());
        error!("{count} host(s) stay in {path}/sm.bak, and are tried again at the next boot");
        return Ok(ExitCode::FAILURE);
    }
    check_none_stranded(&folder).map(|()| ExitCode::SUCCESS)
}

fn check_none_stranded(folder: &NfsFolder) -> anyhow::Result<()> {
    let count = folder.stranded();
    anyhow::ensure!(
        count == 0,
        "the host(s) of {count} file(s) may not have been told; mend those, and run this with -n"
    );
    Ok(())
}

/// Leaves a file that lasts until the next boot. A second notice without one would cost this
/// host the locks that it has taken since, so any failure counts as "no".
pub(super) fn is_first_since_boot() -> bool {
    let created = File::options().write(true).create_new(true).mode(0o600).open(PID_FILE);
    if let Some(error) = created.as_ref().err().filter(|e| e.kind() != io::ErrorKind::AlreadyExists)
    {
        warn!("cannot create {PID_FILE}: {error}");
    }
    created.map(|mut file| _ = writeln!(file, "{}", process::id())).is_ok()
}

/// Runs until the notices end or a signal stops them, and gives the hosts not reached.
fn notify(
    driver: Driver<Notifier>,
    folder: &NfsFolder,
    caller: Caller,
    log: &Log,
) -> anyhow::Result<Vec<Name>> {
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2])?;
    let (notifier, waiting) = (driver.handle(), signals.handle());
    let mut ends = notifier.events(|event| matches!(event, Event::NoticesEnded { .. }));
    thread::Builder::new().spawn(move || ends.next().inspect(|_| waiting.close()))?;
    let watcher = notifier.clone();
    watch::state(folder.clone(), move |state| {
        watcher.post(move |notifier, now| notifier.set_state_number(now, state));
    });
    caller.release()?;

    let running = Job::from(driver).start("notify")?;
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

/// Only if standard error is a terminal.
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
