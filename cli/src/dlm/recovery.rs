//! `--on-recover`: the operator's command that replays a dead node's journal.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Command, ExitCode, Stdio};
use std::time::Duration;

use anyhow::ensure;
use lockward_core::dlm::Invalidation;
use lockward_tokio::dlm::{Application, Replay};
use tokio::runtime::Handle;
use tokio::time::timeout;
use tracing::{error, info};

use super::client::NodeConnection;
use super::sessions::{poll_interval, send_deadline};
use super::{descendants, supervisor};
use crate::args::dlm as args;

pub(super) struct Recovery {
    command: Option<String>,
    lease: Duration,
    tokio: Handle,
}

impl Recovery {
    pub(super) fn new(args: &args::Node, tokio: Handle) -> Self {
        Self { command: args.on_recover.clone(), lease: args.lease, tokio }
    }
}

impl Application for Recovery {
    /// Does nothing. A command starts only after its lock is granted, so it has no cache to
    /// invalidate.
    fn invalidate(&mut self, _: Invalidation) {}

    fn replay(&mut self, replay: Replay) {
        let Some(command) = self.command.clone() else {
            return replay.done();
        };
        let lease = self.lease;
        self.tokio.spawn(async move {
            let node = replay.journal().node();
            info!("replaying the journal of node {node}");
            match supervise(&command, &replay, lease).await {
                Ok(()) => replay.done(),
                Err(error) => error!(
                    "--on-recover failed for node {node}, whose locks stay held until it \
                     succeeds: {error}"
                ),
            }
        });
    }
}

/// Runs `command` under a separate supervisor process, which can stop the command even if this node
/// is frozen or killed.
async fn supervise(command: &str, replay: &Replay, lease: Duration) -> anyhow::Result<()> {
    let (ours, theirs) = UnixStream::pair()?;
    let journal = replay.journal();
    let mut child = tokio::process::Command::new("/proc/self/exe")
        .arg0("lockward")
        .args(["dlm", "replay", "--", command])
        .env("LOCKWARD_DEAD_NODE", journal.node().to_string())
        .env("LOCKWARD_TOKEN", journal.token().to_string())
        .env_remove("PGPASSWORD")
        .env_remove("NOTIFY_SOCKET")
        .stdin(OwnedFd::from(theirs))
        .process_group(0)
        .spawn()?;
    ours.set_nonblocking(true)?;
    let mut ours = tokio::net::UnixStream::from_std(ours)?;
    let mut last_sent = None;
    let status = loop {
        // A write error means that the child has exited, which the wait below reports.
        _ = send_deadline(&mut ours, &mut last_sent, replay.safe_until()).await;
        if let Ok(status) = timeout(poll_interval(lease), child.wait()).await {
            break status?;
        }
    };
    ensure!(status.success(), "{status}");
    Ok(())
}

/// `lockward dlm replay`: the supervisor process that [`supervise`] starts. Its standard input is
/// the connection to the node.
pub(super) fn run_supervised(line: &str) -> anyhow::Result<ExitCode> {
    descendants::check_visible()?;
    let node = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut command = Command::new("/bin/sh");
    command.args(["-c", line]).stdin(Stdio::null());
    Ok(supervisor::run(&mut NodeConnection::new(node), command)?.into())
}
