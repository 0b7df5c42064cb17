//! The PostgreSQL store, which an active server shares with its standbys.

mod claim;
mod connection;
mod connector;
mod database;
mod failure;
mod lease;
mod origin;
mod schema;
mod session;
mod tenant;
mod tls;
mod url;

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use lockward_core::lease::Epoch;
use lockward_core::{Change, Staleness};
use tokio_postgres::types::Type;

pub(crate) use self::connection::Connection;
pub use self::database::Database;
pub use self::lease::LeaseArbiter;
use self::origin::{OriginRow, ServiceMetadata};
#[cfg(feature = "dlm")]
pub(crate) use self::tenant::Tenant;
use crate::Position;
use crate::{Error, Store, Visitor, visit_stale_marker};

const WRITE_TIMEOUT: Duration = Duration::from_secs(5);
/// A write's timeout grows by one second for every chunk of this size.
const WRITE_BYTES_PER_SECOND: usize = 256 << 10;
const SCAN_TIMEOUT: Duration = Duration::from_mins(5);

/// The timeout of [`Store::verify`]. It is short, because a write has to wait for a running check.
const VERIFY_TIMEOUT: Duration = Duration::from_secs(2);
/// Is stored in place of an unknown age.
const UNKNOWN_AGE: Duration = Duration::from_hours(24 * 365 * 50);

/// Writes a commit, with fencing:
///
/// - The `FOR KEY SHARE` lock on the lease keeps a new epoch from starting before this transaction
///   ends, but does not block renewals.
/// - The serial number `$3` keeps an abandoned write from landing after a later one.
/// - `$7` and `$8` are the last acknowledged write. Nothing is written if the database has lost it.
///
/// The result is whether the write was made, and whether this server was entitled to make it.
const WRITE: &str = "
    WITH lease AS (
        SELECT name FROM lockward_leases WHERE name = $1 AND epoch = $2 FOR KEY SHARE
    ), service AS (
        UPDATE lockward_services s SET epoch = $2, serial = $3,
            written = coalesce(clock_timestamp() - make_interval(secs => $9), written)
        FROM lease WHERE s.name = lease.name AND (s.epoch, s.serial) < ($2, $3)
            AND (s.epoch, s.serial) >= ($7, $8)
            AND ($7 <> $2 OR EXISTS (SELECT FROM lockward_records WHERE service = $1 AND digest = ''))
        RETURNING s.name
    ), deleted AS (
        DELETE FROM lockward_records
        WHERE service = (SELECT name FROM service)
            AND digest = ANY (ARRAY(SELECT sha256(key) FROM unnest($4) AS key))
    ), put AS (
        INSERT INTO lockward_records
        SELECT service.name, sha256(key), key, value FROM service, unnest($5, $6) AS new (key, value)
        UNION ALL
        SELECT name, '', 'orig', int4send(1) || int8send(txid_current() % 4294967296) || int4send($10)
            || int4send((current_setting('synchronous_standby_names') <> '')::int4)
        FROM service
        ON CONFLICT (service, digest) DO UPDATE SET value = excluded.value
    )
    SELECT EXISTS (SELECT FROM service), EXISTS (
        SELECT FROM lease JOIN lockward_services s USING (name) WHERE (s.epoch, s.serial) < ($2, $3)
    )";

const READ_METADATA: &str = "
    SELECT coalesce(s.epoch, 0), coalesce(s.serial, 0), origin.value, origin.xmin::text::int8,
        EXISTS (SELECT FROM lockward_records WHERE service = $1)
    FROM (SELECT) one
    LEFT JOIN lockward_services s ON s.name = $1
    LEFT JOIN lockward_records origin ON origin.service = $1 AND origin.digest = ''";
const SET_HOLDER: &str = "
    UPDATE lockward_services s SET holder = $2
    FROM (SELECT holder FROM lockward_services WHERE name = $1) earlier
    WHERE name = $1 RETURNING earlier.holder";
const READ: &str = "SELECT key, value FROM lockward_records WHERE service = $1 AND digest <> ''";
const AGE: &str = "
    SELECT extract(epoch FROM clock_timestamp() - written)::float8
    FROM lockward_services WHERE name = $1";

/// The PostgreSQL store of one service, for the holder of its lease. Get it from
/// [`Database::store`].
///
/// Once a later epoch has begun, this store is fenced: every commit fails with [`Error::Deposed`].
/// The records count as [stale](Staleness) if they were restored from a dump, or if an asynchronous
/// replica has been promoted since the last write. If the database loses a commit that this store
/// made, the result is [`Error::RolledBack`].
#[derive(Debug)]
pub struct Postgres {
    connection: Connection,
    epoch: Epoch,
    serial: i64,
    /// The outcome of the last write is unknown: it may have committed, or may still commit.
    is_in_doubt: bool,
    /// The latest write that the database is known to have had.
    acknowledged: Position,
    /// The timeline at the last staleness check, or `None` before the first.
    timeline: Option<i32>,
    /// Why the store is stale. It is cleared once a commit has stored the staleness marker.
    stale: Option<Staleness>,
    has_unreported_loss: bool,
}

impl Postgres {
    fn new(connection: Connection, epoch: Epoch) -> Self {
        Self {
            connection,
            epoch,
            serial: 0,
            is_in_doubt: false,
            acknowledged: Position::default(),
            timeline: None,
            stale: None,
            has_unreported_loss: false,
        }
    }

    /// Accepts a restored dump as the original, for example after a stopped service's database has
    /// been moved. Returns whether the records were a copy.
    ///
    /// Call this before a server uses the copy, and only if no server has used the original since
    /// the dump.
    pub fn accept_copy(&mut self) -> Result<bool, Error> {
        self.inspect_once()?;
        if self.stale.take_if(|reason| *reason == Staleness::Copy).is_none() {
            return Ok(false);
        }
        self.commit(&[]).map(|()| true)
    }

    /// Records this server as the lease holder, and returns the previous holder.
    #[doc(hidden)]
    pub fn sign(&mut self, holder: &str) -> Result<Option<String>, Error> {
        let rows = self.connection.query(
            "write to",
            WRITE_TIMEOUT,
            SET_HOLDER,
            &[(&holder, Type::TEXT)],
        )?;
        Ok(rows.first().map(|row| self.connection.field(row, 0)).transpose()?.flatten())
    }

    /// The latest write that the database is known to have had.
    #[doc(hidden)]
    pub fn position(&self) -> Position {
        self.acknowledged
    }

    /// Releases the service's name, so that another schema of the database can use it.
    #[doc(hidden)]
    pub fn release_name(&mut self) -> Result<(), Error> {
        let statement = claim::release(self.connection.name());
        self.connection.query("write to", WRITE_TIMEOUT, &statement, &[]).map(drop)
    }

    /// Commits, and backdates the commit so that [`Store::age`] continues from `age`.
    #[doc(hidden)]
    pub fn commit_with_age(
        &mut self,
        changes: &[Change],
        age: Option<Duration>,
    ) -> Result<(), Error> {
        self.commit_dated(changes, Some(age.unwrap_or(UNKNOWN_AGE)))
    }

    /// Reads the position of the database's last write, and checks whether the records are stale.
    fn inspect(&mut self, timeout: Duration) -> Result<Inspection, Error> {
        self.connection.refresh_timeline(timeout)?;
        let row = self.connection.query_one("read", timeout, READ_METADATA, &[])?;
        let connection = &self.connection;
        let value: Option<&[u8]> = connection.field(&row, 2)?;
        let xmin: Option<i64> = connection.field(&row, 3)?;
        let metadata = ServiceMetadata {
            position: Position {
                epoch: connection.field(&row, 0)?,
                serial: connection.field(&row, 1)?,
            },
            origin: value.zip(xmin).map(|(value, xmin)| OriginRow { value, xmin }),
            has_records: connection.field(&row, 4)?,
            timeline: connection.timeline().unwrap_or(0),
        };
        let stale = metadata.staleness(self.acknowledged);
        let stale = stale.map_err(|error| Error::record(connection.place(), error))?;
        self.timeline = Some(metadata.timeline);
        Ok(Inspection { position: metadata.position, stale })
    }

    fn inspect_once(&mut self) -> Result<(), Error> {
        if self.timeline.is_none() {
            let inspection = self.inspect(WRITE_TIMEOUT)?;
            self.acknowledged = inspection.position;
            self.stale = inspection.stale;
        }
        Ok(())
    }

    /// Commits. If the connection breaks, the changes are retried on a new one. They are
    /// idempotent, so the retry settles the outcome.
    ///
    /// If `age` is `None`, the stored time of the last write is not updated.
    fn commit_dated(&mut self, changes: &[Change], age: Option<Duration>) -> Result<(), Error> {
        let was_open = self.connection.is_open();
        let mut result = self.write(changes, age);
        if was_open && matches!(result, Err(Error::Unreachable { .. })) {
            result = self.write(changes, age);
        }
        if mem::take(&mut self.has_unreported_loss) {
            let detail = "has lost commits that it had acknowledged. This happens when an asynchronous \
                          replica is promoted, or a backup is restored";
            return Err(Error::rolled_back(self.connection.place(), detail));
        }
        result
    }

    fn write(&mut self, changes: &[Change], age: Option<Duration>) -> Result<(), Error> {
        self.inspect_once()?;
        // An empty write either waits for the in-doubt write or fences it. It must be a separate
        // statement, because a statement that had to wait would not see the rows that the in-doubt
        // write has added.
        if self.is_in_doubt {
            self.execute(&[], None)?;
        }
        self.is_in_doubt = true;
        self.execute(changes, age)?;
        self.is_in_doubt = false;
        Ok(())
    }

    /// Writes the changes. If the database has rolled back, this records the loss, and writes them
    /// again together with the staleness marker.
    fn execute(&mut self, changes: &[Change], age: Option<Duration>) -> Result<(), Error> {
        if self.try_execute(changes, age)? {
            return Ok(());
        }
        self.has_unreported_loss = true;
        self.stale = Some(Staleness::RolledBack);
        self.acknowledged = Position::default();
        if self.try_execute(changes, age)? {
            Ok(())
        } else {
            Err(Error::deposed(self.connection.place()))
        }
    }

    /// Runs [`WRITE`] once. Returns `false`, having written nothing, if the database has lost an
    /// acknowledged write.
    fn try_execute(&mut self, changes: &[Change], age: Option<Duration>) -> Result<bool, Error> {
        let marker = self.stale.map(Staleness::record);
        let columns = Columns::of(marker.iter().chain(changes));
        self.serial += 1;
        let position = Position { epoch: self.epoch.get().cast_signed(), serial: self.serial };
        // An outdated timeline is safe: at worst, a later start runs a grace period that it did not
        // need.
        let timeline = self.connection.timeline().or(self.timeline).unwrap_or(0);
        let timeout =
            WRITE_TIMEOUT + Duration::from_secs((columns.bytes / WRITE_BYTES_PER_SECOND) as u64);
        let row = self.connection.query_one(
            "write to",
            timeout,
            WRITE,
            &[
                (&position.epoch, Type::INT8),
                (&position.serial, Type::INT8),
                (&columns.deleted, Type::BYTEA_ARRAY),
                (&columns.keys, Type::BYTEA_ARRAY),
                (&columns.values, Type::BYTEA_ARRAY),
                (&self.acknowledged.epoch, Type::INT8),
                (&self.acknowledged.serial, Type::INT8),
                (&age.map(|age| age.as_secs_f64()), Type::FLOAT8),
                (&timeline, Type::INT4),
            ],
        )?;
        let is_written: bool = self.connection.field(&row, 0)?;
        let is_entitled: bool = self.connection.field(&row, 1)?;
        if is_written {
            self.acknowledged = position;
            self.stale = None;
        } else if !is_entitled {
            return Err(Error::deposed(self.connection.place()));
        }
        Ok(is_written)
    }
}

struct Inspection {
    position: Position,
    stale: Option<Staleness>,
}

/// The last change of each key, as the arrays that [`WRITE`] takes.
#[derive(Default)]
struct Columns<'a> {
    deleted: Vec<&'a [u8]>,
    keys: Vec<&'a [u8]>,
    values: Vec<&'a [u8]>,
    bytes: usize,
}

impl<'a> Columns<'a> {
    fn of(changes: impl Iterator<Item = &'a Change>) -> Self {
        let last_of_each: BTreeMap<&[u8], Option<&[u8]>> = changes
            .map(|change| match change {
                Change::Put { key, value } => (&key[..], Some(&value[..])),
                Change::Delete { key } => (&key[..], None),
            })
            .collect();
        let mut columns = Self::default();
        for (key, value) in last_of_each {
            columns.bytes += key.len() + value.map_or(0, <[u8]>::len);
            match value {
                Some(value) => {
                    columns.keys.push(key);
                    columns.values.push(value);
                }
                None => columns.deleted.push(key),
            }
        }
        columns
    }
}

impl Store for Postgres {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        self.inspect_once()?;
        let rows = self.connection.query("read", SCAN_TIMEOUT, READ, &[])?;
        let reject = |error| Error::record(self.connection.place(), error);
        for row in rows {
            let key = self.connection.field(&row, 0)?;
            let value = self.connection.field(&row, 1)?;
            visitor(key, value).map_err(reject)?;
        }
        visit_stale_marker(self.stale, visitor).map_err(reject)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        self.commit_dated(changes, (!changes.is_empty()).then_some(Duration::ZERO))
    }

    fn age(&mut self) -> Result<Option<Duration>, Error> {
        let rows = self.connection.query("read", WRITE_TIMEOUT, AGE, &[])?;
        let seconds = rows.first().map(|row| self.connection.field(row, 0)).transpose()?.flatten();
        Ok(seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()))
    }

    /// If the records look stale, an empty commit finds out whether anything was lost. If not, that
    /// commit updates the origin, so that a lossless promotion does not cost the next server a
    /// grace period.
    fn verify(&mut self) -> Result<(), Error> {
        self.inspect_once()?;
        if self.inspect(VERIFY_TIMEOUT)?.stale.is_some() {
            self.commit(&[])?;
        }
        Ok(())
    }
}
