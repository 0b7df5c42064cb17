//! The embedded store: a redb file in the state directory.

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
use crate::state_dir::{claim_folder, is_still_locked, place, private_file};
use crate::{Error, Store, Visitor, page_cache, visit_stale_marker};

const FILE: &str = "state.redb";

/// A store in one file of a state directory. Only one `Embedded` can have a directory open at a
/// time.
///
/// The store detects that it is a copy or a restored backup, and then counts as [stale](Staleness).
/// If its file is removed or replaced while it is open, it creates a new file and returns
/// [`Error::RolledBack`].
#[derive(Debug)]
pub struct Embedded {
    directory: PathBuf,
    path: PathBuf,
    directory_lock: File,
    /// Held open, so that no other file can get its inode number.
    file: File,
    /// The file's mtime after our last access. A different mtime means that another program has
    /// written to it.
    modified: Option<SystemTime>,
    condition: Condition,
    /// Opened by the first commit, because redb writes to every file that it opens.
    database: Option<OpenDatabase>,
    /// The last commit that has been read or acknowledged. `None` until the file is first read.
    last: Option<LastCommit>,
    serial_file: Option<SerialFile>,
    /// Why the store is stale. It is cleared once a commit has stored the staleness marker.
    stale: Option<Staleness>,
    /// What happened to the file, until a commit or a verification has returned that as an error.
    unreported_loss: Option<&'static str>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Condition {
    Healthy,
    /// A write has failed, or another program has modified the file. It must be checked before use.
    Suspect,
    /// The file has lost acknowledged commits, and must be replaced by a new file.
    Lost,
}

impl Embedded {
    /// Opens the store in `directory`. A missing directory or file is created, accessible only to
    /// its owner.
    ///
    /// [`Store::load`] checks the content, without modifying the file.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self, Error> {
        Self::open_claimed(directory.as_ref(), claim_folder(directory.as_ref())?)
    }

    /// Like [`Self::open`], for a directory that the caller has locked with [`claim_folder`].
    #[doc(hidden)]
    pub fn open_claimed(directory: &Path, directory_lock: File) -> Result<Self, Error> {
        let path = directory.join(FILE);
        // A dangling symlink means a missing store, not a first start.
        if fs::symlink_metadata(&path).is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            layout::create(&path, None)
                .map_err(|cause| Error::failed("write to", place(directory), cause))?;
        }
        let failed = |cause| Error::failed("open", path.display(), cause);
        let file = private_file().open(&path).map_err(failed)?;
        page_cache::discard(&file).map_err(failed)?;
        let modified = file.metadata().map_err(failed)?.modified().ok();
        // The process may change its working directory.
        let directory = std::path::absolute(directory).map_err(failed)?;
        Ok(Self {
            path: directory.join(FILE),
            directory,
            directory_lock,
            file,
            modified,
            condition: Condition::Healthy,
            database: None,
            last: None,
            serial_file: None,
            stale: None,
            unreported_loss: None,
        })
    }

    /// Accepts a copy as the original, for example after a stopped server's directory has been
    /// moved to another file system. Returns whether the store was a copy.
    ///
    /// Call this before a server uses the copy, and only if no server has used the original since
    /// it was copied.
    pub fn accept_copy(&mut self) -> Result<bool, Error> {
        let age = self.age()?;
        if self.stale.take_if(|reason| *reason == Staleness::Copy).is_none() {
            return Ok(false);
        }
        self.commit_with_age(&[], age).map(|()| true)
    }

    /// Commits, and backdates the commit so that [`Store::age`] continues from `age`.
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

    /// Reads the last commit. The first call also compares it with the serial files, to detect a
    /// copy or a restored backup.
    fn inspect(&mut self, database: &redb::Database) -> Result<LastCommit, Error> {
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
            None => self.inspect(&layout::open_copy(&self.path)?),
        }
    }

    fn close(&mut self, condition: Condition) {
        self.condition = condition;
        if let Some(database) = self.database.take() {
            database.abandon();
        }
    }

    fn record_loss(&mut self, what: &'static str) {
        self.close(Condition::Lost);
        self.unreported_loss = Some(what);
        if let Some(serial_file) = self.serial_file.take() {
            serial_file.invalidate_store();
        }
    }

    fn report_loss(&mut self) -> Result<(), Error> {
        match self.unreported_loss.take() {
            Some(what) => Err(Error::rolled_back(self.path.display(), what)),
            None => Ok(()),
        }
    }

    /// Records a loss if the path no longer leads to the open file. Returns the open file's mtime.
    fn check_path(&mut self) -> Result<Option<SystemTime>, Error> {
        let ours = self.file.metadata().map_err(|cause| self.failed("read", cause))?;
        match fs::metadata(&self.path) {
            Ok(found) if (found.dev(), found.ino()) == (ours.dev(), ours.ino()) => {}
            Ok(_) => self.record_loss("was replaced while in use"),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.record_loss("was removed while in use");
            }
            Err(cause) => return Err(self.failed("read", cause)),
        }
        Ok(ours.modified().ok())
    }

    /// Makes the file safe to write: checks it if it is suspect, and replaces it if it is lost.
    fn repair(&mut self) -> Result<(), Error> {
        if self.condition != Condition::Lost {
            let modified = self.check_path()?;
            if self.condition == Condition::Healthy && modified != self.modified {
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

    /// Checks that every acknowledged commit is on disk, and not only in the page cache.
    fn check_disk(&mut self) -> Result<(), Error> {
        page_cache::discard(&self.file).map_err(|cause| self.failed("read", cause))?;
        self.condition = Condition::Healthy;
        let Some(last) = self.last else { return Ok(()) };
        let ours = self.serial_file.as_ref().map(|file| file.current.id);
        match layout::open_copy(&self.path).and_then(|copy| self.inspect(&copy)) {
            Ok(found) if found == last => {}
            // A commit that reported failure may still have reached the disk.
            Ok(found) if found.serial > last.serial && found.serial_file == ours => {}
            Ok(_) | Err(Error::Damaged { .. } | Error::Newer { .. }) => {
                self.record_loss("was overwritten or damaged while in use");
            }
            Err(error) => {
                self.condition = Condition::Suspect;
                return Err(error);
            }
        }
        Ok(())
    }

    /// Creates a new file that is marked as stale. Any file that is at the path is kept as
    /// `state.redb.replaced`.
    fn start_new_file(&mut self) -> Result<(), Error> {
        if !is_still_locked(&self.directory, &self.directory_lock) {
            self.directory_lock = claim_folder(&self.directory)?;
        }
        // The operator may keep the file on another disk, behind a symlink.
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
        let (modified, file) = create().map_err(|cause| self.failed("create", cause))?;
        self.modified = modified;
        self.file = file;
        self.condition = Condition::Healthy;
        self.last = Some(LastCommit::default());
        self.stale = None;
        Ok(())
    }

    fn write(&mut self, changes: &[Change], written: Option<u32>) -> Result<(), Error> {
        let last = self.last_commit()?;
        let serial_file = match &mut self.serial_file {
            Some(file) => file,
            none => none.insert(
                SerialFile::open(&self.directory)
                    .map_err(|cause| Error::failed("write to", place(&self.directory), cause))?,
            ),
        };
        let serial = last.serial.max(serial_file.current.serial).saturating_add(1);
        let commit = LastCommit { written, serial, serial_file: Some(serial_file.current.id) };
        let mut attempt = || -> Result<(), redb::Error> {
            let open = match &mut self.database {
                Some(open) => open,
                none => none.insert(OpenDatabase::new(&layout::builder(), self.file.try_clone()?)?),
            };
            let marker = self.stale.map(Staleness::record);
            layout::commit(&open.database, commit, marker.iter().chain(changes))
        };
        if let Err(cause) = attempt() {
            // After an I/O error redb refuses all work.
            self.close(Condition::Suspect);
            return Err(self.failed("write to", cause));
        }
        self.last = Some(commit);
        self.stale = None;
        if serial_file.advance(serial).is_err() {
            // The serial file may have been removed. The next commit finds it again, or creates a
            // new one.
            self.serial_file = None;
        }
        self.modified = self.check_path()?;
        if self.database.as_ref().is_some_and(OpenDatabase::was_modified_externally) {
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
                self.inspect(&copy)?;
                layout::scan(&self.path, &copy, visitor)?;
            }
        }
        visit_stale_marker(self.stale, visitor)
            .map_err(|error| Error::record(self.path.display(), error))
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
