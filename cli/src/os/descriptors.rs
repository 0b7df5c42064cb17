//! Divides the limit on open files between client connections and everything else.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Raises the soft limit on file descriptors to the hard limit.
pub(crate) fn raise_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// How many connections a state machine may accept.
///
/// A process runs at most two state machines, and each gets a third of the descriptors. So clients
/// can never use up those that the store and our outgoing calls need.
pub(crate) fn room_for_connections() -> usize {
    let Ok((soft, _)) = getrlimit(Resource::RLIMIT_NOFILE) else { return usize::MAX };
    usize::try_from(soft / 3).unwrap_or(usize::MAX).max(1)
}
