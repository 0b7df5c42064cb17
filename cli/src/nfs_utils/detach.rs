//! Forks into the background. The parent waits, so that its exit code reports whether startup
//! worked.

use std::fs::{self, File};
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::RawFd;
use std::process;

use anyhow::Context;
use nix::libc;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

/// How many descriptors are tried if `/proc` cannot list them.
const PROBED_WITHOUT_PROC: RawFd = 1024;

/// The process that is waiting for this program to be ready.
#[derive(Debug)]
pub(super) enum WaitingParent {
    /// This program runs in the foreground, so there is no parent to signal.
    None,
    /// The pipe to our parent, which exits when we are ready or have failed.
    Waiting(PipeWriter),
}

/// The descriptors that we were started with, beyond the standard three. `start-statd` passes
/// its lock file, which a daemon must not keep.
#[derive(Debug)]
pub(super) struct InheritedDescriptors(Vec<RawFd>);

impl InheritedDescriptors {
    /// Lists the open descriptors. Call this before the program opens any file.
    pub(super) fn list() -> Self {
        let mut all: Vec<RawFd> = match fs::read_dir("/proc/self/fd") {
            Ok(listed) => {
                listed.flatten().filter_map(|fd| fd.file_name().to_str()?.parse().ok()).collect()
            }
            Err(_) => (0..PROBED_WITHOUT_PROC).collect(),
        };
        // The listing had a descriptor of its own, which is closed by now.
        all.retain(|&fd| fd > 2 && is_open(fd));
        Self(all)
    }
}

#[expect(unsafe_code)]
fn is_open(fd: RawFd) -> bool {
    // SAFETY: F_GETFD changes nothing, and takes any number.
    unsafe { libc::fcntl(fd, libc::F_GETFD) != -1 }
}

impl WaitingParent {
    /// Forks, and returns only in the child. Call this before any thread starts.
    pub(super) fn fork(inherited: InheritedDescriptors) -> anyhow::Result<Self> {
        let (mut reader, writer) = io::pipe()?;
        #[expect(unsafe_code)]
        // SAFETY: There is one thread, so the child inherits no lock that another holds.
        let forked = unsafe { unistd::fork() }.context("cannot fork into the background")?;
        let ForkResult::Parent { child } = forked else {
            unistd::setsid()?;
            for fd in inherited.0 {
                _ = unistd::close(fd);
            }
            return Ok(Self::Waiting(writer));
        };
        drop(writer);
        if reader.read_exact(&mut [0]).is_ok() {
            process::exit(0);
        }
        // The child closed the pipe without reporting that it was ready.
        match waitpid(child, None) {
            Ok(WaitStatus::Exited(_, code)) => process::exit(code),
            _ => process::exit(1),
        }
    }

    /// Reports that this program is ready. Standard output is closed even in the foreground,
    /// because that tells `rpc.statd` that its `sm-notify` has moved the records to `sm.bak`.
    pub(super) fn release(self) -> anyhow::Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null");
        let null = null.context("cannot open /dev/null")?;
        unistd::dup2_stdout(&null)?;
        if let Self::Waiting(mut parent) = self {
            unistd::dup2_stdin(&null)?;
            unistd::dup2_stderr(&null)?;
            // An error only means that the parent has already exited.
            _ = parent.write_all(&[0]);
        }
        Ok(())
    }
}
