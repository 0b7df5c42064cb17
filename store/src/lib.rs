//! Stable storage for the state that a Lockward machine needs after a crash.
//!
//! A [`Store`] is a durable map from bytes to bytes. A [`Writer`] commits to a store on a
//! background thread. A runtime accepts any store:
//!
//! | store | feature | keeps the state |
//! |---|---|---|
//! | `Embedded` | `embedded`, the default | in a state directory, in a redb file |
//! | [`Memory`] | | in memory, until the process exits |
//! | `Postgres`, from a `Database` | `postgres` | in a database that servers share, under a lease |
//! | `NfsFolder` | `nfs-folder` | in the format of nfs-utils, for a status monitor |
//!
//! The feature `dlm` adds the arbiters of the cluster lock manager.
//!
//! ```
//! use lockward_store::{Embedded, Store};
//!
//! # let directory = tempfile::tempdir()?;
//! let mut store = Embedded::open(&directory)?;
//! let saved = store.load()?; // What a `LockServer` starts from.
//! assert_eq!(saved.hosts().len(), 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(feature = "dlm")]
pub mod dlm;
#[cfg(feature = "embedded")]
mod embedded;
mod error;
mod memory;
#[cfg(feature = "nfs-folder")]
mod nfs_folder;
#[cfg(any(feature = "embedded", feature = "nfs-folder"))]
mod page_cache;
#[cfg(feature = "postgres")]
mod postgres;
mod replication;
#[cfg(feature = "embedded")]
mod state_dir;
mod writer;

use std::time::Duration;

#[cfg(feature = "embedded")]
pub use embedded::Embedded;
pub use error::Error;
use lockward_core::{Change, RecordError, Saved};
pub use memory::Memory;
#[cfg(feature = "nfs-folder")]
pub use nfs_folder::NfsFolder;
#[cfg(feature = "postgres")]
pub use postgres::{Database, LeaseArbiter, Postgres};
#[doc(hidden)]
pub use replication::Position;
pub use replication::Replication;
#[cfg(feature = "embedded")]
#[doc(hidden)]
pub use state_dir::claim_folder;
pub use writer::Writer;

/// A callback for [`Store::scan`]. It receives the key and the value of one record, and may reject
/// the record.
pub type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> Result<(), RecordError> + 'a;

/// A durable map from bytes to bytes. Its methods may block.
pub trait Store: Send + 'static {
    /// Passes every record to `visitor`, in any order, without changing the store. If `visitor`
    /// rejects a record, convert its error with [`Error::record`].
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error>;

    /// Applies the changes atomically and in order. They are durable when this returns `Ok`.
    ///
    /// After an error the changes may or may not have been applied, and later commits must still be
    /// able to succeed.
    fn commit(&mut self, changes: &[Change]) -> Result<(), Error>;

    /// The time since the last commit, or `None` if it is unknown. A server resumes from a stored
    /// lock table only if this time is known and short.
    fn age(&mut self) -> Result<Option<Duration>, Error> {
        Ok(None)
    }

    /// Checks that the store still has every acknowledged commit, and returns
    /// [`Error::RolledBack`], once, if it has lost any. A [`Writer`] calls this every second while
    /// it is idle.
    fn verify(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Reads the whole store, in the form that a machine starts from.
    fn load(&mut self) -> Result<Saved, Error> {
        let mut saved = Saved::default();
        self.scan(&mut |key, value| saved.insert(key, value))?;
        if let Some(age) = self.age()? {
            saved.set_age(age);
        }
        Ok(saved)
    }
}

/// The changes that remove every record of `store`.
#[doc(hidden)]
pub fn delete_all(store: &mut (impl Store + ?Sized)) -> Result<Vec<Change>, Error> {
    let mut deletions = Vec::new();
    store.scan(&mut |key, _| {
        deletions.push(Change::Delete { key: key.to_vec().into() });
        Ok(())
    })?;
    Ok(deletions)
}

/// Passes `visitor` the staleness marker of a store that has detected that it is stale, but has not
/// committed the marker yet.
#[cfg(any(feature = "embedded", feature = "postgres"))]
fn visit_stale_marker(
    stale: Option<lockward_core::Staleness>,
    visitor: &mut Visitor<'_>,
) -> Result<(), RecordError> {
    match stale.map(|reason| reason.record()) {
        Some(Change::Put { key, value }) => visitor(&key, &value),
        _ => Ok(()),
    }
}

impl<S: Store + ?Sized> Store for Box<S> {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        (**self).scan(visitor)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        (**self).commit(changes)
    }

    fn age(&mut self) -> Result<Option<Duration>, Error> {
        (**self).age()
    }

    fn verify(&mut self) -> Result<(), Error> {
        (**self).verify()
    }

    fn load(&mut self) -> Result<Saved, Error> {
        (**self).load()
    }
}
