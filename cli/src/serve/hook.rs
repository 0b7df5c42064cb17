//! The operator's commands for becoming active and standby.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

const PATIENCE: Duration = Duration::from_secs(30);

/// Runs a line of shell, if there is one, and waits for it.
pub(super) fn run(line: Option<&str>, role: &str, name: &str) -> anyhow::Result<()> {
    let Some(line) = line else { return Ok(()) };
    let mut command = Command::new("/bin/sh");
    command.args(["-c", line]).env("LOCKWARD_ROLE", role).env("LOCKWARD_NAME", name);
    command
        .env_remove("PGPASSWORD")
        .env_remove("NOTIFY_SOCKET")
        .stdin(Stdio::null())
        .process_group(0);
    let mut child = command.spawn().with_context(|| format!("cannot run --on-{role}"))?;
    let began = Instant::now();
    while began.elapsed() < PATIENCE {
        if let Some(status) = child.try_wait()? {
            ensure!(status.success(), "--on-{role} has failed ({status})");
            return Ok(());
        }
        thread::sleep(Duration::from_millis(2));
    }
    _ = killpg(Pid::from_raw(child.id().cast_signed()), Signal::SIGKILL);
    child.wait()?;
    bail!("--on-{role} was killed after {PATIENCE:?}")
}
