//! Sharing out the file descriptors.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Raises the limit on file descriptors as far as it goes. Each of up to two machines gets a third,
/// so that connections can never leave the store and our own calls without any.
pub(crate) fn room_for_connections(wanted: usize) -> usize {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return wanted };
    let descriptors = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
    usize::try_from(descriptors / 3).unwrap_or(usize::MAX).clamp(1, wanted)
}
