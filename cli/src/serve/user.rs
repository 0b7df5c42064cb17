//! `--user`: runs the server as a user other than root.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, lchown};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use caps::Capability;
use nix::unistd::{Gid, Group, Uid, User, getegid, geteuid};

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

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Account {
    /// As the operator wrote it.
    name: String,
    uid: Uid,
    gid: Gid,
}

/// Looks up `USER[:GROUP]`, where each part is a name or a number. A container's user often has no
/// entry in `/etc/passwd`, so a number needs none. Its group then defaults to the same number.
pub(crate) fn find(text: &str) -> anyhow::Result<Account> {
    // The highest number means "no change" to the kernel.
    let number = |text: &str| text.parse::<u32>().ok().filter(|&id| id != u32::MAX);
    let (user, group) = text.split_once(':').unwrap_or((text, ""));
    let (uid, mut gid) = match (User::from_name(user), number(user)) {
        (Ok(Some(found)), _) => (found.uid, found.gid),
        (_, Some(id)) => match User::from_uid(Uid::from_raw(id)) {
            Ok(Some(found)) => (found.uid, found.gid),
            _ => (Uid::from_raw(id), Gid::from_raw(id)),
        },
        (Ok(None), None) => bail!("there is no user {user:?}"),
        (Err(error), None) => bail!("cannot look up the user {user:?}: {error}"),
    };
    if !group.is_empty() {
        gid = match (Group::from_name(group), number(group)) {
            (Ok(Some(found)), _) => found.gid,
            (_, Some(id)) => Gid::from_raw(id),
            (Ok(None), None) => bail!("there is no group {group:?}"),
            (Err(error), None) => bail!("cannot look up the group {group:?}: {error}"),
        };
    }
    Ok(Account { name: text.into(), uid, gid })
}

/// Makes `user` the owner of the state directory, switches to that user, and drops every capability
/// that is not needed. Call this before any thread starts.
pub(crate) fn switch_to(user: &Account, settings: &Settings) -> anyhow::Result<()> {
    let state_dir = &settings.state_dir;
    if user.uid == geteuid() && (user.gid == getegid() || !user.name.contains(':')) {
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
fn chown_state_dir(directory: &Path, user: &Account) -> io::Result<()> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_and_a_group_are_names_or_numbers() {
        for (text, uid, gid) in
            [("root", 0, 0), ("0:4322", 0, 4322), ("64321:root", 64321, 0), ("64321", 64321, 64321)]
        {
            let found = find(text).unwrap();
            assert_eq!((found.uid.as_raw(), found.gid.as_raw()), (uid, gid), "{text}");
        }
        for bad in ["", "no one", "root:no one", ":0", "-1", "4294967295"] {
            assert!(find(bad).unwrap_err().to_string().contains("there is no"), "{bad}");
        }
    }
}
