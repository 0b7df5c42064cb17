//! `--user`: serving as somebody other than root.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, lchown};
use std::path::Path;

use anyhow::{Context, ensure};
use caps::Capability;
use nix::unistd::{Uid, User, geteuid};

use crate::args::store::Choice;
use crate::control;
use crate::os::privileges;
use crate::settings::Settings;

/// What a server that ran as root may have left in its state folder.
const OUR_FILES: [&str; 8] = [
    "lock",
    "state.redb",
    "state.redb.new",
    "state.redb.replaced",
    "last-store",
    "last-store.new",
    "last-write",
    control::SOCKET,
];

/// By name, or else by number.
pub(crate) fn find(name: &str) -> anyhow::Result<User> {
    let by_number = || name.parse().ok().and_then(|uid| User::from_uid(Uid::from_raw(uid)).ok()?);
    let user =
        User::from_name(name).with_context(|| format!("cannot look up the user {name:?}"))?;
    user.or_else(by_number).with_context(|| format!("there is no user {name:?}"))
}

/// Gives the user the state folder, and gives up every privilege that is not needed. No thread may have been started.
pub(crate) fn switch_to(user: &User, settings: &Settings) -> anyhow::Result<()> {
    let state_dir = &settings.state_dir;
    if user.uid == geteuid() {
        return Ok(());
    }
    ensure!(geteuid().is_root(), "only root can switch to the user {:?}", user.name);
    let cannot = || format!("cannot give {} to {:?}", state_dir.display(), user.name);
    hand_over(state_dir, user).with_context(cannot)?;
    // A standby binds its ports only when it takes over, and its hooks are there to move an address.
    let has_hooks = settings.on_active.is_some() || settings.on_standby.is_some();
    let binds_later =
        matches!(settings.store, Choice::Postgres(_)).then_some(privileges::BIND_RESERVED_PORTS);
    let for_hooks =
        if has_hooks { &[Capability::CAP_NET_ADMIN, Capability::CAP_NET_RAW][..] } else { &[] };
    privileges::drop_to(user.uid, user.gid, &[binds_later.as_slice(), for_hooks].concat())?;
    for_hooks.iter().for_each(|&capability| privileges::pass_on(capability));
    Ok(nix::sys::prctl::set_no_new_privs()?)
}

/// A folder that is somebody else's, or holds anything else, is left as it is.
fn hand_over(folder: &Path, user: &User) -> io::Result<()> {
    if !folder.exists() {
        folder.parent().map(fs::create_dir_all).transpose()?;
        DirBuilder::new().mode(0o700).create(folder)?;
        // The store makes the folder's content durable, but not the folder.
        let above = std::path::absolute(folder)?;
        above.ancestors().skip(1).try_for_each(|parent| fs::File::open(parent)?.sync_all())?;
    }
    let found = fs::symlink_metadata(folder)?;
    let files = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
    let is_ours = |file: &fs::DirEntry| {
        let name = file.file_name();
        name.to_str().is_some_and(|name| OUR_FILES.contains(&name) || name.starts_with("serial-"))
    };
    let only_root_writes = found.is_dir() && found.uid() == 0 && found.mode() & 0o022 == 0;
    if !only_root_writes || !files.iter().all(is_ours) {
        return Ok(());
    }
    let mut paths = files.iter().map(fs::DirEntry::path).chain([folder.into()]);
    paths.try_for_each(|path| lchown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw())))
}
