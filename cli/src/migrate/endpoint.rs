//! The source or the destination of a migration, which no server can use meanwhile.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use lockward_core::Change;
use lockward_core::lease::{Answer, Epoch, Request};
use lockward_store::{Database, Embedded, Error, Postgres, Store};

use crate::args::store::Choice;
use crate::state_dir::{Content, Location, StateDir};

/// It is never renewed, so that a migration which is killed keeps nobody waiting for long. Our
/// writes succeed after its end too, unless a server has taken the lease.
const LEASE: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) enum End {
    Embedded(Box<Embedded>),
    Postgres(Box<Leased>),
}

pub(super) struct Leased {
    store: Postgres,
    database: Database,
    name: String,
    epoch: Epoch,
}

impl End {
    /// `servers_lease` is for how long a server that has died may keep the lease.
    pub(super) fn open(
        directory: &StateDir,
        location: &Location,
        servers_lease: Duration,
    ) -> anyhow::Result<Self> {
        let database = match &location.store {
            Choice::Embedded => return Ok(Self::Embedded(directory.embedded_store()?.into())),
            Choice::Memory => {
                bail!("a state in memory ends with its server, and cannot be migrated")
            }
            Choice::Postgres(database) => (**database).clone().without_claiming_names(),
        };
        let (name, began) = (location.name.clone(), Instant::now());
        let mut arbiter = database.lease_arbiter(&name);
        loop {
            if let Answer::Held(epoch) = arbiter.ask(Request::Acquire { length: LEASE }, TIMEOUT)? {
                let store = database.store(&name, epoch);
                return Ok(Self::Postgres(Leased { store, database, name, epoch }.into()));
            }
            ensure!(
                began.elapsed() < servers_lease.max(LEASE) + Duration::from_secs(1),
                "a server has the lease of {location}; stop the standbys, and then the active server"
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

    /// The table keeps its `age`, since clients may have rebooted unheard in that time.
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

    /// Lets another schema of the same database have the name.
    pub(super) fn release_name(&mut self) -> Result<(), Error> {
        match self {
            Self::Embedded(_) => Ok(()),
            Self::Postgres(leased) => leased.store.release_name(),
        }
    }
}

impl Drop for Leased {
    fn drop(&mut self) {
        // If this fails, the lease runs out.
        _ = self
            .database
            .lease_arbiter(&self.name)
            .ask(Request::Release { epoch: self.epoch }, TIMEOUT);
    }
}
