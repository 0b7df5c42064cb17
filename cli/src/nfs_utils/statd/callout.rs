//! Runs the HA callout, each run on a thread of its own.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use lockward_core::statd::{Callout, StatusMonitor};
use lockward_mio::Handle;
use lockward_sys::internal::Workers;

use crate::os::child;

/// Half of what the kernel waits for the reply to SM_MON.
const TIME_LIMIT: Duration = Duration::from_secs(30);
/// Any host can cause a run, so failures are reported only this often.
const QUIET_FOR: Duration = Duration::from_mins(1);

struct Program {
    path: PathBuf,
    last_warning: Mutex<Option<Instant>>,
}

pub(super) fn install(monitor: &Handle<StatusMonitor>, path: PathBuf) {
    let program = Arc::new(Program { path, last_warning: Mutex::default() });
    let (handle, workers) = (monitor.clone(), Workers::default());
    let start = move |callout: Callout| {
        let (id, program, reporter) = (callout.id(), program.clone(), handle.clone());
        let end = move |monitor: &mut StatusMonitor, now| monitor.callout_ended(now, id);
        let queued = workers.run(move || {
            program.run(&callout);
            reporter.post(end);
        });
        if queued.is_err() {
            handle.post(end);
        }
    };
    monitor.post(|monitor, _| monitor.set_callout(start));
}

impl Program {
    fn run(&self, callout: &Callout) {
        let arguments: Vec<_> = callout.arguments().map(OsStr::from_bytes).collect();
        let line = format!("the callout {:?} {arguments:?}", self.path);
        match run(&self.path, &arguments) {
            Err(error) if self.may_warn() => tracing::warn!("{line} failed: {error}"),
            result => tracing::debug!("{line} ended: {result:?}"),
        }
    }

    fn may_warn(&self) -> bool {
        self.last_warning.lock().is_ok_and(|mut last| {
            let is_due = last.is_none_or(|at| at.elapsed() >= QUIET_FOR);
            *last = if is_due { Some(Instant::now()) } else { *last };
            is_due
        })
    }
}

fn run(path: &Path, arguments: &[&OsStr]) -> io::Result<ExitStatus> {
    // As in nfs-utils, a bare name is a file in the state folder, and is not looked for in PATH.
    let mut command = Command::new(Path::new(".").join(path));
    child::run_for(TIME_LIMIT, command.args(arguments))?
        .ok_or_else(|| io::Error::other(format!("it was killed after {TIME_LIMIT:?}")))
}
