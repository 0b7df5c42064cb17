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
use crate::args::{ClearTarget, Control, GraceAction, Reach};
use crate::server_state::role::Registration;

/// So many rows are sorted and aligned together. More are printed as they come.
const ROWS_AT_ONCE: usize = 10_000;

type Out = BufWriter<StdoutLock<'static>>;

pub(crate) fn run(command: Control) -> ExitCode {
    let mut out = BufWriter::new(io::stdout().lock());
    let result = dispatch(command, &mut out);
    let flushed = out.flush().map_err(Failure::from);
    let exit = result.and_then(|exit| flushed.map(|()| exit)).unwrap_or_else(|failure| {
        if failure.exit != Exit::Done {
            _ = writeln!(io::stderr(), "lockward: {}", failure.message);
        }
        failure.exit
    });
    ExitCode::from(exit as u8)
}

impl From<io::Error> for Failure {
    /// A reader such as `head` may stop early.
    fn from(error: io::Error) -> Self {
        let exit =
            if error.kind() == io::ErrorKind::BrokenPipe { Exit::Done } else { Exit::Failed };
        exit.because(format!("cannot print: {error}"))
    }
}

fn dispatch(command: Control, out: &mut Out) -> Result<Exit, Failure> {
    match command {
        Control::Status(reach) => {
            let status: Status = one(out, reach, &Request::Status, show::status)?;
            if status.store.health != Health::Working || status.registration == Registration::Lost {
                return Ok(Exit::Unhealthy);
            }
        }
        Control::Locks { reach, host, file } => {
            let request = Request::Locks { host, file: file.map(|file| file.to_string()) };
            // A file's holders by position, and then its waiters in their order.
            let order = |claim: &Claim| {
                let offset = if claim.state == State::Waiting { 0 } else { claim.offset };
                (claim.file.clone(), claim.state, offset, Reverse(claim.age_seconds))
            };
            let rows = |mut claims: Vec<Claim>| {
                claims.sort_by_cached_key(order);
                claims.into_iter().map(show::claim).collect()
            };
            many(out, reach, &request, Table::new(show::CLAIM_HEADING), rows)?;
        }
        Control::Hosts(reach) => {
            let rows = |hosts: Vec<Host>| hosts.into_iter().map(show::host).collect();
            many(out, reach, &Request::Hosts, Table::new(show::HOST_HEADING), rows)?;
        }
        Control::Clear { reach, target, dry_run } => {
            let ClearTarget { host, file, process, address } = target;
            let target = match (host, file.map(|file| file.to_string()), process, address) {
                (Some(host), None, None, None) => Target::Host(host),
                (None, Some(file), None, None) => Target::File(file),
                (None, None, None, Some(address)) => Target::Address(address),
                (host, file, process, address) => Target::Matching { host, file, process, address },
            };
            one(out, reach, &Request::Clear { target, dry_run }, show::cleared)?;
        }
        Control::Grace { reach, action: GraceAction::Start } => {
            _ = one(out, reach, &Request::StartGrace, show::grace_started)?
        }
        Control::Grace { reach, action: GraceAction::End } => {
            _ = one(out, reach, &Request::EndGrace, show::grace_ended)?
        }
    }
    Ok(Exit::Done)
}

fn one<T: Serialize + DeserializeOwned>(
    out: &mut Out,
    reach: Reach,
    request: &Request,
    show: fn(&mut Out, &T) -> io::Result<()>,
) -> Result<T, Failure> {
    let item = Replies::to(request, reach.state_dir)?.only()?;
    if reach.json {
        serde_json::to_writer_pretty(&mut *out, &item).map_err(io::Error::from)?;
        writeln!(out)?;
    } else {
        show(out, &item)?;
    }
    Ok(item)
}

fn many<T: Serialize + DeserializeOwned, const N: usize>(
    out: &mut Out,
    reach: Reach,
    request: &Request,
    mut table: Table<N>,
    rows: impl Fn(Vec<T>) -> Vec<[String; N]>,
) -> Result<(), Failure> {
    let mut replies = Replies::to(request, reach.state_dir)?;
    if reach.json {
        // An array that is cut short stays unclosed, so no script takes it for the whole.
        let mut before = "[\n";
        while let Some(item) = replies.next::<T>()? {
            out.write_all(std::mem::replace(&mut before, ",\n").as_bytes())?;
            serde_json::to_writer(&mut *out, &item).map_err(io::Error::from)?;
        }
        return Ok(writeln!(out, "{}", if before == "[\n" { "[]" } else { "\n]" })?);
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
