//! The arbiter for nodes on several machines.

use std::time::{Duration, Instant};

use lockward_core::dlm::{Question, Ruling};
use tokio_postgres::types::Type;

use super::{Arbiter, check, outrun, refuse};
use crate::postgres::{Connection, Tenant};
use crate::{Database, Error};

const READ: &str = "
    SELECT record, (extract(epoch FROM clock_timestamp()) * 1e6)::int8
    FROM lockward_clusters WHERE name = $1";
/// One statement, so that a node which freezes holds no row against the others.
const SWAP: &str = "
    UPDATE lockward_clusters SET record = $3
    WHERE name = $1 AND record IS NOT DISTINCT FROM $2 RETURNING name";
const LONGEST_CHECK: Duration = Duration::from_secs(5);

/// A cluster's row in PostgreSQL, judged by the database's clock.
#[derive(Debug)]
pub struct DatabaseArbiter(Connection);

impl DatabaseArbiter {
    /// The arbiter of the cluster with this name. It connects, and makes our tables, when it is
    /// first used.
    pub fn new(database: &Database, cluster: &str) -> Self {
        Self(database.connection(Tenant::Cluster, cluster))
    }

    fn place(&self) -> String {
        format!("the cluster's row in {}", self.0.place())
    }

    fn read(&mut self, patience: Duration) -> Result<(Option<Vec<u8>>, Duration), Error> {
        let rows = self.0.query(("read", patience), READ, &[])?;
        let row = rows
            .first()
            .ok_or_else(|| Error::failed("read", self.place(), "it has been deleted"))?;
        let micros: i64 = self.0.field(row, 1)?;
        Ok((self.0.field(row, 0)?, Duration::from_micros(micros.cast_unsigned())))
    }
}

impl Arbiter for DatabaseArbiter {
    fn check(&mut self) -> Result<(), Error> {
        check(self.place(), self.read(LONGEST_CHECK)?.0)
    }

    fn ask(&mut self, question: &Question) -> Result<Ruling, Error> {
        let (began, patience) = (Instant::now(), question.patience());
        while began.elapsed() < patience {
            let (old, now) = self.read(patience)?;
            let (new, ruling) =
                question.rule(old.as_deref(), now).map_err(|e| refuse(self.place(), e))?;
            let records = [(&old as _, Type::BYTEA), (&new as _, Type::BYTEA)];
            if !self.0.query(("write to", patience), SWAP, &records)?.is_empty() {
                return Ok(ruling);
            }
        }
        Err(outrun(self.place()))
    }
}
