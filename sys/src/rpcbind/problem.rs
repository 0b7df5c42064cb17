//! Why rpcbind does not list us, and what an operator can do about it.

use std::{fmt, fs};

use lockward_core::portmap::Registration;

const NLM: u32 = 100_021;

/// From [`Registered::problem`](super::Registered::problem). `Display` gives the cause and the remedy.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Problem {
    /// rpcbind does not answer.
    NotRunning,
    /// rpcbind has lost some of our registrations, and nothing has taken their place.
    Missing,
    /// Another program is registered in our place.
    Taken(Registration),
}

impl Problem {
    pub(super) fn find(ours: &[Registration], listed: &[Registration]) -> Option<Self> {
        let mut problem = None;
        for missing in ours.iter().filter(|entry| !listed.contains(entry)) {
            match rivals(missing.program(), ours, listed).first() {
                Some(&rival) => return Some(Self::Taken(rival)),
                None => problem = Some(Self::Missing),
            }
        }
        problem
    }
}

/// What is listed for the program, and is not ours.
pub(super) fn rivals(
    program: u32,
    ours: &[Registration],
    listed: &[Registration],
) -> Vec<Registration> {
    let is_rival = |entry: &&Registration| entry.program() == program && !ours.contains(entry);
    listed.iter().filter(is_rival).copied().collect()
}

/// The first mount in the text of `/proc/self/mounts` that has started the kernel's lock manager.
fn mount_with_locks(mounts: &str) -> Option<&str> {
    mounts.lines().find_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
        [_, place, "nfs", options, ..] if !options.split(',').any(|option| option == "nolock") => {
            Some(place)
        }
        _ => None,
    })
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotRunning => f.write_str(
                "rpcbind is not running; start it, and this server registers again by itself",
            ),
            Self::Missing => {
                f.write_str("rpcbind does not list this server, which is trying to register again")
            }
            Self::Taken(rival) if rival.program() == NLM => {
                write!(f, "another program has taken our registration: rpcbind lists {rival}. ")?;
                let mounts = fs::read("/proc/self/mounts").unwrap_or_default();
                match mount_with_locks(&String::from_utf8_lossy(&mounts)) {
                    Some(place) => write!(f, "That is the kernel's, which the NFSv3 mount on {place:?} has started")?,
                    None => f.write_str(
                        "It may be the kernel's, which any NFSv3 mount with locks starts, as does the kernel's NFS server",
                    )?,
                }
                f.write_str(
                    ". Unmount, and mount with nolock or NFSv4; or stop the other server. This server then \
                     registers again by itself, and restarting it does not help",
                )
            }
            Self::Taken(rival) => write!(
                f,
                "another program has taken our registration: rpcbind lists {rival}. It is usually rpc.statd, \
                 which an NFSv3 mount starts. Stop it, and this server registers again by itself"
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
