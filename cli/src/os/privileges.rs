//! Giving up root. Capabilities belong to a thread, so this comes before any is started.

use anyhow::Context;
use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::prctl::set_keepcaps;
use nix::unistd::{Gid, Uid, setgroups, setresgid, setresuid};

pub(crate) const BIND_RESERVED_PORTS: Capability = Capability::CAP_NET_BIND_SERVICE;

/// Keeps only the capabilities given. No program that we run can gain another capability.
pub(crate) fn drop_to(uid: Uid, gid: Gid, keep: &[Capability]) -> anyhow::Result<()> {
    let drop = || -> anyhow::Result<()> {
        let had = caps::read(None, CapSet::Permitted)?;
        let kept = &had & &CapsHashSet::from_iter(keep.iter().copied());
        caps::set(None, CapSet::Inheritable, &kept)?;
        // A container may not have granted even the right to give rights up.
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
    drop().with_context(|| format!("cannot become user {uid} and group {gid}"))
}

/// Gives the programs that this thread runs a capability too, if we have it.
pub(crate) fn pass_on(capability: Capability) {
    _ = caps::raise(None, CapSet::Ambient, capability);
}
