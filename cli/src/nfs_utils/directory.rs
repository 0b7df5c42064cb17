//! The state directory of nfs-utils: finding it, storing its state number, and running as its
//! owner.

use std::env;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use lockward_core::statd::Numbering;
use lockward_core::{Change, Saved};
use lockward_store::{Error, NfsFolder, Store, Visitor};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{Gid, Uid, geteuid};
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

pub(super) fn is_built_in(directory: &NfsFolder) -> bool {
    directory.path() == built_in()
}

pub(super) fn open(given: Option<Sourced<PathBuf>>) -> anyhow::Result<NfsFolder> {
    let Some(Sourced { value: path, origin }) = given else {
        return Ok(NfsFolder::open(built_in())?);
    };
    let text = path.as_os_str().as_bytes();
    // nfs-utils also refuses a bare relative name, and a path that starts with a dot.
    let is_acceptable = text.contains(&b'/') && !text.starts_with(b".");
    ensure!(is_acceptable, "{origin}: give the full path of the directory, not {path:?}");
    NfsFolder::open(path).context(origin)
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
        mut directory: NfsFolder,
        mut saved: Saved,
        numbering: Numbering,
    ) -> anyhow::Result<(Self, i32)> {
        let (state, change) = numbering.apply(&mut saved);
        if let Some(change) = change {
            directory.commit(&[change])?;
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
