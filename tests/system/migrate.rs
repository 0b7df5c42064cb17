//! Changing the store or the name, with `lockward migrate` and without.

use lockward_tests::nlm::Status::*;

use crate::database::{Server, url};
use crate::lab::{isolated, sh};
use crate::service::{lock, stop};

#[test]
fn a_change_that_would_forget_clients_is_refused_and_an_abandoned_table_is_never_trusted() {
    isolated(|lab| {
        let _database = Server::create();
        let store = format!("--store {}", url(&[5432]));
        // With no client, anything goes.
        for flags in ["", &store, "--store memory", &format!("{store} --name other"), ""] {
            let server = lab.service("a", flags);
            server.port();
            assert!(!server.log().contains("out of date"));
            stop(server);
        }
        let server = lab.service("a", &store);
        assert_eq!(lock(&server, "a", 0), Granted);
        stop(server);
        // Another URL of the same database is no change.
        let server = lab.service("a", &format!("--store {}", url(&[1, 5432])));
        assert_eq!(lock(&server, "b", 0), Denied);
        stop(server);

        sh("hostname renamed");
        assert!(lab.service("a", &store).failure().contains("under the name \"server\""));
        sh("hostname server");
        assert!(lab.service("a", "").failure().contains("lockward migrate"));
        for flags in ["", &store] {
            let server = lab.service("a", &format!("--forget-clients {flags}"));
            assert_eq!(lock(&server, "b", 0), Grace);
            server.await_line("has used another store");
            stop(server);
        }
    });
}

#[test]
fn locks_move_between_stores_and_names_and_the_source_cannot_be_used_again() {
    isolated(|lab| {
        let _database = Server::create();
        let url = url(&[5432]);
        let server = lab.service("a", "--user nobody --name files");
        assert_eq!(lock(&server, "a", 0), Granted);
        assert!(lab.refused("a", &format!("migrate --to {url}")).contains("another server"));
        stop(server);

        for (held, (migration, flags)) in (1..).zip([
            (format!("--to {url}"), format!("--store {url} --name files")),
            (format!("--from {url} --to-name new"), format!("--store {url} --name new")),
            (format!("--from {url} --to embedded"), String::new()),
            (format!("--to {url} --to-name files"), format!("--store {url} --name files")),
        ]) {
            assert!(lab.command("a", &format!("migrate {migration}")).contains("has moved"));
            assert_eq!(sh("find /run/a ! -user nobody"), "");
            // Running it again does no harm.
            sh(&format!(
                "{} migrate --state-dir /run/a {migration} 2>&1 || true",
                lab.built("release/lockward")
            ));
            let server = lab.service("a", &format!("--user nobody {flags}"));
            assert!((0..held).all(|byte| lock(&server, "b", byte) == Denied), "{migration}");
            assert_eq!(lock(&server, "a", held), Granted);
            stop(server);
        }
        assert!(lab.service("a", "").failure().contains("has been migrated"));
        let standby = lab.service("b", &format!("--store {url} --name new"));
        assert!(standby.failure().contains("has been migrated"));
        let again = format!("migrate --from {url} --from-name new --to-name third");
        assert!(lab.refused("a", &again).contains("migrate it from there"));

        let other = lab.service("c", &format!("--store {url} --name other --lease 1"));
        assert_eq!(lock(&other, "c", 0), Granted);
        let onto_other = format!("migrate --from {url} --to-name other");
        assert!(lab.refused("a", &onto_other).contains("a server holds the lease"));
        stop(other);
        assert!(lab.refused("a", &onto_other).contains("already has clients"));
    });
}

#[test]
fn a_migration_that_fails_at_any_commit_can_be_run_again_and_keeps_the_age() {
    isolated(|lab| {
        let database = Server::create();
        let url = url(&[5432]);
        let serve = |name: &str| lab.service("a", &format!("--store {url} --name {name}"));
        let server = serve("name0");
        assert_eq!(lock(&server, "a", 0), Granted);
        stop(server);
        database.sql(
            "CREATE SEQUENCE commits; CREATE TABLE fatal AS SELECT 0 AS number;
            CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN
                IF nextval(''commits'') = (TABLE fatal) THEN RAISE ''interrupted''; END IF; RETURN NEW; END';
            CREATE TRIGGER fail BEFORE UPDATE OF serial ON lockward_services FOR EACH ROW EXECUTE FUNCTION fail()",
        );
        for commit in 1..=3 {
            let (old, new) = (format!("name{}", commit - 1), format!("name{commit}"));
            let migration = format!("migrate --from {url} --to-name {new}");
            database.sql(&format!(
                "ALTER SEQUENCE commits RESTART; UPDATE fatal SET number = {commit}"
            ));
            assert!(lab.refused("a", &migration).contains("interrupted"));
            if commit > 1 {
                assert!(serve(&old).failure().contains("was interrupted"));
            }
            if commit < 3 {
                assert!(serve(&new).failure().contains("would forget them"));
            }
            lab.command("a", &migration);
            let server = serve(&new);
            assert_eq!(lock(&server, "b", 0), Denied);
            stop(server);
        }
        database.sql("UPDATE lockward_services SET written = now() - interval '1 hour'");
        lab.command("a", &format!("migrate --from {url} --to embedded"));
        lab.service("a", "").await_line("as they are 36");
    });
}

#[test]
fn a_server_whose_own_store_had_no_clients_can_join_a_service_as_its_standby() {
    isolated(|lab| {
        let _database = Server::create();
        let flags = format!("--lease 2 --store {}", url(&[5432]));
        let alone = lab.service("b", "");
        alone.port();
        stop(alone);
        let active = lab.service("a", &flags);
        assert_eq!(lock(&active, "a", 0), Granted);
        let standby = lab.service("b", &flags);
        standby.await_line("standing by");
        stop(active);
        assert_eq!(lock(&standby, "b", 0), Denied);
        stop(standby);

        // It does know a database that it has left itself.
        let elsewhere = lab.service("b", "--store memory --forget-clients");
        elsewhere.port();
        stop(elsewhere);
        assert_eq!(lock(&lab.service("b", &flags), "b", 0), Grace);
    });
}

#[test]
fn an_interrupted_migration_does_not_hide_that_its_source_has_rolled_back() {
    isolated(|lab| {
        let database = Server::create();
        let url = url(&[5432]);
        let server = lab.service("a", &format!("--store {url}"));
        assert_eq!(lock(&server, "a", 0), Granted);
        stop(server);
        database.sql(
            "UPDATE lockward_services SET serial = serial - 1;
            ALTER TABLE lockward_records ADD CONSTRAINT interrupted CHECK (service <> 'new')",
        );
        let migration = format!("migrate --from {url} --to-name new");
        assert!(lab.refused("a", &migration).contains("interrupted"));
        database.sql("ALTER TABLE lockward_records DROP CONSTRAINT interrupted");
        lab.command("a", &migration);
        assert_eq!(lock(&lab.service("a", &format!("--store {url} --name new")), "b", 0), Grace);
    });
}
