//! Lockward's tables, and their migrations.

use std::fmt::Write;

use tokio_postgres::types::Type;

use super::claim;
use super::connector::Connector;
use super::failure::Failure;
use super::session::Session;
use super::tenant::Tenant;

/// Migration `n` upgrades version `n` to version `n + 1`. A released migration never changes.
const MIGRATIONS: [&str; 2] = [
    "
    CREATE TABLE lockward_leases (
        name text PRIMARY KEY,
        epoch int8 NOT NULL DEFAULT 0,
        expires timestamptz NOT NULL DEFAULT '-infinity',
        UNIQUE (name, epoch)
    );
    CREATE TABLE lockward_services (
        name text PRIMARY KEY,
        epoch int8 NOT NULL DEFAULT 0,
        serial int8 NOT NULL DEFAULT 0,
        written timestamptz,
        holder text
    );
    CREATE TABLE lockward_records (
        service text NOT NULL,
        digest bytea NOT NULL,
        key bytea NOT NULL,
        value bytea NOT NULL,
        PRIMARY KEY (service, digest)
    );",
    "CREATE TABLE lockward_clusters (name text PRIMARY KEY, record bytea);",
];

/// Creates or upgrades the tables, and inserts the tenant's rows. It runs on each new connection.
pub(super) async fn prepare(
    session: &Session,
    connector: &Connector,
    tenant: Tenant,
    name: &str,
) -> Result<(), Failure> {
    match version(session).await? {
        version if version > MIGRATIONS.len() => return Err(Failure::Newer),
        version if version < MIGRATIONS.len() => _ = session.transact(&migration(), &[]).await?,
        _ => {}
    }
    if connector.claims_names {
        claim::claim(session, connector, tenant, name).await?;
    }
    session.transact(tenant.insert_statement(), &[(&name, Type::TEXT)]).await?;
    Ok(())
}

/// The schema version, or 0 if the tables do not exist.
async fn version(session: &Session) -> Result<usize, Failure> {
    if session
        .transact("SELECT WHERE to_regclass('lockward_format') IS NOT NULL", &[])
        .await?
        .is_empty()
    {
        return Ok(0);
    }
    let rows = session.transact("SELECT max(version) FROM lockward_format", &[]).await?;
    let version: Option<i32> = rows.first().map(|row| row.try_get(0)).transpose()?.flatten();
    let version = version.and_then(|version| version.try_into().ok());
    version.filter(|&version| version > 0).ok_or(Failure::NoVersion)
}

/// One statement that applies all missing migrations. An advisory lock makes it safe for several
/// servers that start at the same time.
fn migration() -> String {
    let mut script = String::from(
        "DO $$ BEGIN
        PERFORM pg_advisory_xact_lock(hashtext('lockward'));
        CREATE TABLE IF NOT EXISTS lockward_format (version int4 PRIMARY KEY);",
    );
    for (version, step) in (1..).zip(MIGRATIONS) {
        _ = write!(
            script,
            "IF NOT EXISTS (SELECT FROM lockward_format WHERE version >= {version}) THEN
                {step} INSERT INTO lockward_format VALUES ({version});
            END IF;"
        );
    }
    script + "END $$"
}
