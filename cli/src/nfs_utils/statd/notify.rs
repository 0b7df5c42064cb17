//! Runs `sm-notify`, which is this very executable, as a process of its own.

use std::ffi::OsString;
use std::num::NonZeroU16;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{io, thread};

use tracing::{info, warn};

use crate::nfs_utils::sm_notify;
use crate::os::privileges;

#[derive(Debug, Clone)]
pub(super) struct Notify {
    arguments: Vec<OsString>,
    once_per_boot: bool,
}

impl Notify {
    pub(super) fn new(
        folder: &Path,
        foreground: bool,
        name: Option<&str>,
        port: Option<NonZeroU16>,
    ) -> Self {
        let mut arguments = vec!["-P".into(), folder.into()];
        arguments.extend(foreground.then(|| "-d".into()));
        arguments.extend(name.map(|name| format!("-v={name}").into()));
        arguments.extend(port.map(|port| format!("-p={port}").into()));
        Self { arguments, once_per_boot: false }
    }

    pub(super) fn once_per_boot(self) -> Self {
        Self { once_per_boot: true, ..self }
    }

    pub(super) fn forced(mut self) -> Self {
        self.arguments.push("-f".into());
        Self { once_per_boot: false, ..self }
    }

    /// Becomes `sm-notify`, or says why not.
    pub(super) fn exec(&self) -> io::Error {
        self.command().exec()
    }

    fn command(&self) -> Command {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("sm-notify").args(&self.arguments).stdin(Stdio::null());
        command
    }

    /// Returns once the records are retired and the state number is raised. It does not wait for
    /// the hosts, as those that answer need us for their reclaims.
    pub(super) fn begin(&self) -> Option<Child> {
        if self.once_per_boot && !sm_notify::is_first_since_boot() {
            info!("{}", sm_notify::NOT_AGAIN);
            return None;
        }
        let begin = || -> io::Result<Child> {
            let mut child = self.command().stdout(Stdio::piped()).spawn()?;
            child
                .stdout
                .take()
                .map(|mut output| io::copy(&mut output, &mut io::sink()))
                .transpose()?;
            Ok(child)
        };
        begin().inspect_err(|error| warn!("cannot run sm-notify: {error}")).ok()
    }

    /// Runs it again, after we have dropped our privileges.
    pub(super) fn again(self) {
        see_out(move || {
            privileges::pass_on(privileges::BIND_RESERVED_PORTS);
            self.begin()
        });
    }
}

/// Waits for an `sm-notify` on a thread, so that it leaves no zombie. It logs its own trouble.
pub(super) fn see_out(child: impl FnOnce() -> Option<Child> + Send + 'static) {
    let wait = || child().map(|mut child| child.wait());
    if let Err(error) = thread::Builder::new().name("sm-notify".into()).spawn(wait) {
        warn!("cannot start a thread for sm-notify: {error}");
    }
}
