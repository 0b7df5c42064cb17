//! `lockward dlm run`: runs a command under a lock.

use std::process::{Command, ExitCode};
use std::time::Duration;

use anyhow::bail;
use nix::sys::signal::{SIGINT, SigSet, raise};

use super::client::NodeConnection;
use super::exit::{CANNOT_RUN, INTERRUPTED, NO_NODE, NOT_GRANTED, fail};
use super::messages::{Reply, Request};
use super::{descendants, supervisor};
use crate::args::dlm as args;

pub(super) fn run(args: &args::Run) -> ExitCode {
    lock_and_run(args).unwrap_or_else(|error| fail(NO_NODE, format_args!("{error:#}"))).into()
}

fn lock_and_run(args: &args::Run) -> anyhow::Result<u8> {
    let &args::Run { ref state_dir, mode, no_wait, wait, ref name, ref command } = args;
    let [program, arguments @ ..] = &command[..] else { bail!("no command was given") };
    if let Err(error) = descendants::check_visible() {
        return Ok(fail(CANNOT_RUN, format_args!("{error}")));
    }
    let request = Request::Lock { name: name.clone(), mode: mode.to_string(), no_wait, wait };
    let mut node = NodeConnection::open(state_dir, &request)?;
    // The node enforces --wait. This longer timeout only guards against a frozen node.
    let longest_wait = if no_wait { Some(Duration::ZERO) } else { wait };
    let timeout = longest_wait.map(|wait| wait.saturating_add(Duration::from_secs(20)));
    node.set_read_timeout(timeout)?;
    let token = match node.next()? {
        Reply::Granted { token } => token,
        Reply::Refused(why) => {
            return Ok(fail(NOT_GRANTED, format_args!("cannot lock {name:?}: {why}")));
        }
        reply => bail!("unexpected reply from the node: {reply:?}"),
    };
    let mut command = Command::new(program);
    command.args(arguments).env("LOCKWARD_TOKEN", token.to_string());
    let code = supervisor::run(&mut node, command)?;
    // Wait for the node to close the connection, so that the next command finds the lock free.
    _ = node.set_read_timeout(Some(Duration::from_secs(1)));
    while node.next().is_ok() {}
    // A shell ends a loop on Ctrl-C only if its child died of SIGINT, so die of it too.
    if code == INTERRUPTED {
        _ = SigSet::from(SIGINT).thread_unblock().and_then(|()| raise(SIGINT));
    }
    Ok(code)
}
