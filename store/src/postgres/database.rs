//! The public handle to a PostgreSQL database: its address and its TLS settings.

use std::str::FromStr;
use std::sync::Arc;
use std::{env, fmt};

use lockward_core::lease::Epoch;

use super::connection::Connection;
use super::connector::Connector;
use super::lease::LeaseArbiter;
use super::tenant::Tenant;
use super::url::Url;
use super::{Postgres, tls};
use crate::Error;

/// A PostgreSQL database, parsed from `postgres://USER:PASSWORD@HOST:PORT/NAME?OPTION=VALUE`. The
/// password never appears in its `Display` or `Debug` output, or in an error.
///
/// If the URL has several hosts, the first that responds and is writable is used and remembered. A
/// connection pooler works too, in session mode or in transaction mode.
///
/// TLS is the default for every host but the local one. It always verifies the certificate and the
/// host name, against `sslrootcert=FILE` or else the system's CAs. `sslmode=disable` turns TLS off.
/// `sslcert=FILE` and `sslkey=FILE` set a client certificate.
#[derive(Clone)]
pub struct Database {
    connector: Connector,
}

impl Database {
    /// Like `url.parse()`, but takes what the URL lacks from `PGHOST`, `PGPORT`, `PGUSER`,
    /// `PGDATABASE` and the like, as psql does. For the password, see [`Self::or_password`].
    pub fn from_url_and_env(url: &str) -> Result<Self, Error> {
        Self::new(Url::parse(url, |name| env::var(name).ok())?)
    }

    fn new(Url { hosts, config, tls: files }: Url) -> Result<Self, Error> {
        let connector = Connector {
            hosts,
            config,
            tls: tls::connector(files.as_ref())?,
            wants_tls: files.is_some(),
            shared: Arc::default(),
            claims_names: true,
        };
        Ok(Self { connector })
    }

    /// Skips the check that no other schema uses the same name. During a migration, two schemas
    /// may.
    #[doc(hidden)]
    #[must_use]
    pub fn without_claiming_names(mut self) -> Self {
        self.connector.claims_names = false;
        self
    }

    /// Sets the password, unless the URL has one.
    #[must_use]
    pub fn or_password(mut self, password: impl AsRef<[u8]>) -> Self {
        if self.connector.config.get_password().is_none() {
            self.connector.config.password(password);
        }
        self
    }

    /// The arbiter of a service's lease. On its first request it connects and creates the tables.
    pub fn lease_arbiter(&self, service: &str) -> LeaseArbiter {
        LeaseArbiter::new(self.connection(Tenant::Service, service))
    }

    /// The store of a service, for the server that acquired the lease in `epoch`. Create only one
    /// store for each epoch.
    pub fn store(&self, service: &str, epoch: Epoch) -> Postgres {
        Postgres::new(self.connection(Tenant::Service, service), epoch)
    }

    /// A connection that is opened by its first query.
    pub(crate) fn connection(&self, tenant: Tenant, name: &str) -> Connection {
        Connection::new(&self.connector, tenant, name)
    }
}

impl FromStr for Database {
    type Err = Error;

    fn from_str(url: &str) -> Result<Self, Error> {
        Self::new(Url::parse(url, |_| None)?)
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.connector, f)
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Database({self})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_password_is_shown_nowhere() {
        for url in [
            "postgres://me:secret@localhost/locks",
            "postgres://me:se?cret@localhost/locks?sslmode=disable",
            "postgres://me@localhost/locks?password=secret",
            "postgres://me:se@cret@localhost/locks",
            "postgres://me:secret@localhost:port/locks",
            "postgres://me:secret@localhost/locks?nonsense=1",
            "postgres://me:secret/locks",
            "postgres://localhost/locks?password=secret@localhost",
            "postgres://localhost/locks?user=me@corp&password=secret",
            "postgres://localhost/locks&password=secret",
            "postgres://me:se/cret@localhost/locks",
            "postgre://me:secret@localhost",
        ] {
            let parsed = url.parse::<Database>();
            let shown = parsed.as_ref().map_or_else(Error::to_string, Database::to_string);
            assert!(!format!("{shown} {parsed:?}").contains("cret"), "{shown}");
        }
    }

    #[test]
    fn a_file_that_is_no_certificate_is_refused_at_once() {
        for (options, cause) in [
            ("sslrootcert=/dev/null", "there is no certificate"),
            ("sslrootcert=/absent", "cannot read /absent"),
        ] {
            let error = format!("postgres://db.test/?{options}").parse::<Database>().unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
}
