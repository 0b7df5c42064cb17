//! `sm-notify`: after a boot, moves the monitor list from `sm` to `sm.bak` and sends a reboot
//! notification to each host in it.

mod args;
mod source;
mod takeover;

use std::ffi::OsString;
use std::num::NonZeroU16;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use clap::Parser;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use lockward_core::statd::{Notifier, Numbering};
use lockward_core::{Config, Event, Name};
use lockward_mio::{Driver, Handle};
use lockward_store::NfsFolder;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

pub(crate) use self::args::Args;
use self::source::Source;
use super::boot::{self, Limit};
use super::conf::{Conf, Sourced};
use super::detach::{InheritedDescriptors, WaitingParent};
use super::directory::{self, Loaded, Location};
use super::flag::given;
use super::log::Log;
use super::{kernel, run_as, watch};
use crate::runtime::job::{Job, terminate_process};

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
    let location = Location::new(args.directory.map(Sourced::from_flag("-P")).or(statd.directory))?;
    let is_new = location.is_new();
    let directory = match location.open() {
        // Boot scripts start rpc.statd only if this program succeeds.
        Err(error) if is_new && location.is_built_in() => {
            warn!("{error:#}");
            None
        }
        opened => Some(opened?),
    };
    // As in nfs-utils, only the default directory is limited to one run per boot.
    let limit = if location.is_built_in() { Limit::OncePerBoot } else { Limit::NotAfterRestart };
    let is_forced = args.force || conf.force || numbering == Numbering::Keep;
    if !boot::claim(directory.as_ref(), limit) && !is_forced {
        info!("{}", boot::ALREADY_RAN);
        return Ok(ExitCode::SUCCESS);
    }
    let has_records_elsewhere = location.warn_of_records_elsewhere();
    let Some(directory) = directory else { return Ok(ExitCode::SUCCESS) };

    directory.create_retired_list().or_else(|error| {
        directory::with_owners_access(&directory, || directory.create_retired_list())
            .map_err(|_| error)
    })?;
    let (directory, saved) =
        directory::with_owners_access(&directory, || directory.clone().retire_and_load())?;
    if saved.monitors() == 0 {
        check_no_records_skipped(&directory)?;
        // In these two cases the empty list does not prove that no client holds a lock.
        if is_new {
            info!("{} had no monitor list, so no host is notified", directory.path().display());
        } else if !has_records_elsewhere {
            info!("there are no hosts to notify");
            if !conf.keep_grace {
                kernel::end_grace();
            }
        }
        return Ok(ExitCode::SUCCESS);
    }
    // Check that this run can send before it stops an earlier one.
    let by_flag = given(args.source).map(Sourced::from_flag("-v"));
    let source = Source::find(by_flag.or(conf.outgoing_address))?;
    let port = given(args.port).map_or(conf.outgoing_port, NonZeroU16::new);
    let sockets = source.try_bind(port)?;
    let (store, state) = Loaded::with_state_number(directory.clone(), saved, numbering)?;
    takeover::request(&directory, &source);
    let sockets = sockets.or_else(|_taken| {
        // A run without -v holds the port on every address.
        takeover::request(&directory, &Source::any());
        source.bind_when_free(port)
    })?;

    let caller = if args.debug { WaitingParent::None } else { WaitingParent::fork(inherited)? };
    directory::become_owner(&directory)?;
    let retry_for =
        match given(args.retry_minutes).or(conf.retry_minutes).unwrap_or(DEFAULT_MINUTES) {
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
    let Some(unreached) = notify(driver, &directory, &source, state, caller, log)? else {
        info!("a later run of sm-notify has taken over the remaining hosts");
        return check_no_records_skipped(&directory).map(|()| ExitCode::SUCCESS);
    };
    if !unreached.is_empty() {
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

/// Sends notifications until all have ended or a signal arrives. Returns the hosts not reached, or
/// `None` if a later run has taken them over.
fn notify(
    driver: Driver<Notifier>,
    directory: &NfsFolder,
    source: &Source,
    first_state: i32,
    caller: WaitingParent,
    log: &Log,
) -> anyhow::Result<Option<Vec<Name>>> {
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
        watcher.post(move |notifier, now| notifier.adopt_state_number(now, state));
        if state != first_state {
            info!("the state number has changed; continuing with state {state}");
        }
    });
    let is_taken_over = Arc::new(AtomicBool::new(false));
    let (flag, signal_loop) = (is_taken_over.clone(), signals.handle());
    takeover::on_request(directory, source, move || {
        flag.store(true, Ordering::SeqCst);
        signal_loop.close();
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
    if is_taken_over.load(Ordering::SeqCst) { Ok(None) } else { Ok(Some(unreached?)) }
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
