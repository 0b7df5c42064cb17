//! `lockward dlm status`.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::bail;
use lockward_core::dlm::Phase;
use lockward_tokio::dlm::Member;

use super::client::NodeConnection;
use super::exit::fail;
use super::messages::{self, Lock, Reply, Request, Status};
use crate::args::dlm as args;
use crate::control::{Exit, Table};

const READY: &str = "ready";

pub(super) fn of(member: &Member) -> Status {
    let status = member.node().status();
    let phase = match status.phase {
        Phase::Joining => "joining",
        Phase::Syncing => "syncing",
        Phase::Ready => READY,
        _ => "leaving",
    };
    let members = status.members.iter().map(|member| messages::Member {
        id: member.id.get(),
        address: member.address,
        linked: member.is_linked,
        suspect: member.is_suspect,
    });
    let locks = member.node().locks().map(|lock| Lock {
        resource: lock.resource.to_string(),
        held: lock.held.map(|held| held.mode.to_string()),
        token: lock.held.map(|held| held.token.get()),
        wanted: lock.wanted.map(|mode| mode.to_string()),
    });
    Status {
        id: status.id.get(),
        phase: phase.into(),
        version: env!("CARGO_PKG_VERSION").into(),
        pid: std::process::id(),
        epoch: status.epoch,
        master: status.members.first().map(|master| master.id.get()),
        members: members.collect(),
        recovering: status.recovering.iter().map(|node| node.get()).collect(),
        arbiter: String::new(),
        arbiter_error: member.arbiter_error().map(Into::into),
        locks: locks.collect(),
    }
}

pub(super) fn run(args: &args::Status) -> ExitCode {
    let node = NodeConnection::open(&args.folder, &Request::Status)
        .map_err(|error| (Exit::NotRunning, error));
    let status = match node.and_then(|node| read(node).map_err(|error| (Exit::Unhealthy, error))) {
        Ok(status) => status,
        Err((exit, error)) => return fail(exit as u8, format_args!("{error:#}")).into(),
    };
    let out = &mut io::stdout().lock();
    let printed = match args.json {
        true => serde_json::to_writer_pretty(&mut *out, &status)
            .map_err(Into::into)
            .and_then(|()| writeln!(out)),
        false => show(out, &status),
    };
    ExitCode::from(match printed {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            fail(Exit::Failed as u8, format_args!("cannot print: {error}"))
        }
        _ if status.phase == READY && status.arbiter_error.is_none() => Exit::Done as u8,
        _ => Exit::Unhealthy as u8,
    })
}

fn read(mut node: NodeConnection) -> anyhow::Result<Status> {
    node.set_read_timeout(Some(Duration::from_secs(10)))?;
    match node.next()? {
        Reply::Status(status) => Ok(status),
        news => bail!("the node has answered {news:?}"),
    }
}

fn show(out: &mut impl Write, status: &Status) -> io::Result<()> {
    let Status { id, phase, epoch, master, arbiter, .. } = status;
    let view = master.map(|master| format!(", in view {epoch} with master {master}"));
    writeln!(out, "node {id} is {phase}{}\narbiter: {arbiter}", view.unwrap_or_default())?;
    status.arbiter_error.iter().try_for_each(|error| writeln!(out, "FAILING: {error}"))?;
    status
        .recovering
        .iter()
        .try_for_each(|node| writeln!(out, "the journal of node {node} is not done"))?;
    let member = |member: &messages::Member| {
        let link = match (member.linked, member.suspect) {
            _ if member.id == *id => "this node",
            (_, true) => "SILENT",
            (true, false) => "up",
            (false, false) => "down",
        };
        [member.id.to_string(), member.address.to_string(), link.into()]
    };
    table(out, ["NODE", "ADDRESS", "LINK"], status.members.iter().map(member).collect())?;
    let lock = |lock: &Lock| {
        let cells =
            [lock.held.clone(), lock.wanted.clone(), lock.token.map(|token| token.to_string())];
        let [held, wanted, token] = cells.map(|cell| cell.unwrap_or("-".into()));
        [held, wanted, token, lock.resource.clone()]
    };
    table(out, ["HELD", "WANTED", "TOKEN", "RESOURCE"], status.locks.iter().map(lock).collect())
}

fn table<const N: usize>(
    out: &mut impl Write,
    heading: [&'static str; N],
    rows: Vec<[String; N]>,
) -> io::Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    writeln!(out)?;
    Table::new(heading).write(out, &rows)
}
