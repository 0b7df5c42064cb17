//! Runs the operator's `--on-active` and `--on-standby` commands.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::os::child;

const TIMEOUT: Duration = Duration::from_secs(30);

/// Runs the shell command `line`, and waits for it. `role` is `active` or `standby`.
pub(super) fn run(line: &str, role: &str, name: &str) -> anyhow::Result<()> {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", line]).env("LOCKWARD_ROLE", role).env("LOCKWARD_NAME", name);
    // The URL of the store may contain the password too.
    command.env_remove("PGPASSWORD").env_remove("LOCKWARD_STORE").env_remove("NOTIFY_SOCKET");
    let status = child::run_with_timeout(TIMEOUT, &mut command)
        .with_context(|| format!("cannot run --on-{role}"))?
        .with_context(|| format!("--on-{role} timed out, and was killed after {TIMEOUT:?}"))?;
    ensure!(status.success(), "--on-{role} failed ({status})");
    Ok(())
}
