//! The store in a PostgreSQL database, which servers that stand in for each other share.

mod claim;
mod connection;
mod database;
mod dial;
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
pub use self::lease::{LeaseArbiter, Replication};
use self::origin::Found;
pub use self::origin::Position;
#[cfg(feature = "dlm")]
pub(crate) use self::tenant::Tenant;
use crate::{Error, Store, Visitor, visit_mark};

const LONGEST_WRITE: Duration = Duration::from_secs(5);
/// A write gets a second more for each of these.
const BYTES_IN_A_SECOND: usize = 256 << 10;
const LONGEST_READ: Duration = Duration::from_mins(5);

/// A write waits for a check that is running.
const LONGEST_CHECK: Duration = Duration::from_secs(2);
/// Stands for an age that is unknown.
const ANCIENT: Duration = Duration::from_hours(24 * 365 * 50);

/// The lock on the lease keeps a new epoch from beginning before this has ended, and lets renewals
/// through. The serial number `$3` stops a write that was given up from landing after a later one.
/// `$7` and `$8` are the last confirmed write, and nothing is written if the database lacks it.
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

const EXAMINE: &str = "
    SELECT coalesce(s.epoch, 0), coalesce(s.serial, 0), origin.value, origin.xmin::text::int8,
        EXISTS (SELECT FROM lockward_records WHERE service = $1)
    FROM (SELECT) one
    LEFT JOIN lockward_services s ON s.name = $1
    LEFT JOIN lockward_records origin ON origin.service = $1 AND origin.digest = ''";
const SIGN: &str = "
    UPDATE lockward_services s SET holder = $2
    FROM (SELECT holder FROM lockward_services WHERE name = $1) earlier
    WHERE name = $1 RETURNING earlier.holder";
const READ: &str = "SELECT key, value FROM lockward_records WHERE service = $1 AND digest <> ''";
const AGE: &str = "
    SELECT extract(epoch FROM clock_timestamp() - written)::float8
    FROM lockward_services WHERE name = $1";

/// The records of one service, for the holder of its lease. From [`Database::store`].
///
/// Once a later epoch has begun, every commit fails with [`Error::Deposed`]. The records count as
/// [stale](Staleness) if they were restored from a dump, or if an asynchronous replica has been
/// promoted since their last write. The loss of a commit of its own gives [`Error::RolledBack`].
#[derive(Debug)]
pub struct Postgres {
    connection: Connection,
    epoch: Epoch,
    serial: i64,
    /// The last write may have been committed, or may yet be.
    is_in_doubt: bool,
    /// The latest write that the database is known to have had.
    confirmed: Position,
    /// That of the last query. `None` until the store has been examined.
    timeline: Option<i32>,
    /// Why the store is stale, until a commit has stored that.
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
            confirmed: Position::default(),
            timeline: None,
            stale: None,
            has_unreported_loss: false,
        }
    }

    /// Takes a restored dump for the original, as when a stopped service's database has been moved.
    /// Call it before a server uses the copy, and only if no server has used the original since the
    /// dump. Says whether the records were a copy.
    pub fn accept_copy(&mut self) -> Result<bool, Error> {
        self.examine_once()?;
        if self.stale.take_if(|reason| *reason == Staleness::Copy).is_none() {
            return Ok(false);
        }
        self.commit(&[]).map(|()| true)
    }

    /// Notes where this server is, and gives what the one before it noted.
    #[doc(hidden)]
    pub fn sign(&mut self, holder: &str) -> Result<Option<String>, Error> {
        let rows =
            self.connection.query(("write to", LONGEST_WRITE), SIGN, &[(&holder, Type::TEXT)])?;
        Ok(rows.first().map(|row| self.connection.field(row, 0)).transpose()?.flatten())
    }

    /// The latest write that the database is known to have had.
    #[doc(hidden)]
    pub fn position(&self) -> Position {
        self.confirmed
    }

    /// Lets another schema of the database use the service's name.
    #[doc(hidden)]
    pub fn release_name(&mut self) -> Result<(), Error> {
        let statement = claim::release(self.connection.name());
        self.connection.query(("write to", LONGEST_WRITE), &statement, &[]).map(drop)
    }

    /// A commit after which [`Store::age`] counts on from `age`.
    #[doc(hidden)]
    pub fn commit_with_age(
        &mut self,
        changes: &[Change],
        age: Option<Duration>,
    ) -> Result<(), Error> {
        self.commit_dated(changes, Some(age.unwrap_or(ANCIENT)))
    }

    /// Gives the database's last write, and why the records are stale, if they are.
    fn examine(&mut self, timeout: Duration) -> Result<(Position, Option<Staleness>), Error> {
        self.connection.refresh_timeline(timeout)?;
        let row = self.connection.query_one(("read", timeout), EXAMINE, &[])?;
        let connection = &self.connection;
        let (value, xmin): (Option<_>, Option<_>) =
            (connection.field(&row, 2)?, connection.field(&row, 3)?);
        let found = Found {
            position: Position {
                epoch: connection.field(&row, 0)?,
                serial: connection.field(&row, 1)?,
            },
            origin: value.zip(xmin),
            has_records: connection.field(&row, 4)?,
            timeline: connection.timeline().unwrap_or(0),
        };
        let stale = found.staleness(self.confirmed);
        let stale = stale.map_err(|error| Error::record(connection.place(), error))?;
        self.timeline = Some(found.timeline);
        Ok((found.position, stale))
    }

    fn examine_once(&mut self) -> Result<(), Error> {
        if self.timeline.is_none() {
            (self.confirmed, self.stale) = self.examine(LONGEST_WRITE)?;
        }
        Ok(())
    }

    /// If the connection breaks, the changes are made again on a new one. Making them twice is the
    /// same as making them once, so that settles the outcome.
    ///
    /// With no `age`, the time of the last write stays as it is.
    fn commit_dated(&mut self, changes: &[Change], age: Option<Duration>) -> Result<(), Error> {
        let was_open = self.connection.is_open();
        let mut result = self.write(changes, age);
        if was_open && matches!(result, Err(Error::Unreachable { .. })) {
            result = self.write(changes, age);
        }
        if mem::take(&mut self.has_unreported_loss) {
            let detail = "has lost commits that it had confirmed. That happens when an asynchronous \
                          replica is promoted, or a backup is restored";
            return Err(Error::rolled_back(self.connection.place(), detail));
        }
        result
    }

    fn write(&mut self, changes: &[Change], age: Option<Duration>) -> Result<(), Error> {
        self.examine_once()?;
        // This waits for the doubtful write, or else shuts it out. It is a statement of its own,
        // since one that had to wait would not see the rows that the other has added.
        if self.is_in_doubt {
            self.execute(&[], None)?;
        }
        self.is_in_doubt = true;
        self.execute(changes, age)?;
        self.is_in_doubt = false;
        Ok(())
    }

    /// If the database has rolled back, this notes the loss and writes with the mark of a stale store.
    fn execute(&mut self, changes: &[Change], age: Option<Duration>) -> Result<(), Error> {
        if self.try_execute(changes, age)? {
            return Ok(());
        }
        self.has_unreported_loss = true;
        self.stale = Some(Staleness::RolledBack);
        self.confirmed = Position::default();
        if self.try_execute(changes, age)? {
            Ok(())
        } else {
            Err(Error::deposed(self.connection.place()))
        }
    }

    /// False if the database lacks a confirmed write.
    fn try_execute(&mut self, changes: &[Change], age: Option<Duration>) -> Result<bool, Error> {
        let mark = self.stale.map(Staleness::record);
        let columns = Columns::of(mark.iter().chain(changes));
        self.serial += 1;
        let position = Position { epoch: self.epoch.get().cast_signed(), serial: self.serial };
        // An earlier timeline can only make a later start run a grace period that it did not need.
        let timeline = self.connection.timeline().or(self.timeline).unwrap_or(0);
        let timeout =
            LONGEST_WRITE + Duration::from_secs((columns.bytes / BYTES_IN_A_SECOND) as u64);
        let row = self.connection.query_one(
            ("write to", timeout),
            WRITE,
            &[
                (&position.epoch, Type::INT8),
                (&position.serial, Type::INT8),
                (&columns.deleted, Type::BYTEA_ARRAY),
                (&columns.keys, Type::BYTEA_ARRAY),
                (&columns.values, Type::BYTEA_ARRAY),
                (&self.confirmed.epoch, Type::INT8),
                (&self.confirmed.serial, Type::INT8),
                (&age.map(|age| age.as_secs_f64()), Type::FLOAT8),
                (&timeline, Type::INT4),
            ],
        )?;
        let (is_written, is_ours): (bool, bool) =
            (self.connection.field(&row, 0)?, self.connection.field(&row, 1)?);
        if is_written {
            (self.confirmed, self.stale) = (position, None);
        } else if !is_ours {
            return Err(Error::deposed(self.connection.place()));
        }
        Ok(is_written)
    }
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
        self.examine_once()?;
        let rows = self.connection.query(("read", LONGEST_READ), READ, &[])?;
        let refuse = |error| Error::record(self.connection.place(), error);
        for row in rows {
            let (key, value) = (self.connection.field(&row, 0)?, self.connection.field(&row, 1)?);
            visitor(key, value).map_err(refuse)?;
        }
        visit_mark(self.stale, visitor).map_err(refuse)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        self.commit_dated(changes, (!changes.is_empty()).then_some(Duration::ZERO))
    }

    fn age(&mut self) -> Result<Option<Duration>, Error> {
        let rows = self.connection.query(("read", LONGEST_WRITE), AGE, &[])?;
        let seconds = rows.first().map(|row| self.connection.field(row, 0)).transpose()?.flatten();
        Ok(seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()))
    }

    /// An empty commit finds a loss. If nothing is lost, it brings the origin up to date, so that a
    /// promotion which cost nothing does not cost the next server a grace period.
    fn verify(&mut self) -> Result<(), Error> {
        self.examine_once()?;
        match self.examine(LONGEST_CHECK)? {
            (_, Some(_)) => self.commit(&[]),
            (_, None) => Ok(()),
        }
    }
}
