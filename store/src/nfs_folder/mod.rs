//! The store in the folder of nfs-utils: `state`, `sm` and `sm.bak`.

mod files;
mod host_file;
mod list;

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, fchown, lchown};
use std::path::{Path, PathBuf};

use lockward_core::Change;
use lockward_core::internal::Edit;

use self::files::Folder;
use self::list::Batch;
use crate::{Error, Store, Visitor, page_cache};

const STATE: &str = "state";
const LOCK: &str = ".lockward-lock";
const MONITORED: &str = "sm";
const RETIRED: &str = "sm.bak";

/// The folder of `rpc.statd` and `sm-notify`, in the format of nfs-utils, so that either suite
/// can take over from the other. It is for the machines of [`lockward_core::statd`].
///
/// A commit changes each host's file whole or not at all, which is all that those need. Stray
/// files and damaged lines are logged, and left as they are.
#[derive(Debug, Clone)]
pub struct NfsFolder {
    base: PathBuf,
    list: &'static str,
    owner: (u32, u32),
    stranded: usize,
}

impl NfsFolder {
    /// Opens the list of monitored hosts, `sm`, which must be in `base`.
    pub fn open(base: impl AsRef<Path>) -> Result<Self, Error> {
        let list = base.as_ref().join(MONITORED);
        let open = || -> io::Result<Self> {
            let found = fs::metadata(&list)?;
            let base = std::path::absolute(&base)?;
            let folder =
                Self { base, list: MONITORED, owner: (found.uid(), found.gid()), stranded: 0 };
            found.is_dir().then_some(folder).ok_or(io::ErrorKind::NotADirectory.into())
        };
        open().map_err(|cause| Error::failed("open", list.display(), cause))
    }

    /// Moves the records to the list of hosts that are owed a notice, `sm.bak`, and opens that.
    /// Those that an earlier run left there stay.
    pub fn retire(self) -> Result<Self, Error> {
        let (retired, _lock) = (Self { list: RETIRED, ..self.clone() }, self.lock());
        retired.create_list().map_err(|cause| retired.failed("create", cause))?;
        let (from, to) = (self.open_list()?, retired.open_list()?);
        let (hosts, unreadable) =
            list::read_all(&from.path).map_err(|cause| self.failed("read", cause))?;
        Ok(Self { stranded: unreadable + list::move_all(hosts, &from, &to)?, ..retired })
    }

    /// How many files could not be retired or read, so that their hosts may go untold.
    pub fn stranded(&self) -> usize {
        self.stranded
    }

    /// Lets the owner of `sm` raise the state number, and take the lock that keeps two programs
    /// from changing a list at once. Call it before dropping privileges.
    #[doc(hidden)]
    pub fn hand_over(&self) {
        drop(self.lock());
        for name in [STATE, LOCK] {
            let file = files::open_plain(&self.base.join(name), File::options().read(true));
            _ = file.and_then(|file| fchown(file, Some(self.owner.0), Some(self.owner.1)));
        }
    }

    /// The folder that holds `state`, `sm` and `sm.bak`.
    pub fn path(&self) -> &Path {
        &self.base
    }

    /// The user and the group that own `sm`, as whom both programs run.
    #[doc(hidden)]
    pub fn owner(&self) -> (u32, u32) {
        self.owner
    }

    /// The state number as it is now. `None` if the file is missing or too short.
    pub fn state_number(&self) -> Result<Option<i32>, Error> {
        let mut path = self.base.join(STATE);
        // A link that another user has made could lead root to any file.
        if fs::symlink_metadata(&path).is_ok_and(|link| link.is_symlink() && link.uid() == 0) {
            path = self.base.join(fs::read_link(&path).unwrap_or(path));
        }
        let bytes =
            files::read(&path).map_err(|cause| Error::failed("read", path.display(), cause))?;
        Ok(bytes.and_then(|bytes| bytes.first_chunk().copied()).map(i32::from_ne_bytes))
    }

    fn write_state(&self, state: i32) -> io::Result<()> {
        let bytes = state.to_ne_bytes();
        let base = Folder::open(self.base.clone(), self.owner)?;
        let Err(error) = base.replace(&[(STATE, bytes.into())], 0o644) else { return Ok(()) };
        // Four bytes can be overwritten on a full disk, and are never torn.
        let overwrite = || {
            let file = files::open_plain(&self.base.join(STATE), File::options().write(true))?;
            if let Err(error) = file.write_all_at(&bytes, 0).and_then(|()| file.sync_all()) {
                // Or statd would use a number that the next boot uses again.
                page_cache::discard(&file)?;
                return Err(error);
            }
            // The first attempt may have failed after its rename.
            base.sync()
        };
        overwrite().map_err(|_| error)
    }

    fn create_list(&self) -> io::Result<()> {
        let path = self.base.join(self.list);
        if path.exists() {
            return Ok(());
        }
        DirBuilder::new().mode(0o700).create(&path)?;
        lchown(&path, Some(self.owner.0), Some(self.owner.1))?;
        File::open(&self.base)?.sync_all()
    }

    fn lock(&self) -> Option<File> {
        files::lock(&self.base.join(LOCK), self.owner)
    }

    fn open_list(&self) -> Result<Folder, Error> {
        Folder::open(self.base.join(self.list), self.owner)
            .map_err(|cause| self.failed("open", cause))
    }

    fn failed(&self, action: &'static str, cause: io::Error) -> Error {
        Error::failed(action, self.base.join(self.list).display(), cause)
    }
}

impl Store for NfsFolder {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        let hosts = list::read_all(&self.base.join(self.list));
        let (hosts, unreadable) = hosts.map_err(|cause| self.failed("read", cause))?;
        self.stranded += unreadable;
        let entries = hosts.iter().flat_map(|(_, file)| file.entries()).cloned().map(Edit::Put);
        for record in entries.chain(self.state_number()?.map(Edit::State)) {
            if let Change::Put { key, value } = record.encode() {
                visitor(&key, &value).map_err(|error| Error::record(self.base.display(), error))?;
            }
        }
        Ok(())
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        let (_lock, list) = (self.lock(), self.open_list()?);
        let (mut batch, mut state) = (Batch::new(&list), None);
        for change in changes {
            match Edit::decode(change) {
                Some(Edit::State(number)) => state = Some(number),
                Some(Edit::Put(entry)) => batch.file_of(&entry)?.put(&entry),
                Some(Edit::Delete(entry)) => batch.file_of(&entry)?.remove(&entry),
                None => {
                    let why = "it has room only for the records of a status monitor";
                    return Err(self.failed("write to", io::Error::other(why)));
                }
            }
        }
        let written = state.map_or(Ok(()), |state| self.write_state(state));
        written.map_err(|cause| Error::failed("write", self.base.join(STATE).display(), cause))?;
        batch.write()
    }
}
