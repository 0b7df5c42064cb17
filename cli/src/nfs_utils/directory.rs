//! The state directory of nfs-utils: finding it, storing its state number, and running as its
//! owner.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, fs, slice};

use anyhow::{Context, ensure};
use caps::{CapSet, Capability};
use lockward_core::statd::Numbering;
use lockward_core::{Change, Saved};
use lockward_store::{Error, NfsFolder, Store, Visitor};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{AccessFlags, Gid, Uid, eaccess, geteuid, setfsuid};
use tracing::warn;

use super::conf::Sourced;
use super::kernel;
use crate::os::privileges;

/// Distributions build nfs-utils with one of these as its state directory.
const BUILT_IN: [&str; 2] = ["/var/lib/nfs", "/var/lib/nfs/statd"];

fn built_in() -> &'static Path {
    let in_use = BUILT_IN.map(Path::new).into_iter().find(|base| base.join("sm").exists());
    in_use.unwrap_or(Path::new(BUILT_IN[0]))
}

/// A state directory that may not exist yet.
#[derive(Debug)]
pub(super) struct Location {
    path: PathBuf,
    /// The flag or setting that named the directory. `None` for the default directory.
    origin: Option<String>,
}

impl Location {
    pub(super) fn new(given: Option<Sourced<PathBuf>>) -> anyhow::Result<Self> {
        let Some(Sourced { value: path, origin }) = given else {
            return Ok(Self { path: built_in().into(), origin: None });
        };
        let text = path.as_os_str().as_bytes();
        // nfs-utils also refuses a bare relative name, and a path that starts with a dot.
        let is_acceptable = text.contains(&b'/') && !text.starts_with(b".");
        ensure!(is_acceptable, "{origin}: give the full path of the directory, not {path:?}");
        Ok(Self { path, origin: Some(origin) })
    }

    pub(super) fn is_built_in(&self) -> bool {
        self.path == built_in()
    }

    /// Whether the directory has no monitor list, not even an empty one.
    pub(super) fn is_new(&self) -> bool {
        matches!(self.path.join("sm").try_exists(), Ok(false))
    }

    /// Opens the directory, and creates what is missing.
    ///
    /// A directory other than the default must exist. It may be a typing error, or on a cluster's
    /// volume that is not mounted, and an empty list in its place would hide the real one.
    pub(super) fn open(&self) -> anyhow::Result<NfsFolder> {
        let path = &self.path;
        if self.is_built_in() {
            fs::create_dir_all(path)
                .with_context(|| format!("cannot create {}", path.display()))?;
        }
        let opened = if self.is_new() && path.is_dir() {
            NfsFolder::create(path)
        } else {
            NfsFolder::open(path)
        };
        match &self.origin {
            Some(origin) => opened.context(origin.clone()),
            None => Ok(opened?),
        }
    }

    /// Warns if the default directory is in use while the other usual directory has records, and
    /// returns whether it has.
    pub(super) fn warn_of_records_elsewhere(&self) -> bool {
        let is_same = |other: &Path| {
            fs::canonicalize(other.join("sm")).ok() == fs::canonicalize(self.path.join("sm")).ok()
        };
        let mut others = BUILT_IN.map(Path::new).into_iter().filter(|other| !is_same(other));
        if self.origin.is_none()
            && let Some(other) = others.find(|other| has_records(other))
        {
            let (ours, other) = (self.path.display(), other.display());
            warn!(
                "this program uses {ours}, but {other} has records too, and their hosts are not \
                 notified. To use that directory, set state-directory-path={other} under [statd] \
                 in /etc/nfs.conf. If its records are old, remove them"
            );
            return true;
        }
        false
    }
}

fn has_records(base: &Path) -> bool {
    let lists = ["sm", "sm.bak"].into_iter().filter_map(|list| fs::read_dir(base.join(list)).ok());
    lists.flatten().flatten().any(|file| !file.file_name().as_bytes().starts_with(b"."))
}

/// Fails if this user could store no record. Such an `rpc.statd` would make every lock fail, and
/// would keep the real one from starting.
pub(super) fn check_writable(directory: &NfsFolder) -> anyhow::Result<()> {
    if geteuid().is_root() {
        return Ok(());
    }
    let list = directory.path().join("sm");
    eaccess(&list, AccessFlags::R_OK | AccessFlags::W_OK | AccessFlags::X_OK)
        .with_context(|| format!("run this as root; this user cannot write to {}", list.display()))
}

/// Runs `work` with the file permissions of the owner of `sm`, if this process is root without
/// CAP_DAC_OVERRIDE. Only the owner can then read the records.
pub(super) fn with_owners_access<T>(directory: &NfsFolder, work: impl FnOnce() -> T) -> T {
    let can_override = caps::has_cap(None, CapSet::Effective, Capability::CAP_DAC_OVERRIDE);
    if !geteuid().is_root() || can_override.unwrap_or(true) {
        return work();
    }
    directory.hand_over();
    let previous = setfsuid(Uid::from_raw(directory.owner().0));
    let result = work();
    setfsuid(previous);
    result
}

/// A state directory whose records were read as root, so that they need not be read again after
/// privileges are dropped.
pub(super) struct Loaded {
    directory: NfsFolder,
    saved: Option<Saved>,
}

impl Loaded {
    /// Stores the NSM state number to run with, and writes it to the kernel. Returns the store and
    /// that number.
    pub(super) fn with_state_number(
        directory: NfsFolder,
        mut saved: Saved,
        numbering: Numbering,
    ) -> anyhow::Result<(Self, i32)> {
        let (state, change) = numbering.apply(&mut saved);
        if let Some(change) = change {
            let commit = || directory.clone().commit(slice::from_ref(&change));
            commit().or_else(|error| with_owners_access(&directory, commit).map_err(|_| error))?;
        }
        kernel::set_state(state);
        Ok((Self { directory, saved: Some(saved) }, state))
    }
}

impl Store for Loaded {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        self.directory.scan(visitor)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        self.directory.commit(changes)
    }

    fn load(&mut self) -> Result<Saved, Error> {
        self.saved.take().map_or_else(|| self.directory.load(), Ok)
    }
}

/// Switches to the user who owns `sm`, as nfs-utils does. Call this before any thread starts.
pub(super) fn become_owner(directory: &NfsFolder) -> anyhow::Result<()> {
    let path = directory.path();
    umask(Mode::S_IRWXO);
    env::set_current_dir(path)
        .with_context(|| format!("cannot change directory to {}", path.display()))?;
    match directory.owner() {
        _ if !geteuid().is_root() => {}
        (0, _) => {
            warn!(
                "running as root; to run as another user, make that user the owner of {}/sm",
                path.display()
            )
        }
        (uid, gid) => {
            directory.hand_over();
            privileges::drop_to(
                Uid::from_raw(uid),
                Gid::from_raw(gid),
                &[privileges::BIND_RESERVED_PORTS],
            )?;
        }
    }
    Ok(())
}
