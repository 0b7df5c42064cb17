//! The store in a directory, on redb.

mod backend;
mod layout;
mod serial_file;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lockward_core::{Change, Staleness};

use self::backend::OpenDatabase;
use self::layout::LastCommit;
use self::serial_file::SerialFile;
use crate::folder::{claim_folder, is_still_claimed, place, private_file};
use crate::{Error, Store, Visitor, page_cache, visit_mark};

const FILE: &str = "state.redb";

/// A store in one file of a state directory. Only one can have a directory open at a time.
///
/// It knows a copy or a restored backup of itself, and then counts as [stale](Staleness). If its
/// file is removed or replaced while it is open, it starts a new one and gives
/// [`Error::RolledBack`].
#[derive(Debug)]
pub struct Embedded {
    directory: PathBuf,
    path: PathBuf,
    directory_lock: File,
    /// Held open, so that no other file can get its inode number.
    file: File,
    /// When we last left the file. Another time means that another program has written to it.
    modified: Option<SystemTime>,
    condition: Condition,
    /// Opened by the first commit, because redb writes to every file that it opens.
    database: Option<OpenDatabase>,
    /// The last commit that we have read or confirmed.
    last: Option<LastCommit>,
    serial_file: Option<SerialFile>,
    /// Why the store is stale, until a commit has stored that.
    stale: Option<Staleness>,
    unreported_loss: Option<&'static str>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Condition {
    Sound,
    /// A write has failed, or another program has touched the file. It must be checked.
    Suspect,
    /// The file lacks confirmed commits, and a new one must take its place.
    Lost,
}

impl Embedded {
    /// Opens the store in `folder`, and creates both if need be, for their owner alone.
    ///
    /// Its content is checked by [`Store::load`], which leaves the file as it is.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, Error> {
        Self::open_claimed(folder.as_ref(), claim_folder(folder.as_ref())?)
    }

    /// The same for a directory whose lock the caller has from [`claim_folder`].
    #[doc(hidden)]
    pub fn open_claimed(directory: &Path, directory_lock: File) -> Result<Self, Error> {
        let path = directory.join(FILE);
        // A link to nowhere is a store that is missing, not a first start.
        if fs::symlink_metadata(&path).is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            layout::create(&path, None)
                .map_err(|cause| Error::failed("write to", place(directory), cause))?;
        }
        let open = || -> io::Result<_> {
            let file = private_file().open(&path)?;
            page_cache::discard(&file)?;
            // The process may change its working directory.
            Ok((file.metadata()?.modified().ok(), file, std::path::absolute(directory)?))
        };
        let (modified, file, directory) =
            open().map_err(|cause| Error::failed("open", path.display(), cause))?;
        Ok(Self {
            path: directory.join(FILE),
            directory,
            directory_lock,
            file,
            modified,
            condition: Condition::Sound,
            database: None,
            last: None,
            serial_file: None,
            stale: None,
            unreported_loss: None,
        })
    }

    /// Takes a copy for the original, as when a stopped server's directory has been moved to another
    /// file system. Call it before a server uses the copy, and only if no server has used the
    /// original since it was copied. Says whether the store was a copy.
    pub fn accept_copy(&mut self) -> Result<bool, Error> {
        let age = self.age()?;
        if self.stale.take_if(|reason| *reason == Staleness::Copy).is_none() {
            return Ok(false);
        }
        self.commit_with_age(&[], age).map(|()| true)
    }

    /// A commit after which [`Store::age`] counts on from `age`.
    #[doc(hidden)]
    pub fn commit_with_age(
        &mut self,
        changes: &[Change],
        age: Option<Duration>,
    ) -> Result<(), Error> {
        let seconds = age.and_then(|age| u32::try_from(age.as_secs()).ok());
        let written = seconds.and_then(|seconds| seconds_since_1970().checked_sub(seconds));
        let result = self.repair().and_then(|()| self.write(changes, written));
        self.report_loss().and(result)
    }

    fn failed(&self, action: &'static str, cause: impl Into<redb::Error>) -> Error {
        Error::failed(action, self.path.display(), cause.into())
    }

    /// Reads the last commit, and at the first call compares it with the serial files.
    fn examine(&mut self, database: &redb::Database) -> Result<LastCommit, Error> {
        let found = layout::last_commit(&self.path, database)?;
        if self.last.is_none() {
            let files = serial_file::list(&self.directory)
                .map_err(|cause| Error::failed("read", place(&self.directory), cause))?;
            if files.iter().any(|file| file.serial > found.serial) {
                self.stale = Some(Staleness::RolledBack);
            } else if found.serial_file.is_some_and(|id| files.iter().all(|file| file.id != id)) {
                self.stale = Some(Staleness::Copy);
            }
            self.last = Some(found);
        }
        Ok(found)
    }

    fn last_commit(&mut self) -> Result<LastCommit, Error> {
        match self.last {
            Some(last) => Ok(last),
            None => self.examine(&layout::open_copy(&self.path)?),
        }
    }

    fn close(&mut self, condition: Condition) {
        self.condition = condition;
        if let Some(database) = self.database.take() {
            database.abandon();
        }
    }

    fn note_loss(&mut self, what: &'static str) {
        self.close(Condition::Lost);
        self.unreported_loss = Some(what);
        if let Some(serial_file) = self.serial_file.take() {
            serial_file.outdate_store();
        }
    }

    fn report_loss(&mut self) -> Result<(), Error> {
        match self.unreported_loss.take() {
            Some(what) => Err(Error::rolled_back(self.path.display(), what)),
            None => Ok(()),
        }
    }

    /// Notes the loss if the path no longer leads to our file. Gives the file's modification time.
    fn look_at_path(&mut self) -> Result<Option<SystemTime>, Error> {
        let ours = self.file.metadata().map_err(|cause| self.failed("read", cause))?;
        match fs::metadata(&self.path) {
            Ok(found) if (found.dev(), found.ino()) == (ours.dev(), ours.ino()) => {}
            Ok(_) => self.note_loss("was replaced while in use"),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.note_loss("was removed while in use");
            }
            Err(cause) => return Err(self.failed("read", cause)),
        }
        Ok(ours.modified().ok())
    }

    /// Brings the file into a condition in which it can be written.
    fn repair(&mut self) -> Result<(), Error> {
        if self.condition != Condition::Lost {
            let modified = self.look_at_path()?;
            if self.condition == Condition::Sound && modified != self.modified {
                self.close(Condition::Suspect);
            }
            self.modified = modified;
        }
        if self.condition == Condition::Suspect {
            self.check_disk()?;
        }
        if self.condition == Condition::Lost {
            self.start_new_file()?;
        }
        Ok(())
    }

    /// Finds out whether the disk, and not only the page cache, has every confirmed commit.
    fn check_disk(&mut self) -> Result<(), Error> {
        page_cache::discard(&self.file).map_err(|cause| self.failed("read", cause))?;
        self.condition = Condition::Sound;
        let Some(last) = self.last else { return Ok(()) };
        let ours = self.serial_file.as_ref().map(|file| file.ours.id);
        match layout::open_copy(&self.path).and_then(|copy| self.examine(&copy)) {
            Ok(found) if found == last => {}
            // A commit that has failed may be there all the same.
            Ok(found) if found.serial > last.serial && found.serial_file == ours => {}
            Ok(_) | Err(Error::Damaged { .. } | Error::Newer { .. }) => {
                self.note_loss("was overwritten or damaged while in use");
            }
            Err(error) => {
                self.condition = Condition::Suspect;
                return Err(error);
            }
        }
        Ok(())
    }

    /// Whatever has taken the place of our file is kept, as `state.redb.replaced`.
    fn start_new_file(&mut self) -> Result<(), Error> {
        if !is_still_claimed(&self.directory, &self.directory_lock) {
            self.directory_lock = claim_folder(&self.directory)?;
        }
        // The operator may keep the file on another disk, behind a link.
        let target = match fs::read_link(&self.path) {
            Ok(target) => self.directory.join(target),
            Err(_) => self.path.clone(),
        };
        let kept = target.with_added_extension("replaced");
        if target.exists() {
            _ = fs::remove_file(&kept);
            _ = fs::hard_link(&target, &kept);
        }
        let create = || -> Result<_, redb::Error> {
            layout::create(&target, Some(Staleness::RolledBack.record()))?;
            let file = private_file().open(&self.path)?;
            Ok((file.metadata()?.modified().ok(), file))
        };
        (self.modified, self.file) = create().map_err(|cause| self.failed("create", cause))?;
        self.condition = Condition::Sound;
        self.last = Some(LastCommit::default());
        self.stale = None;
        Ok(())
    }

    fn write(&mut self, changes: &[Change], written: Option<u32>) -> Result<(), Error> {
        let last = self.last_commit()?;
        let serial_file = match &mut self.serial_file {
            Some(file) => file,
            none => none.insert(
                SerialFile::adopt(&self.directory)
                    .map_err(|cause| Error::failed("write to", place(&self.directory), cause))?,
            ),
        };
        let serial = last.serial.max(serial_file.ours.serial).saturating_add(1);
        let commit = LastCommit { written, serial, serial_file: Some(serial_file.ours.id) };
        let mut attempt = || -> Result<(), redb::Error> {
            let open = match &mut self.database {
                Some(open) => open,
                none => none.insert(OpenDatabase::new(&layout::builder(), self.file.try_clone()?)?),
            };
            let mark = self.stale.map(Staleness::record);
            layout::commit(&open.database, commit, mark.iter().chain(changes))
        };
        if let Err(cause) = attempt() {
            // After an I/O error redb refuses all work.
            self.close(Condition::Suspect);
            return Err(self.failed("write to", cause));
        }
        (self.last, self.stale) = (Some(commit), None);
        if serial_file.advance(serial).is_err() {
            // It may have been removed. The next commit finds it, or makes another.
            self.serial_file = None;
        }
        self.modified = self.look_at_path()?;
        if self.database.as_ref().is_some_and(OpenDatabase::was_touched) {
            self.close(Condition::Suspect);
            return self.repair();
        }
        Ok(())
    }
}

impl Store for Embedded {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        if self.last.is_some() {
            // A loss is reported by the next commit.
            self.repair()?;
        }
        match &self.database {
            Some(open) => layout::scan(&self.path, &open.database, visitor)?,
            None => {
                let copy = layout::open_copy(&self.path)?;
                self.examine(&copy)?;
                layout::scan(&self.path, &copy, visitor)?;
            }
        }
        visit_mark(self.stale, visitor).map_err(|error| Error::record(self.path.display(), error))
    }

    fn age(&mut self) -> Result<Option<Duration>, Error> {
        let written = self.last_commit()?.written;
        let seconds = written.and_then(|written| seconds_since_1970().checked_sub(written));
        Ok(seconds.map(|seconds| Duration::from_secs(seconds.into())))
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        self.commit_with_age(changes, Some(Duration::ZERO))
    }

    fn verify(&mut self) -> Result<(), Error> {
        let result = self.repair();
        self.report_loss().and(result)
    }
}

fn seconds_since_1970() -> u32 {
    UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as u32)
}
