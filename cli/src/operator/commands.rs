//! `status`, `locks`, `hosts`, `clear`, `doctor` and `grace`: each asks the server, and prints the replies.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io::{self, BufWriter, StdoutLock, Write};
use std::process::ExitCode;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::client::Replies;
use super::table::Table;
use super::{doctor, files, show};
use crate::args::{ClearTarget, Control, ControlFlags, FileArg, GraceAction, LocksOptions};
use crate::control::messages::{
    Claim, Cleared, Exit, Failure, Health, Host, Request, State, Status, Target,
};
use crate::server_state::role::Registration;
use crate::settings;

/// How many rows are sorted and aligned together. A longer list is printed in batches of this size.
const ROWS_AT_ONCE: usize = 10_000;

type Out = BufWriter<StdoutLock<'static>>;

pub(crate) fn run(command: Control) -> ExitCode {
    let mut out = BufWriter::new(io::stdout().lock());
    let result = dispatch(command, &mut out);
    let flushed = out.flush().map_err(Failure::from);
    let exit = match (result, flushed) {
        (Ok(exit), Ok(())) => exit,
        (Err(failure), _) | (_, Err(failure)) => {
            if failure.exit != Exit::Done {
                _ = writeln!(io::stderr(), "lockward: {}", failure.message);
            }
            failure.exit
        }
    };
    ExitCode::from(exit as u8)
}

impl From<io::Error> for Failure {
    /// A broken pipe is not a failure, because a reader such as `head` may stop early.
    fn from(error: io::Error) -> Self {
        let exit =
            if error.kind() == io::ErrorKind::BrokenPipe { Exit::Done } else { Exit::Failed };
        exit.because(format!("cannot print: {error}"))
    }
}

fn dispatch(mut command: Control, out: &mut Out) -> Result<Exit, Failure> {
    let flags = command.flags_mut();
    if flags.state_dir.is_none() {
        let server = settings::of_server(flags.config.take());
        flags.state_dir =
            server.map_err(|error| Exit::Failed.because(format!("{error:#}")))?.state_dir;
    }
    match command {
        Control::Status(flags) => {
            let status: Status = print_item(out, flags, &Request::Status, show::status)?;
            if status.store.health != Health::Working || status.registration == Registration::Lost {
                return Ok(Exit::Unhealthy);
            }
        }
        Control::Locks { flags, options } => locks(out, &flags, options)?,
        Control::Hosts(flags) => {
            let mut replies = Replies::send(&Request::Hosts, flags.state_dir.clone())?;
            let rows = |hosts: Vec<Host>| hosts.into_iter().map(show::host).collect();
            print_list(out, &flags, || replies.next(), Table::new(show::HOST_HEADING), rows)?;
        }
        Control::Clear { flags, target, dry_run } => {
            let cleared = clear(&flags, target, dry_run)?;
            print(out, &flags, &cleared, show::cleared)?;
        }
        Control::Doctor { flags, scratch } => {
            let report = doctor::examine(&flags, scratch.as_ref());
            print(out, &flags, &report, doctor::show)?;
            return Ok(report.exit);
        }
        Control::Grace { flags, action: GraceAction::Start } => {
            print_item(out, flags, &Request::StartGrace, show::grace_started)?;
        }
        Control::Grace { flags, action: GraceAction::End } => {
            print_item(out, flags, &Request::EndGrace, show::grace_ended)?;
        }
        Control::Grace { flags, action: GraceAction::Status } => {
            let status: Status =
                Replies::send(&Request::Status, flags.state_dir.clone())?.single()?;
            print(out, &flags, &status.grace, |out, grace| {
                writeln!(out, "grace: {}", show::grace(grace.as_ref()))
            })?;
        }
    }
    Ok(Exit::Done)
}

fn locks(out: &mut Out, flags: &ControlFlags, options: LocksOptions) -> Result<(), Failure> {
    let LocksOptions { host, file, paths, walk_limit } = options;
    let mut only_files = None;
    let mut handle = None;
    match file {
        Some(FileArg::Handle(given)) => handle = Some(given.to_string()),
        Some(FileArg::Path(path)) => only_files = Some(files::locked_files_at(flags, &path)?),
        None => {}
    }
    let is_wanted = |claim: &Claim| {
        only_files.as_ref().is_none_or(|files: &BTreeSet<_>| files.contains(&claim.file))
    };
    let mut replies =
        Replies::send(&Request::Locks { host, file: handle }, flags.state_dir.clone())?;
    let mut next = || loop {
        match replies.next()? {
            Some(claim) if !is_wanted(&claim) => {}
            other => return Ok(other),
        }
    };
    if !paths {
        let rows = |claims| sorted(claims).map(show::claim).collect();
        return print_list(out, flags, next, Table::new(show::CLAIM_HEADING), rows);
    }

    let mut claims = std::iter::from_fn(|| next().transpose()).collect::<Result<Vec<_>, _>>()?;
    // The locks are printed even if the walk fails.
    let walked = files::add_paths(flags, &mut claims, walk_limit);
    let mut claims = claims.into_iter();
    let rows = |claims| sorted(claims).map(show::claim_with_path).collect();
    print_list(out, flags, || Ok(claims.next()), Table::new(show::PATH_HEADING), rows)?;
    out.flush()?;
    if let Some(note) = walked? {
        _ = writeln!(io::stderr(), "lockward: {note}");
    }
    Ok(())
}

/// Sorts by file. Within each file come the holders by offset, and then the waiters from the oldest.
fn sorted(mut claims: Vec<Claim>) -> impl Iterator<Item = Claim> {
    claims.sort_by_cached_key(|claim| {
        let offset = if claim.state == State::Waiting { 0 } else { claim.offset };
        (claim.file.clone(), claim.state, offset, Reverse(claim.age_seconds))
    });
    claims.into_iter()
}

fn clear(flags: &ControlFlags, target: ClearTarget, dry_run: bool) -> Result<Cleared, Failure> {
    let ClearTarget { host, file, process, address } = target;
    let files = match file {
        None => vec![None],
        Some(FileArg::Handle(handle)) => vec![Some(handle.to_string())],
        Some(FileArg::Path(path)) => {
            files::locked_files_at(flags, &path)?.into_iter().map(Some).collect()
        }
    };
    let mut total: Option<Cleared> = None;
    let mut no_match = Exit::NoMatch.because("nothing is held on that file");
    for file in files {
        let target = match (host.clone(), file, process, address) {
            (Some(host), None, None, None) => Target::Host(host),
            (None, Some(file), None, None) => Target::File(file),
            (None, None, None, Some(address)) => Target::Address(address),
            (host, file, process, address) => Target::Matching { host, file, process, address },
        };
        match Replies::send(&Request::Clear { target, dry_run }, flags.state_dir.clone())?.single()
        {
            Ok(cleared) => total.get_or_insert_default().add(cleared),
            Err(failure) if failure.exit == Exit::NoMatch => no_match = failure,
            Err(failure) => return Err(failure),
        }
    }
    total.ok_or(no_match)
}

/// Sends a request that has one item as its reply, and prints that item.
fn print_item<T: Serialize + DeserializeOwned>(
    out: &mut Out,
    flags: ControlFlags,
    request: &Request,
    show: fn(&mut Out, &T) -> io::Result<()>,
) -> Result<T, Failure> {
    let item = Replies::send(request, flags.state_dir.clone())?.single()?;
    print(out, &flags, &item, show)?;
    Ok(item)
}

fn print<T: Serialize>(
    out: &mut Out,
    flags: &ControlFlags,
    item: &T,
    show: fn(&mut Out, &T) -> io::Result<()>,
) -> io::Result<()> {
    if !flags.json {
        return show(out, item);
    }
    serde_json::to_writer_pretty(&mut *out, item)?;
    writeln!(out)
}

/// Prints a list as `next` gives its items.
fn print_list<T: Serialize, const N: usize>(
    out: &mut Out,
    flags: &ControlFlags,
    mut next: impl FnMut() -> Result<Option<T>, Failure>,
    mut table: Table<N>,
    rows: impl Fn(Vec<T>) -> Vec<[String; N]>,
) -> Result<(), Failure> {
    if flags.json {
        // After an error the array stays unclosed, so that no script mistakes it for the whole
        // list.
        let mut is_empty = true;
        while let Some(item) = next()? {
            out.write_all(if is_empty { b"[\n" } else { b",\n" })?;
            is_empty = false;
            serde_json::to_writer(&mut *out, &item).map_err(io::Error::from)?;
        }
        return Ok(writeln!(out, "{}", if is_empty { "[]" } else { "\n]" })?);
    }
    loop {
        let items = std::iter::from_fn(|| next().transpose()).take(ROWS_AT_ONCE);
        let rows = rows(items.collect::<Result<_, _>>()?);
        table.write(out, &rows)?;
        if rows.len() < ROWS_AT_ONCE {
            return Ok(());
        }
    }
}
