//! Keeps what a Lockward machine must remember across a crash.
//!
//! A [`Store`] is a durable map from bytes to bytes, and a [`Writer`] commits to one on a thread of
//! its own. A runtime takes any store:
//!
//! | store | feature | keeps it |
//! |---|---|---|
//! | `Embedded` | `embedded`, the default | in a folder, on redb |
//! | [`Memory`] | | until the process ends |
//! | `Postgres`, from a `Database` | `postgres` | in a database that servers share, under a lease |
//! | `NfsFolder` | `nfs-folder` | as nfs-utils does, for a status monitor |
//!
//! The feature `dlm` adds the arbiters of the cluster lock manager.
//!
//! ```
//! use lockward_store::{Embedded, Store};
//!
//! # let folder = tempfile::tempdir()?;
//! let mut store = Embedded::open(&folder)?;
//! let saved = store.load()?; // What a `LockServer` starts from.
//! assert_eq!(saved.hosts().len(), 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(feature = "dlm")]
pub mod dlm;
#[cfg(feature = "embedded")]
mod embedded;
mod error;
#[cfg(feature = "embedded")]
mod folder;
mod memory;
#[cfg(feature = "nfs-folder")]
mod nfs_folder;
#[cfg(any(feature = "embedded", feature = "nfs-folder"))]
mod page_cache;
#[cfg(feature = "postgres")]
mod postgres;
mod writer;

use std::time::Duration;

#[cfg(feature = "embedded")]
pub use embedded::Embedded;
pub use error::Error;
#[cfg(feature = "embedded")]
#[doc(hidden)]
pub use folder::claim_folder;
use lockward_core::{Change, RecordError, Saved};
pub use memory::Memory;
#[cfg(feature = "nfs-folder")]
pub use nfs_folder::NfsFolder;
#[cfg(feature = "postgres")]
#[doc(hidden)]
pub use postgres::Position;
#[cfg(feature = "postgres")]
pub use postgres::{Database, LeaseArbiter, Postgres, Replication};
pub use writer::Writer;

/// Takes the key and the value of one record, and may refuse it.
pub type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> Result<(), RecordError> + 'a;

/// A durable map from bytes to bytes. Its methods may block.
pub trait Store: Send + 'static {
    /// Shows every record to `visitor`, in any order, and changes nothing. Turn a refusal into
    /// an error with [`Error::record`].
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error>;

    /// Makes all the changes, in order, or none. They are durable when this returns `Ok`.
    ///
    /// After an error they may be there or not, and later commits must be able to succeed.
    fn commit(&mut self, changes: &[Change]) -> Result<(), Error>;

    /// The time since the last commit, or `None` if there is no telling. A stored lock table is used
    /// only if this is known, and short.
    fn age(&mut self) -> Result<Option<Duration>, Error> {
        Ok(None)
    }

    /// Checks that every confirmed commit is still there, and gives [`Error::RolledBack`] once if
    /// one is not. A [`Writer`] calls this every second while it has nothing to commit.
    fn verify(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Everything stored, as a machine starts from it.
    fn load(&mut self) -> Result<Saved, Error> {
        let mut saved = Saved::default();
        self.scan(&mut |key, value| saved.insert(key, value))?;
        self.age()?.into_iter().for_each(|age| saved.set_age(age));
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

/// Shows `visitor` the mark of a store that has found itself stale, and has not stored that yet.
#[cfg(any(feature = "embedded", feature = "postgres"))]
fn visit_mark(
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
