//! `status`, `locks`, `hosts`, `clear` and `grace`: each asks the server, and prints the replies.

use std::cmp::Reverse;
use std::io::{self, BufWriter, StdoutLock, Write};
use std::process::ExitCode;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::client::Replies;
use super::messages::{Claim, Exit, Failure, Health, Host, Request, State, Status, Target};
use super::show;
use super::table::Table;
use crate::args::{ClearTarget, Control, ControlFlags, GraceAction};
use crate::server_state::role::Registration;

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

fn dispatch(command: Control, out: &mut Out) -> Result<Exit, Failure> {
    match command {
        Control::Status(flags) => {
            let status: Status = print_item(out, flags, &Request::Status, show::status)?;
            if status.store.health != Health::Working || status.registration == Registration::Lost {
                return Ok(Exit::Unhealthy);
            }
        }
        Control::Locks { flags, host, file } => {
            let request = Request::Locks { host, file: file.map(|file| file.to_string()) };
            // Within each file: the holders by offset, and then the waiters from the oldest.
            let order = |claim: &Claim| {
                let offset = if claim.state == State::Waiting { 0 } else { claim.offset };
                (claim.file.clone(), claim.state, offset, Reverse(claim.age_seconds))
            };
            let rows = |mut claims: Vec<Claim>| {
                claims.sort_by_cached_key(order);
                claims.into_iter().map(show::claim).collect()
            };
            print_list(out, flags, &request, Table::new(show::CLAIM_HEADING), rows)?;
        }
        Control::Hosts(flags) => {
            let rows = |hosts: Vec<Host>| hosts.into_iter().map(show::host).collect();
            print_list(out, flags, &Request::Hosts, Table::new(show::HOST_HEADING), rows)?;
        }
        Control::Clear { flags, target, dry_run } => {
            let ClearTarget { host, file, process, address } = target;
            let target = match (host, file.map(|file| file.to_string()), process, address) {
                (Some(host), None, None, None) => Target::Host(host),
                (None, Some(file), None, None) => Target::File(file),
                (None, None, None, Some(address)) => Target::Address(address),
                (host, file, process, address) => Target::Matching { host, file, process, address },
            };
            print_item(out, flags, &Request::Clear { target, dry_run }, show::cleared)?;
        }
        Control::Grace { flags, action: GraceAction::Start } => {
            print_item(out, flags, &Request::StartGrace, show::grace_started)?;
        }
        Control::Grace { flags, action: GraceAction::End } => {
            print_item(out, flags, &Request::EndGrace, show::grace_ended)?;
        }
    }
    Ok(Exit::Done)
}

/// Sends a request that has one item as its reply, and prints that item.
fn print_item<T: Serialize + DeserializeOwned>(
    out: &mut Out,
    flags: ControlFlags,
    request: &Request,
    show: fn(&mut Out, &T) -> io::Result<()>,
) -> Result<T, Failure> {
    let item = Replies::send(request, flags.state_dir)?.single()?;
    if flags.json {
        serde_json::to_writer_pretty(&mut *out, &item).map_err(io::Error::from)?;
        writeln!(out)?;
    } else {
        show(out, &item)?;
    }
    Ok(item)
}

/// Sends a request that has a list as its reply, and prints the list as it arrives.
fn print_list<T: Serialize + DeserializeOwned, const N: usize>(
    out: &mut Out,
    flags: ControlFlags,
    request: &Request,
    mut table: Table<N>,
    rows: impl Fn(Vec<T>) -> Vec<[String; N]>,
) -> Result<(), Failure> {
    let mut replies = Replies::send(request, flags.state_dir)?;
    if flags.json {
        // After an error the array stays unclosed, so that no script mistakes it for the whole
        // list.
        let mut is_empty = true;
        while let Some(item) = replies.next::<T>()? {
            out.write_all(if is_empty { b"[\n" } else { b",\n" })?;
            is_empty = false;
            serde_json::to_writer(&mut *out, &item).map_err(io::Error::from)?;
        }
        return Ok(writeln!(out, "{}", if is_empty { "[]" } else { "\n]" })?);
    }
    loop {
        let items = std::iter::from_fn(|| replies.next().transpose()).take(ROWS_AT_ONCE);
        let rows = rows(items.collect::<Result<_, _>>()?);
        table.write(out, &rows)?;
        if rows.len() < ROWS_AT_ONCE {
            return Ok(());
        }
    }
}
