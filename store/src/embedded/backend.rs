//! A redb storage backend that can be detached from its file, and that detects other writers.

use std::fs::File;
use std::io;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use redb::backends::FileBackend;
use redb::{BackendError, Builder, Database, StorageBackend};

/// A database that is open for writing.
#[derive(Debug)]
pub(super) struct OpenDatabase {
    pub(super) database: Database,
    is_detached: Arc<AtomicBool>,
    was_modified_externally: Arc<AtomicBool>,
}

impl OpenDatabase {
    pub(super) fn new(builder: &Builder, file: File) -> Result<Self, redb::Error> {
        let is_detached = Arc::new(AtomicBool::new(false));
        let was_modified_externally = Arc::new(AtomicBool::new(false));
        let backend = Backend {
            watched: file.try_clone()?,
            file: FileBackend::new(file),
            is_detached: is_detached.clone(),
            was_modified_externally: was_modified_externally.clone(),
        };
        Ok(Self {
            database: builder.create_with_backend(backend)?,
            is_detached,
            was_modified_externally,
        })
    }

    /// Whether another program has changed the file during a sync.
    pub(super) fn was_modified_externally(&self) -> bool {
        self.was_modified_externally.load(Relaxed)
    }

    /// Closes the database without reading or writing the file. redb normally commits once more on
    /// close, which would damage a file that another program has overwritten, and may panic on its
    /// content.
    pub(super) fn abandon(self) {
        self.is_detached.store(true, Relaxed);
    }
}

#[derive(Debug)]
struct Backend {
    file: FileBackend,
    /// The same file, for its metadata.
    watched: File,
    is_detached: Arc<AtomicBool>,
    was_modified_externally: Arc<AtomicBool>,
}

impl Backend {
    fn file(&self) -> Result<&FileBackend, BackendError> {
        if self.is_detached.load(Relaxed) {
            return Err(io::Error::other("the file is no longer in use").into());
        }
        Ok(&self.file)
    }
}

type Offset = Bound<u64>;

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        self.file()?.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.file()?.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.file()?.set_len(len)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        // A busy server spends most of its time in this sync. If another program wrote now, the new
        // mtime would later be mistaken for that of our own write.
        let stamp = || self.watched.metadata().map(|found| (found.len(), found.modified().ok()));
        let before = stamp()?;
        self.file()?.sync_data()?;
        if stamp()? != before {
            self.was_modified_externally.store(true, Relaxed);
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.file()?.write(offset, data)
    }

    fn close(&self) -> Result<(), BackendError> {
        self.file.close()
    }

    fn try_lock_range(&self, start: Offset, end: Offset) -> Result<bool, BackendError> {
        self.file.try_lock_range(start, end)
    }

    fn try_lock_shared_range(&self, start: Offset, end: Offset) -> Result<bool, BackendError> {
        self.file.try_lock_shared_range(start, end)
    }

    fn lock_range(&self, start: Offset, end: Offset) -> Result<(), BackendError> {
        self.file.lock_range(start, end)
    }

    fn lock_shared_range(&self, start: Offset, end: Offset) -> Result<(), BackendError> {
        self.file.lock_shared_range(start, end)
    }

    fn unlock_range(&self, start: Offset, end: Offset) -> Result<(), BackendError> {
        self.file.unlock_range(start, end)
    }

    fn query_lock_range(&self, start: Offset, end: Offset) -> Result<bool, BackendError> {
        self.file.query_lock_range(start, end)
    }
}
