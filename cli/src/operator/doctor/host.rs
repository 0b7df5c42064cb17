//! The checks that look at this host: its portmapper, its kernel and its NFS server.

use std::fs;

use lockward_sys::rpcbind;

use super::Check;
use crate::control::messages::{IdentityCheck, Status};
use crate::nfs::{Session, contains};
use crate::operator::show::count;
use crate::os::escape::escape_path;
use crate::server_state::role::{self, NLM, Registration};

const NFS: u32 = 100_003;
const NSM: u32 = 100_024;
/// How many exports are tried.
const MAX_EXPORTS: usize = 100;

const OTHER_NAMESPACE: &str = "the server is in another network namespace; run this command there";

/// Whether this command sees another portmapper than the server does.
fn is_in_other_namespace(status: &Status) -> bool {
    let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).ok();
    let theirs = namespace(&status.pid.to_string());
    theirs.is_some() && theirs != namespace("self")
}

pub(super) fn registration(status: &Status) -> Check {
    const NAME: &str = "registration";
    match status.registration {
        Registration::Rpcbind => Check::ok(NAME, "rpcbind lists this server"),
        Registration::Builtin => Check::ok(NAME, "the built-in portmapper lists this server"),
        Registration::Lost => Check::fail(
            NAME,
            "rpcbind no longer lists this server, so clients cannot find it",
            status.registration_problem.as_deref().unwrap_or("see `lockward status`"),
        ),
        Registration::None if is_in_other_namespace(status) => Check::skip(NAME, OTHER_NAMESPACE),
        Registration::None if role::is_published(&status.addresses) => {
            Check::ok(NAME, "another program has listed this server in the portmapper")
        }
        Registration::None => Check::fail(
            NAME,
            "no portmapper lists this server, so clients cannot find it",
            "start rpcbind or let the server bind port 111, and restart it without --portmap off",
        ),
    }
}

/// `status` is `None` if no server is running.
pub(super) fn lock_managers(status: Option<&Status>) -> Check {
    const NAME: &str = "lock-managers";
    const OWN_NAMESPACE: &str = "or run Lockward in a network namespace of its own";
    if status.is_some_and(is_in_other_namespace) {
        return Check::skip(NAME, OTHER_NAMESPACE);
    }
    if let Some(mount_point) = rpcbind::first_mount_with_locks() {
        return Check::fail(
            NAME,
            format!("the NFSv3 mount on {mount_point:?} uses the kernel's lock manager"),
            format!("make that mount in another network namespace, {OWN_NAMESPACE}"),
        );
    }
    let threads = fs::read_to_string("/proc/fs/nfsd/threads").unwrap_or_default();
    if threads.trim().parse().is_ok_and(|threads: u32| threads > 0) {
        return Check::fail(
            NAME,
            "the kernel's NFS server is running, and has a lock manager of its own",
            format!("stop the kernel's NFS server, {OWN_NAMESPACE}"),
        );
    }
    let ours = status.map_or(&[][..], |status| &status.addresses);
    for entry in rpcbind::list().unwrap_or_default() {
        if [NLM, NSM].contains(&entry.program())
            && !ours.iter().any(|address| address.port() == entry.address().port())
            && rpcbind::is_still_running(&entry, &[])
        {
            let remedy = if entry.program() == NSM {
                "stop rpc.statd, because Lockward is the status monitor too"
            } else {
                "turn off the NFS server's own locking, as with `Enable_NLM = false` in NFS-Ganesha"
            };
            return Check::fail(NAME, format!("another program runs {entry}"), remedy);
        }
    }
    Check::ok(NAME, "no other lock manager runs on this host")
}

/// The lock server finds out that it is refused only at the first lock. This finds out earlier.
pub(super) fn exports(status: &Status) -> Option<Check> {
    const NAME: &str = "exports";
    if status.identities.as_ref()?.state != IdentityCheck::Checked {
        return None;
    }
    if is_in_other_namespace(status) {
        return Some(Check::skip(NAME, OTHER_NAMESPACE));
    }
    // Only a warning, since the lock server may still be served at its other address.
    Some(read_exports(status).unwrap_or_else(|error| {
        let remedy =
            "let this host mount each export, read-only, so that handles can be identified";
        Check::warn(NAME, format!("{error:#}"), remedy)
    }))
}

fn read_exports(status: &Status) -> anyhow::Result<Check> {
    let mut session = Session::open_usual(status.nfs_server())?;
    let mut exports = session.exports()?;
    anyhow::ensure!(!exports.is_empty(), "the NFS server lists no export for this host");
    exports.truncate(MAX_EXPORTS);
    for export in &exports {
        let id = session.resolve_in(export, export)?.1.id;
        for outer in exports.iter().filter(|&outer| outer != export && contains(outer, export)) {
            let Ok((_, through_outer)) = session.resolve_in(outer, export) else { continue };
            if through_outer.id.fileid() == id.fileid() && through_outer.id.fsid() != id.fsid() {
                let detail = format!(
                    "{} has another fsid through {}, so locks through the two do not conflict",
                    escape_path(export),
                    escape_path(outer)
                );
                return Ok(Check::fail("exports", detail, "give both exports the same fsid"));
            }
        }
    }
    Ok(Check::ok("exports", format!("this host can read {}", count(exports.len(), "export"))))
}

pub(super) fn version_4(status: &Status) -> Option<Check> {
    if is_in_other_namespace(status) {
        return None;
    }
    let listed = rpcbind::list().ok()?;
    listed.iter().find(|entry| entry.program() == NFS && entry.version() == 4)?;
    Some(Check::warn(
        "nfs-version-4",
        "the NFS server also serves NFSv4, whose locks do not conflict with Lockward's",
        "serve only NFSv3, or make sure that no file is used through both versions",
    ))
}
