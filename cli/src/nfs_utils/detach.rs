//! Going into the background, in such a way that the caller learns how the start went.

use std::fs::{self, File};
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::RawFd;
use std::process;

use anyhow::Context;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

/// Whoever waits for this program to be ready.
#[derive(Debug)]
pub(super) enum Caller {
    /// It runs us in the foreground.
    Attached,
    /// Our parent, which exits when we are ready or have failed.
    Waiting(PipeWriter),
}

/// The descriptors that we were started with, beyond the standard three. `start-statd` passes
/// its lock file, which a daemon must not keep.
#[derive(Debug)]
pub(super) struct Inherited(Vec<RawFd>);

impl Inherited {
    /// Call it before anything is opened.
    pub(super) fn list() -> Self {
        let listed = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
        let mut all: Vec<_> =
            listed.filter_map(|fd| fd.file_name().to_str()?.parse().ok()).collect();
        // The listing had a descriptor of its own, which is closed by now.
        all.retain(|fd| *fd > 2 && fs::read_link(format!("/proc/self/fd/{fd}")).is_ok());
        Self(all)
    }
}

impl Caller {
    /// Returns only in the child. No thread may have been started.
    pub(super) fn fork(inherited: Inherited) -> anyhow::Result<Self> {
        let (mut reader, writer) = io::pipe()?;
        #[expect(unsafe_code)]
        // SAFETY: There is one thread, so the child inherits no lock that another holds.
        let forked = unsafe { unistd::fork() }.context("cannot go into the background")?;
        let ForkResult::Parent { child } = forked else {
            unistd::setsid()?;
            inherited.0.into_iter().for_each(|fd| _ = unistd::close(fd));
            return Ok(Self::Waiting(writer));
        };
        drop(writer);
        process::exit(match reader.read_exact(&mut [0]).map_err(|_| waitpid(child, None)) {
            Ok(()) => 0,
            Err(Ok(WaitStatus::Exited(_, code))) => code,
            Err(_) => 1,
        })
    }

    /// Closes standard output in either case, which is how `rpc.statd` knows that its `sm-notify`
    /// has retired the records.
    pub(super) fn release(self) -> anyhow::Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null");
        let null = null.context("cannot open /dev/null")?;
        unistd::dup2_stdout(&null)?;
        if let Self::Waiting(mut parent) = self {
            unistd::dup2_stdin(&null)?;
            unistd::dup2_stderr(&null)?;
            // A parent that is gone needs no news.
            _ = parent.write_all(&[0]);
        }
        Ok(())
    }
}
