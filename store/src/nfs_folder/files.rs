//! Reading and replacing files in a folder that a less privileged user may own.
//!
//! No link is followed, and a file has its old content or its new one after a crash.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::libc::{ELOOP, ENXIO, O_NOFOLLOW, O_NONBLOCK};

/// Above all that the limits let a status monitor write for one host.
const LARGEST_FILE: u64 = 128 << 20;
/// For more files than this, the whole file system is synced once. That also writes what other
/// programs have left unwritten, so it is slower for a few.
const SYNCED_SINGLY: usize = 3;

pub(super) fn open_plain(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    let not_plain = || io::Error::other("it is not a regular file");
    let file = match options.custom_flags(O_NOFOLLOW | O_NONBLOCK).open(path) {
        Err(error) if matches!(error.raw_os_error(), Some(ELOOP | ENXIO)) => Err(not_plain()),
        result => result,
    }?;
    match file.metadata()? {
        found if !found.is_file() => Err(not_plain()),
        found if found.len() > LARGEST_FILE => Err(io::ErrorKind::FileTooLarge.into()),
        _ => Ok(file),
    }
}

/// `None` if there is no such file.
pub(super) fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let mut content = Vec::with_capacity(256);
    match open_plain(path, File::options().read(true)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?.take(LARGEST_FILE).read_to_end(&mut content)?,
    };
    Ok(Some(content))
}

/// A folder that no other Lockward changes while this is kept.
#[derive(Debug)]
pub(super) struct Locked {
    pub(super) path: PathBuf,
    folder: File,
}

impl Locked {
    pub(super) fn open(path: PathBuf) -> io::Result<Self> {
        let folder = File::open(&path)?;
        // Some file systems cannot lock a folder. nfs-utils does without on all.
        _ = folder.lock();
        Ok(Self { path, folder })
    }

    /// Gives each file its content, in order, and removes those that have none.
    pub(super) fn replace(&self, files: &[(&str, Vec<u8>)], mode: u32) -> io::Result<()> {
        let written: Vec<_> = files.iter().filter(|(_, content)| !content.is_empty()).collect();
        let singly = written.len() <= SYNCED_SINGLY;
        let owner = self.folder.metadata()?;
        for (index, (_, content)) in written.iter().enumerate() {
            let mut file = create(&self.unfinished(index))?;
            // What root writes must stay readable after the privileges are dropped.
            if owner.uid() != file.metadata()?.uid() {
                _ = fchown(&file, Some(owner.uid()), Some(owner.gid()));
            }
            file.set_permissions(Permissions::from_mode(mode))?;
            file.write_all(content)?;
            if singly {
                file.sync_all()?;
            }
        }
        if !singly {
            nix::unistd::syncfs(&self.folder)?;
        }
        for (index, (name, _)) in written.iter().enumerate() {
            fs::rename(self.unfinished(index), self.path.join(name))?;
        }
        for (name, _) in files.iter().filter(|(_, content)| content.is_empty()) {
            remove(&self.path.join(name))?;
        }
        self.sync()
    }

    /// Both suites skip names that start with a dot. One that a crash leaves is used again.
    fn unfinished(&self, index: usize) -> PathBuf {
        self.path.join(format!(".lockward-{index}.new"))
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.folder.sync_all()
    }
}

fn create(path: &Path) -> io::Result<File> {
    let create = || File::options().write(true).create_new(true).mode(0o600).open(path);
    match create() {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            remove(path).and_then(|()| create())
        }
        result => result,
    }
}

fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
