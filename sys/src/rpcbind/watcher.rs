//! Keeps our registrations in place: rpcbind forgets them at a cold restart, and the kernel's lock
//! manager removes them when it starts.

use std::collections::BTreeSet;
use std::io;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use lockward_core::portmap::Registration;

use super::connection::Rpcbind;
use super::problem::rivals;
use super::{Error, Problem};

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// Its thread ends when this is dropped.
#[derive(Debug)]
pub(super) struct Watcher {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

// `Registered` is released with these traits, and `JoinHandle` lacks them. The handle is touched
// only by `drop`, so no panic can leave it half changed.
impl UnwindSafe for Watcher {}
impl RefUnwindSafe for Watcher {}

impl Watcher {
    pub(super) fn start(ours: Vec<Registration>) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let thread =
            thread::Builder::new().name("rpcbind".into()).spawn(move || watch(&ours, &stopped))?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        _ = self.stop.send(());
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

fn watch(ours: &[Registration], stopped: &Receiver<()>) {
    let (mut connection, mut previous, mut reported) = (None, None, None);
    while stopped.recv_timeout(LOOK_EVERY) == Err(RecvTimeoutError::Timeout) {
        let mut problem = look(&mut connection, ours);
        // A program that registers removes the old entries first. So what is seen only once may be
        // half of that, and to register then would split the versions between two servers.
        let has_lasted = problem == previous;
        previous = problem;
        if problem.is_some() && !has_lasted {
            continue;
        }
        if matches!(problem, Some(Problem::Missing | Problem::Taken(_)))
            && register_again(ours).is_ok()
        {
            reported = problem;
            problem = look(&mut connection, ours);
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

/// One connection serves for as long as rpcbind runs.
fn look(connection: &mut Option<Rpcbind>, ours: &[Registration]) -> Option<Problem> {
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

/// Registers each program that is missing and has no running rival. Fails if any stays missing.
fn register_again(ours: &[Registration]) -> Result<(), Error> {
    let mut rpcbind = Rpcbind::connect()?;
    let listed = rpcbind.ask(Registration::list)?;
    let bound: Vec<_> = ours.iter().map(Registration::address).collect();
    let missing: Vec<_> = ours.iter().filter(|entry| !listed.contains(entry)).collect();
    let mut result = Ok(());
    for program in missing.iter().map(|entry| entry.program()).collect::<BTreeSet<_>>() {
        if let Err(error) = rpcbind.remove_dead(&rivals(program, ours, &listed), &bound) {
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
