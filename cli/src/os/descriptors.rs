//! Divides the limit on open files between client connections and everything else.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Raises the soft limit on file descriptors to the hard limit, and returns how many connections a
/// state machine may accept, up to `wanted`.
///
/// A process runs at most two state machines, and each gets a third of the descriptors. So clients
/// can never use up those that the store and our outgoing calls need.
pub(crate) fn connection_limit(wanted: usize) -> usize {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return wanted };
    let descriptors = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
    usize::try_from(descriptors / 3).unwrap_or(usize::MAX).clamp(1, wanted)
}
