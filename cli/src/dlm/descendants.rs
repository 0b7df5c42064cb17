//! The processes below this one. As their subreaper, it loses none of them to init.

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

/// The numbers in a `/proc` of another namespace would be those of strangers.
pub(super) fn check_visible() -> anyhow::Result<()> {
    let is_ours =
        fs::read_link("/proc/self").is_ok_and(|link| link.as_os_str() == &*getpid().to_string());
    ensure!(is_ours, "/proc does not show this process, so a command could not be stopped");
    Ok(())
}

/// Collects the children that have ended. An error means that there are no others.
fn collect(mut ended: impl FnMut(Pid, ExitStatus)) -> Result<(), Errno> {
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

/// Collects the children that have ended, and gives the status of the `wanted` one.
pub(super) fn reap(wanted: Pid) -> Option<ExitStatus> {
    let mut found = None;
    _ = collect(|pid, status| found = found.or((pid == wanted).then_some(status)));
    found
}

/// All but the `spared` and theirs, with each parent before its children.
pub(super) fn list(spared: &[Pid]) -> Vec<Pid> {
    let mut children = BTreeMap::<Pid, Vec<Pid>>::new();
    for entry in fs::read_dir("/proc").into_iter().flatten().flatten() {
        let number = |text: &[u8]| str::from_utf8(text).ok()?.parse().ok().map(Pid::from_raw);
        let Some(pid) = number(entry.file_name().as_encoded_bytes()) else { continue };
        let stat = fs::read(entry.path().join("stat")).unwrap_or_default();
        let after_name = stat.rsplit(|&byte| byte == b')').next().unwrap_or_default();
        let parent = after_name.split(|&byte| byte == b' ').nth(2).and_then(number);
        if let Some(parent) = parent.filter(|_| !spared.contains(&pid)) {
            children.entry(parent).or_default().push(pid);
        }
    }
    let (mut found, mut next) = (children.remove(&getpid()).unwrap_or_default(), 0);
    while let Some(parent) = found.get(next) {
        found.extend(children.remove(parent).unwrap_or_default());
        next += 1;
    }
    found
}

/// Those that are there before a command has been started. It is seldom any.
pub(super) fn inherited() -> Vec<Pid> {
    collect(|_, _| ()).map_or(Vec::new(), |()| list(&[]))
}

/// Returns when all but the `spared` are gone. One that may not be killed is waited for.
pub(super) fn kill_all(spared: &[Pid]) {
    let mut pause = Duration::from_millis(1);
    while collect(|_, _| ()).is_ok() {
        let doomed = list(spared);
        if doomed.is_empty() && !spared.is_empty() {
            return;
        }
        // The deepest first, as one above may be holding another lock for them.
        for pid in doomed.into_iter().rev() {
            if kill(pid, SIGKILL) == Err(Errno::EPERM) && pause < Duration::from_millis(100) {
                print_error(format_args!("process {pid} is another user's, and cannot be killed"));
                pause = Duration::from_millis(100);
            }
        }
        thread::sleep(pause);
    }
}
