//! Where a database is, and how to be sure that it is the right one.

use std::str::FromStr;
use std::sync::Arc;
use std::{env, fmt};

use lockward_core::lease::Epoch;

use super::connection::Connection;
use super::dial::Connector;
use super::lease::LeaseArbiter;
use super::tenant::Tenant;
use super::url::Url;
use super::{Postgres, tls};
use crate::Error;

/// A PostgreSQL database, parsed from `postgres://USER:PASSWORD@HOST:PORT/NAME?OPTION=VALUE`.
/// Neither it nor its errors ever show the password.
///
/// Of several hosts, it uses the first that answers and takes writes, and it remembers that one.
/// It also works through a pooler, in session mode or in transaction mode.
///
/// TLS is the default for any host but this one, and always checks the certificate and its name,
/// against `sslrootcert=FILE` or else the system's authorities. `sslmode=disable` turns it off.
/// `sslcert=FILE` and `sslkey=FILE` give a client certificate.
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
            memory: Arc::default(),
            claims_names: true,
        };
        Ok(Self { connector })
    }

    /// For a migration, during which a name may be in two schemas.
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

    /// The judge of a service's lease. It connects, and makes our tables, when it is first asked.
    pub fn lease_arbiter(&self, service: &str) -> LeaseArbiter {
        LeaseArbiter::new(self.connection(Tenant::Service, service))
    }

    /// A service's records, for the one who has been given its lease in this `epoch`. Make only one
    /// for each epoch.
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
