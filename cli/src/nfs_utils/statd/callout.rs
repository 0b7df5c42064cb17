//! Runs the high-availability callout program (`-H`), each run on its own thread.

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

/// Half of the time that the kernel waits for the reply to SM_MON.
const TIME_LIMIT: Duration = Duration::from_secs(30);
/// The least time between two warnings. Any host can trigger a callout, and could flood the log.
const WARNING_INTERVAL: Duration = Duration::from_mins(1);

struct Program {
    path: PathBuf,
    last_warning: Mutex<Option<Instant>>,
}

pub(super) fn install(monitor: &Handle<StatusMonitor>, path: PathBuf) {
    let program = Arc::new(Program { path, last_warning: Mutex::default() });
    let handle = monitor.clone();
    let workers = Workers::default();
    let start = move |callout: Callout| {
        let id = callout.id();
        let program = program.clone();
        let reporter = handle.clone();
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
        let Ok(mut last) = self.last_warning.lock() else { return false };
        let is_due = last.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}

fn run(path: &Path, arguments: &[&OsStr]) -> io::Result<ExitStatus> {
    // As in nfs-utils, a bare name is a file in the state directory. PATH is not searched.
    let mut command = Command::new(Path::new(".").join(path));
    child::run_with_timeout(TIME_LIMIT, command.args(arguments))?.ok_or_else(|| {
        io::Error::other(format!("it timed out, and was killed after {TIME_LIMIT:?}"))
    })
}
