//! Reading and replacing files in a folder that a less privileged user may own.
//!
//! No link is followed, and a file has its old content or its new one after a crash.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::libc::{ELOOP, ENXIO, O_NOFOLLOW, O_NONBLOCK};
use nix::unistd::{geteuid, syncfs};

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

/// Keeps other Lockward processes from changing the lists until it is dropped. It is a file that
/// only `owner` can open, so no other user can hold it. Where it cannot be had we do without, as
/// nfs-utils always does.
pub(super) fn lock(path: &Path, (uid, gid): (u32, u32)) -> Option<File> {
    let made = File::options().write(true).create_new(true).mode(0o600).open(path);
    let made = made.inspect(|file| _ = fchown(file, Some(uid), Some(gid)));
    let file = made.or_else(|_| open_plain(path, File::options().write(true))).ok()?;
    file.lock().ok().map(|()| file)
}

/// A folder whose files are being changed.
#[derive(Debug)]
pub(super) struct Folder {
    pub(super) path: PathBuf,
    folder: File,
    /// What root writes must stay usable after the privileges are dropped.
    owner: (u32, u32),
}

impl Folder {
    pub(super) fn open(path: PathBuf, owner: (u32, u32)) -> io::Result<Self> {
        Ok(Self { folder: File::open(&path)?, path, owner })
    }

    /// Gives each file its content, in order, and removes those that have none.
    pub(super) fn replace(&self, files: &[(&str, Vec<u8>)], mode: u32) -> io::Result<()> {
        let written: Vec<_> = files.iter().filter(|(_, content)| !content.is_empty()).collect();
        let singly = written.len() <= SYNCED_SINGLY;
        let (uid, gid) = self.owner;
        for (index, (_, content)) in written.iter().enumerate() {
            let mut file = create(&self.unfinished(index))?;
            if geteuid().is_root() && uid != 0 {
                _ = fchown(&file, Some(uid), Some(gid));
            }
            file.set_permissions(Permissions::from_mode(mode))?;
            file.write_all(content)?;
            if singly {
                file.sync_all()?;
            }
        }
        if !singly {
            syncfs(&self.folder)?;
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
