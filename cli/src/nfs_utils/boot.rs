//! Decides whether `sm-notify` has already run since the boot.
//!
//! A reboot notification without a reboot makes peers release locks that the kernel still holds.
//! nfs-utils relies on a file in `/run`, but a container gets a new `/run` whenever it is created.
//! So each run also leaves a mark in the state directory, which names the kernel's boot.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process;

use lockward_store::NfsFolder;
use nix::libc;
use nix::unistd::geteuid;
use tracing::warn;

use super::directory::with_owners_access;

/// The file of nfs-utils. Cluster agents remove it to make `sm-notify` run again.
const PID_FILE: &str = "/run/sm-notify.pid";
/// Names the boot and the container of the last run. If those are ours and the PID file is missing,
/// then that file was removed on purpose.
const WITNESS: &str = "/run/lockward-notified";
const MARK_PREFIX: &str = ".lockward-boot-";

pub(super) const ALREADY_RAN: &str = "sm-notify has already run since the boot, so no host is \
    notified; sm-notify -f overrides this";

/// Which runs are refused, unless they are forced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Limit {
    /// Every run after the first.
    OncePerBoot,
    /// Only a run in a restarted container. This is for the directory of a cluster, which moves it
    /// between hosts without a reboot.
    NotAfterRestart,
}

/// Records this run, and returns whether `limit` allows it.
pub(super) fn claim(directory: Option<&NfsFolder>, limit: Limit) -> bool {
    let mut mark = Mark::Impossible;
    if let Ok(boot) = fs::read_to_string("/proc/sys/kernel/random/boot_id") {
        let boot = boot.trim();
        mark = directory.map_or(Mark::Impossible, |directory| leave_mark(directory, boot));
        let ours = format!("{boot} {}\n", start_of_init().unwrap_or_default());
        let witnessed = fs::read_to_string(WITNESS).unwrap_or_default();
        if witnessed != ours {
            // The witness stays as it is, so that the next run in this container is refused too.
            if mark == Mark::Found {
                return false;
            }
            // A container that is only stopped and started keeps its `/run`, even across a reboot.
            if witnessed.ends_with('\n') && (mark == Mark::Left || !witnessed.starts_with(boot)) {
                _ = fs::remove_file(PID_FILE);
            }
            _ = fs::write(WITNESS, ours);
        }
    }
    if limit == Limit::NotAfterRestart {
        return true;
    }
    match create(Path::new(PID_FILE)) {
        Ok(mut file) => {
            _ = writeln!(file, "{}", process::id());
            true
        }
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => false,
        // Another user's failure proves nothing: 0.1.0 let such a user monitor hosts in this boot
        // without any record of a run.
        Err(_) if mark == Mark::Left && geteuid().is_root() => true,
        Err(error) => {
            warn!("cannot create {PID_FILE}: {error}");
            false
        }
    }
}

/// When process 1 started, which tells one start of a container from the next.
fn start_of_init() -> Option<u64> {
    // This is field 22 in proc_pid_stat(5). Field 2 is in parentheses, and may contain spaces.
    let stat = fs::read_to_string("/proc/1/stat").ok()?;
    stat.rsplit_once(')')?.1.split_whitespace().nth(22 - 3)?.parse().ok()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Mark {
    /// An earlier run in this boot has left the mark.
    Found,
    Left,
    Impossible,
}

/// Leaves the mark in the state directory, or in `sm` if it is the only place that can be written.
///
/// The kernel keeps its NFS locks for each network namespace, so each namespace has its own mark.
fn leave_mark(directory: &NfsFolder, boot: &str) -> Mark {
    let by_inode = || Some(fs::metadata("/proc/self/ns/net").ok()?.ino());
    let Some(namespace) = namespace_cookie().or_else(by_inode) else { return Mark::Impossible };
    match leave_mark_in(directory.path(), boot, namespace) {
        Mark::Impossible => with_owners_access(directory, || {
            leave_mark_in(&directory.path().join("sm"), boot, namespace)
        }),
        mark => mark,
    }
}

/// Also removes the marks of other boots. A mark is an empty file, so it fits on a full disk.
fn leave_mark_in(directory: &Path, boot: &str, namespace: u64) -> Mark {
    let of_this_boot = format!("{MARK_PREFIX}{boot}-");
    match create(&directory.join(format!("{of_this_boot}{namespace}"))) {
        Ok(_) => {}
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Mark::Found,
        Err(_) => return Mark::Impossible,
    }
    for other in fs::read_dir(directory).into_iter().flatten().flatten() {
        let name = other.file_name().to_string_lossy().into_owned();
        if name.starts_with(MARK_PREFIX) && !name.starts_with(&of_this_boot) {
            _ = fs::remove_file(other.path());
        }
    }
    Mark::Left
}

/// A number for this network namespace. Unlike the namespace's inode number, it is never reused.
/// Linux has it from 5.14.
fn namespace_cookie() -> Option<u64> {
    let socket = UnixDatagram::unbound().ok()?;
    let mut cookie = 0_u64;
    let mut length = size_of_val(&cookie) as libc::socklen_t;
    let (level, option) = (libc::SOL_SOCKET, libc::SO_NETNS_COOKIE);
    #[expect(unsafe_code)]
    // SAFETY: The kernel writes at most `length` bytes to `cookie`.
    let status = unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, option, (&raw mut cookie).cast(), &mut length)
    };
    (status == 0).then_some(cookie)
}

fn create(path: &Path) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(0o600).open(path)
}
