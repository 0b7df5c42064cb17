//! A blocking connection for one service or cluster, which reconnects after any failure.

use std::time::Duration;
use std::{fmt, iter, panic, thread};

use tokio::runtime::{self, Handle, Runtime};
use tokio::time::{Instant, timeout_at};
use tokio_postgres::Row;
use tokio_postgres::types::{FromSql, Type};

use super::connector::{Connector, Deadline, Endpoint, connect};
use super::failure::Failure;
use super::schema;
use super::session::{Parameter, Session, TIMELINE};
use super::tenant::Tenant;
use crate::Error;

pub(crate) struct Connection {
    connector: Connector,
    tenant: Tenant,
    name: String,
    open: Option<OpenConnection>,
}

struct OpenConnection {
    session: Session,
    endpoint: Endpoint,
    runtime: PrivateRuntime,
}

/// A tokio runtime that can be dropped anywhere, even in an async task. Dropping it closes its
/// socket, whatever the database is doing.
struct PrivateRuntime(Option<Runtime>);

impl PrivateRuntime {
    fn run<T>(&mut self, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        let runtime = match self.0.take() {
            Some(runtime) => runtime,
            None => runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .map_err(Failure::System)?,
        };
        self.0.insert(runtime).block_on(work)
    }
}

impl Drop for PrivateRuntime {
    fn drop(&mut self) {
        // A name lookup that hangs must not be waited for.
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

impl Connection {
    pub(super) fn new(connector: &Connector, tenant: Tenant, name: &str) -> Self {
        Self { connector: connector.clone(), tenant, name: name.into(), open: None }
    }

    /// Names the database in an error message.
    pub(crate) fn place(&self) -> String {
        format!("the database {}", self.connector)
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    /// The WAL timeline of the connected host, or `None` if there is no connection.
    pub(super) fn timeline(&self) -> Option<i32> {
        self.open.as_ref().map(|open| open.session.timeline)
    }

    /// Reads the timeline again, since a pooler keeps our connection open through a promotion.
    pub(super) fn refresh_timeline(&mut self, timeout: Duration) -> Result<(), Error> {
        if self.timeline().is_none_or(|timeline| timeline == 0) {
            return Ok(());
        }
        let row = self.query_one("read", timeout, TIMELINE, &[])?;
        let timeline = self.field(&row, 0)?;
        if let Some(open) = &mut self.open {
            open.session.timeline = timeline;
        }
        Ok(())
    }

    pub(super) fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Runs `statement` in its own transaction. `$1` is the service or cluster name, and
    /// `parameters` start at `$2`. `action` is the verb for an error message.
    pub(crate) fn query(
        &mut self,
        action: &'static str,
        timeout: Duration,
        statement: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, Error> {
        let mut run = || self.run(timeout, statement, parameters);
        // tokio forbids blocking on a second runtime inside a task, and the tokio driver loads its
        // store from a task. So use another thread there.
        let result = match Handle::try_current() {
            Ok(_) => thread::scope(|scope| scope.spawn(run).join())
                .unwrap_or_else(|cause| panic::resume_unwind(cause)),
            Err(_) => run(),
        };
        result.map_err(|failure| failure.into_error(action, self.place()))
    }

    /// Like [`Self::query`], for a statement that returns one row.
    pub(super) fn query_one(
        &mut self,
        action: &'static str,
        timeout: Duration,
        statement: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Row, Error> {
        let row = self.query(action, timeout, statement, parameters)?.pop();
        row.ok_or_else(|| Error::failed(action, self.place(), "a query returned no row"))
    }

    fn run(
        &mut self,
        timeout: Duration,
        statement: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, Failure> {
        // The connection is put back only on success, so any failure closes it.
        let (session, mut runtime) = match self.open.take() {
            Some(OpenConnection { session, endpoint, runtime }) => {
                (Some((session, endpoint)), runtime)
            }
            None => (None, PrivateRuntime(None)),
        };
        let name: Parameter<'_> = (&self.name, Type::TEXT);
        let parameters: Vec<_> = iter::once(name).chain(parameters.iter().cloned()).collect();
        let (rows, session, endpoint) = runtime.run(async {
            // An `Instant` cannot hold every duration.
            let at = Instant::now() + timeout.min(Duration::from_hours(24 * 365));
            let is_new = session.is_none();
            let (session, endpoint) = match session {
                Some(session) => session,
                None => connect(&self.connector, Deadline { at, timeout }).await?,
            };
            let work = async {
                if is_new {
                    schema::prepare(&session, &self.connector, self.tenant, &self.name).await?;
                }
                session.transact(statement, &parameters).await
            };
            let result = timeout_at(at, work).await.unwrap_or(Err(Failure::TimedOut(timeout)));
            if result.as_ref().is_err_and(Failure::is_transient) {
                self.connector.shared.mark_stuck(endpoint);
            }
            Ok((result?, session, endpoint))
        })?;
        self.open = Some(OpenConnection { session, endpoint, runtime });
        Ok(rows)
    }

    pub(crate) fn field<'a, T: FromSql<'a>>(&self, row: &'a Row, index: usize) -> Result<T, Error> {
        row.try_get(index)
            .map_err(|error| Error::Damaged { place: self.place(), detail: error.to_string() })
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let database = format_args!("Database({})", self.connector);
        f.debug_tuple("Connection").field(&database).field(&self.name).finish()
    }
}
