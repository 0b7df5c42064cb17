//! The arbiter for nodes on several hosts.

use std::time::{Duration, Instant};

use lockward_core::dlm::{Question, Ruling};
use tokio_postgres::types::Type;

use super::{Arbiter, check_record, contention_error, invalid_record};
use crate::postgres::{Connection, Tenant};
use crate::{Database, Error};

const READ: &str = "
    SELECT record, (extract(epoch FROM clock_timestamp()) * 1e6)::int8
    FROM lockward_clusters WHERE name = $1";
/// The compare-and-swap. It is a single statement, so a node that freezes holds no row lock.
const SWAP: &str = "
    UPDATE lockward_clusters SET record = $3
    WHERE name = $1 AND record IS NOT DISTINCT FROM $2 RETURNING name";
const CHECK_TIMEOUT: Duration = Duration::from_secs(5);

/// An arbiter that keeps the cluster's record in a PostgreSQL row, and uses the database's clock.
#[derive(Debug)]
pub struct DatabaseArbiter(Connection);

/// The stored record, if there is one, and the database's current time.
struct Snapshot {
    record: Option<Vec<u8>>,
    now: Duration,
}

impl DatabaseArbiter {
    /// The arbiter of the cluster with this name. On first use it connects and creates the tables.
    pub fn new(database: &Database, cluster: &str) -> Self {
        Self(database.connection(Tenant::Cluster, cluster))
    }

    fn place(&self) -> String {
        format!("the cluster's row in {}", self.0.place())
    }

    fn read(&mut self, timeout: Duration) -> Result<Snapshot, Error> {
        let rows = self.0.query("read", timeout, READ, &[])?;
        let row = rows
            .first()
            .ok_or_else(|| Error::failed("read", self.place(), "it has been deleted"))?;
        let micros: i64 = self.0.field(row, 1)?;
        Ok(Snapshot {
            record: self.0.field(row, 0)?,
            now: Duration::from_micros(micros.cast_unsigned()),
        })
    }
}

impl Arbiter for DatabaseArbiter {
    fn check(&mut self) -> Result<(), Error> {
        check_record(self.place(), self.read(CHECK_TIMEOUT)?.record)
    }

    fn ask(&mut self, question: &Question) -> Result<Ruling, Error> {
        let began = Instant::now();
        let timeout = question.patience();
        while began.elapsed() < timeout {
            let Snapshot { record: old, now } = self.read(timeout)?;
            let (new, ruling) =
                question.rule(old.as_deref(), now).map_err(|e| invalid_record(self.place(), e))?;
            let records = [(&old as _, Type::BYTEA), (&new as _, Type::BYTEA)];
            if !self.0.query("write to", timeout, SWAP, &records)?.is_empty() {
                return Ok(ruling);
            }
        }
        Err(contention_error(self.place()))
    }
}
