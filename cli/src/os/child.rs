//! Running an operator's program, which may hang.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{io, thread};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

/// `None` if it has taken too long, and has been killed with its process group.
pub(crate) fn run_for(limit: Duration, command: &mut Command) -> io::Result<Option<ExitStatus>> {
    let mut child = command.stdin(Stdio::null()).process_group(0).spawn()?;
    let began = Instant::now();
    while began.elapsed() < limit {
        if let Some(status) = child.try_wait()? {
            return Ok(Some(status));
        }
        let pause = began.elapsed() / 8;
        thread::sleep(pause.clamp(Duration::from_micros(500), Duration::from_millis(20)));
    }
    _ = killpg(Pid::from_raw(child.id().cast_signed()), Signal::SIGKILL);
    child.wait().map(|_| None)
}
