//! Restores our registrations when they disappear. rpcbind forgets them at a cold restart, and the
//! kernel's lock manager removes them when it starts.

use std::collections::BTreeSet;
use std::io;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use lockward_core::portmap::Registration;

use super::connection::Rpcbind;
use super::problem::conflicting_entries;
use super::{Error, Problem};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A thread that checks the registrations periodically. Dropping this stops the thread.
#[derive(Debug)]
pub(super) struct Watchdog {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

// The released type `Registered` has these traits, and `JoinHandle` lacks them. Only `drop` touches
// the handle, so a panic cannot leave it inconsistent.
impl UnwindSafe for Watchdog {}
impl RefUnwindSafe for Watchdog {}

impl Watchdog {
    pub(super) fn start(ours: Vec<Registration>) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let thread =
            thread::Builder::new().name("rpcbind".into()).spawn(move || watch(&ours, &stopped))?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        _ = self.stop.send(());
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

fn watch(ours: &[Registration], stopped: &Receiver<()>) {
    let mut connection = None;
    let mut previous = None;
    let mut reported = None;
    while stopped.recv_timeout(CHECK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        let mut problem = check(&mut connection, ours);
        // A program that registers removes the old entries first. A problem that is seen only once
        // may be the middle of that, and registering then would split the versions between two
        // servers.
        let is_persistent = problem == previous;
        previous = problem;
        if problem.is_some() && !is_persistent {
            continue;
        }
        if matches!(problem, Some(Problem::Missing | Problem::Taken(_)))
            && register_again(ours).is_ok()
        {
            reported = problem;
            problem = check(&mut connection, ours);
        }
        if problem != reported {
            match problem {
                Some(problem) => tracing::warn!(
                    event = "registration-lost",
                    "clients cannot find this server: {problem}"
                ),
                None => {
                    tracing::info!(event = "registration-restored", "registered with rpcbind again")
                }
            }
            reported = problem;
        }
    }
}

/// Compares rpcbind's list with our registrations. The connection is kept between checks, and is
/// reopened once if it has broken.
fn check(connection: &mut Option<Rpcbind>, ours: &[Registration]) -> Option<Problem> {
    for _ in 0..2 {
        let Some(mut rpcbind) = connection.take().or_else(|| Rpcbind::over_tcp().ok()) else {
            break;
        };
        if let Ok(listed) = rpcbind.ask(Registration::list) {
            *connection = Some(rpcbind);
            return Problem::find(ours, &listed);
        }
    }
    Some(Problem::NotRunning)
}

/// Registers each missing program, unless another running server has taken its place. Fails if any
/// registration is still missing.
fn register_again(ours: &[Registration]) -> Result<(), Error> {
    let mut rpcbind = Rpcbind::connect()?;
    let listed = rpcbind.ask(Registration::list)?;
    let bound: Vec<_> = ours.iter().map(Registration::address).collect();
    let missing: Vec<_> = ours.iter().filter(|entry| !listed.contains(entry)).collect();
    let mut result = Ok(());
    for program in missing.iter().map(|entry| entry.program()).collect::<BTreeSet<_>>() {
        if let Err(error) =
            rpcbind.remove_stale(&conflicting_entries(program, ours, &listed), &bound)
        {
            result = Err(error);
            continue;
        }
        for &&entry in missing.iter().filter(|entry| entry.program() == program) {
            if !rpcbind.ask(|xid| entry.set(xid))? {
                result = Err(Error::Refused(entry));
            }
        }
    }
    result
}
