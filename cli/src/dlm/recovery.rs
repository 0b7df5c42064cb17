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
use super::sessions::{extend, look_again_after};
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
    /// A command starts after its grant, so it has nothing cached.
    fn invalidate(&mut self, _: Invalidation) {}

    fn replay(&mut self, replay: Replay) {
        let (Some(command), lease) = (self.command.clone(), self.lease) else {
            return replay.done();
        };
        self.tokio.spawn(async move {
            let node = replay.journal().node();
            info!("replaying the journal of node {node}");
            match supervise(&command, &replay, lease).await {
                Ok(()) => replay.done(),
                Err(error) => error!("--on-recover has failed for node {node}, whose locks stay until it succeeds: {error}"),
            }
        });
    }
}

/// In a process of its own, which can stop the command even if this one is frozen or killed.
async fn supervise(command: &str, replay: &Replay, lease: Duration) -> anyhow::Result<()> {
    let ((ours, theirs), journal) = (UnixStream::pair()?, replay.journal());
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
    let (mut ours, mut told) = (tokio::net::UnixStream::from_std(ours)?, None);
    let status = loop {
        // If the child is not listening, it has ended.
        _ = extend(&mut ours, &mut told, replay.safe_until()).await;
        if let Ok(status) = timeout(look_again_after(lease), child.wait()).await {
            break status?;
        }
    };
    ensure!(status.success(), "{status}");
    Ok(())
}

/// The other end of [`supervise`].
pub(super) fn run_supervised(line: &str) -> anyhow::Result<ExitCode> {
    descendants::check_visible()?;
    let node = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut command = Command::new("/bin/sh");
    command.args(["-c", line]).stdin(Stdio::null());
    Ok(supervisor::run(&mut NodeConnection::new(node), command)?.into())
}
