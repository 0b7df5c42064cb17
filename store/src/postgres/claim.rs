//! Prevents one service or cluster name from being used in two schemas of a database.
//!
//! By default a role creates the tables in the schema that has the role's name, if that exists. Two
//! servers with different roles would then each hold a separate lease. Neither role may read the
//! other's tables, but every role may read comments. So the comment on a table lists the names that
//! are in use in it.

use std::fmt::Write;

use super::connector::Connector;
use super::failure::Failure;
use super::session::Session;
use super::tenant::Tenant;

/// Encodes a name for the table comment. Hexadecimal needs no quoting.
fn encode_name(name: &str) -> String {
    let mut encoded = String::from("[");
    for byte in name.bytes() {
        _ = write!(encoded, "{byte:02x}");
    }
    encoded + "]"
}

/// A query that lists the other schemas that have `table`, each with that table's comment.
fn other_schemas(table: &str) -> String {
    format!(
        "SELECT nspname::text AS schema, coalesce(obj_description(c.oid, 'pg_class'), '') AS names
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE relname = '{table}' AND relkind = 'r' AND c.oid <> '{table}'::regclass"
    )
}

/// A statement that runs `check`, and then sets the table's comment to `new`. Both are SQL, and see
/// the old comment as `names`. Only the table's owner may set the comment. Other roles that use the
/// table have no schema of their own for it, so their lack of privilege is ignored.
fn change_comment(table: &str, check: &str, new: &str) -> String {
    format!(
        "DO $$ DECLARE names text; other text; BEGIN
            PERFORM pg_advisory_xact_lock(hashtext('lockward'));
            names := coalesce(obj_description('{table}'::regclass, 'pg_class'), 'Names in use:');
            {check}
            EXECUTE format('COMMENT ON TABLE {table} IS %L', {new});
        EXCEPTION WHEN insufficient_privilege THEN END $$"
    )
}

/// Claims `name` for this schema. Fails if another schema has claimed it.
pub(super) async fn claim(
    session: &Session,
    connector: &Connector,
    tenant: Tenant,
    name: &str,
) -> Result<(), Failure> {
    let table = tenant.table();
    let encoded = encode_name(name);
    let is_ours = format!(
        "SELECT WHERE strpos(obj_description('{table}'::regclass, 'pg_class'), '{encoded}') > 0"
    );
    if !session.transact(&is_ours, &[]).await?.is_empty() {
        return Ok(());
    }
    let others = other_schemas(table);
    let check = format!(
        "SELECT schema INTO other FROM ({others}) o WHERE strpos(o.names, '{encoded}') > 0;
        IF FOUND THEN
            RAISE EXCEPTION 'the schema % has tables for the same name, and this role uses other \
                tables, so two servers could grant the same lock. Give all of them one role or one \
                search_path. If that schema is no longer in use, drop its tables', quote_ident(other);
        END IF;
        IF strpos(names, '{encoded}') > 0 THEN RETURN; END IF;"
    );
    session
        .transact(&change_comment(table, &check, &format!("names || ' {encoded}'")), &[])
        .await?;
    if session.transact(&is_ours, &[]).await?.is_empty() {
        connector.shared.warn_once(format!(
            "this role does not own the table {table} in {connector}, so it cannot record there that \
             {name:?} is in use; make sure that no server uses that name in another schema"
        ));
    }
    for row in
        session.transact(&format!("SELECT schema FROM ({others}) o WHERE names = ''"), &[]).await?
    {
        let schema: &str = row.try_get(0)?;
        connector.shared.warn_once(format!(
            "the schema {schema:?} of {connector} has Lockward's tables too, but no record of the \
             names in use; make sure that no server uses {name:?} there"
        ));
    }
    Ok(())
}

/// The statement that lets another schema claim a service's name.
pub(super) fn release(name: &str) -> String {
    change_comment(
        Tenant::Service.table(),
        "",
        &format!("replace(names, ' {}', '')", encode_name(name)),
    )
}
