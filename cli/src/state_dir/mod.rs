//! The state directory remembers which store the server last used, so that a change of the store or
//! the name neither forgets clients nor brings an abandoned table back.

mod last_store;
mod last_write;
mod stores;

use std::fmt;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use lockward_core::internal::{Departure, ServiceRecord};
use lockward_core::lease::Epoch;
use lockward_core::{Change, Saved, Staleness};
use lockward_store::{Database, Embedded, Position, Postgres, Store, claim_folder};
use tracing::warn;

use self::last_store::LastStore;
pub(crate) use self::last_store::Place;
use self::last_write::LastWrite;
pub(crate) use self::last_write::Witness;
pub(crate) use self::stores::Loaded;
use self::stores::Tracked;
use crate::args::store::Choice;

/// An epoch that never has a lease, for a store that is only read.
fn reader(database: &Database, name: &str) -> Postgres {
    database.clone().without_claiming_names().store(name, Epoch::new(0))
}

/// Where a service's state is.
#[derive(Debug, Clone)]
pub(crate) struct Location {
    pub(crate) store: Choice,
    pub(crate) name: String,
}

impl Location {
    pub(crate) fn place(&self) -> Place {
        match &self.store {
            Choice::Embedded => Place::Embedded,
            Choice::Memory => Place::Memory,
            Choice::Postgres(database) => Place::Postgres(database.to_string()),
        }
    }

    /// Only a database keeps states apart by their names.
    pub(crate) fn is(&self, place: &Place, name: &str) -> bool {
        self.place() == *place && (self.name == name || !matches!(place, Place::Postgres(_)))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.place().describe(&self.name))
    }
}

/// What a store has.
#[derive(Debug)]
pub(crate) struct Content {
    pub(crate) saved: Saved,
    pub(crate) age: Option<Duration>,
    /// Only a database has one.
    pub(crate) position: Option<Position>,
}

impl Content {
    pub(crate) fn read(store: &mut impl Store) -> Result<Self, lockward_store::Error> {
        Ok(Self { saved: store.load()?, age: store.age()?, position: None })
    }

    pub(crate) fn read_database(store: &mut Postgres) -> Result<Self, lockward_store::Error> {
        let content = Self::read(store)?;
        Ok(Self { position: Some(store.position()), ..content })
    }
}

/// Why a store may not be used. Trying again does not help.
#[derive(Debug)]
pub(crate) struct Refusal(String);

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Refusal {}

/// A state directory that this process has to itself.
#[derive(Debug)]
pub(crate) struct StateDir {
    path: PathBuf,
    lock: File,
    last: Option<LastStore>,
    /// `--forget-clients`, until a store has been admitted.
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

    /// Loads a store that no other server shares, unless using it would forget clients.
    pub(crate) fn admit(
        &mut self,
        location: &Location,
        store: &mut impl Store,
    ) -> anyhow::Result<Saved> {
        let content = Content::read(store)?;
        self.admit_content(location, store, content)
    }

    /// The same for a database whose lease this server has.
    pub(crate) fn admit_database(
        &mut self,
        location: &Location,
        mut store: Postgres,
    ) -> anyhow::Result<(Tracked, Saved)> {
        let content = Content::read_database(&mut store)?;
        let saved = self.admit_content(location, &mut store, content)?;
        Ok((Tracked { store, file: LastWrite::open(&self.path).ok() }, saved))
    }

    /// Refuses at the start what [`Self::admit_database`] would refuse, so that a standby does not
    /// find out only when it is needed. A database that cannot be read yet is left until then.
    pub(crate) fn check_database(
        &mut self,
        location: &Location,
        database: &Database,
    ) -> anyhow::Result<()> {
        if self.last.as_ref().is_some_and(|last| last.is_at(location)) {
            // Another server may get clients while this one stands by.
            return self.note_clients(false);
        }
        let Ok(content) = Content::read_database(&mut reader(database, &location.name)) else {
            return Ok(());
        };
        let has_departed = self.check_departure(location, &content.saved)?;
        if self.judge(location, &content)?.is_none()
            && !has_departed
            && let Some(service) = content.saved.service()
        {
            self.remember(location, service)?;
            self.note_clients(false)?;
        }
        Ok(())
    }

    /// `None` while `last-write` is still that of another store.
    pub(crate) fn witness(&self, location: &Location) -> Option<Witness> {
        let is_here = self.last.as_ref().is_none_or(|last| last.is_at(location));
        is_here.then(|| Witness { directory: self.path.clone() })
    }

    /// Notes whether a change of the store can do without `--forget-clients`, as the database that
    /// was last used cannot be asked then.
    pub(crate) fn note_clients(&mut self, has_none: bool) -> anyhow::Result<()> {
        let last = LastWrite::read(&self.path)?;
        self.had_no_clients = has_none;
        if last.had_no_clients == has_none {
            return Ok(());
        }
        LastWrite { had_no_clients: has_none, ..last }.write_durably(&self.path)
    }

    fn admit_content(
        &mut self,
        location: &Location,
        store: &mut impl Store,
        content: Content,
    ) -> anyhow::Result<Saved> {
        let has_departed = self.check_departure(location, &content.saved)?;
        let stale =
            self.judge(location, &content)?.or(has_departed.then_some(Staleness::Abandoned));
        let mut saved = content.saved;
        let service = match saved.service() {
            Some(service) if stale != Some(Staleness::Abandoned) => service.clone(),
            // A new id keeps the store that is left behind from passing for this one.
            _ => {
                let service = new_service()?;
                saved.add_service(service.clone());
                service
            }
        };
        // The mark must be stored before the directory forgets the reason for it.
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
        self.remember(location, &service)?;
        self.note_clients(false)?;
        self.may_forget_clients = false;
        Ok(saved)
    }

    /// Says whether the state has been migrated away, if that is overridden.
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
                 migrate the state back. To start here all the same, give --forget-clients once"
            )
        } else {
            format!(
                "a migration from {location} to {to} was interrupted. Run the same `lockward \
                 migrate` again. If the destination will never be used, give --forget-clients once"
            )
        }))
    }

    /// Says why the store's table must not be trusted, if the state directory knows a reason.
    pub(crate) fn judge(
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
                "this server last kept its state in {previous}, and clients may hold locks that only \
                 that store knows of. Using {location} would forget them. Go back to the earlier \
                 store and name, or move the state with `lockward migrate{flag}`. If no client holds a \
                 lock, give --forget-clients once"
            ))
            .into());
        }
        // A store that this server has never used may be that of a service which it now joins.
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

    /// True where it cannot be known.
    fn had_clients(&self, last: &LastStore, location: &Location) -> bool {
        match (&last.store, &location.store) {
            (Place::Memory, _) => false,
            (Place::Embedded, _) => {
                self.has_embedded_store()
                    && self.embedded_content().is_none_or(|content| content.saved.has_clients())
            }
            (place, Choice::Postgres(database)) if *place == location.place() => {
                !reader(database, &last.name).load().is_ok_and(|saved| !saved.has_clients())
            }
            (Place::Postgres(_), _) => !self.had_no_clients,
        }
    }

    /// `None` if there is no embedded store, or it cannot be read.
    fn embedded_content(&self) -> Option<Content> {
        if !self.has_embedded_store() {
            return None;
        }
        Content::read(&mut self.embedded_store().ok()?).ok()
    }

    /// 0.1.0 noted no store. If its `state.redb` has clients and is later than the store that is
    /// now to be used, then `state.redb` was the last one.
    fn is_embedded_store_later(&self, location: &Location, content: &Content) -> bool {
        location.place() != Place::Embedded
            && self.embedded_content().is_some_and(|embedded| {
                embedded.saved.has_clients()
                    && embedded.saved.staleness() != Some(Staleness::Abandoned)
                    && content.age.is_none_or(|age| embedded.age.is_none_or(|ours| ours <= age))
            })
    }

    /// Notes that the state is at `location` from now on.
    pub(crate) fn remember(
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
            // A full disk must not keep a server from starting on the store that it has always used.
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

    /// Marks `state.redb` itself, so that it is stale to any program, and even without `last-store`.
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
