//! An open connection, on which each statement runs in its own transaction, with its own settings.
//!
//! A connection pooler in transaction mode may run each transaction on a different server
//! connection. So this module sets no session variable, and prepares no named statement.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::try_join3;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{AsyncMessage, Client, Config, Row};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::failure::Failure;

pub(crate) type Parameter<'a> = (&'a (dyn ToSql + Sync), Type);

/// Begins a transaction with these settings:
///
/// - `synchronous_commit`: a commit that a crash or a promotion could undo would lose a lock. Only
///   `remote_apply` is stronger than `on`.
/// - `lock_timeout` and `client_connection_check_interval`: an abandoned statement must end, or
///   each retry would use up another connection.
/// - `idle_in_transaction_session_timeout`: a server that freezes before it has sent COMMIT must
///   not keep rows locked against its successor.
const BEGIN: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL lock_timeout = '1s';
    SET LOCAL idle_in_transaction_session_timeout = '1s';
    SELECT
        CASE WHEN current_setting('synchronous_commit') <> 'remote_apply'
            THEN set_config('synchronous_commit', 'on', true) END,
        CASE WHEN current_setting('client_connection_check_interval', true) IS NOT NULL
            THEN set_config('client_connection_check_interval', '1s', true) END";

const SERVER_SETTINGS: &str =
    "SELECT current_setting('transaction_read_only')::bool, current_setting('fsync')::bool";
/// Reads the timeline from the start of the current WAL file's name. `pg_control_checkpoint()`
/// would lag behind a promotion.
pub(super) const TIMELINE: &str =
    "SELECT ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int4";

pub(super) struct Session {
    client: Client,
    /// The WAL timeline, which changes at each promotion and point-in-time recovery. It is 0 if the
    /// database does not allow reading it.
    pub(super) timeline: i32,
    pub(super) has_fsync: bool,
    was_replication_wait_cancelled: Arc<AtomicBool>,
}

impl Session {
    /// Connects. Fails if the host is read-only.
    pub(super) async fn open(config: &Config, tls: MakeRustlsConnect) -> Result<Self, Failure> {
        let (client, mut connection) = config.connect(tls).await?;
        let was_replication_wait_cancelled = Arc::new(AtomicBool::new(false));
        let flag = was_replication_wait_cancelled.clone();
        tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|cx| connection.poll_message(cx)).await {
                // After pg_cancel_backend(), a commit that has not reached any replica succeeds
                // with only this warning. The warning has no SQLSTATE of its own and may be
                // translated, so it is recognized by its routine.
                if let AsyncMessage::Notice(notice) = message
                    && notice.routine() == Some("SyncRepWaitForLSN")
                {
                    flag.store(true, Relaxed);
                }
            }
        });
        let settings = client.query_typed_one(SERVER_SETTINGS, &[]).await?;
        if settings.try_get(0)? {
            return Err(Failure::ReadOnly);
        }
        let timeline = match client.query_typed_one(TIMELINE, &[]).await {
            // Some hosted databases do not allow these functions.
            Err(error) if error.code().is_some() => 0,
            row => row?.try_get(0)?,
        };
        Ok(Self {
            client,
            timeline,
            has_fsync: settings.try_get(1)?,
            was_replication_wait_cancelled,
        })
    }

    /// Runs one statement in a transaction. BEGIN, the statement and COMMIT are pipelined, so this
    /// takes one round trip. After an error the session must be dropped.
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
        if self.was_replication_wait_cancelled.load(Relaxed) {
            return Err(Failure::NotReplicated);
        }
        Ok(rows)
    }
}
