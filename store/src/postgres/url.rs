//! Parses a connection URL as libpq does (PostgreSQL manual, "Connection URIs").
//!
//! No error shows a value from the URL, since a mistyped password could be any of them.

use std::collections::BTreeMap;
use std::error::Error as _;
use std::fmt::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;

use crate::Error;

const DEFAULT_PORT: u16 = 5432;
const DEFAULT_SOCKET_DIRECTORY: &str = "/run/postgresql";

/// Each option, with the environment variable that supplies it when the URL does not.
const VARIABLES: [(&str, &str); 14] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("dbname", "PGDATABASE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
];

/// One host of a URL.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Host {
    /// `name` must match the server's certificate. It is looked up in DNS unless `address` is
    /// given.
    Tcp {
        name: String,
        address: Option<IpAddr>,
        port: u16,
    },
    Unix {
        directory: PathBuf,
        port: u16,
    },
}

impl Host {
    fn is_local(&self) -> bool {
        match self {
            Self::Tcp { address: Some(address), .. } => address.is_loopback(),
            Self::Tcp { name, .. } => {
                name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
            }
            Self::Unix { .. } => true,
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { name, port, .. } if name.contains(':') => write!(f, "[{name}]:{port}"),
            Self::Tcp { name, port, .. } => write!(f, "{name}:{port}"),
            Self::Unix { directory, port } => {
                write!(f, "{}:{port}", directory.display().to_string().replace('/', "%2F"))
            }
        }
    }
}

/// The files for TLS.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct TlsFiles {
    pub(super) authorities: Option<String>,
    pub(super) certificate: Option<String>,
    pub(super) key: Option<String>,
}

pub(super) struct Url {
    pub(super) hosts: Vec<Host>,
    /// The settings that all hosts share. No host is set in it.
    pub(super) config: Config,
    /// `None` if connections over TCP are not encrypted.
    pub(super) tls: Option<TlsFiles>,
}

/// The error for a URL that cannot be used.
pub(super) fn invalid_url(cause: impl fmt::Display) -> Error {
    Error::failed("use", "the database's URL", cause.to_string())
}

/// The options from a URL and the environment. An empty value counts as unset.
#[derive(Default)]
struct Options {
    values: BTreeMap<String, String>,
    /// Kept apart from `values`, because a password need not be UTF-8.
    password: Option<Vec<u8>>,
}

impl Options {
    fn set(&mut self, key: &str, encoded: &str) -> Result<(), Error> {
        let decoded = percent_decode_str(encoded);
        if key == "password" {
            self.password = if encoded.is_empty() { None } else { Some(decoded.collect()) };
        } else if encoded.is_empty() {
            self.values.remove(key);
        } else {
            let value =
                decoded.decode_utf8().map_err(|_| invalid_url(format!("{key} is not UTF-8")))?;
            self.values.insert(key.into(), value.into());
        }
        Ok(())
    }

    fn take(&mut self, key: &str) -> Option<String> {
        self.values.remove(key)
    }
}

impl Url {
    /// Parses `url`. `variable` returns the value of an environment variable.
    pub(super) fn parse(
        url: &str,
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, Error> {
        let mut options = split(url)?;
        let variable = |name: &str| variable(name).filter(|value| !value.is_empty());
        for (key, name) in VARIABLES {
            // Opportunistic TLS is refused in the URL. In `PGSSLMODE` it is only ignored, since
            // that variable may be meant for psql.
            let is_for_psql =
                |value: &str| key == "sslmode" && ["prefer", "allow"].contains(&value);
            if let Some(value) = variable(name).filter(|value| !is_for_psql(value)) {
                options.values.entry(key.into()).or_insert(value);
            }
        }
        let has_host = ["host", "hostaddr"].iter().any(|&key| options.values.contains_key(key));
        if !has_host && variable("PGSERVICE").is_some() {
            return Err(invalid_url(
                "PGSERVICE is set, but service files are not supported; specify the host",
            ));
        }
        let hosts = hosts(&mut options)?;
        let tls = tls(&mut options, &hosts)?;
        Ok(Self { hosts, tls, config: config(options)? })
    }
}

fn split(url: &str) -> Result<Options, Error> {
    let rest = ["postgres://", "postgresql://"].iter().find_map(|scheme| url.strip_prefix(scheme));
    let rest = rest.ok_or_else(|| invalid_url("it must begin with postgres://"))?;
    let (base, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (credentials, place) = base.rsplit_once('@').unwrap_or(("", base));
    // Otherwise part of the password could be parsed as a host name, and be displayed.
    if query.contains('@') || credentials.contains(['@', '/']) {
        return Err(invalid_url(
            "in a user, a password or an option, write @ as %40, / as %2F and ? as %3F",
        ));
    }
    if base.contains("password=") {
        return Err(invalid_url("its options must follow a ?"));
    }

    let mut options = Options::default();
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (authority, dbname) = place.split_once('/').unwrap_or((place, ""));
    let (names, ports): (Vec<_>, Vec<_>) =
        authority.split(',').map(split_port).collect::<Result<_, _>>()?;
    options.set("user", user)?;
    options.set("password", password)?;
    options.set("dbname", dbname)?;
    options.set("host", &names.join(","))?;
    options.set("port", &ports.join(","))?;

    let mut parameters = BTreeMap::<&str, String>::new();
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let (key, value) = parameter
            .split_once('=')
            .ok_or_else(|| invalid_url("an option has no =; in a password, write & as %26"))?;
        match parameters.get_mut(key) {
            // libpq uses only the last value. Lockward 0.1.0 used them all, and such URLs must keep
            // working.
            Some(list) if ["host", "hostaddr", "port"].contains(&key) => {
                _ = write!(list, ",{value}")
            }
            _ => _ = parameters.insert(key, value.into()),
        }
    }
    for (key, value) in parameters {
        options.set(key, &value)?;
    }
    Ok(options)
}

fn split_port(host: &str) -> Result<(&str, &str), Error> {
    let Some(bracketed) = host.strip_prefix('[') else {
        return Ok(host.split_once(':').unwrap_or((host, "")));
    };
    match bracketed.split_once(']') {
        Some((address, port)) if port.is_empty() || port.starts_with(':') => {
            Ok((address, port.trim_start_matches(':')))
        }
        _ => Err(invalid_url("an IPv6 address must be written as [ADDRESS] or [ADDRESS]:PORT")),
    }
}

fn hosts(options: &mut Options) -> Result<Vec<Host>, Error> {
    let mut list = |key| -> Vec<String> {
        options.take(key).map_or(Vec::new(), |list| list.split(',').map(Into::into).collect())
    };
    let names = list("host");
    let addresses = list("hostaddr");
    let ports = list("port");
    let count = names.len().max(addresses.len()).max(1);
    if !names.is_empty() && !addresses.is_empty() && names.len() != addresses.len() {
        return Err(invalid_url("host and hostaddr must have the same number of items"));
    }
    if ports.len() > 1 && ports.len() != count {
        return Err(invalid_url(format!("it has {count} host(s) and {} ports", ports.len())));
    }
    let item =
        |list: &[String], index| list.get(index).filter(|item: &&String| !item.is_empty()).cloned();
    let mut hosts = Vec::new();
    for index in 0..count {
        let port = match item(&ports, if ports.len() == 1 { 0 } else { index }) {
            None => DEFAULT_PORT,
            Some(port) => port.trim().parse().ok().filter(|&port| port > 0).ok_or_else(|| {
                invalid_url("a port, in the URL or in PGPORT, is not a number from 1 to 65535")
            })?,
        };
        let address = item(&addresses, index).map(|address| address.parse::<IpAddr>()).transpose();
        let address = address.map_err(|_| invalid_url("hostaddr is not an IP address"))?;
        hosts.push(match (item(&names, index), address) {
            (None, None) => Host::Unix { directory: DEFAULT_SOCKET_DIRECTORY.into(), port },
            (None, Some(ip)) => Host::Tcp { name: ip.to_string(), address, port },
            (Some(name), None) if name.starts_with('/') => {
                Host::Unix { directory: name.into(), port }
            }
            (Some(name), None) if name.starts_with('@') => {
                return Err(invalid_url("sockets in the abstract namespace are not supported"));
            }
            (Some(name), _) => Host::Tcp { name, address, port },
        });
    }
    Ok(hosts)
}

fn tls(options: &mut Options, hosts: &[Host]) -> Result<Option<TlsFiles>, Error> {
    let files = TlsFiles {
        authorities: options.take("sslrootcert"),
        certificate: options.take("sslcert"),
        key: options.take("sslkey"),
    };
    // `ssl=true` is JDBC's spelling, which libpq accepts too.
    let jdbc = match options.take("ssl").as_deref() {
        None => None,
        Some("true") => Some("require".into()),
        Some(_) => return Err(invalid_url("ssl can only be true; use sslmode")),
    };
    // PostgreSQL has no TLS on a Unix socket, so libpq ignores the mode there.
    let has_tcp = hosts.iter().any(|host| matches!(host, Host::Tcp { .. }));
    let wants_tls = match options.take("sslmode").or(jdbc).as_deref() {
        None => !hosts.iter().all(Host::is_local) || files != TlsFiles::default(),
        Some("disable") => false,
        Some("require" | "verify-ca" | "verify-full") => true,
        Some("prefer" | "allow") if !has_tcp => false,
        Some(_) => return Err(invalid_url("sslmode must be verify-full or disable")),
    };
    Ok((wants_tls && has_tcp).then_some(files))
}

/// Converts the remaining options, and rejects any that Lockward cannot honour.
fn config(mut options: Options) -> Result<Config, Error> {
    let name = options.take("fallback_application_name").unwrap_or_else(|| "lockward".into());
    options.values.entry("application_name".into()).or_insert(name);
    let mut keywords = String::new();
    for (key, value) in &options.values {
        match (key.as_str(), value.as_str()) {
            // These are accepted and ignored. Only a writable host is ever used.
            ("target_session_attrs", "any" | "read-write" | "primary")
            | ("load_balance_hosts", "disable" | "random")
            | ("gssencmode", "disable" | "prefer")
            | ("ssl_min_protocol_version", "TLSv1" | "TLSv1.1" | "TLSv1.2")
            | ("sslsni", "1")
            | ("client_encoding" | "sslcompression" | "keepalives_count", _) => {}
            ("target_session_attrs", _) => {
                return Err(invalid_url(
                    "target_session_attrs must be any, read-write or primary, since Lockward writes",
                ));
            }
            (
                "user"
                | "dbname"
                | "options"
                | "application_name"
                | "connect_timeout"
                | "tcp_user_timeout"
                | "keepalives"
                | "keepalives_idle"
                | "keepalives_interval"
                | "keepalives_retries"
                | "channel_binding"
                | "sslnegotiation",
                _,
            ) => {
                let quoted = value.replace('\\', "\\\\").replace('\'', "\\'");
                _ = write!(keywords, "{key}='{quoted}' ");
            }
            ("passfile", _) => {
                return Err(invalid_url(
                    "passfile is not supported; use a file with just the password",
                ));
            }
            ("sslpassword", _) => {
                return Err(invalid_url(
                    "sslpassword is not supported; use a key with no passphrase",
                ));
            }
            ("load_balance_hosts" | "gssencmode" | "ssl_min_protocol_version" | "sslsni", _) => {
                return Err(invalid_url(format!("this value of {key} is not supported")));
            }
            _ => return Err(invalid_url(format!("the option {key:?} is not supported"))),
        }
    }
    let mut config: Config = keywords
        .parse()
        .map_err(|error: tokio_postgres::Error| invalid_url(error.source().unwrap_or(&error)))?;
    if let Some(password) = options.password {
        config.password(password);
    }
    // TCP keepalives let a long read detect that the database is gone.
    config
        .keepalives_idle(Duration::from_secs(3))
        .keepalives_interval(Duration::from_secs(1))
        .keepalives_retries(3);
    Ok(config)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `variables` is a list of NAME=VALUE.
    fn parse(url: &str, variables: &str) -> Result<Url, String> {
        let variable = |name: &str| {
            let mut pairs = variables.split_whitespace().filter_map(|pair| pair.split_once('='));
            pairs.find(|&(key, _)| key == name).map(|(_, value)| value.to_owned())
        };
        Url::parse(&format!("postgres://{url}"), variable).map_err(|error| error.to_string())
    }

    #[test]
    fn hosts_and_ports_are_those_that_libpq_would_try() {
        for (url, variables, expected) in [
            ("a,b:6432,[::1]:7/db", "", "a:5432 b:6432 [::1]:7"),
            ("/db?host=a,b", "", "a:5432 b:5432"),
            ("/db?host=a,b&port=1,2", "", "a:1 b:2"),
            ("/db?host=a&host=b", "", "a:5432 b:5432"),
            ("a,b/db?port=6432", "PGPORT=1", "a:6432 b:6432"),
            ("a:1/db?port=2", "", "a:2"),
            ("a/db?host=/tmp", "", "%2Ftmp:5432"),
            ("%2Ftmp/db", "", "%2Ftmp:5432"),
            ("me@:6432/db", "", "%2Frun%2Fpostgresql:6432"),
            ("a,/db", "", "a:5432 %2Frun%2Fpostgresql:5432"),
            ("a:/db?port=", "", "a:5432"),
            ("", "PGHOST=a,b PGPORT=6432", "a:6432 b:6432"),
            ("c", "PGHOST=a PGPORT=6432", "c:6432"),
            ("/db?hostaddr=127.0.0.2", "PGHOST=", "127.0.0.2:5432"),
        ] {
            let hosts = parse(url, &format!("{variables} PGSSLMODE=disable"));
            let hosts: Vec<_> = hosts.unwrap().hosts.iter().map(Host::to_string).collect();
            assert_eq!(hosts.join(" "), expected, "{url}");
        }
    }

    #[test]
    fn the_url_overrides_the_environment() {
        let names = |url| {
            let config = parse(url, "PGUSER=you PGDATABASE=theirs").unwrap().config;
            format!("{:?} {:?}", config.get_user().unwrap(), config.get_dbname().unwrap())
        };
        assert_eq!(names("localhost"), r#""you" "theirs""#);
        assert_eq!(names("o'%5Cme@localhost/my%20db"), r#""o'\\me" "my db""#);
        assert_eq!(names("me@localhost/mine?dbname=other"), r#""me" "other""#);
    }

    #[test]
    fn tls_is_never_left_to_chance_and_does_not_apply_to_a_socket() {
        for (url, variables, has_tls) in [
            ("[::1]/db", "", false),
            ("/db?sslmode=require", "", false),
            ("/db?sslmode=prefer&sslrootcert=/absent", "", false),
            ("db.test/db?sslmode=disable", "PGSSLMODE=require", false),
            ("db.test/db", "", true),
            ("db.test/db", "PGSSLMODE=prefer", true),
            ("localhost/db?hostaddr=192.0.2.1", "", true),
            ("localhost/db?ssl=true", "", true),
            ("localhost/db?sslcert=me.pem", "", true),
        ] {
            assert_eq!(parse(url, variables).unwrap().tls.is_some(), has_tls, "{url}");
        }
    }

    #[test]
    fn what_cannot_be_honoured_is_refused_with_its_cause() {
        assert!(parse("localhost?target_session_attrs=primary&gssencmode=disable", "").is_ok());
        for (url, variables, cause) in [
            ("db.test?sslmode=prefer", "", "verify-full or disable"),
            ("localhost?target_session_attrs=standby", "", "since Lockward writes"),
            ("localhost?service=locks", "", "\"service\" is not supported"),
            ("localhost?gssencmode=require", "", "this value of gssencmode"),
            ("localhost?connect_timeout=soon", "", "connect_timeout"),
            ("localhost?sslmode", "", "has no ="),
            ("?host=a,b&port=1,2,3", "", "2 host(s) and 3 ports"),
            ("[::1/db", "", "IPv6"),
            ("localhost", "PGPORT=0", "PGPORT"),
            ("/db", "PGSERVICE=locks", "PGSERVICE"),
        ] {
            let error = parse(url, variables).err().unwrap();
            assert!(error.contains(cause), "{url}: {error}");
        }
    }
}
