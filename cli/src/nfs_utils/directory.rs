//! The state folder: where it is, its state number, and running as its owner.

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

use super::conf::Given;
use super::kernel;
use crate::os::privileges;

/// Distributions build nfs-utils with one of these.
const BUILT_IN: [&str; 2] = ["/var/lib/nfs", "/var/lib/nfs/statd"];

fn built_in() -> &'static Path {
    let in_use = BUILT_IN.map(Path::new).into_iter().find(|base| base.join("sm").exists());
    in_use.unwrap_or(Path::new(BUILT_IN[0]))
}

pub(super) fn is_built_in(folder: &NfsFolder) -> bool {
    folder.path() == built_in()
}

pub(super) fn open(given: Option<Given<PathBuf>>) -> anyhow::Result<NfsFolder> {
    let Some(Given { value: path, by }) = given else { return Ok(NfsFolder::open(built_in())?) };
    let text = path.as_os_str().as_bytes();
    let is_clear = text.contains(&b'/') && !text.starts_with(b".");
    ensure!(is_clear, "{by}: give the full path of the folder, not {path:?}");
    NfsFolder::open(path).context(by)
}

/// A folder that was read with full privileges, and is not read again without them.
pub(super) struct Loaded {
    folder: NfsFolder,
    saved: Option<Saved>,
}

impl Loaded {
    /// Stores the state number to run with, and tells the kernel. Gives that number too.
    pub(super) fn number(
        mut folder: NfsFolder,
        mut saved: Saved,
        numbering: Numbering,
    ) -> anyhow::Result<(Self, i32)> {
        let (state, change) = numbering.apply(&mut saved);
        if let Some(change) = change {
            folder.commit(&[change])?;
        }
        kernel::set_state(state);
        Ok((Self { folder, saved: Some(saved) }, state))
    }
}

impl Store for Loaded {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        self.folder.scan(visitor)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        self.folder.commit(changes)
    }

    fn load(&mut self) -> Result<Saved, Error> {
        self.saved.take().map_or_else(|| self.folder.load(), Ok)
    }
}

/// Becomes the owner of `sm`. No thread may have been started.
pub(super) fn become_owner(folder: &NfsFolder) -> anyhow::Result<()> {
    let path = folder.path();
    umask(Mode::S_IRWXO);
    env::set_current_dir(path).with_context(|| format!("cannot enter {}", path.display()))?;
    match folder.owner() {
        _ if !geteuid().is_root() => {}
        (0, _) => {
            warn!("running as root; to run as another user, give {}/sm to it", path.display())
        }
        (uid, gid) => {
            folder.hand_over();
            privileges::drop_to(
                Uid::from_raw(uid),
                Gid::from_raw(gid),
                &[privileges::BIND_RESERVED_PORTS],
            )?;
        }
    }
    Ok(())
}
