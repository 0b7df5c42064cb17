//! The file `last-store`, which records the store and the name that the server last used.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, bail};
use lockward_core::internal::ServiceRecord;
use serde::{Deserialize, Serialize};

use super::Location;

const FILE: &str = "last-store";
const VERSION: u32 = 1;
const MAX_PREVIOUS_STORES: usize = 100;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LastStore {
    version: u32,
    pub(crate) store: Place,
    pub(crate) name: String,
    /// From the store's [`ServiceRecord`], in hexadecimal.
    service_id: String,
    migrations: u32,
    /// The service IDs of the databases that this server has stopped using, oldest first.
    #[serde(default)]
    left: Vec<String>,
}

/// Identifies a store, without the password and the options that are needed to open a database.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Place {
    Embedded,
    Memory,
    /// An embedder's own store.
    Custom,
    Postgres(String),
}

impl Place {
    /// Describes the store for messages.
    pub(super) fn describe(&self, name: &str) -> String {
        match self {
            Self::Embedded => "the embedded store".into(),
            Self::Memory => "memory".into(),
            Self::Custom => "the embedding server's own store".into(),
            Self::Postgres(database) => format!("{database} under the name {name:?}"),
        }
    }
}

fn id_of(service: &ServiceRecord) -> String {
    format!("{:032x}", u128::from_be_bytes(service.id))
}

impl LastStore {
    pub(super) fn new(
        location: &Location,
        service: &ServiceRecord,
        previous: Option<&Self>,
    ) -> Self {
        let service_id = id_of(service);
        let mut left = previous.map(|previous| previous.left.clone()).unwrap_or_default();
        // Only databases are listed. An abandoned embedded store is marked in its own file.
        if let Some(previous) = previous
            && matches!(previous.store, Place::Postgres(_))
        {
            left.push(previous.service_id.clone());
        }
        left.retain(|id| *id != service_id);
        left.drain(..left.len().saturating_sub(MAX_PREVIOUS_STORES));
        Self {
            left,
            version: VERSION,
            store: location.place(),
            name: location.name.clone(),
            service_id,
            migrations: service.migrations,
        }
    }

    pub(crate) fn is_at(&self, location: &Location) -> bool {
        location.is(&self.store, &self.name)
    }

    /// Whether a store with this record is the one last used, perhaps under another URL.
    pub(super) fn is_same_store(&self, service: &ServiceRecord) -> bool {
        self.service_id == id_of(service) && self.migrations == service.migrations
    }

    /// Whether the state has been migrated to a store with this record.
    pub(super) fn has_moved_to(&self, service: &ServiceRecord) -> bool {
        self.service_id == id_of(service) && self.migrations < service.migrations
    }

    /// Whether this server once used the store with this record, and then switched to another.
    pub(super) fn has_left(&self, service: &ServiceRecord) -> bool {
        self.left.contains(&id_of(service))
    }

    pub(crate) fn describe(&self) -> String {
        self.store.describe(&self.name)
    }

    /// Reads the file. Returns `None` before the first start, and in a directory from version
    /// 0.1.0.
    pub(super) fn read(directory: &Path) -> anyhow::Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let path = directory.join(FILE);
        let content = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            content => content.with_context(|| format!("cannot read {}", path.display()))?,
        };
        if serde_json::from_slice(&content).is_ok_and(|Versioned { version }| version > VERSION) {
            bail!(
                "{} was written by a newer version of Lockward, and has not been changed; run \
                 that version, or a later one",
                path.display()
            );
        }
        match serde_json::from_slice::<Self>(&content) {
            Ok(last) if last.version == VERSION => Ok(Some(last)),
            _ => bail!(
                "{} is damaged, and has not been changed. It records the store and the name that \
                 were last used. Check that the settings still give the same store and name, and \
                 then remove the file",
                path.display()
            ),
        }
    }

    pub(super) fn write(&self, directory: &Path) -> anyhow::Result<()> {
        let path = directory.join(FILE);
        let write = || -> io::Result<()> {
            let unfinished = path.with_added_extension("new");
            let mut options = File::options();
            let mut file =
                options.write(true).create(true).truncate(true).mode(0o600).open(&unfinished)?;
            file.write_all((serde_json::to_string_pretty(self)? + "\n").as_bytes())?;
            file.sync_all()?;
            fs::rename(unfinished, &path)?;
            File::open(directory)?.sync_all()
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
