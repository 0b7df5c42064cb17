//! Keeps one name from being used in two schemas of a database.
//!
//! By default each role makes our tables in the schema of its own name, if there is one. Two servers
//! with different roles would then each hold a lease of its own. Neither role may read the other's
//! tables, but every role may read comments. So the comment on a table lists the names in it.

use std::fmt::Write;

use super::dial::Connector;
use super::failure::Failure;
use super::session::Session;
use super::tenant::Tenant;

/// A name as the comment has it. Hexadecimal needs no quoting.
fn word(name: &str) -> String {
    let mut word = String::from("[");
    for byte in name.bytes() {
        _ = write!(word, "{byte:02x}");
    }
    word + "]"
}

/// A query for each other schema that has our table, with that table's comment.
fn other_schemas(table: &str) -> String {
    format!(
        "SELECT nspname::text AS schema, coalesce(obj_description(c.oid, 'pg_class'), '') AS names
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE relname = '{table}' AND relkind = 'r' AND c.oid <> '{table}'::regclass"
    )
}

/// A statement that changes the comment to `new`, an expression of `names`, after running `check`.
/// Only the table's owner may. Other roles that use the table have no schema of their own for it.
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

/// Fails if another schema has claimed the name.
pub(super) async fn claim(
    session: &Session,
    connector: &Connector,
    tenant: Tenant,
    name: &str,
) -> Result<(), Failure> {
    let (table, word) = (tenant.table(), word(name));
    let is_ours = format!(
        "SELECT WHERE strpos(obj_description('{table}'::regclass, 'pg_class'), '{word}') > 0"
    );
    if !session.transact(&is_ours, &[]).await?.is_empty() {
        return Ok(());
    }
    let others = other_schemas(table);
    let check = format!(
        "SELECT schema INTO other FROM ({others}) o WHERE strpos(o.names, '{word}') > 0;
        IF FOUND THEN
            RAISE EXCEPTION 'the schema % has tables for the same name, and this role uses other \
                tables, so two servers could grant the same lock. Give all of them one role or one \
                search_path. If that schema is no longer in use, drop its tables', quote_ident(other);
        END IF;
        IF strpos(names, '{word}') > 0 THEN RETURN; END IF;"
    );
    session.transact(&change_comment(table, &check, &format!("names || ' {word}'")), &[]).await?;
    if session.transact(&is_ours, &[]).await?.is_empty() {
        connector.memory.warn_once(format!(
            "this role does not own the table {table} in {connector}, so it cannot note there that \
             {name:?} is in use; make sure that no server uses that name in another schema"
        ));
    }
    for row in
        session.transact(&format!("SELECT schema FROM ({others}) o WHERE names = ''"), &[]).await?
    {
        let schema: &str = row.try_get(0)?;
        connector.memory.warn_once(format!(
            "the schema {schema:?} of {connector} has Lockward's tables too, and does not say for \
             which names; make sure that no server uses {name:?} there"
        ));
    }
    Ok(())
}

/// The statement that lets another schema claim a service's name.
pub(super) fn release(name: &str) -> String {
    change_comment(Tenant::Service.table(), "", &format!("replace(names, ' {}', '')", word(name)))
}
