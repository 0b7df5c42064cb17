//! Runs a command, and all that it starts, for only as long as a node says that it may.
//!
//! There are two processes above the command, and both keep the node's socket open. Each inherits
//! the orphans below it, so if either is killed, the other kills what is left before the lock goes.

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
const PASSED_ON: [Signal; 7] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM];

/// Gives the exit status for a shell. The process must have one thread.
pub(super) fn run(node: &mut NodeConnection, command: Command) -> anyhow::Result<u8> {
    let (heard, outer) = (PASSED_ON.into_iter().chain([SIGCHLD]).collect::<SigSet>(), getpid());
    heard.thread_block()?;
    set_child_subreaper(true)?;
    let inherited = descendants::inherited();
    #[expect(unsafe_code)]
    // SAFETY: The default is no handler. There is one thread, so the child may do anything.
    let forked = unsafe { signal(SIGCHLD, SigHandler::SigDfl).and_then(|_| fork()) }?;
    match forked {
        ForkResult::Parent { child } => {
            Ok(stand_by(child, heard)
                .unwrap_or_else(|error| clean_up(node, Err(error), &inherited)))
        }
        ForkResult::Child => {
            let result = keep(node, command, heard, outer);
            process::exit(clean_up(node, result, &[]).into())
        }
    }
}

/// Kills what is left, and tells the node that nothing is.
fn clean_up(node: &mut NodeConnection, result: anyhow::Result<u8>, spared: &[Pid]) -> u8 {
    descendants::kill_all(spared);
    node.release_lock();
    result.unwrap_or_else(|error| {
        fail(LOCK_LOST, format_args!("{error:#}, so the command was killed"))
    })
}

/// The outer process, which the user knows of and sends signals to.
fn stand_by(keeper: Pid, heard: SigSet) -> anyhow::Result<u8> {
    let signals = SignalFd::with_flags(&heard, SfdFlags::SFD_CLOEXEC)?;
    // What a terminal sends has reached the command by itself, but a hang-up goes to the leader alone.
    let is_leader = getsid(None) == Ok(getpid());
    let is_ours = |info: &siginfo| {
        info.ssi_code != SI_KERNEL || (is_leader && info.ssi_signo == SIGHUP as u32)
    };
    loop {
        if let Some(status) = descendants::reap(keeper) {
            return status.code().map(|code| code as u8).context("the command's keeper was killed");
        }
        if let Some(info) = signals.read_signal()?.filter(is_ours) {
            pass_on(info.ssi_signo, keeper);
        }
    }
}

/// The inner process, which minds the time.
fn keep(
    node: &mut NodeConnection,
    command: Command,
    heard: SigSet,
    outer: Pid,
) -> anyhow::Result<u8> {
    // No terminal may stop it.
    SigSet::from_iter([SIGTSTP, SIGTTIN, SIGTTOU]).thread_block()?;
    set_child_subreaper(true)?;
    set_pdeathsig(SIGCHLD)?;
    let signals = SignalFd::with_flags(&heard, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
    node.set_read_timeout(Some(Duration::from_secs(1)))?;
    let Reply::SafeUntil(mut until) = node.next()? else { anyhow::bail!("the lock is lost") };
    check(node, &mut until, None)?;
    let child = match spawn(command) {
        Ok(child) => child,
        Err(code) => return Ok(code),
    };
    // A signal that kills or stops the whole job must not reach both of us. Leaving only the group
    // would make the command's end orphan that, and the kernel may then hang up on all of it.
    setsid()?;
    loop {
        // In this order, so that success means that the command had ended before the lock.
        let (ended, left) =
            (descendants::reap(child).map(code_of), check(node, &mut until, Some(child))?);
        anyhow::ensure!(getppid() == outer, "this process was killed");
        if let Some(code) = ended {
            return Ok(code);
        }
        let mut sources =
            [node.as_fd(), signals.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        // A wait does not count a suspension of the machine, so none is long.
        _ = poll(&mut sources, PollTimeout::from(left.as_millis().min(250) as u8));
        while let Some(info) = signals.read_signal()? {
            if info.ssi_pid.cast_signed() == outer.as_raw() {
                pass_on(info.ssi_signo, child);
            }
        }
    }
}

/// Takes what the node has said, and gives the time that is left.
fn check(
    node: &mut NodeConnection,
    until: &mut Uptime,
    child: Option<Pid>,
) -> anyhow::Result<Duration> {
    while node.is_readable() {
        match (node.next()?, child) {
            (Reply::SafeUntil(later), _) => *until = later,
            (Reply::Leaving, Some(_)) => {
                descendants::list(&[]).into_iter().for_each(|pid| _ = kill(pid, SIGTERM))
            }
            (Reply::Leaving, None) => anyhow::bail!("the node is leaving"),
            _ => anyhow::bail!("the lock is lost"),
        }
    }
    until.left().ok_or_else(|| anyhow::anyhow!("the node's lease has run out"))
}

fn spawn(mut command: Command) -> Result<Pid, u8> {
    let prepare = || Ok(SigSet::empty().thread_set_mask().and_then(|()| set_pdeathsig(SIGKILL))?);
    #[expect(unsafe_code)]
    // SAFETY: It makes two system calls, and allocates nothing.
    let spawned = unsafe { command.pre_exec(prepare) }.spawn();
    spawned.map(|child| Pid::from_raw(child.id().cast_signed())).map_err(|error| {
        let code =
            if error.kind() == std::io::ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN };
        fail(code, format_args!("cannot run {:?}: {error}", command.get_program()))
    })
}

fn pass_on(number: u32, to: Pid) {
    let signal = PASSED_ON.into_iter().find(|&signal| signal as u32 == number);
    signal.map(|signal| kill(to, signal));
}

fn code_of(status: ExitStatus) -> u8 {
    status
        .code()
        .or(status.signal().map(|signal| 128 + signal))
        .map_or(LOCK_LOST, |code| code as u8)
}
