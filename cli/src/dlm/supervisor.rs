//! Runs a command, and kills it and all its descendants when the node's lock is no longer safe.
//!
//! Two processes supervise the command: the outer one, which the user started, and its child, the
//! inner one. Both keep the node's socket open, and both are child subreapers. So if either is
//! killed, the other kills the remaining descendants before the lock is released.

use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{self, Command, ExitStatus};
use std::time::Duration;

use anyhow::Context;
use nix::libc::SI_KERNEL;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl::{set_child_subreaper, set_pdeathsig};
use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::{SigHandler, SigSet, kill, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd, siginfo};
use nix::unistd::{ForkResult, Pid, fork, getpid, getppid, getsid, setsid};

use super::client::NodeConnection;
use super::descendants;
use super::exit::{CANNOT_RUN, LOCK_LOST, NOT_FOUND, fail};
use super::messages::{Reply, Uptime};

const FORWARDED_SIGNALS: [Signal; 7] =
    [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM];

/// Runs `command` under supervision, and returns its exit code as a shell would report it. The
/// process must have only one thread, because it forks.
pub(super) fn run(node: &mut NodeConnection, command: Command) -> anyhow::Result<u8> {
    let handled = FORWARDED_SIGNALS.into_iter().chain([SIGCHLD]).collect::<SigSet>();
    let outer = getpid();
    handled.thread_block()?;
    set_child_subreaper(true)?;
    let inherited = descendants::inherited();
    #[expect(unsafe_code)]
    // SAFETY: `SigDfl` installs no handler. There is only one thread, so the child may run any
    // code.
    let forked = unsafe { signal(SIGCHLD, SigHandler::SigDfl).and_then(|_| fork()) }?;
    match forked {
        ForkResult::Parent { child } => match run_outer(child, handled) {
            Ok(code) => Ok(code),
            Err(error) => Ok(clean_up(node, Err(error), &inherited)),
        },
        ForkResult::Child => {
            let result = run_inner(node, command, handled, outer);
            process::exit(clean_up(node, result, &[]).into())
        }
    }
}

/// Kills the remaining descendants, releases the lock, and returns the exit code.
fn clean_up(node: &mut NodeConnection, result: anyhow::Result<u8>, spared: &[Pid]) -> u8 {
    descendants::kill_all(spared);
    node.release_lock();
    result.unwrap_or_else(|error| {
        fail(LOCK_LOST, format_args!("{error:#}, so the command was killed"))
    })
}

/// The outer process. It forwards the user's signals to the inner process, and waits for that to
/// exit.
fn run_outer(inner: Pid, handled: SigSet) -> anyhow::Result<u8> {
    let signals = SignalFd::with_flags(&handled, SfdFlags::SFD_CLOEXEC)?;
    // A signal from the terminal reaches the command directly, so it is not forwarded. The
    // exception is a hang-up, which goes only to the session leader.
    let is_leader = getsid(None) == Ok(getpid());
    let should_forward = |info: &siginfo| {
        info.ssi_code != SI_KERNEL || (is_leader && info.ssi_signo == SIGHUP as u32)
    };
    loop {
        if let Some(status) = descendants::reap(inner) {
            return status
                .code()
                .map(|code| code as u8)
                .context("the supervisor process was killed");
        }
        if let Some(info) = signals.read_signal()?.filter(should_forward) {
            forward_signal(info.ssi_signo, inner);
        }
    }
}

/// The inner process. It starts the command, and returns when the command exits or the lock is
/// lost.
fn run_inner(
    node: &mut NodeConnection,
    command: Command,
    handled: SigSet,
    outer: Pid,
) -> anyhow::Result<u8> {
    // Job control must not stop this process, or it could not kill the command in time.
    SigSet::from_iter([SIGTSTP, SIGTTIN, SIGTTOU]).thread_block()?;
    set_child_subreaper(true)?;
    // Wakes the loop below if the outer process dies.
    set_pdeathsig(SIGCHLD)?;
    let signals = SignalFd::with_flags(&handled, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
    node.set_read_timeout(Some(Duration::from_secs(1)))?;
    let Reply::SafeUntil(mut until) = node.next()? else { anyhow::bail!("the lock is lost") };
    check_lock(node, &mut until, None)?;
    let child = match spawn(command) {
        Ok(child) => child,
        Err(code) => return Ok(code),
    };
    // Start a new session, so that a signal which kills or stops the whole job cannot reach both
    // supervisors. A new process group is not enough: the command's exit could then orphan the old
    // group, and the kernel may send SIGHUP to all of it.
    setsid()?;
    loop {
        // Reap first and check the lock second, so that success proves that the command ended while
        // the lock was still held.
        let ended = descendants::reap(child).map(exit_code);
        let left = check_lock(node, &mut until, Some(child))?;
        anyhow::ensure!(getppid() == outer, "the `lockward` process was killed");
        if let Some(code) = ended {
            return Ok(code);
        }
        let mut sources =
            [node.as_fd(), signals.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        // A timeout does not count the time that the machine is suspended, so keep each wait short.
        _ = poll(&mut sources, PollTimeout::from(left.as_millis().min(250) as u8));
        while let Some(info) = signals.read_signal()? {
            if info.ssi_pid.cast_signed() == outer.as_raw() {
                forward_signal(info.ssi_signo, child);
            }
        }
    }
}

/// Handles the node's pending replies, and returns how long the command may still run.
fn check_lock(
    node: &mut NodeConnection,
    until: &mut Uptime,
    child: Option<Pid>,
) -> anyhow::Result<Duration> {
    while node.is_readable() {
        match (node.next()?, child) {
            (Reply::SafeUntil(later), _) => *until = later,
            (Reply::Leaving, Some(_)) => {
                for pid in descendants::list(&[]) {
                    _ = kill(pid, SIGTERM);
                }
            }
            (Reply::Leaving, None) => anyhow::bail!("the node is leaving the cluster"),
            _ => anyhow::bail!("the lock is lost"),
        }
    }
    until.left().ok_or_else(|| anyhow::anyhow!("the node's lease has expired"))
}

/// Starts the command. On failure, prints the error and returns the exit code to use.
fn spawn(mut command: Command) -> Result<Pid, u8> {
    let prepare = || Ok(SigSet::empty().thread_set_mask().and_then(|()| set_pdeathsig(SIGKILL))?);
    #[expect(unsafe_code)]
    // SAFETY: `prepare` makes two system calls, and allocates nothing.
    let spawned = unsafe { command.pre_exec(prepare) }.spawn();
    spawned.map(|child| Pid::from_raw(child.id().cast_signed())).map_err(|error| {
        let code =
            if error.kind() == std::io::ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN };
        fail(code, format_args!("cannot run {:?}: {error}", command.get_program()))
    })
}

fn forward_signal(number: u32, to: Pid) {
    if let Some(signal) = FORWARDED_SIGNALS.into_iter().find(|&signal| signal as u32 == number) {
        _ = kill(to, signal);
    }
}

fn exit_code(status: ExitStatus) -> u8 {
    status
        .code()
        .or(status.signal().map(|signal| 128 + signal))
        .map_or(LOCK_LOST, |code| code as u8)
}
