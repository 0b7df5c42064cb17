//! The state directory's checks for a store in PostgreSQL.

use std::fs::File;
use std::time::Duration;

use lockward_core::lease::Epoch;
use lockward_core::{Change, Saved};
use lockward_store::{Database, Error, Postgres, Store, Visitor};

use super::last_write::{LastWrite, PositionRecorder};
use super::{Content, Location, StateDir};

/// Opens a database store for reading only. Epoch 0 never holds the lease, so no write can succeed.
fn open_read_only(database: &Database, name: &str) -> Postgres {
    database.clone().without_claiming_names().store(name, Epoch::new(0))
}

/// Whether the database has clients under this name. Returns true if it cannot be read.
pub(super) fn may_have_clients(database: &Database, name: &str) -> bool {
    !open_read_only(database, name).load().is_ok_and(|saved| !saved.has_clients())
}

impl Content {
    pub(crate) fn read_database(store: &mut Postgres) -> Result<Self, Error> {
        let content = Self::read(store)?;
        Ok(Self { position: Some(store.position()), ..content })
    }
}

impl StateDir {
    /// Loads a database store whose lease this server holds. Fails if using it would forget
    /// clients.
    pub(crate) fn admit_database(
        &mut self,
        location: &Location,
        mut store: Postgres,
    ) -> anyhow::Result<(Tracked, Saved)> {
        let content = Content::read_database(&mut store)?;
        let saved = self.admit_content(location, &mut store, content)?;
        Ok((Tracked { store, file: LastWrite::open(&self.path).ok() }, saved))
    }

    /// Runs the checks of [`Self::admit_database`] at startup, so that a standby does not fail only
    /// when it has to take over. If the database cannot be read yet, the checks wait until the
    /// takeover.
    pub(crate) fn check_database(
        &mut self,
        location: &Location,
        database: &Database,
    ) -> anyhow::Result<()> {
        if self.last.as_ref().is_some_and(|last| last.is_at(location)) {
            // Another server may get clients while this one stands by.
            return self.record_has_no_clients(false);
        }
        let Ok(content) = Content::read_database(&mut open_read_only(database, &location.name))
        else {
            return Ok(());
        };
        let has_departed = self.check_departure(location, &content.saved)?;
        if self.check_staleness(location, &content)?.is_none()
            && !has_departed
            && let Some(service) = content.saved.service()
        {
            self.record_location(location, service)?;
            self.record_has_no_clients(false)?;
        }
        Ok(())
    }

    /// Returns `None` while `last-write` still describes another store.
    pub(crate) fn position_recorder(&self, location: &Location) -> Option<PositionRecorder> {
        let is_here = self.last.as_ref().is_none_or(|last| last.is_at(location));
        if is_here { Some(PositionRecorder { directory: self.path.clone() }) } else { None }
    }
}

/// A database whose confirmed writes are recorded in `last-write`.
pub(crate) struct Tracked {
    store: Postgres,
    /// `None` if `last-write` could not be opened. A failing local disk must not stop a server
    /// whose store works.
    file: Option<File>,
}

impl Store for Tracked {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        self.store.scan(visitor)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        self.store.commit(changes)?;
        if let Some(file) = &self.file {
            _ = LastWrite { position: self.store.position(), had_no_clients: false }.write(file);
        }
        Ok(())
    }

    fn age(&mut self) -> Result<Option<Duration>, Error> {
        self.store.age()
    }

    fn verify(&mut self) -> Result<(), Error> {
        self.store.verify()
    }
}
