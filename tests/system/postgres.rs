//! The store in a real PostgreSQL server, and the daemon on it.

#[path = "../../store/tests/conformance/cases.rs"]
mod cases;
#[path = "../../store/tests/records/mod.rs"]
mod records;

use std::cell::{Cell, RefCell};
use std::thread;
use std::time::Duration;

use lockward_core::Transport;
use lockward_core::lease::{Answer, Epoch, Request};
use lockward_store::{Database, Error, LeaseArbiter, Postgres, Store};
use lockward_tests::nlm::Status::*;
use lockward_tests::nlm::*;
use lockward_tests::peer::{Channel, PATIENCE, http_get, until};
use nix::sys::signal::{SIGCONT, SIGSTOP};

use self::cases::{Place, with_cases};
use self::records::{contents, holding, put};
use crate::database::{AUTHORITY, PASSWORD, POOLER_PORT, Server, url};
use crate::lab::{isolated, sh, spawn};

const LONG: Duration = Duration::from_hours(1);

struct Service {
    database: Database,
    name: &'static str,
    arbiter: RefCell<LeaseArbiter>,
    epoch: Cell<Epoch>,
}

impl Service {
    fn new(name: &'static str) -> Self {
        Self::on_port(5432, name)
    }

    fn on_port(port: u16, name: &'static str) -> Self {
        let database: Database = url(&[port]).parse().unwrap();
        Self {
            arbiter: database.lease_arbiter(name).into(),
            database,
            name,
            epoch: Epoch::new(0).into(),
        }
    }

    fn ask(&self, request: Request) -> Answer {
        self.arbiter.borrow_mut().ask(request, PATIENCE).unwrap()
    }

    fn take_over(&self) -> Postgres {
        self.ask(Request::Release { epoch: self.epoch.get() });
        let Answer::Held(epoch) = self.ask(Request::Acquire { length: LONG }) else {
            panic!("it is free")
        };
        assert!(self.epoch.replace(epoch) < epoch);
        self.database.store(self.name, epoch)
    }
}

impl Place for Service {
    fn open(&self) -> impl Store + use<> {
        self.take_over()
    }
}

#[test]
fn it_passes_the_conformance_suite_directly_and_through_a_pooler() {
    macro_rules! run {
        ($($case:ident)*) => { $(
            cases::$case(&Service::new(stringify!($case)));
            cases::$case(&Service::on_port(POOLER_PORT, concat!("pooled ", stringify!($case))));
        )* };
    }
    isolated(|_| {
        let server = Server::create();
        let _pooler = server.pooler();
        with_cases!(run);
    });
}

#[test]
fn a_commit_through_a_pooler_survives_a_crash_whatever_the_default() {
    isolated(|_| {
        let server = Server::create();
        server.sql("ALTER DATABASE postgres SET synchronous_commit = off");
        server.sql("ALTER DATABASE postgres SET default_transaction_isolation = serializable");
        server.sql("ALTER SYSTEM SET wal_writer_delay = '10s'");
        server.sql("SELECT pg_reload_conf()");
        let _pooler = server.pooler();
        let mut store = Service::on_port(POOLER_PORT, "files").take_over();
        for number in 1..=3 {
            store.commit(&[put(number, 3)]).unwrap();
        }
        server.crash();
        let server = Server::start();
        server.sql("UPDATE lockward_leases SET expires = now()");
        let mut store = Service::new("files").take_over();
        assert_eq!(contents(&mut store), holding((1..=3).map(|number| put(number, 3))));
    });
}

#[test]
fn one_holds_the_lease_and_a_deposed_one_can_store_nothing() {
    isolated(|_| {
        let server = Server::create();
        let contend =
            |_| thread::spawn(|| Service::new("files").ask(Request::Acquire { length: LONG }));
        let answers: Vec<_> = (0..8)
            .map(contend)
            .collect::<Vec<_>>()
            .into_iter()
            .map(|t| t.join().unwrap())
            .collect();
        assert_eq!(answers.iter().filter(|answer| **answer != Answer::NotHeld).count(), 1);

        let (old, new) = (Service::new("files"), Service::new("files"));
        let expire = || server.sql("UPDATE lockward_leases SET expires = now()");
        expire();
        let mut deposed = old.take_over();
        deposed.commit(&[put(1, 3)]).unwrap();
        expire();
        let mut store = new.take_over();
        assert!(matches!(deposed.commit(&[put(2, 3)]), Err(Error::Deposed { .. })));
        assert_eq!(
            old.ask(Request::Renew { epoch: old.epoch.get(), length: LONG }),
            Answer::NotHeld
        );
        old.ask(Request::Release { epoch: old.epoch.get() });
        store.commit(&[put(3, 3)]).unwrap();
        assert_eq!(contents(&mut store), holding([put(1, 3), put(3, 3)]));
    });
}

#[test]
fn it_reconnects_and_a_write_that_was_given_up_never_lands_late() {
    isolated(|_| {
        let (server, service) = (Server::create(), Service::new("files"));
        let mut store = service.take_over();
        store.commit(&[put(1, 3)]).unwrap();
        server.crash();
        let server = Server::start();
        store.commit(&[put(1, 5)]).unwrap();

        let backend =
            server.sql("SELECT pid FROM pg_stat_activity WHERE application_name = 'lockward'");
        sh(&format!("kill -STOP {backend}"));
        store.commit(&[put(1, 7)]).unwrap();
        store.commit(&[put(1, 9)]).unwrap();
        sh(&format!("kill -CONT {backend}; while [ -e /proc/{backend} ]; do sleep 0.01; done"));
        assert_eq!(contents(&mut store), holding([put(1, 9)]));
    });
}

#[test]
fn a_wrong_password_certificate_or_version_is_refused_and_no_password_is_shown() {
    isolated(|lab| {
        let server = Server::create();
        let serve = |environment: &str, url: &str| {
            spawn(&format!(
                "env {environment} {} serve --portmap off --store 'postgres://{url}'",
                lab.built("release/lockward")
            ))
        };
        let (password, good) = (
            format!("PGPASSWORD={PASSWORD}"),
            format!("lockward@server/postgres?sslrootcert={AUTHORITY}"),
        );
        let mut daemon = serve(&password, &good);
        daemon.port();
        assert_eq!(server.sql("SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'lockward'"), "t");
        assert!(daemon.stop().success());

        server.sql("INSERT INTO lockward_format VALUES (3)");
        let dump =
            || server.sql("TABLE lockward_leases; TABLE lockward_services; TABLE lockward_records");
        let before = dump();
        for (environment, url, expected) in [
            ("", good.replace('@', &format!(":{PASSWORD}x@")), "password authentication failed"),
            ("", good.clone(), "password missing"),
            (&password, good.replace("authority", "stranger"), "invalid peer certificate"),
            (&password, good.replace("server", "127.0.0.1"), "not valid for name"),
            (&password, good.replace("/postgres", "/absent"), "does not exist"),
            (&password, good.clone(), "newer version"),
        ] {
            let log = serve(environment, &url).failure();
            assert!(log.contains(expected) && !log.contains(PASSWORD), "{log}");
        }
        assert_eq!(dump(), before);
    });
}

#[test]
fn a_silent_stranger_keeps_its_registration_and_statements_that_wait_do_not_pile_up() {
    isolated(|lab| {
        let (database, _rpcbind) = (Server::create(), lab.rpcbind());
        let stranger = lab.serve("--port 4046");
        stranger.signal(SIGSTOP);
        let store = format!("--store postgres://lockward:{PASSWORD}@localhost/postgres");
        let server = lab.lockward(&format!("serve --state-dir /run/a --lease 1 {store}"));
        server.await_line("rpcbind already lists");
        assert!(sh("rpcinfo -p").contains("4046  nlockmgr"));

        database.sql("BEGIN; LOCK lockward_leases; SELECT pg_sleep(8); SELECT pg_stat_clear_snapshot(); \
            CREATE TABLE seen AS SELECT count(*) FROM pg_stat_activity WHERE application_name = 'lockward'; COMMIT");
        assert!(database.sql("TABLE seen").parse::<u32>().unwrap() <= 6);
    });
}

#[test]
fn a_standby_on_the_same_host_takes_over_the_registration() {
    isolated(|lab| {
        let _daemons = (Server::create(), lab.rpcbind());
        let serve = |name: &str, flags: &str| {
            let hooks = format!(
                "--on-active 'echo {name} $LOCKWARD_ROLE >&2' --on-standby 'echo {name} $LOCKWARD_ROLE >&2'"
            );
            let store = format!(
                "--store postgres://lockward:{PASSWORD}@localhost/postgres --durable-locks"
            );
            let server = lab.lockward(&format!(
                "serve --state-dir /run/{name} --user nobody {store} {hooks} {flags}"
            ));
            server.await_line("standing by");
            server
        };
        let lock = |port, svid| {
            Channel::open([127, 0, 0, 1].into(), ([127, 0, 0, 1], port).into(), Transport::Tcp)
                .ask(LOCK, whole().by(svid))
        };
        let await_listed = |port: u16| {
            until("it is listed", || {
                sh("rpcinfo -p").contains(&format!("{port}  nlockmgr")).then_some(())
            })
        };
        let mut a = serve("a", "--lease 3600");
        assert_eq!(lock(a.port(), 1), Granted);
        let b = serve("b", "--lease 2 --metrics 127.0.0.1:9645");
        let ask = |command| {
            sh(&format!(
                "{} {command} --state-dir /run/b 2>&1 || echo $?",
                lab.built("release/lockward")
            ))
        };
        assert!(
            ask("status").contains("role          standby")
                && ask("locks").ends_with("run the command on the active server\n3")
        );
        assert!(http_get("127.0.0.1:9645", "/metrics").1.contains("lockward_active 0"));
        assert_eq!(http_get("127.0.0.1:9645", "/health"), (200, "standby\n".into()));

        assert!(a.stop().success());
        assert_eq!(
            a.log().lines().filter(|line| line.starts_with("a ")).collect::<Vec<_>>(),
            ["a standby", "a active", "a standby"]
        );
        assert_eq!(lock(b.port(), 2), Denied);
        assert!(http_get("127.0.0.1:9645", "/metrics").1.contains("lockward_active 1"));

        let c = serve("c", "--lease 3600 --port 4046");
        b.signal(SIGSTOP);
        assert_eq!(lock(c.port(), 2), Denied);
        b.signal(SIGCONT);
        until("it stands by again", || (b.log().matches("standing by").count() == 2).then_some(()));
        await_listed(4046);
    });
}
