//! One blocking connection for one service or cluster, which is made again whenever it has failed.

use std::time::Duration;
use std::{fmt, iter, panic, thread};

use tokio::runtime::{self, Handle, Runtime};
use tokio::time::{Instant, timeout_at};
use tokio_postgres::Row;
use tokio_postgres::types::{FromSql, Type};

use super::dial::{Connector, Deadline, Endpoint, dial};
use super::failure::Failure;
use super::schema;
use super::session::{Parameter, Session, TIMELINE};
use super::tenant::Tenant;
use crate::Error;

pub(crate) struct Connection {
    connector: Connector,
    tenant: Tenant,
    name: String,
    open: Option<Open>,
}

struct Open {
    session: Session,
    endpoint: Endpoint,
    runtime: Detached,
}

/// A runtime that can be dropped anywhere. That closes its socket, whatever the database is doing.
struct Detached(Option<Runtime>);

impl Detached {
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

impl Drop for Detached {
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

    pub(crate) fn place(&self) -> String {
        format!("the database {}", self.connector)
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    /// That of the host to which it is connected, if it is.
    pub(super) fn timeline(&self) -> Option<i32> {
        self.open.as_ref().map(|open| open.session.timeline)
    }

    /// Reads the timeline again, since a pooler keeps our connection open through a promotion.
    pub(super) fn refresh_timeline(&mut self, timeout: Duration) -> Result<(), Error> {
        if self.timeline().is_none_or(|timeline| timeline == 0) {
            return Ok(());
        }
        let row = self.query_one(("read", timeout), TIMELINE, &[])?;
        let timeline = self.field(&row, 0)?;
        if let Some(open) = &mut self.open {
            open.session.timeline = timeline;
        }
        Ok(())
    }

    pub(super) fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// `$1` is the name, and the `parameters` follow. `action` is for an error's text.
    pub(crate) fn query(
        &mut self,
        (action, timeout): (&'static str, Duration),
        statement: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, Error> {
        let mut run = || self.run(timeout, statement, parameters);
        // A task may not block on a second runtime, and a store is loaded from one.
        let result = match Handle::try_current() {
            Ok(_) => thread::scope(|scope| scope.spawn(run).join())
                .unwrap_or_else(|cause| panic::resume_unwind(cause)),
            Err(_) => run(),
        };
        result.map_err(|failure| failure.into_error(action, self.place()))
    }

    /// The same for a statement that gives one row.
    pub(super) fn query_one(
        &mut self,
        (action, timeout): (&'static str, Duration),
        statement: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Row, Error> {
        let row = self.query((action, timeout), statement, parameters)?.pop();
        row.ok_or_else(|| Error::failed(action, self.place(), "a query has given no row"))
    }

    fn run(
        &mut self,
        timeout: Duration,
        statement: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, Failure> {
        let (session, mut runtime) = match self.open.take() {
            Some(Open { session, endpoint, runtime }) => (Some((session, endpoint)), runtime),
            None => (None, Detached(None)),
        };
        let name: Parameter<'_> = (&self.name, Type::TEXT);
        let parameters: Vec<_> = iter::once(name).chain(parameters.iter().cloned()).collect();
        let (rows, session, endpoint) = runtime.run(async {
            // An `Instant` cannot hold every duration.
            let at = Instant::now() + timeout.min(Duration::from_hours(24 * 365));
            let is_new = session.is_none();
            let (session, endpoint) = match session {
                Some(session) => session,
                None => dial(&self.connector, Deadline { at, timeout }).await?,
            };
            let work = async {
                if is_new {
                    schema::prepare(&session, &self.connector, self.tenant, &self.name).await?;
                }
                session.transact(statement, &parameters).await
            };
            let result = timeout_at(at, work).await.unwrap_or(Err(Failure::TimedOut(timeout)));
            if result.as_ref().is_err_and(Failure::may_pass) {
                self.connector.memory.note_stuck(endpoint);
            }
            Ok((result?, session, endpoint))
        })?;
        self.open = Some(Open { session, endpoint, runtime });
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
