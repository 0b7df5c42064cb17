//! The state directory. It records which store the server last used, so that a change of store or
//! name neither forgets clients nor revives an abandoned lock table.

#[cfg(feature = "postgres")]
mod database;
mod last_store;
mod last_write;
mod loaded;
mod registrations;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fmt};

use anyhow::Context;
use lockward_core::internal::{Departure, ServiceRecord};
use lockward_core::{Change, Saved, Staleness};
use lockward_store::{Embedded, Position, Store, claim_folder};
use tracing::warn;

use self::last_store::LastStore;
pub(crate) use self::last_store::Place;
use self::last_write::LastWrite;
#[cfg(feature = "postgres")]
pub(crate) use self::last_write::PositionRecorder;
pub(crate) use self::loaded::Loaded;
pub(crate) use self::registrations::keep_registrations;

pub(crate) const SYSTEM_STATE_DIR: &str = "/var/lib/lockward";

pub(crate) fn default_state_dir() -> anyhow::Result<PathBuf> {
    if nix::unistd::geteuid().is_root() {
        return Ok(SYSTEM_STATE_DIR.into());
    }
    let xdg = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
    let base = xdg.or_else(|| Some(env::home_dir()?.join(".local/state")));
    Ok(base
        .context("there is no home directory to store the state in; give --state-dir")?
        .join("lockward"))
}

/// The kind of store that a server is to use.
#[derive(Debug, Clone, Default)]
pub(crate) enum StoreChoice {
    #[default]
    Embedded,
    Memory,
    /// An embedder's own store.
    Custom,
    #[cfg(feature = "postgres")]
    Postgres(Box<lockward_store::Database>),
}

/// Where a service's state is kept: a store, and the server's name in it.
#[derive(Debug, Clone)]
pub(crate) struct Location {
    pub(crate) store: StoreChoice,
    pub(crate) name: String,
}

impl Location {
    pub(crate) fn place(&self) -> Place {
        match &self.store {
            StoreChoice::Embedded => Place::Embedded,
            StoreChoice::Memory => Place::Memory,
            StoreChoice::Custom => Place::Custom,
            #[cfg(feature = "postgres")]
            StoreChoice::Postgres(database) => Place::Postgres(database.to_string()),
        }
    }

    /// Whether `place` and `name` refer to this location. The name matters only in a database,
    /// which can hold the state of several servers.
    pub(crate) fn is(&self, place: &Place, name: &str) -> bool {
        self.place() == *place && (self.name == name || !matches!(place, Place::Postgres(_)))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.place().describe(&self.name))
    }
}

/// Everything that was read from a store.
#[derive(Debug)]
pub(crate) struct Content {
    pub(crate) saved: Saved,
    pub(crate) age: Option<Duration>,
    /// The position of the last write. Only a database has one.
    pub(crate) position: Option<Position>,
}

impl Content {
    pub(crate) fn read(store: &mut impl Store) -> Result<Self, lockward_store::Error> {
        Ok(Self { saved: store.load()?, age: store.age()?, position: None })
    }
}

/// The reason why the server must not use a store. A retry does not help.
#[derive(Debug)]
pub(crate) struct Refusal(String);

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Refusal {}

/// A state directory that this process has locked.
#[derive(Debug)]
pub(crate) struct StateDir {
    path: PathBuf,
    lock: File,
    last: Option<LastStore>,
    /// Set by `--forget-clients`, and cleared once a store has been accepted.
    may_forget_clients: bool,
    /// What `last-write` said when this process started.
    had_no_clients: bool,
}

impl StateDir {
    pub(crate) fn claim(path: &Path, may_forget_clients: bool) -> anyhow::Result<Self> {
        Ok(Self {
            lock: claim_folder(path)?,
            last: LastStore::read(path)?,
            had_no_clients: LastWrite::read(path)?.had_no_clients,
            path: path.into(),
            may_forget_clients,
        })
    }

    pub(crate) fn last_store(&self) -> Option<&LastStore> {
        self.last.as_ref()
    }

    pub(crate) fn has_embedded_store(&self) -> bool {
        self.path.join("state.redb").symlink_metadata().is_ok()
    }

    pub(crate) fn embedded_store(&self) -> anyhow::Result<Embedded> {
        Ok(Embedded::open_claimed(&self.path, self.lock.try_clone()?)?)
    }

    /// Loads a store that is not a database. Fails if using it would forget clients.
    pub(crate) fn admit(
        &mut self,
        location: &Location,
        store: &mut impl Store,
    ) -> anyhow::Result<Saved> {
        let content = Content::read(store)?;
        self.admit_content(location, store, content)
    }

    /// Records whether the database has no clients. A later change of store relies on this to
    /// decide whether it needs `--forget-clients`, because the old database cannot be queried then.
    pub(crate) fn record_has_no_clients(&mut self, has_none: bool) -> anyhow::Result<()> {
        let last = LastWrite::read(&self.path)?;
        self.had_no_clients = has_none;
        if last.had_no_clients == has_none {
            return Ok(());
        }
        LastWrite { had_no_clients: has_none, ..last }.write_durably(&self.path)
    }

    /// Checks a store's content, marks the store if it is stale, and records it as the last one
    /// used.
    fn admit_content(
        &mut self,
        location: &Location,
        store: &mut impl Store,
        content: Content,
    ) -> anyhow::Result<Saved> {
        let has_departed = self.check_departure(location, &content.saved)?;
        let stale = self
            .check_staleness(location, &content)?
            .or(has_departed.then_some(Staleness::Abandoned));
        let mut saved = content.saved;
        let service = match saved.service() {
            Some(service) if stale != Some(Staleness::Abandoned) => service.clone(),
            // A new ID ensures that the abandoned store cannot be mistaken for this one.
            _ => {
                let service = new_service()?;
                saved.add_service(service.clone());
                service
            }
        };
        // Store the mark first, because updating `last-store` and `last-write` erases the evidence.
        if let Some(mark) = stale.map(Staleness::record) {
            store.commit(&[mark.clone(), service.put()])?;
            if let Change::Put { key, value } = mark {
                saved.insert(&key, &value)?;
            }
        }
        if stale == Some(Staleness::Abandoned)
            && let Some(last) = &self.last
            && matches!(last.store, Place::Postgres(_))
            && !last.is_at(location)
        {
            warn!(
                "only this server knows that {} is abandoned; make sure that no standby uses it",
                last.describe()
            );
        }
        self.record_location(location, &service)?;
        self.record_has_no_clients(false)?;
        self.may_forget_clients = false;
        Ok(saved)
    }

    /// Fails if the state has been migrated to another store. With `--forget-clients`, returns
    /// whether it has.
    fn check_departure(&self, location: &Location, saved: &Saved) -> Result<bool, Refusal> {
        let Some(Departure { to, is_finished }) =
            saved.service().and_then(|s| s.departure.as_ref())
        else {
            return Ok(false);
        };
        if self.may_forget_clients {
            return Ok(true);
        }
        Err(Refusal(if *is_finished {
            format!(
                "the state in {location} has been migrated to {to}. Use that store and name, or \
                 migrate the state back. To start from this store anyway, give --forget-clients \
                 once"
            )
        } else {
            format!(
                "a migration from {location} to {to} was interrupted. Run the same `lockward \
                 migrate` again. If the destination will never be used, give --forget-clients \
                 once"
            )
        }))
    }

    /// Returns the reason why the store's lock table must not be trusted, if the state directory
    /// knows one. Fails if switching to this store would forget clients, unless that is allowed.
    pub(crate) fn check_staleness(
        &self,
        location: &Location,
        content: &Content,
    ) -> anyhow::Result<Option<Staleness>> {
        let service = content.saved.service();
        let (previous, had_clients) = match &self.last {
            Some(last) if service.is_some_and(|service| last.has_moved_to(service)) => {
                return Ok(None);
            }
            Some(last)
                if last.is_at(location) || service.is_some_and(|s| last.is_same_store(s)) =>
            {
                return self.find_rollback(content);
            }
            Some(last) => (last.describe(), self.had_clients(last, location)),
            None if self.is_embedded_store_later(location, content) => {
                (Place::Embedded.describe(&location.name), true)
            }
            None => return self.find_rollback(content),
        };
        if had_clients && !self.may_forget_clients {
            let flag = match &self.last {
                Some(last) if last.name != location.name => {
                    format!(" --to-name {:?}", location.name)
                }
                _ => String::new(),
            };
            return Err(Refusal(format!(
                "this server last kept its state in {previous}, and clients may hold locks that \
                 only that store records. Using {location} would forget them. Return to the \
                 previous store and name, or move the state with `lockward migrate{flag}`. If no \
                 client holds a lock, give --forget-clients once"
            ))
            .into());
        }
        // A store that this server has never used is not stale: the server may be joining an
        // existing service.
        let has_left_it =
            self.last.as_ref().zip(service).is_some_and(|(last, service)| last.has_left(service));
        let is_abandoned = had_clients || (has_left_it && content.saved.has_clients());
        Ok(is_abandoned.then_some(Staleness::Abandoned))
    }

    fn find_rollback(&self, content: &Content) -> anyhow::Result<Option<Staleness>> {
        let known = LastWrite::read(&self.path)?.position;
        let is_behind = content.position.is_some_and(|position| position < known);
        Ok(is_behind.then_some(Staleness::RolledBack))
    }

    /// Whether the last store had clients. Returns true if that cannot be determined.
    fn had_clients(&self, last: &LastStore, location: &Location) -> bool {
        match (&last.store, &location.store) {
            (Place::Memory, _) => false,
            (Place::Embedded, _) => {
                self.has_embedded_store()
                    && self.embedded_content().is_none_or(|content| content.saved.has_clients())
            }
            (Place::Custom, _) => true,
            #[cfg(feature = "postgres")]
            (place, StoreChoice::Postgres(database)) if *place == location.place() => {
                database::may_have_clients(database, &last.name)
            }
            (Place::Postgres(_), _) => !self.had_no_clients,
        }
    }

    /// Reads the embedded store. Returns `None` if there is none, or it cannot be read.
    fn embedded_content(&self) -> Option<Content> {
        if !self.has_embedded_store() {
            return None;
        }
        Content::read(&mut self.embedded_store().ok()?).ok()
    }

    /// Whether `state.redb` was the last store used. Version 0.1.0 wrote no `last-store`, so this
    /// is assumed if `state.redb` has clients and was written later than the store at `location`.
    fn is_embedded_store_later(&self, location: &Location, content: &Content) -> bool {
        location.place() != Place::Embedded
            && self.embedded_content().is_some_and(|embedded| {
                embedded.saved.has_clients()
                    && embedded.saved.staleness() != Some(Staleness::Abandoned)
                    && content.age.is_none_or(|age| embedded.age.is_none_or(|ours| ours <= age))
            })
    }

    /// Records that the state is at `location` from now on.
    pub(crate) fn record_location(
        &mut self,
        location: &Location,
        service: &ServiceRecord,
    ) -> anyhow::Result<()> {
        let new = LastStore::new(location, service, self.last.as_ref());
        if self.last.as_ref() == Some(&new) {
            return Ok(());
        }
        if new.store != Place::Embedded
            && let Err(error) = self.abandon_embedded_store()
        {
            warn!("{error:#}; do not use that embedded store again");
        }
        match (new.write(&self.path), &self.last) {
            (Ok(()), _) => {}
            // A full disk must not keep a server from starting on the store that it has always
            // used.
            (Err(error), last) if last.as_ref().is_none_or(|last| last.is_at(location)) => {
                warn!("{error:#}; a change of the store or the name may go unnoticed");
            }
            (Err(error), _) => return Err(error),
        }
        let is_same_store = self.last.replace(new).is_some_and(|last| last.is_same_store(service));
        if !is_same_store && LastWrite::read(&self.path)? != LastWrite::default() {
            LastWrite::default().write_durably(&self.path)?;
        }
        Ok(())
    }

    /// Marks `state.redb` itself as abandoned, so that any program sees that it is stale, even
    /// without `last-store`.
    fn abandon_embedded_store(&self) -> anyhow::Result<()> {
        if !self.has_embedded_store() {
            return Ok(());
        }
        let mut store = self.embedded_store()?;
        let saved = store.load()?;
        if saved.has_clients() && saved.staleness() != Some(Staleness::Abandoned) {
            store.commit(&[Staleness::Abandoned.record()])?;
        }
        Ok(())
    }
}

pub(crate) fn new_service() -> anyhow::Result<ServiceRecord> {
    Ok(ServiceRecord::new(lockward_sys::internal::random_bytes()?))
}
