//! Drops root privileges. Capabilities are per thread, so this must happen before any thread
//! starts.

use anyhow::Context;
use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::prctl::set_keepcaps;
use nix::unistd::{Gid, Uid, setgroups, setresgid, setresuid};

pub(crate) const BIND_RESERVED_PORTS: Capability = Capability::CAP_NET_BIND_SERVICE;

/// Switches to `uid` and `gid`, and keeps only the capabilities in `keep`. The bounding set is
/// cleared too, so no child program can gain other capabilities.
pub(crate) fn drop_to(uid: Uid, gid: Gid, keep: &[Capability]) -> anyhow::Result<()> {
    let drop = || -> anyhow::Result<()> {
        let had = caps::read(None, CapSet::Permitted)?;
        let kept = &had & &CapsHashSet::from_iter(keep.iter().copied());
        caps::set(None, CapSet::Inheritable, &kept)?;
        // Clearing the bounding set needs CAP_SETPCAP, which a container may not have granted.
        if had.contains(&Capability::CAP_SETPCAP) {
            caps::clear(None, CapSet::Bounding)?;
        }
        set_keepcaps(true)?;
        setgroups(&[])?;
        setresgid(gid, gid, gid)?;
        setresuid(uid, uid, uid)?;
        caps::clear(None, CapSet::Effective)?;
        caps::set(None, CapSet::Permitted, &kept)?;
        Ok(caps::set(None, CapSet::Effective, &kept)?)
    };
    drop().with_context(|| format!("cannot switch to user {uid} and group {gid}"))
}

/// Adds a capability to the ambient set, so that programs started by this thread inherit it. Does
/// nothing if this thread does not have the capability.
pub(crate) fn make_ambient(capability: Capability) {
    _ = caps::raise(None, CapSet::Ambient, capability);
}
