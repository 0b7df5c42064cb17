//! A database that is promoted or restored, under a running server and between two runs.

use std::thread;

use lockward_tests::nlm::LOCK;
use lockward_tests::nlm::Status::*;
use lockward_tests::peer::until;

use crate::database::{REPLICA_PORT, Server, url};
use crate::lab::{isolated, sh, try_sh};
use crate::service::{byte_for, channel, lock, stop};

fn flags(lease: u32) -> String {
    format!("--durable-locks --lease {lease} --store {}", url(&[REPLICA_PORT, 5432]))
}

#[test]
fn an_answer_waits_for_the_synchronous_replica_and_its_promotion_costs_no_grace() {
    isolated(|lab| {
        let primary = Server::create();
        let replica = primary.replica();
        primary.make_replication_synchronous();
        primary.sql("ALTER DATABASE postgres SET synchronous_commit = local");
        let server = lab.service("a", &flags(5));
        assert_eq!(lock(&server, "a", 0), Granted);
        assert!(lab.command("a", "status").ends_with("replication   synchronous"));
        drop(server);

        let server = lab.service("a", &flags(3600));
        let mut channel = channel(&server);
        assert_eq!(channel.ask(LOCK, byte_for("a", 1)), Granted);
        primary.stall_replication();
        let asked = thread::spawn(move || channel.ask(LOCK, byte_for("a", 2)));
        // A commit whose wait is cancelled succeeds in PostgreSQL's eyes, and must be made again.
        for _ in 0..2 {
            primary.await_true(
                "SELECT bool_or(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep'",
            );
        }
        assert!(!asked.is_finished());
        primary.silence();
        primary.crash();
        replica.promote();
        assert_eq!(asked.join().unwrap(), Granted);
        assert!(!server.log().contains("lost commits"));

        drop(server);
        replica.sql("UPDATE lockward_leases SET expires = now()");
        let server = lab.service("b", &format!("--lease 3 --store {}", url(&[5432, REPLICA_PORT])));
        assert_eq!(
            [0, 1, 2, 3].map(|byte| lock(&server, "b", byte)),
            [Denied, Denied, Denied, Granted]
        );
    });
}

#[test]
fn an_idle_server_notices_lost_commits_and_writes_them_again() {
    isolated(|lab| {
        let primary = Server::create();
        let replica = primary.replica();
        let server = lab.service("a", &flags(3600));
        assert_eq!(lock(&server, "a", 0), Granted);
        assert!(lab.command("a", "status --json").contains(r#""replication": "asynchronous""#));
        server.await_line("synchronous_standby_names");
        primary.stall_replication();
        assert_eq!(lock(&server, "b", 1), Granted);
        primary.crash();
        replica.promote();
        server.await_line("has lost commits");
        server.await_line("has all hosts and locks again");

        drop(server);
        replica.sql("UPDATE lockward_leases SET expires = now()");
        assert_eq!(lock(&lab.service("b", &flags(5)), "c", 1), Denied);
    });
}

#[test]
fn after_an_asynchronous_promotion_the_next_active_server_runs_grace() {
    promote_a_lagging_replica(false);
}

#[test]
fn a_server_that_lost_its_lease_in_that_promotion_still_knows_its_clients() {
    promote_a_lagging_replica(true);
}

fn promote_a_lagging_replica(is_same_process: bool) {
    isolated(|lab| {
        let primary = Server::create();
        let replica = primary.replica();
        let mut server = lab.service("a", &flags(3));
        assert_eq!(lock(&server, "a", 0), Granted);
        primary.stall_replication();
        assert_eq!(lock(&server, "b", 1), Granted);
        primary.crash();
        server.await_line("has lost the lease");
        if !is_same_process {
            drop(server);
            server = lab.service("b", &flags(3));
        }
        replica.promote();
        server.await_line("may be out of date");
        server.await_line(&format!("grace began: {} host(s)", if is_same_process { 2 } else { 1 }));
        assert_eq!(lock(&server, "c", 1), Grace);
    });
}

#[test]
fn a_restored_dump_is_stale_unless_it_is_accepted_and_so_is_a_restored_data_directory() {
    const OWNER: &str = "-h /run/postgresql -U lockward postgres";
    isolated(|lab| {
        let mut database = Server::create();
        let flags = format!("--grace 1 --store {}", url(&[5432]));
        let server = lab.service("a", &flags);
        assert_eq!(lock(&server, "a", 0), Granted);
        stop(server);
        let restore = || sh(&format!("psql -Xq -v ON_ERROR_STOP=1 {OWNER} <dump"));
        sh(&format!("pg_dump --clean {OWNER} >dump"));
        restore();
        let accept = format!("migrate --accept-copy --from {}", url(&[5432]));
        assert!(lab.command("a", &accept).contains("is now accepted as the original"));
        let server = lab.service("a", &flags);
        assert_eq!(lock(&server, "b", 0), Denied);
        stop(server);

        restore();
        assert!(lab.refused("a", &accept).contains("not the latest"));
        // Even to a server that has never used this database.
        let server = lab.service("b", &flags);
        server.await_line("it is a copy");
        until("grace ends", || (lock(&server, "a", 0) == Granted).then_some(()));
        stop(server);

        // The manual's step for a restored snapshot.
        database.sql("UPDATE lockward_records SET value = value");
        let server = lab.service("b", &flags);
        server.await_line("it is a copy");
        until("grace ends", || (lock(&server, "a", 0) == Granted).then_some(()));
        stop(server);

        database.sql("VACUUM (FULL, FREEZE)");
        database.crash();
        sh("cp -a /run/pg/data /run/pg/backup");
        database = Server::start();
        let server = lab.service("b", &flags);
        assert_eq!(lock(&server, "a", 1), Granted);
        assert!(!server.log().contains("out of date"));
        stop(server);
        database.crash();
        sh("rm -r /run/pg/data; mv /run/pg/backup /run/pg/data");
        let _database = Server::start();
        lab.service("b", &flags).await_line("it has lost writes");
    });
}

#[test]
fn a_standby_detects_a_rollback_of_writes_that_it_has_only_seen() {
    isolated(|lab| {
        let database = Server::create();
        let flags = format!("--durable-locks --lease 2 --store {}", url(&[5432]));
        let active = lab.service("a", &flags);
        assert_eq!(lock(&active, "a", 0), Granted);
        let standby = lab.service("b", &flags);
        until("the standby has seen a write", || try_sh("test -s /run/b/last-write"));
        database.sql(
            "BEGIN; UPDATE lockward_leases SET epoch = epoch + 1, expires = now() + interval '1 hour';
            DELETE FROM lockward_records; UPDATE lockward_services SET epoch = 0, serial = 0; COMMIT",
        );
        drop(active);
        database.sql("UPDATE lockward_leases SET expires = now()");
        assert_eq!(lock(&standby, "b", 0), Grace);
    });
}

#[test]
fn a_primary_that_takes_connections_but_cannot_commit_is_passed_over() {
    isolated(|lab| {
        let primary = Server::create();
        let replica = primary.replica();
        primary.make_replication_synchronous();
        let server = lab.service("a", &flags(3));
        assert_eq!(lock(&server, "a", 0), Granted);
        replica.promote();
        replica.sql("UPDATE lockward_leases SET expires = now() + interval '1 s'");
        replica.await_true("SELECT expires > now() + interval '2 s' FROM lockward_leases");
    });
}
