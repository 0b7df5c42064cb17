//! Why rpcbind does not list this server, and what an administrator can do about it.

use std::{fmt, fs};

use lockward_core::portmap::Registration;

const NLM_PROGRAM: u32 = 100_021;
const NSM_PROGRAM: u32 = 100_024;

/// Why rpcbind does not list this server, from [`Registered::problem`](super::Registered::problem).
/// `Display` gives the cause and the fix.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Problem {
    /// rpcbind does not respond.
    NotRunning,
    /// rpcbind has lost some of this server's registrations, and nothing has replaced them.
    Missing,
    /// Another program is registered in place of this server.
    Taken(Registration),
}

impl Problem {
    pub(super) fn find(ours: &[Registration], listed: &[Registration]) -> Option<Self> {
        let mut problem = None;
        for missing in ours.iter().filter(|entry| !listed.contains(entry)) {
            match conflicting_entries(missing.program(), ours, listed).first() {
                Some(&other) => return Some(Self::Taken(other)),
                None => problem = Some(Self::Missing),
            }
        }
        problem
    }
}

/// The entries that rpcbind lists for `program` and that are not ours.
pub(super) fn conflicting_entries(
    program: u32,
    ours: &[Registration],
    listed: &[Registration],
) -> Vec<Registration> {
    let conflicts = |entry: &&Registration| entry.program() == program && !ours.contains(entry);
    listed.iter().filter(conflicts).copied().collect()
}

/// The first mount point that uses the kernel's lock manager.
#[doc(hidden)]
pub fn first_mount_with_locks() -> Option<String> {
    let mounts = fs::read("/proc/self/mounts").unwrap_or_default();
    mount_with_locks(&String::from_utf8_lossy(&mounts)).map(String::from)
}

/// `mounts` is the text of `/proc/self/mounts`.
fn mount_with_locks(mounts: &str) -> Option<&str> {
    mounts.lines().find_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
        [_, mount_point, "nfs", options, ..]
            if !options.split(',').any(|option| option == "nolock") =>
        {
            Some(mount_point)
        }
        _ => None,
    })
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotRunning => f.write_str(
                "rpcbind is not running; start it, and this server will register again automatically",
            ),
            Self::Missing => {
                f.write_str("rpcbind does not list this server, which is trying to register again")
            }
            Self::Taken(other) if other.program() == NLM_PROGRAM => {
                write!(f, "another program has replaced this server's registration: rpcbind lists {other}. ")?;
                match first_mount_with_locks() {
                    Some(mount_point) => write!(f, "That is the kernel's lock manager, which the NFSv3 mount on {mount_point:?} has started")?,
                    None => f.write_str(
                        "It may be the kernel's lock manager, which is started by any NFSv3 mount with locking, and by the kernel's NFS server",
                    )?,
                }
                f.write_str(
                    ". Unmount the file system and mount it again with nolock or NFSv4, or stop the other server. This server \
                     will then register again automatically; restarting it does not help",
                )
            }
            Self::Taken(other) if other.program() != NSM_PROGRAM => write!(
                f,
                "another program has replaced an entry that this server made: rpcbind lists {other}. Stop that program, \
                 and this server will register again automatically"
            ),
            Self::Taken(other) => write!(
                f,
                "another program has replaced this server's registration: rpcbind lists {other}. It is usually rpc.statd, \
                 which an NFSv3 mount starts. Stop that program, and this server will register again automatically"
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_nfsv3_mount_with_locks_is_blamed() {
        let others = "a:/ /v4 nfs4 rw,vers=4.2 0 0\nb:/ /plain nfs rw,vers=3,nolock,hard 0 0\n";
        assert_eq!(mount_with_locks(others), None);
        let all = format!("{others}c:/ /home nfs rw,vers=3,local_lock=none 0 0\n");
        assert_eq!(mount_with_locks(&all), Some("/home"));
    }
}
