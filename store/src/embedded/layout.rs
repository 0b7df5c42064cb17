//! The tables in `state.redb`, and how they are read and written.

use std::fs::{self, File};
use std::path::Path;

use lockward_core::Change;
use redb::backends::{FileBackend, InMemoryBackend};
use redb::{
    Builder, Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition, TableError,
};

use super::serial_file::FileId;
use crate::state_dir::private_file;
use crate::{Error, Visitor};

/// The version of this table layout. Each record also has its own version.
const FORMAT: u32 = 1;
const FORMAT_KEY: &str = "format";
const WRITTEN_KEY: &str = "written";
const META: TableDefinition<'_, &str, u32> = TableDefinition::new("lockward");
const RECORDS: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new("records");
/// The files of 0.1.0 lack this table.
const ORIGIN: TableDefinition<'_, &str, u64> = TableDefinition::new("origin");
const SERIAL_KEY: &str = "serial";
const INODE_KEY: &str = "inode";
const BIRTH_TIME_KEY: &str = "born";

const CACHE_BYTES: usize = 8 << 20;

/// The metadata of the file's last commit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct LastCommit {
    /// The time of the commit, in whole seconds since 1970.
    pub(super) written: Option<u32>,
    pub(super) serial: u64,
    pub(super) serial_file: Option<FileId>,
}

pub(super) fn builder() -> Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

fn unreadable(path: &Path, error: redb::Error) -> Error {
    let place = path.display().to_string();
    let detail = error.to_string();
    // Only the error's text shows that the file has a newer redb format.
    if detail.contains("Expected file format version <=") {
        return Error::Newer { place };
    }
    Error::Damaged { place, detail }
}

/// Opens a copy in memory, which redb can check and repair without touching the file.
pub(super) fn open_copy(path: &Path) -> Result<Database, Error> {
    let bytes = fs::read(path).map_err(|e| Error::failed("read", path.display(), e))?;
    let open = || -> Result<_, redb::Error> {
        if bytes.is_empty() {
            return Err(redb::Error::Corrupted("the file is empty".into()));
        }
        let copy = InMemoryBackend::new();
        copy.set_len(bytes.len() as u64)
            .and_then(|()| copy.write(0, &bytes))
            .map_err(|error| redb::Error::Corrupted(error.to_string()))?;
        Ok(builder().set_check_integrity_on_open(true).create_with_backend(copy)?)
    };
    open().map_err(|error| unreadable(path, error))
}

/// Reads the metadata of the last commit, and checks the layout version. `path` is for error
/// messages.
pub(super) fn last_commit(path: &Path, database: &Database) -> Result<LastCommit, Error> {
    let read = || -> Result<Option<LastCommit>, redb::Error> {
        let transaction = database.begin_read()?;
        let meta = transaction.open_table(META)?;
        match meta.get(FORMAT_KEY)?.map(|format| format.value()) {
            Some(FORMAT) => {}
            Some(format) if format > FORMAT => return Ok(None),
            _ => return Err(redb::Error::Corrupted("it has no format version".into())),
        }
        let written = meta.get(WRITTEN_KEY)?.map(|written| written.value());
        let origin = match transaction.open_table(ORIGIN) {
            Err(TableError::TableDoesNotExist(_)) => {
                return Ok(Some(LastCommit { written, ..LastCommit::default() }));
            }
            table => table?,
        };
        let number = |key| match origin.get(key)? {
            Some(number) => Ok(number.value()),
            None => Err(redb::Error::Corrupted(format!("its origin table has no {key}"))),
        };
        let serial_file =
            Some(FileId { inode: number(INODE_KEY)?, birth_time: number(BIRTH_TIME_KEY)? });
        Ok(Some(LastCommit { written, serial: number(SERIAL_KEY)?, serial_file }))
    };
    let known = read().map_err(|error| unreadable(path, error))?;
    known.ok_or_else(|| Error::Newer { place: path.display().to_string() })
}

pub(super) fn scan(
    path: &Path,
    database: &Database,
    visitor: &mut Visitor<'_>,
) -> Result<(), Error> {
    let mut read = || -> Result<_, redb::Error> {
        for record in database.begin_read()?.open_table(RECORDS)?.iter()? {
            let (key, value) = record?;
            if let Err(rejection) = visitor(key.value(), value.value()) {
                return Ok(Some(rejection));
            }
        }
        Ok(None)
    };
    match read().map_err(|error| unreadable(path, error))? {
        Some(rejection) => Err(Error::record(path.display(), rejection)),
        None => Ok(()),
    }
}

pub(super) fn commit<'a>(
    database: &Database,
    commit: LastCommit,
    changes: impl Iterator<Item = &'a Change>,
) -> Result<(), redb::Error> {
    transact(database, |transaction| {
        transaction.open_table(META)?.insert(WRITTEN_KEY, commit.written.unwrap_or(0))?;
        if let Some(FileId { inode, birth_time }) = commit.serial_file {
            let mut origin = transaction.open_table(ORIGIN)?;
            origin.insert(SERIAL_KEY, commit.serial)?;
            origin.insert(INODE_KEY, inode)?;
            origin.insert(BIRTH_TIME_KEY, birth_time)?;
        }
        let mut records = transaction.open_table(RECORDS)?;
        for change in changes {
            match change {
                Change::Put { key, value } => records.insert(&key[..], &value[..])?,
                Change::Delete { key } => records.remove(&key[..])?,
            };
        }
        Ok(())
    })
}

fn transact(
    database: &Database,
    work: impl FnOnce(&redb::WriteTransaction) -> Result<(), redb::Error>,
) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    work(&transaction)?;
    transaction.commit()?;
    // redb treats damage to its latest commit as a crash, and silently falls back to the previous
    // commit. A second, empty commit makes the two identical, and costs no more syncs than redb's
    // two-phase mode.
    Ok(database.begin_write()?.commit()?)
}

/// Creates a store under a temporary name, and renames it when it is complete. So an empty or
/// partial `state.redb` is always damage, and never an interrupted first start.
pub(super) fn create(path: &Path, first_record: Option<Change>) -> Result<(), redb::Error> {
    let temporary = path.with_added_extension("new");
    let file = private_file().create(true).truncate(true).open(&temporary)?;
    let database = builder().create_with_backend(FileBackend::new(file))?;
    transact(&database, |transaction| {
        transaction.open_table(META)?.insert(FORMAT_KEY, FORMAT)?;
        let mut records = transaction.open_table(RECORDS)?;
        if let Some(Change::Put { key, value }) = &first_record {
            records.insert(&key[..], &value[..])?;
        }
        Ok(())
    })?;
    database.close()?;
    fs::rename(temporary, path)?;
    if let Some(directory) = path.parent() {
        File::open(directory)?.sync_all()?;
    }
    Ok(())
}
