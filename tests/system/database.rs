//! A PostgreSQL server of the test's own, with a password and a certificate, and its replica and pooler.

use std::fs;

use lockward_tests::daemon::Daemon;
use lockward_tests::peer::until;
use nix::sys::signal::Signal;

use crate::lab::{sh, spawn, try_sh};

pub(crate) const PASSWORD: &str = "s3cr3t";
pub(crate) const AUTHORITY: &str = "/run/pg/authority.pem";
const AS_ITS_USER: &str =
    "setpriv --reuid postgres --regid postgres --init-groups env --chdir /run/pg";

const BIN: &str = "$(ls -d /usr/lib/postgresql/*/bin | tail -1)";
pub(crate) const REPLICA_PORT: u16 = 5433;
pub(crate) const POOLER_PORT: u16 = 6432;

/// The URL of the servers on these ports.
pub(crate) fn url(ports: &[u16]) -> String {
    let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    format!("postgres://lockward:{PASSWORD}@{}/postgres", hosts.join(","))
}

pub(crate) struct Server {
    daemon: Daemon,
    port: u16,
}

impl Server {
    /// Its certificate is for 198.51.100.1 and `server`.
    pub(crate) fn create() -> Self {
        let new_key = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        sh("install -d -o postgres /run/pg /run/postgresql");
        fs::write("/run/pg/password", PASSWORD).unwrap();
        sh(&format!(
            "{AS_ITS_USER} {BIN}/initdb --no-sync --locale C \\
                --username lockward --pwfile password --auth-host scram-sha-256 --auth-local trust data
            cd /run/pg
            for name in authority stranger; do {new_key} -subj /CN=$name -keyout $name.key -out $name.pem; done 2>&1
            {new_key} -subj /CN=server -CA authority.pem -CAkey authority.key -keyout data/server.key \\
                -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:server,IP:198.51.100.1 \\
                -out data/server.crt 2>&1
            chown postgres data/server.*
            echo 'hostssl all all 0.0.0.0/0 scram-sha-256' >>data/pg_hba.conf"
        ));
        Self::start()
    }

    pub(crate) fn start() -> Self {
        Self::start_in("data", 5432)
    }

    fn start_in(directory: &str, port: u16) -> Self {
        let daemon =
            spawn(&format!("{AS_ITS_USER} {BIN}/postgres -D {directory} -p {port} -l -h 0.0.0.0"));
        until("PostgreSQL starts", || {
            try_sh(&format!("pg_isready -q -h /run/postgresql -p {port}"))
        });
        Self { daemon, port }
    }

    /// An asynchronous streaming replica.
    pub(crate) fn replica(&self) -> Self {
        sh(&format!(
            "{AS_ITS_USER} {BIN}/pg_basebackup -h /run/postgresql -U lockward -c fast -NR -D replica"
        ));
        let replica = Self::start_in("replica", REPLICA_PORT);
        self.await_true("SELECT state = 'streaming' FROM pg_stat_replication");
        replica
    }

    pub(crate) fn make_replication_synchronous(&self) {
        self.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
        self.sql("SELECT pg_reload_conf()");
        self.await_true("SELECT sync_state = 'sync' FROM pg_stat_replication");
    }

    /// Lets the replica catch up, and then sends it nothing more.
    pub(crate) fn stall_replication(&self) {
        let written = self.sql("SELECT pg_current_wal_flush_lsn()");
        self.await_true(&format!("SELECT flush_lsn >= '{written}' FROM pg_stat_replication"));
        sh(&format!("kill -STOP {}", self.sql("SELECT pid FROM pg_stat_replication")));
    }

    pub(crate) fn promote(&self) {
        assert_eq!(self.sql("SELECT pg_promote()"), "t");
    }

    /// pgbouncer in transaction mode. It forgets all settings after each transaction.
    pub(crate) fn pooler(&self) -> Daemon {
        fs::write("/run/pg/users", format!("\"lockward\" \"{PASSWORD}\"\n")).unwrap();
        let settings = format!(
            "[databases]\npostgres = host=/run/postgresql\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {POOLER_PORT}\nauth_type = scram-sha-256\nauth_file = /run/pg/users\n\
             unix_socket_dir =\npool_mode = transaction\nserver_login_retry = 1\n\
             server_reset_query = RESET ALL\nserver_reset_query_always = 1\n"
        );
        fs::write("/run/pg/pooler.ini", settings).unwrap();
        let pooler = spawn(&format!("{AS_ITS_USER} /usr/sbin/pgbouncer pooler.ini"));
        pooler.await_line("process up");
        pooler
    }

    /// Drops every packet to it, as if its machine had died behind a router.
    pub(crate) fn silence(&self) {
        sh(&format!(
            "nft 'add table ip silent; add chain ip silent input {{ type filter hook input priority 0; }};
                add rule ip silent input tcp dport {0} drop; add rule ip silent input tcp sport {0} drop'",
            self.port
        ));
    }

    /// With no shutdown checkpoint, as in a crash.
    pub(crate) fn crash(mut self) {
        // A stopped process would delay this by five seconds.
        for stalled in self.sql("SELECT pid FROM pg_stat_replication").lines() {
            sh(&format!("kill -QUIT {stalled}; kill -CONT {stalled} || true"));
        }
        self.daemon.signal(Signal::SIGQUIT);
        self.daemon.wait();
    }

    pub(crate) fn sql(&self, statement: &str) -> String {
        sh(&format!(
            "psql -XAtq -v ON_ERROR_STOP=1 -h /run/postgresql -p {} -U lockward postgres -c \"{statement}\"",
            self.port
        ))
    }

    pub(crate) fn await_true(&self, query: &str) {
        until(query, || (self.sql(query) == "t").then_some(()));
    }
}
