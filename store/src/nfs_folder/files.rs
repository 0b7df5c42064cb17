//! Reading and replacing files in a directory that a less privileged user may own.
//!
//! Symlinks are never followed. After a crash, a file has either its old content or its new
//! content.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::libc::{ELOOP, ENXIO, O_NOFOLLOW, O_NONBLOCK};
use nix::unistd::{geteuid, syncfs};

/// More than the limits allow a status monitor to write for one host.
const MAX_FILE_BYTES: u64 = 128 << 20;
/// Up to this many files are synced one by one. For more, one `syncfs` covers them all. That also
/// flushes other programs' dirty data, so it is slower for a few files.
const MAX_INDIVIDUAL_SYNCS: usize = 3;

/// The owner of `sm`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Owner {
    pub(super) uid: u32,
    pub(super) gid: u32,
}

/// The new content of one file. Empty content removes the file.
pub(super) struct Replacement<'a> {
    pub(super) name: &'a str,
    pub(super) content: Vec<u8>,
}

/// Opens a regular file, without following a symlink or blocking on a FIFO.
pub(super) fn open_regular(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    let not_regular = || io::Error::other("it is not a regular file");
    let file = match options.custom_flags(O_NOFOLLOW | O_NONBLOCK).open(path) {
        Err(error) if matches!(error.raw_os_error(), Some(ELOOP | ENXIO)) => Err(not_regular()),
        result => result,
    }?;
    match file.metadata()? {
        found if !found.is_file() => Err(not_regular()),
        found if found.len() > MAX_FILE_BYTES => Err(io::ErrorKind::FileTooLarge.into()),
        _ => Ok(file),
    }
}

/// Reads a regular file. Returns `None` if it does not exist.
pub(super) fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let mut content = Vec::with_capacity(256);
    match open_regular(path, File::options().read(true)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?.take(MAX_FILE_BYTES).read_to_end(&mut content)?,
    };
    Ok(Some(content))
}

/// Keeps other Lockward processes from changing the lists until the returned file is dropped. Only
/// `owner` can open the lock file, so no other user can hold the lock. If the lock cannot be taken,
/// callers proceed without it, as nfs-utils always does.
pub(super) fn lock(path: &Path, owner: Owner) -> Option<File> {
    let file = match File::options().write(true).create_new(true).mode(0o600).open(path) {
        Ok(created) => {
            _ = fchown(&created, Some(owner.uid), Some(owner.gid));
            created
        }
        Err(_) => open_regular(path, File::options().write(true)).ok()?,
    };
    file.lock().ok()?;
    Some(file)
}

/// A directory whose files are being changed.
#[derive(Debug)]
pub(super) struct Directory {
    pub(super) path: PathBuf,
    directory: File,
    /// Files that root writes get this owner, so that they stay usable after privileges are
    /// dropped.
    owner: Owner,
}

impl Directory {
    pub(super) fn open(path: PathBuf, owner: Owner) -> io::Result<Self> {
        Ok(Self { directory: File::open(&path)?, path, owner })
    }

    /// Replaces the files in order, each by a rename of a synced temporary file. Then removes the
    /// files whose new content is empty.
    pub(super) fn replace(&self, files: &[Replacement<'_>], mode: u32) -> io::Result<()> {
        let written: Vec<_> = files.iter().filter(|file| !file.content.is_empty()).collect();
        let sync_individually = written.len() <= MAX_INDIVIDUAL_SYNCS;
        let Owner { uid, gid } = self.owner;
        for (index, Replacement { content, .. }) in written.iter().enumerate() {
            let mut file = create(&self.temporary_path(index))?;
            if geteuid().is_root() && uid != 0 {
                _ = fchown(&file, Some(uid), Some(gid));
            }
            file.set_permissions(Permissions::from_mode(mode))?;
            file.write_all(content)?;
            if sync_individually {
                file.sync_all()?;
            }
        }
        if !sync_individually {
            syncfs(&self.directory)?;
        }
        for (index, Replacement { name, .. }) in written.iter().enumerate() {
            fs::rename(self.temporary_path(index), self.path.join(name))?;
        }
        for Replacement { name, .. } in files.iter().filter(|file| file.content.is_empty()) {
            remove(&self.path.join(name))?;
        }
        self.sync()
    }

    /// The path of a temporary file. Lockward and nfs-utils both skip names that start with a dot.
    /// A temporary file that a crash leaves behind is replaced by the next.
    fn temporary_path(&self, index: usize) -> PathBuf {
        self.path.join(format!(".lockward-{index}.new"))
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.directory.sync_all()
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
