//! Exports a directory as an NFS file system.
//!
//! Every change is synced before its reply. A fixed generation number also fixes the write
//! verifier, so clients cannot detect a restart, and would never resend unstable writes.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use nfs3_server::nfs3_types::nfs3::{
    createverf3, fattr3, filename3, nfspath3, nfsstat3, sattr3, stable_how,
};
use nfs3_server::vfs::{
    DirEntryPlus, NextResult, NfsFileSystem, NfsReadFileSystem, ReadDirPlusIterator,
};

use crate::attributes;
use crate::files::{FileId, Files};

type Reply<T> = Result<T, nfsstat3>;

#[derive(Clone)]
pub struct Export {
    root: FileId,
    files: Arc<Mutex<Files>>,
}

impl Export {
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut files = Files::default();
        let root = files.insert_tree(&path.canonicalize()?)?;
        directory_path(&files, &root)?;
        Ok(Self { root, files: Arc::new(Mutex::new(files)) })
    }

    /// Opens a file so that clients' locks can be held on it. This blocks.
    pub fn open_for_locking(&self, id: FileId) -> io::Result<File> {
        let files = self.files.lock().unwrap_or_else(PoisonError::into_inner);
        let path = file_path(&files, &id)?;
        // An exclusive lock needs a file that is open for writing, and a shared lock does not.
        let file =
            File::options().read(true).write(true).open(&path).or_else(|_| File::open(&path))?;
        // A local process may have replaced the file since its path was checked.
        if FileId::of(&file.metadata()?)? != id {
            return Err(ErrorKind::StaleNetworkFileHandle.into());
        }
        Ok(file)
    }

    /// Runs `work` under the lock on the file table. Requests run one at a time, so no path changes
    /// between its check and its use.
    fn with<T>(&self, work: impl FnOnce(&mut Files) -> io::Result<T>) -> Reply<T> {
        let lock = || self.files.lock().unwrap_or_else(PoisonError::into_inner);
        tokio::task::block_in_place(|| work(&mut lock())).map_err(attributes::status)
    }

    /// Calls `make` to create a directory entry, and syncs the directory.
    fn add(
        &self,
        parent: &FileId,
        name: &filename3<'_>,
        make: impl FnOnce(&Path) -> io::Result<()>,
    ) -> Reply<(FileId, fattr3)> {
        self.with(|files| {
            let path = child_path(files, parent, name)?;
            make(&path)?;
            File::open(directory_path(files, parent)?)?.sync_all()?;
            files.insert(&path).map(|(id, metadata)| (id, attributes::read(&metadata)))
        })
    }
}

/// The path of a directory. Symlinks are never followed, so no path leads out of the export.
fn directory_path(files: &Files, id: &FileId) -> io::Result<PathBuf> {
    let (path, metadata) = files.find(id)?;
    if metadata.is_dir() { Ok(path) } else { Err(ErrorKind::NotADirectory.into()) }
}

fn file_path(files: &Files, id: &FileId) -> io::Result<PathBuf> {
    let (path, metadata) = files.find(id)?;
    if metadata.is_file() { Ok(path) } else { Err(ErrorKind::InvalidInput.into()) }
}

fn child_path(files: &Files, parent: &FileId, name: &filename3<'_>) -> io::Result<PathBuf> {
    match name.as_ref() {
        b"" | b"." | b".." => Err(ErrorKind::InvalidInput.into()),
        name if name.contains(&b'/') => Err(ErrorKind::InvalidInput.into()),
        name => Ok(directory_path(files, parent)?.join(OsStr::from_bytes(name))),
    }
}

pub struct Listing(std::vec::IntoIter<DirEntryPlus<FileId>>);

impl ReadDirPlusIterator<FileId> for Listing {
    async fn next(&mut self) -> NextResult<DirEntryPlus<FileId>> {
        self.0.next().map_or(NextResult::Eof, NextResult::Ok)
    }
}

impl NfsReadFileSystem for Export {
    type Handle = FileId;

    fn root_dir(&self) -> FileId {
        self.root
    }

    async fn lookup(&self, parent: &FileId, name: &filename3<'_>) -> Reply<FileId> {
        self.with(|files| {
            let mut path = directory_path(files, parent)?;
            match name.as_ref() {
                b".." if *parent != self.root => _ = path.pop(),
                b"." | b".." => {}
                _ => path = child_path(files, parent, name)?,
            }
            Ok(files.insert(&path)?.0)
        })
    }

    async fn getattr(&self, id: &FileId) -> Reply<fattr3> {
        self.with(|files| Ok(attributes::read(&files.find(id)?.1)))
    }

    async fn read(&self, id: &FileId, offset: u64, count: u32) -> Reply<(Vec<u8>, bool)> {
        self.with(|files| {
            let mut file = File::open(file_path(files, id)?)?;
            let mut data = Vec::new();
            file.seek(SeekFrom::Start(offset))?;
            (&file).take(count.min(1 << 20).into()).read_to_end(&mut data)?;
            let at_end = offset + data.len() as u64 >= file.metadata()?.len();
            Ok((data, at_end))
        })
    }

    async fn readdirplus(
        &self,
        id: &FileId,
        after: u64,
    ) -> Reply<impl ReadDirPlusIterator<FileId>> {
        self.with(|files| {
            let mut entries = Vec::new();
            for entry in fs::read_dir(directory_path(files, id)?)? {
                let entry = entry?;
                // The cookie is a hash of the name. An index would skip entries when others are
                // removed between two calls.
                let mut hasher = DefaultHasher::new();
                entry.file_name().hash(&mut hasher);
                let cookie = hasher.finish() >> 1 | 1;
                let (id, metadata) = files.insert(&entry.path())?;
                let attributes = attributes::read(&metadata);
                if cookie > after {
                    entries.push(DirEntryPlus {
                        fileid: attributes.fileid,
                        name: entry.file_name().into_vec().into(),
                        cookie,
                        name_attributes: Some(attributes),
                        name_handle: Some(id),
                    });
                }
            }
            entries.sort_by_key(|entry| entry.cookie);
            Ok(Listing(entries.into_iter()))
        })
    }

    async fn readlink(&self, id: &FileId) -> Reply<nfspath3<'_>> {
        self.with(|files| Ok(fs::read_link(files.find(id)?.0)?.into_os_string().into_vec().into()))
    }
}

impl NfsFileSystem for Export {
    async fn setattr(&self, id: &FileId, wanted: sattr3) -> Reply<fattr3> {
        self.with(|files| {
            let (path, metadata) = files.find(id)?;
            if metadata.is_file() || metadata.is_dir() {
                attributes::write(&path, &wanted)?;
            }
            Ok(attributes::read(&fs::symlink_metadata(path)?))
        })
    }

    async fn write(
        &self,
        id: &FileId,
        offset: u64,
        data: &[u8],
        _: stable_how,
    ) -> Reply<(fattr3, stable_how)> {
        self.with(|files| {
            let file = File::options().write(true).open(file_path(files, id)?)?;
            file.write_all_at(data, offset)?;
            file.sync_all()?;
            Ok((attributes::read(&file.metadata()?), stable_how::FILE_SYNC))
        })
    }

    async fn create(
        &self,
        parent: &FileId,
        name: &filename3<'_>,
        wanted: sattr3,
    ) -> Reply<(FileId, fattr3)> {
        self.add(parent, name, |path| {
            if !fs::symlink_metadata(path).is_ok_and(|existing| existing.is_file()) {
                File::create_new(path)?;
            }
            attributes::write(path, &wanted)
        })
    }

    async fn create_exclusive(
        &self,
        parent: &FileId,
        name: &filename3<'_>,
        _: createverf3,
    ) -> Reply<FileId> {
        Ok(self.add(parent, name, |path| File::create_new(path)?.sync_all())?.0)
    }

    async fn mkdir(&self, parent: &FileId, name: &filename3<'_>) -> Reply<(FileId, fattr3)> {
        self.add(parent, name, |path| fs::create_dir(path))
    }

    async fn symlink<'a>(
        &self,
        parent: &FileId,
        name: &filename3<'a>,
        target: &nfspath3<'a>,
        _: &sattr3,
    ) -> Reply<(FileId, fattr3)> {
        self.add(parent, name, |path| {
            std::os::unix::fs::symlink(OsStr::from_bytes(target.as_ref()), path)
        })
    }

    async fn remove(&self, parent: &FileId, name: &filename3<'_>) -> Reply<()> {
        self.with(|files| {
            let path = child_path(files, parent, name)?;
            let (id, metadata) = files.insert(&path)?;
            if metadata.is_dir() { fs::remove_dir(&path) } else { fs::remove_file(&path) }?;
            files.remove(&id);
            File::open(directory_path(files, parent)?)?.sync_all()
        })
    }

    async fn rename<'a>(
        &self,
        old_parent: &FileId,
        old_name: &filename3<'a>,
        new_parent: &FileId,
        new_name: &filename3<'a>,
    ) -> Reply<()> {
        self.with(|files| {
            let new = child_path(files, new_parent, new_name)?;
            let replaced = files.insert(&new);
            fs::rename(child_path(files, old_parent, old_name)?, &new)?;
            if let Ok((id, _)) = replaced {
                files.remove(&id);
            }
            files.insert_tree(&new)?;
            File::open(directory_path(files, old_parent)?)?.sync_all()?;
            File::open(directory_path(files, new_parent)?)?.sync_all()
        })
    }

    async fn commit(&self, id: &FileId, _: u64, _: u32) -> Reply<()> {
        self.with(|files| File::open(file_path(files, id)?)?.sync_all())
    }
}
