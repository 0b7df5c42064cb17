//! A PostgreSQL server of the test's own, with a password and a certificate.

use std::fs;

use lockward_tests::daemon::Daemon;
use lockward_tests::peer::until;
use nix::sys::signal::Signal;

use crate::lab::{sh, spawn, try_sh};

pub(crate) const PASSWORD: &str = "s3cr3t";
pub(crate) const AUTHORITY: &str = "/run/pg/authority.pem";
const AS_ITS_USER: &str =
    "setpriv --reuid postgres --regid postgres --init-groups env --chdir /run/pg";

pub(crate) struct Server(Daemon);

impl Server {
    /// Its certificate is for 198.51.100.1 and `server`.
    pub(crate) fn create() -> Self {
        let new_key = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        sh("install -d -o postgres /run/pg /run/postgresql");
        fs::write("/run/pg/password", PASSWORD).unwrap();
        sh(&format!(
            "{AS_ITS_USER} $(ls -d /usr/lib/postgresql/*/bin | tail -1)/initdb --no-sync --locale C \\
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
        let postgres = "$(ls -d /usr/lib/postgresql/*/bin | tail -1)/postgres";
        let server = Self(spawn(&format!("{AS_ITS_USER} {postgres} -D data -l -h 0.0.0.0")));
        until("PostgreSQL starts", || try_sh("pg_isready --quiet --host /run/postgresql"));
        server
    }

    /// With no shutdown checkpoint, as in a crash.
    pub(crate) fn crash(mut self) {
        self.0.signal(Signal::SIGQUIT);
        self.0.wait();
    }

    pub(crate) fn sql(&self, statement: &str) -> String {
        sh(&format!(
            "psql -XAtq -v ON_ERROR_STOP=1 -h /run/postgresql -U lockward postgres -c \"{statement}\""
        ))
    }
}
