//! Runs an operator's program with a timeout.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{io, thread};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

/// Runs `command` and waits for it. Returns `None` if it ran for longer than `timeout`, in which
/// case its whole process group has been killed.
pub(crate) fn run_with_timeout(
    timeout: Duration,
    command: &mut Command,
) -> io::Result<Option<ExitStatus>> {
    let mut child = command.stdin(Stdio::null()).process_group(0).spawn()?;
    let began = Instant::now();
    while began.elapsed() < timeout {
        if let Some(status) = child.try_wait()? {
            return Ok(Some(status));
        }
        // Poll often at first, because most programs end within milliseconds.
        let pause = began.elapsed() / 8;
        thread::sleep(pause.clamp(Duration::from_micros(500), Duration::from_millis(20)));
    }
    _ = killpg(Pid::from_raw(child.id().cast_signed()), Signal::SIGKILL);
    child.wait()?;
    Ok(None)
}
