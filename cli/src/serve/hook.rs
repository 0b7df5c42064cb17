//! The operator's commands for becoming active and standby.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::os::child;

const PATIENCE: Duration = Duration::from_secs(30);

/// Runs a line of shell, if there is one, and waits for it.
pub(super) fn run(line: Option<&str>, role: &str, name: &str) -> anyhow::Result<()> {
    let Some(line) = line else { return Ok(()) };
    let mut command = Command::new("/bin/sh");
    command.args(["-c", line]).env("LOCKWARD_ROLE", role).env("LOCKWARD_NAME", name);
    command.env_remove("PGPASSWORD").env_remove("NOTIFY_SOCKET");
    let status = child::run_for(PATIENCE, &mut command)
        .with_context(|| format!("cannot run --on-{role}"))?
        .with_context(|| format!("--on-{role} was killed after {PATIENCE:?}"))?;
    ensure!(status.success(), "--on-{role} has failed ({status})");
    Ok(())
}
