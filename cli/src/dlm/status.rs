//! `lockward dlm status`: collects a node's status, and prints it.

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
use crate::control::messages::Exit;
use crate::operator::Table;

const READY: &str = "ready";

/// Collects the status inside the node. The caller fills in `arbiter`.
pub(super) fn collect(member: &Member) -> Status {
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
    let node = match NodeConnection::open(&args.state_dir, &Request::Status) {
        Ok(node) => node,
        Err(error) => return fail(Exit::NotRunning as u8, format_args!("{error:#}")).into(),
    };
    let status = match read(node) {
        Ok(status) => status,
        Err(error) => return fail(Exit::Unhealthy as u8, format_args!("{error:#}")).into(),
    };
    let out = &mut io::stdout().lock();
    let printed = if args.json { print_json(out, &status) } else { show(out, &status) };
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
        reply => bail!("unexpected reply from the node: {reply:?}"),
    }
}

fn print_json(out: &mut impl Write, status: &Status) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *out, status)?;
    writeln!(out)
}

fn show(out: &mut impl Write, status: &Status) -> io::Result<()> {
    let Status { id, phase, epoch, master, arbiter, .. } = status;
    let view = master.map(|master| format!(", in view {epoch} with master {master}"));
    writeln!(out, "node {id} is {phase}{}\narbiter: {arbiter}", view.unwrap_or_default())?;
    if let Some(error) = &status.arbiter_error {
        writeln!(out, "FAILING: {error}")?;
    }
    for node in &status.recovering {
        writeln!(out, "the journal of node {node} has not been replayed yet")?;
    }
    let member = |member: &messages::Member| {
        let link = if member.id == *id {
            "this node"
        } else if member.suspect {
            "SILENT"
        } else if member.linked {
            "up"
        } else {
            "down"
        };
        [member.id.to_string(), member.address.to_string(), link.into()]
    };
    table(out, ["NODE", "ADDRESS", "LINK"], status.members.iter().map(member).collect())?;
    let lock = |lock: &Lock| {
        let or_dash = |cell: Option<String>| cell.unwrap_or("-".into());
        [
            or_dash(lock.held.clone()),
            or_dash(lock.wanted.clone()),
            or_dash(lock.token.map(|token| token.to_string())),
            lock.resource.clone(),
        ]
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
