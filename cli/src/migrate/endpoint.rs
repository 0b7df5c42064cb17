//! The source or the destination of a migration, locked so that no server can use it meanwhile.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use lockward_core::Change;
use lockward_core::lease::{Answer, Epoch, Request};
use lockward_store::{Database, Embedded, Error, Postgres, Store};

use crate::state_dir::{Content, Location, StateDir, StoreChoice};

/// The lease that a migration takes. It is short and never renewed, so a killed migration delays
/// nobody for long. Our writes still succeed after it expires, unless a server has taken the lease.
const LEASE: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) enum Endpoint {
    Embedded(Box<Embedded>),
    Postgres(Box<Leased>),
}

/// A database store whose lease this process holds. Dropping it releases the lease.
pub(super) struct Leased {
    store: Postgres,
    database: Database,
    name: String,
    epoch: Epoch,
}

impl Endpoint {
    /// Opens the store at `location`. For a database, waits for the lease, which a dead server may
    /// still hold for up to `servers_lease`.
    pub(super) fn open(
        directory: &StateDir,
        location: &Location,
        servers_lease: Duration,
    ) -> anyhow::Result<Self> {
        let database = match &location.store {
            StoreChoice::Embedded => return Ok(Self::Embedded(directory.embedded_store()?.into())),
            StoreChoice::Memory => {
                bail!("the memory store is lost when its server stops, so it cannot be migrated")
            }
            StoreChoice::Custom => bail!("only the embedding server can open its own store"),
            StoreChoice::Postgres(database) => (**database).clone().without_claiming_names(),
        };
        let name = location.name.clone();
        let began = Instant::now();
        let mut arbiter = database.lease_arbiter(&name);
        loop {
            if let Answer::Held(epoch) = arbiter.ask(Request::Acquire { length: LEASE }, TIMEOUT)? {
                let store = database.store(&name, epoch);
                return Ok(Self::Postgres(Leased { store, database, name, epoch }.into()));
            }
            ensure!(
                began.elapsed() < servers_lease.max(LEASE) + Duration::from_secs(1),
                "a server holds the lease of {location}; stop the standbys, and then the active \
                 server"
            );
            thread::sleep(Duration::from_millis(200));
        }
    }

    pub(super) fn store(&mut self) -> &mut dyn Store {
        match self {
            Self::Embedded(store) => &mut **store,
            Self::Postgres(leased) => &mut leased.store,
        }
    }

    pub(super) fn content(&mut self) -> Result<Content, Error> {
        match self {
            Self::Embedded(store) => Content::read(&mut **store),
            Self::Postgres(leased) => Content::read_database(&mut leased.store),
        }
    }

    /// Commits `changes`, and keeps the stored lock table's `age`. A migration must not make the
    /// table look fresh, because clients may have rebooted unnoticed since it was saved.
    pub(super) fn commit(
        &mut self,
        changes: &[Change],
        age: Option<Duration>,
    ) -> Result<(), Error> {
        match self {
            Self::Embedded(store) => store.commit_with_age(changes, age),
            Self::Postgres(leased) => leased.store.commit_with_age(changes, age),
        }
    }

    pub(super) fn accept_copy(&mut self) -> Result<bool, Error> {
        match self {
            Self::Embedded(store) => store.accept_copy(),
            Self::Postgres(leased) => leased.store.accept_copy(),
        }
    }

    /// Lets another schema of the same database use this server name.
    pub(super) fn release_name(&mut self) -> Result<(), Error> {
        match self {
            Self::Embedded(_) => Ok(()),
            Self::Postgres(leased) => leased.store.release_name(),
        }
    }
}

impl Drop for Leased {
    fn drop(&mut self) {
        // If this fails, the lease expires by itself.
        _ = self
            .database
            .lease_arbiter(&self.name)
            .ask(Request::Release { epoch: self.epoch }, TIMEOUT);
    }
}
