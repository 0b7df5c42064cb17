//! `--user`: runs the server as a user other than root.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, lchown};
use std::path::Path;

use anyhow::{Context, ensure};
use caps::Capability;
use nix::unistd::{Uid, User, geteuid};

use crate::control;
use crate::os::privileges;
use crate::settings::Settings;
use crate::state_dir::StoreChoice;

/// The files that a server which ran as root may have left in its state directory.
const OUR_FILES: [&str; 10] = [
    "lock",
    "portmapper",
    "portmapper.new",
    "state.redb",
    "state.redb.new",
    "state.redb.replaced",
    "last-store",
    "last-store.new",
    "last-write",
    control::SOCKET,
];

/// Looks a user up by name, or else by numeric ID.
pub(crate) fn find(name: &str) -> anyhow::Result<User> {
    let by_number = || name.parse().ok().and_then(|uid| User::from_uid(Uid::from_raw(uid)).ok()?);
    let user =
        User::from_name(name).with_context(|| format!("cannot look up the user {name:?}"))?;
    user.or_else(by_number).with_context(|| format!("there is no user {name:?}"))
}

/// Makes `user` the owner of the state directory, switches to that user, and drops every capability
/// that is not needed. Call this before any thread starts.
pub(crate) fn switch_to(user: &User, settings: &Settings) -> anyhow::Result<()> {
    let state_dir = &settings.state_dir;
    if user.uid == geteuid() {
        return Ok(());
    }
    ensure!(geteuid().is_root(), "only root can switch to the user {:?}", user.name);
    let cannot =
        || format!("cannot change the owner of {} to {:?}", state_dir.display(), user.name);
    chown_state_dir(state_dir, user).with_context(cannot)?;
    let mut keep = Vec::new();
    // A standby binds its ports only when it takes over.
    if matches!(settings.store, StoreChoice::Postgres(_)) {
        keep.push(privileges::BIND_RESERVED_PORTS);
    }
    // Hooks usually move an IP address.
    let has_hooks = settings.on_active.is_some() || settings.on_standby.is_some();
    let for_hooks =
        if has_hooks { &[Capability::CAP_NET_ADMIN, Capability::CAP_NET_RAW][..] } else { &[] };
    keep.extend(for_hooks);
    privileges::drop_to(user.uid, user.gid, &keep)?;
    for &capability in for_hooks {
        privileges::make_ambient(capability);
    }
    Ok(nix::sys::prctl::set_no_new_privs()?)
}

/// Creates the state directory if needed, and makes `user` its owner. A directory is left unchanged
/// if anyone but root can write to it, or if it holds files that are not Lockward's.
fn chown_state_dir(directory: &Path, user: &User) -> io::Result<()> {
    if !directory.exists() {
        if let Some(parent) = directory.parent() {
            fs::create_dir_all(parent)?;
        }
        DirBuilder::new().mode(0o700).create(directory)?;
        // The store syncs the directory's contents, but not the entries that lead to the directory.
        for parent in std::path::absolute(directory)?.ancestors().skip(1) {
            fs::File::open(parent)?.sync_all()?;
        }
    }
    let found = fs::symlink_metadata(directory)?;
    let files = fs::read_dir(directory)?.collect::<io::Result<Vec<_>>>()?;
    let is_ours = |file: &fs::DirEntry| {
        let name = file.file_name();
        name.to_str().is_some_and(|name| OUR_FILES.contains(&name) || name.starts_with("serial-"))
    };
    let only_root_writes = found.is_dir() && found.uid() == 0 && found.mode() & 0o022 == 0;
    if !only_root_writes || !files.iter().all(is_ours) {
        return Ok(());
    }
    for path in files.iter().map(fs::DirEntry::path).chain([directory.into()]) {
        lchown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
    }
    Ok(())
}
