//! Ways to reach a database: roles, variables and certificates.

use lockward_store::dlm::{Arbiter, DatabaseArbiter};
use lockward_tests::nlm::Status::*;

use crate::database::{AUTHORITY, PASSWORD, Server};
use crate::lab::{isolated, sh, spawn};
use crate::service::{lock, stop};

#[test]
fn one_name_in_the_schemas_of_two_roles_is_refused_until_it_is_migrated() {
    isolated(|lab| {
        let database = Server::create();
        for role in ["one", "two"] {
            database.sql(&format!("CREATE ROLE {role} LOGIN; CREATE SCHEMA AUTHORIZATION {role}"));
        }
        let url = |role: &str| format!("postgres://{role}@/postgres");
        let first = lab.service("a", &format!("--store {}", url("one")));
        assert_eq!(lock(&first, "a", 0), Granted);
        let second = format!("--port 4046 --store {}", url("two"));
        assert!(
            lab.service("b", &second)
                .failure()
                .contains("the schema one has tables for the same name")
        );
        assert_eq!(lock(&lab.service("c", &format!("{second} --name other")), "b", 0), Granted);

        let check = |role| DatabaseArbiter::new(&url(role).parse().unwrap(), "cluster").check();
        check("one").unwrap();
        assert!(check("two").unwrap_err().to_string().contains("the schema one"));

        stop(first);
        lab.command("a", &format!("migrate --from {} --to {}", url("one"), url("two")));
        // The standby that was left with the old role must not take the name back.
        assert!(
            lab.service("d", &format!("--store {}", url("one")))
                .failure()
                .contains("has been migrated")
        );
        assert_eq!(lock(&lab.service("a", &second), "b", 0), Denied);
    });
}

#[test]
fn what_psql_takes_is_taken() {
    isolated(|lab| {
        let _database = Server::create();
        let all = format!(
            "PGHOST=127.0.0.1 PGPORT=5432 PGUSER=lockward PGDATABASE=postgres PGPASSWORD={PASSWORD}"
        );
        for (variables, url) in [
            (&*all, ""),
            (&all, "?host=/absent,localhost&port=1,5432&target_session_attrs=primary"),
            ("PGPORT=1", "lockward@:5432/postgres?sslmode=require"),
            ("", "/postgres?user=lockward&host=/run/postgresql&sslmode=prefer"),
        ] {
            assert_eq!(
                sh(&format!("env {variables} psql -XAtc 'SELECT 1' 'postgres://{url}'")),
                "1"
            );
            let lockward = lab.built("release/lockward");
            let server = spawn(&format!(
                "env {variables} {lockward} serve --portmap off --store 'postgres://{url}'"
            ));
            assert_eq!(lock(&server, "a", 0), Granted);
            stop(server);
        }
    });
}

/// The commands are those of "Creating Certificates" in PostgreSQL's manual.
#[test]
fn a_plain_certificate_serves_a_client_and_is_refused_for_a_server_with_what_it_lacks() {
    isolated(|lab| {
        let mut database = Server::create();
        let request = |name: &str| {
            format!("openssl req -new -nodes -text -subj /CN={name} -keyout {name}.key")
        };
        let signed = |name: &str, more: &str| {
            format!(
                "{} -out {name}.csr 2>&1
                openssl x509 -req -in {name}.csr -text -CA {AUTHORITY} -CAkey /run/pg/authority.key \
                    -CAcreateserial -out {name}.crt {more} 2>&1",
                request(name)
            )
        };
        let serve = |options: &str| {
            lab.service("a", &format!("--store 'postgres://lockward@server/postgres?{options}'"))
        };
        sh(&signed("lockward", ""));
        sh("sed -i '1i hostssl all all 0.0.0.0/0 cert' /run/pg/data/pg_hba.conf");
        database.sql(&format!("ALTER SYSTEM SET ssl_ca_file = '{AUTHORITY}'"));
        database.crash();
        database = Server::start();
        let trusting = format!("sslrootcert={AUTHORITY}");
        assert!(serve(&trusting).failure().contains("client certificate"));
        let wrong_key = format!("{trusting}&sslcert={AUTHORITY}&sslkey=lockward.key");
        assert!(serve(&wrong_key).failure().contains("is not the key of"));
        let server = serve(&format!("{trusting}&sslcert=lockward.crt&sslkey=lockward.key"));
        assert_eq!(lock(&server, "a", 0), Granted);
        stop(server);

        sh("echo basicConstraints=CA:FALSE >extensions");
        for (make, root, lack) in [
            (format!("{} -x509 -out server.crt 2>&1", request("server")), "server.crt", "CA:FALSE"),
            (signed("server", ""), AUTHORITY, "version 3"),
            (signed("server", "-extfile extensions"), AUTHORITY, "common name"),
        ] {
            sh(&format!("{make}; cp server.crt server.key /run/pg/data"));
            database.crash();
            database = Server::start();
            let log = serve(&format!("sslrootcert={root}")).failure();
            assert!(log.contains(lack) && log.contains("subjectAltName"), "{log}");
        }
    });
}
