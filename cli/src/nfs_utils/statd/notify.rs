//! Runs `sm-notify` as a child process.

use std::ffi::OsString;
use std::num::NonZeroU16;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::{io, thread};

use lockward_store::NfsFolder;
use tracing::{info, warn};

use super::executable;
use crate::nfs_utils::boot::{self, Limit};
use crate::os::privileges;

/// The command line for `sm-notify`.
#[derive(Debug, Clone)]
pub(super) struct Notify {
    executable: PathBuf,
    directory: NfsFolder,
    arguments: Vec<OsString>,
    once_per_boot: bool,
}

impl Notify {
    pub(super) fn new(
        directory: &NfsFolder,
        foreground: bool,
        name: Option<&str>,
        port: Option<NonZeroU16>,
    ) -> Self {
        let mut arguments = vec!["-P".into(), directory.path().into()];
        if foreground {
            arguments.push("-d".into());
        }
        if let Some(name) = name {
            arguments.push(format!("-v={name}").into());
        }
        if let Some(port) = port {
            arguments.push(format!("-p={port}").into());
        }
        let (executable, directory) = (executable::sm_notify(), directory.clone());
        Self { executable, directory, arguments, once_per_boot: false }
    }

    pub(super) fn once_per_boot(self) -> Self {
        Self { once_per_boot: true, ..self }
    }

    pub(super) fn forced(mut self) -> Self {
        self.arguments.push("-f".into());
        Self { once_per_boot: false, ..self }
    }

    /// Replaces this process with `sm-notify`. Returns only on failure.
    pub(super) fn exec(&self) -> io::Error {
        self.command().exec()
    }

    fn command(&self) -> Command {
        let mut command = Command::new(&self.executable);
        command.arg0("sm-notify").args(&self.arguments).stdin(Stdio::null());
        command
    }

    /// Starts `sm-notify`, and returns once it has moved the records to `sm.bak` and raised the
    /// state number. Does not wait for the notifications, because notified hosts need statd to be
    /// running when they reclaim.
    pub(super) fn begin(&self) -> Option<Child> {
        let mut command = self.command();
        if self.once_per_boot {
            if !boot::claim(Some(&self.directory), Limit::OncePerBoot) {
                info!("{}", boot::ALREADY_RAN);
                return None;
            }
            // The child would otherwise take this claim for an earlier run.
            command.arg("-f");
        }
        let mut begin = || -> io::Result<Child> {
            let mut child = command.stdout(Stdio::piped()).spawn()?;
            // sm-notify closes its standard output when it has reached that point.
            if let Some(mut output) = child.stdout.take() {
                io::copy(&mut output, &mut io::sink())?;
            }
            Ok(child)
        };
        begin().inspect_err(|error| warn!("cannot run sm-notify: {error}")).ok()
    }

    /// Runs `sm-notify` again, after statd has dropped its privileges.
    pub(super) fn rerun(self) {
        reap_in_background(move || {
            privileges::make_ambient(privileges::BIND_RESERVED_PORTS);
            self.begin()
        });
    }
}

/// Calls `child` on a new thread and waits there for the `sm-notify` that it returns, so that no
/// zombie remains. `sm-notify` logs its own errors.
pub(super) fn reap_in_background(child: impl FnOnce() -> Option<Child> + Send + 'static) {
    let wait = || {
        if let Some(mut child) = child() {
            _ = child.wait();
        }
    };
    if let Err(error) = thread::Builder::new().name("sm-notify".into()).spawn(wait) {
        warn!("cannot start a thread for sm-notify: {error}");
    }
}
