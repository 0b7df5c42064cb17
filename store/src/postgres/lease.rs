//! The failover lease, kept in the database and timed by the database's clock.

use std::time::Duration;

use lockward_core::lease::{Answer, Epoch, Request};
use tokio_postgres::types::Type;

use super::connection::Connection;
use super::session::Parameter;
use crate::Error;
use crate::{Position, Replication};

/// A new epoch is at least the current time in microseconds, so that no epoch repeats after the
/// database is restored from a backup.
const ACQUIRE: &str = "
    UPDATE lockward_leases
    SET epoch = greatest(epoch + 1, (extract(epoch FROM clock_timestamp()) * 1e6)::int8),
        expires = clock_timestamp() + make_interval(secs => $2)
    WHERE name = $1 AND expires <= clock_timestamp() RETURNING epoch";
const RENEW: &str = "
    UPDATE lockward_leases SET expires = greatest(expires, clock_timestamp() + make_interval(secs => $2))
    WHERE name = $1 AND epoch = $3 RETURNING epoch";
const RELEASE: &str = "
    UPDATE lockward_leases SET epoch = epoch + 1, expires = '-infinity'
    WHERE name = $1 AND epoch = $2 RETURNING NULL::int8 AS epoch";
/// The query that follows [`ACQUIRE`], [`RENEW`] or [`RELEASE`], whose result is named `held`.
const REPORT: &str = "
    SELECT (SELECT epoch FROM held), current_setting('synchronous_standby_names') <> '',
        EXISTS (SELECT FROM pg_stat_get_wal_senders()), coalesce(s.epoch, 0), coalesce(s.serial, 0)
    FROM (SELECT) one LEFT JOIN lockward_services s ON s.name = $1";

/// Executes the requests of a [`Lease`](lockward_core::lease::Lease), on its own connection. Get it
/// from [`Database::lease_arbiter`](super::Database::lease_arbiter).
#[derive(Debug)]
pub struct LeaseArbiter {
    connection: Connection,
    replication: Option<Replication>,
    position: Position,
}

impl LeaseArbiter {
    pub(super) fn new(connection: Connection) -> Self {
        Self { connection, replication: None, position: Position::default() }
    }

    /// Executes one request, and blocks for at most `timeout`. Report an error to the lease as
    /// [`Answer::Unknown`].
    pub fn ask(&mut self, request: Request, timeout: Duration) -> Result<Answer, Error> {
        self.replication = None;
        let number = |epoch: Epoch| epoch.get().cast_signed();
        let mut run = |change: &str, parameters: &[Parameter<'_>]| {
            let statement = format!("WITH held AS ({change}) {REPORT}");
            self.connection.query_one("take the lease in", timeout, &statement, parameters)
        };
        let row = match request {
            Request::Acquire { length } => run(ACQUIRE, &[(&length.as_secs_f64(), Type::FLOAT8)]),
            Request::Renew { epoch, length } => {
                run(RENEW, &[(&length.as_secs_f64(), Type::FLOAT8), (&number(epoch), Type::INT8)])
            }
            Request::Release { epoch } => run(RELEASE, &[(&number(epoch), Type::INT8)]),
        }?;
        self.replication = Some(if self.connection.field(&row, 1)? {
            Replication::Synchronous
        } else if self.connection.field(&row, 2)? {
            Replication::Asynchronous
        } else {
            Replication::None
        });
        self.position = Position {
            epoch: self.connection.field(&row, 3)?,
            serial: self.connection.field(&row, 4)?,
        };
        let epoch: Option<i64> = self.connection.field(&row, 0)?;
        Ok(epoch.map_or(Answer::NotHeld, |epoch| Answer::Held(Epoch::new(epoch.cast_unsigned()))))
    }

    /// The position of the service's last write by any server, as of the database's last reply.
    #[doc(hidden)]
    pub fn position(&self) -> Position {
        self.position
    }

    /// The replication mode as of the database's last reply, or `None` if the last request failed.
    pub fn replication(&self) -> Option<Replication> {
        self.replication
    }
}
