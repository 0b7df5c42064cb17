//! The tables of each release in PostgreSQL. With `LOCKWARD_WRITE_FIXTURES` set to a new folder,
//! this also leaves there all the fixtures of the present one.

use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs};

use lockward_core::lease::{Answer, Epoch, Request};
use lockward_store::dlm::{Arbiter, DatabaseArbiter, FileArbiter};
use lockward_store::{Database, Embedded, Error, Store};
use lockward_tests::fixtures::table::Ending;
use lockward_tests::fixtures::{cluster, of_each_release, table};
use lockward_tests::peer::PATIENCE;

use crate::database::{PASSWORD, Server};
use crate::lab::{isolated, sh};

const SERVICE: &str = "server.test";
const CLUSTER: &str = "default";
const AS_OWNER: &str = "--host /run/postgresql --username lockward --dbname postgres";
const ACQUIRE: Request = Request::Acquire { length: Duration::from_hours(1) };

fn database() -> Database {
    format!("postgres://lockward:{PASSWORD}@localhost/postgres").parse().unwrap()
}

fn ask(request: Request) -> Result<Answer, Error> {
    database().lease_arbiter(SERVICE).ask(request, PATIENCE)
}

fn acquire() -> Epoch {
    let Answer::Held(epoch) = ask(ACQUIRE).unwrap() else { panic!("it is free") };
    epoch
}

/// Without comments and settings, which depend on the version of PostgreSQL.
fn dump() -> String {
    sh(&format!(r"pg_dump --no-owner --inserts {AS_OWNER} | grep -Ev '^(--|\\|SET |SELECT |$)'"))
        + "\n"
}

fn write_fixtures() {
    fs::create_dir("written").unwrap();
    for (name, ending) in [("crash", Ending::Crash), ("clean-stop", Ending::CleanStop)] {
        Embedded::open(name).unwrap().commit(&table::make(ending)).unwrap();
        fs::copy(format!("{name}/state.redb"), format!("written/{name}.redb")).unwrap();
    }
    cluster::make(&mut FileArbiter::open("arbiter").unwrap());
    fs::copy("arbiter", "written/arbiter").unwrap();

    let epoch = acquire();
    database().store(SERVICE, epoch).commit(&table::make(Ending::Crash)).unwrap();
    ask(Request::Release { epoch }).unwrap();
    cluster::make(&mut DatabaseArbiter::new(&database(), CLUSTER));
    fs::write("written/postgres.sql", dump()).unwrap();
}

#[test]
fn the_tables_of_each_release_open_whole_and_newer_ones_are_refused_untouched() {
    isolated(|_| {
        let server = Server::create();
        write_fixtures();
        if let Ok(folder) = env::var("LOCKWARD_WRITE_FIXTURES") {
            sh(&format!("mkdir '{folder}' && install -m 644 written/* '{folder}'"));
        }
        let today = PathBuf::from("written/postgres.sql");
        let first_release = of_each_release("postgres.sql").remove(0);
        for fixture in of_each_release("postgres.sql").into_iter().chain([today]) {
            server.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
            sh(&format!("psql -Xq -v ON_ERROR_STOP=1 {AS_OWNER} --file '{}'", fixture.display()));
            let epoch = acquire();
            let mut store = database().store(SERVICE, epoch);
            // A dump of 0.1.0 cannot be told from its original.
            assert_eq!(store.accept_copy().unwrap(), fixture != first_release);
            table::assert_whole(&mut store);
            cluster::assert_whole(&mut DatabaseArbiter::new(&database(), CLUSTER));

            server.sql("INSERT INTO lockward_format VALUES (1000)");
            let before = dump();
            let results = [
                ask(ACQUIRE).map(drop),
                database().store(SERVICE, epoch).commit(&[]),
                DatabaseArbiter::new(&database(), "another").check(),
            ];
            assert!(results.iter().all(|r| matches!(r, Err(Error::Newer { .. }))), "{results:?}");
            assert_eq!(dump(), before);
        }
    });
}
