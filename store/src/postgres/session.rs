//! An open connection, on which every statement is a transaction with settings of its own.
//!
//! A pooler in transaction mode gives each transaction to any of its server connections. So nothing
//! here sets anything for a session, or prepares a named statement.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::try_join3;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{AsyncMessage, Client, Config, Row};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::failure::Failure;

pub(crate) type Parameter<'a> = (&'a (dyn ToSql + Sync), Type);

/// - A commit that a crash or a promotion could undo would lose a lock. Only `remote_apply` is
///   stronger than `on`.
/// - A statement that we have given up must end, or each new try would take one more connection.
/// - A server that freezes before its COMMIT has left must not hold rows against its successor.
const BEGIN: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL lock_timeout = '1s';
    SET LOCAL idle_in_transaction_session_timeout = '1s';
    SELECT
        CASE WHEN current_setting('synchronous_commit') <> 'remote_apply'
            THEN set_config('synchronous_commit', 'on', true) END,
        CASE WHEN current_setting('client_connection_check_interval', true) IS NOT NULL
            THEN set_config('client_connection_check_interval', '1s', true) END";

const SURVEY: &str =
    "SELECT current_setting('transaction_read_only')::bool, current_setting('fsync')::bool";
/// The name of a WAL file begins with the timeline. `pg_control_checkpoint()` lags behind a promotion.
pub(super) const TIMELINE: &str =
    "SELECT ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int4";

pub(super) struct Session {
    client: Client,
    /// Changes at each promotion and point-in-time recovery. 0 if the database does not tell.
    pub(super) timeline: i32,
    pub(super) has_fsync: bool,
    was_wait_cancelled: Arc<AtomicBool>,
}

impl Session {
    /// Fails on a host that takes no writes.
    pub(super) async fn open(config: &Config, tls: MakeRustlsConnect) -> Result<Self, Failure> {
        let (client, mut traffic) = config.connect(tls).await?;
        let was_wait_cancelled = Arc::new(AtomicBool::new(false));
        let flag = was_wait_cancelled.clone();
        tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|cx| traffic.poll_message(cx)).await {
                // After pg_cancel_backend(), a commit that no replica has succeeds with only this
                // warning. Its text may be translated, and it has no code of its own.
                if let AsyncMessage::Notice(notice) = message
                    && notice.routine() == Some("SyncRepWaitForLSN")
                {
                    flag.store(true, Relaxed);
                }
            }
        });
        let survey = client.query_typed_one(SURVEY, &[]).await?;
        if survey.try_get(0)? {
            return Err(Failure::ReadOnly);
        }
        let timeline = match client.query_typed_one(TIMELINE, &[]).await {
            // Some hosted databases do not allow these functions.
            Err(error) if error.code().is_some() => 0,
            row => row?.try_get(0)?,
        };
        Ok(Self { client, timeline, has_fsync: survey.try_get(1)?, was_wait_cancelled })
    }

    /// The three parts are sent together, so this takes one round trip. After an error the session
    /// must be dropped.
    pub(super) async fn transact(
        &self,
        statement: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, Failure> {
        let ((), rows, ()) = try_join3(
            self.client.batch_execute(BEGIN),
            self.client.query_typed(statement, parameters),
            self.client.batch_execute("COMMIT"),
        )
        .await?;
        if self.was_wait_cancelled.load(Relaxed) {
            return Err(Failure::NotReplicated);
        }
        Ok(rows)
    }
}
