//! The store in the state directory of nfs-utils: `state`, `sm` and `sm.bak`.

mod files;
mod host_file;
mod list;

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, fchown, lchown};
use std::path::{Path, PathBuf};

use lockward_core::internal::Edit;
use lockward_core::{Change, Saved};
use nix::unistd::geteuid;

use self::files::{Directory, Owner, Replacement};
use self::list::{Batch, Listing};
use crate::{Error, Store, Visitor, page_cache};

const STATE: &str = "state";
const LOCK: &str = ".lockward-lock";
const MONITORED: &str = "sm";
const RETIRED: &str = "sm.bak";

/// The state directory of `rpc.statd` and `sm-notify`, usually `/var/lib/nfs`. It uses the format
/// of nfs-utils, so that either suite can take over from the other. It is the store for the
/// machines of [`lockward_core::statd`].
///
/// A commit is atomic for each host's file, which is all that those machines need. Stray files and
/// damaged lines are logged and left unchanged.
#[derive(Debug, Clone)]
#[doc(alias = "state directory")]
pub struct NfsFolder {
    base: PathBuf,
    /// `sm` or `sm.bak`.
    list: &'static str,
    owner: Owner,
    stranded: usize,
}

impl NfsFolder {
    /// Opens the list of monitored hosts, `sm`, which must be in `base`.
    pub fn open(base: impl AsRef<Path>) -> Result<Self, Error> {
        let list = base.as_ref().join(MONITORED);
        let open = || -> io::Result<Self> {
            let found = fs::metadata(&list)?;
            let base = std::path::absolute(&base)?;
            if !found.is_dir() {
                return Err(io::ErrorKind::NotADirectory.into());
            }
            let owner = Owner { uid: found.uid(), gid: found.gid() };
            Ok(Self { base, list: MONITORED, owner, stranded: 0 })
        };
        open().map_err(|cause| Error::failed("open", list.display(), cause))
    }

    /// Like [`Self::open`], but first creates `sm` if it is missing. `base` must exist, and its
    /// owner becomes the owner of `sm`.
    pub fn create(base: impl AsRef<Path>) -> Result<Self, Error> {
        let base = base.as_ref();
        let create = || {
            let found = fs::metadata(base)?;
            create_list(base, MONITORED, Owner { uid: found.uid(), gid: found.gid() })
        };
        create().map_err(|cause| Error::failed("create", base.join(MONITORED).display(), cause))?;
        Self::open(base)
    }

    /// Creates `sm.bak` if it is missing. [`Self::retire`] does so too.
    #[doc(hidden)]
    pub fn create_retired_list(&self) -> Result<(), Error> {
        create_list(&self.base, RETIRED, self.owner)
            .map_err(|cause| Error::failed("create", self.base.join(RETIRED).display(), cause))
    }

    /// Moves the records from `sm` to `sm.bak`, the list of hosts that are owed a reboot
    /// notification, and opens that list. Records that an earlier run left in `sm.bak` are kept.
    pub fn retire(self) -> Result<Self, Error> {
        let _lock = self.lock();
        self.move_records()
    }

    /// Like [`Self::retire`], and also loads the records. An earlier notifier that is still running
    /// removes the record of each host that it reaches, and cannot do so between the two steps.
    pub fn retire_and_load(self) -> Result<(Self, Saved), Error> {
        let _lock = self.lock();
        let mut retired = self.move_records()?;
        let saved = retired.load()?;
        Ok((retired, saved))
    }

    fn move_records(&self) -> Result<Self, Error> {
        let retired = Self { list: RETIRED, ..self.clone() };
        self.create_retired_list()?;
        let from = self.open_list()?;
        let to = retired.open_list()?;
        let Listing { hosts, unreadable } =
            list::read_all(&from.path).map_err(|cause| self.failed("read", cause))?;
        Ok(Self { stranded: unreadable + list::move_all(hosts, &from, &to)?, ..retired })
    }

    /// The number of host files that could not be moved to `sm.bak` or read. Those hosts may miss
    /// their reboot notification.
    pub fn stranded(&self) -> usize {
        self.stranded
    }

    /// Changes the owner of `state` and of the lock file to the owner of `sm`. That user can then
    /// increment the NSM state number, and take the lock that keeps two programs from changing a
    /// list at once. Call this before dropping privileges.
    #[doc(hidden)]
    pub fn hand_over(&self) {
        // This creates the lock file if it is missing.
        drop(self.lock());
        for name in [STATE, LOCK] {
            let file = files::open_regular(&self.base.join(name), File::options().read(true));
            _ = file.and_then(|file| fchown(file, Some(self.owner.uid), Some(self.owner.gid)));
        }
    }

    /// The directory that holds `state`, `sm` and `sm.bak`.
    pub fn path(&self) -> &Path {
        &self.base
    }

    /// The user ID and group ID of the owner of `sm`. `rpc.statd` and `sm-notify` run as that user.
    #[doc(hidden)]
    pub fn owner(&self) -> (u32, u32) {
        (self.owner.uid, self.owner.gid)
    }

    /// Reads the current NSM state number. Returns `None` if the file is missing or too short.
    pub fn state_number(&self) -> Result<Option<i32>, Error> {
        let mut path = self.base.join(STATE);
        // Follow only root's symlinks. Another user's could lead root to any file.
        if fs::symlink_metadata(&path).is_ok_and(|link| link.is_symlink() && link.uid() == 0) {
            path = self.base.join(fs::read_link(&path).unwrap_or(path));
        }
        let bytes =
            files::read(&path).map_err(|cause| Error::failed("read", path.display(), cause))?;
        Ok(bytes.and_then(|bytes| bytes.first_chunk().copied()).map(i32::from_ne_bytes))
    }

    fn store_state(&self, state: i32) -> Result<(), Error> {
        self.write_state(state)
            .map_err(|cause| Error::failed("write", self.base.join(STATE).display(), cause))
    }

    fn write_state(&self, state: i32) -> io::Result<()> {
        let bytes = state.to_ne_bytes();
        let base = Directory::open(self.base.clone(), self.owner)?;
        let Err(error) = base.replace(&[Replacement { name: STATE, content: bytes.into() }], 0o644)
        else {
            return Ok(());
        };
        // Fall back to overwriting in place. Four bytes can be overwritten on a full disk, and are
        // never torn.
        let overwrite = || {
            let file = files::open_regular(&self.base.join(STATE), File::options().write(true))?;
            if let Err(error) = file.write_all_at(&bytes, 0).and_then(|()| file.sync_all()) {
                // Otherwise statd would read the new number from the cache, and the next boot would
                // reuse it.
                page_cache::discard(&file)?;
                return Err(error);
            }
            // The first attempt may have failed after its rename.
            base.sync()
        };
        overwrite().map_err(|_| error)
    }

    fn lock(&self) -> Option<File> {
        files::lock(&self.base.join(LOCK), self.owner)
    }

    fn open_list(&self) -> Result<Directory, Error> {
        Directory::open(self.base.join(self.list), self.owner)
            .map_err(|cause| self.failed("open", cause))
    }

    fn failed(&self, action: &'static str, cause: io::Error) -> Error {
        Error::failed(action, self.base.join(self.list).display(), cause)
    }
}

fn create_list(base: &Path, list: &str, owner: Owner) -> io::Result<()> {
    let path = base.join(list);
    if path.exists() {
        return Ok(());
    }
    match DirBuilder::new().mode(0o700).create(&path) {
        // `rpc.statd` and `sm-notify` may start at the same time.
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Ok(()),
        created => created?,
    }
    if geteuid().is_root() {
        lchown(&path, Some(owner.uid), Some(owner.gid))?;
    }
    File::open(base)?.sync_all()
}

impl Store for NfsFolder {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        let hosts = list::read_all(&self.base.join(self.list));
        let Listing { hosts, unreadable } = hosts.map_err(|cause| self.failed("read", cause))?;
        self.stranded += unreadable;
        let entries = hosts.iter().flat_map(|host| host.file.entries()).cloned().map(Edit::Put);
        for record in entries.chain(self.state_number()?.map(Edit::State)) {
            if let Change::Put { key, value } = record.encode() {
                visitor(&key, &value).map_err(|error| Error::record(self.base.display(), error))?;
            }
        }
        Ok(())
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        let _lock = self.lock();
        // Root without CAP_DAC_OVERRIDE may write `state`, and yet be unable to open the list.
        if let [change] = changes
            && let Some(Edit::State(state)) = Edit::decode(change)
        {
            return self.store_state(state);
        }
        let list = self.open_list()?;
        let mut batch = Batch::new(&list);
        let mut state = None;
        for change in changes {
            match Edit::decode(change) {
                Some(Edit::State(number)) => state = Some(number),
                Some(Edit::Put(entry)) => batch.file_of(&entry)?.put(&entry),
                Some(Edit::Delete(entry)) => batch.file_of(&entry)?.remove(&entry),
                None => {
                    let why = "it can store only the records of a status monitor";
                    return Err(self.failed("write to", io::Error::other(why)));
                }
            }
        }
        if let Some(state) = state {
            self.store_state(state)?;
        }
        batch.write()
    }
}
