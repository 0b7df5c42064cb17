//! Finds, reaps and kills the descendants of this process. The process must be a child subreaper,
//! so that orphans are reparented to it and not to init.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;
use std::{fs, thread};

use anyhow::ensure;
use nix::errno::Errno;
use nix::libc;
use nix::sys::signal::{SIGKILL, kill};
use nix::unistd::{Pid, getpid};

use super::exit::print_error;

/// Fails unless `/proc` belongs to this PID namespace. Otherwise its PIDs would name other
/// processes.
pub(super) fn check_visible() -> anyhow::Result<()> {
    let is_ours =
        fs::read_link("/proc/self").is_ok_and(|link| link.as_os_str() == &*getpid().to_string());
    ensure!(
        is_ours,
        "/proc does not show this process, so the command could not be killed if the lock were \
         lost"
    );
    Ok(())
}

/// Reaps every child that has exited, and calls `ended` for each. An error means that no children
/// remain.
fn reap_all(mut ended: impl FnMut(Pid, ExitStatus)) -> Result<(), Errno> {
    loop {
        let mut status = 0;
        #[expect(unsafe_code, reason = "nix loses a child that a real-time signal has killed")]
        // SAFETY: `status` is valid for the call.
        match Errno::result(unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) })? {
            0 => return Ok(()),
            pid => ended(Pid::from_raw(pid), ExitStatus::from_raw(status)),
        }
    }
}

/// Reaps every child that has exited, and returns the status of `wanted` if it is one of them.
pub(super) fn reap(wanted: Pid) -> Option<ExitStatus> {
    let mut found = None;
    _ = reap_all(|pid, status| {
        if pid == wanted && found.is_none() {
            found = Some(status);
        }
    });
    found
}

/// Lists the descendants, each parent before its children. Omits `spared` and their descendants.
pub(super) fn list(spared: &[Pid]) -> Vec<Pid> {
    let mut children = BTreeMap::<Pid, Vec<Pid>>::new();
    for entry in fs::read_dir("/proc").into_iter().flatten().flatten() {
        let number = |text: &[u8]| str::from_utf8(text).ok()?.parse().ok().map(Pid::from_raw);
        let Some(pid) = number(entry.file_name().as_encoded_bytes()) else { continue };
        let stat = fs::read(entry.path().join("stat")).unwrap_or_default();
        // The line reads `pid (name) state ppid ...`, and the name may contain spaces and `)`.
        let after_name = stat.rsplit(|&byte| byte == b')').next().unwrap_or_default();
        let parent = after_name.split(|&byte| byte == b' ').nth(2).and_then(number);
        if let Some(parent) = parent
            && !spared.contains(&pid)
        {
            children.entry(parent).or_default().push(pid);
        }
    }
    let mut found = children.remove(&getpid()).unwrap_or_default();
    let mut next = 0;
    while let Some(parent) = found.get(next) {
        found.extend(children.remove(parent).unwrap_or_default());
        next += 1;
    }
    found
}

/// The descendants that exist before the command starts, which this process inherited across
/// `exec`. There are usually none.
pub(super) fn inherited() -> Vec<Pid> {
    reap_all(|_, _| ()).map_or(Vec::new(), |()| list(&[]))
}

/// Kills every descendant but `spared`, and returns once they are gone. Waits for any process that
/// it has no permission to kill.
pub(super) fn kill_all(spared: &[Pid]) {
    let mut pause = Duration::from_millis(1);
    while reap_all(|_, _| ()).is_ok() {
        let targets = list(spared);
        if targets.is_empty() && !spared.is_empty() {
            return;
        }
        // Kill children before parents: a parent may be a nested `dlm run`, which holds another
        // lock on their behalf.
        for pid in targets.into_iter().rev() {
            if kill(pid, SIGKILL) == Err(Errno::EPERM) && pause < Duration::from_millis(100) {
                print_error(format_args!(
                    "process {pid} belongs to another user, and cannot be killed"
                ));
                pause = Duration::from_millis(100);
            }
        }
        thread::sleep(pause);
    }
}
