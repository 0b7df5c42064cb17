//! Finds the writable host, the primary, among a URL's hosts and their addresses.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};
use tokio_postgres::Config;
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::failure::{Failure, HostFailure};
use super::session::Session;
use super::url::Host;

/// The longest wait before the next connection attempt starts alongside a slow one.
const MAX_ATTEMPT_DELAY: Duration = Duration::from_secs(1);

/// Everything that is needed to open a connection. It displays as the URL, without the password.
#[derive(Clone)]
pub(super) struct Connector {
    pub(super) hosts: Vec<Host>,
    pub(super) config: Config,
    pub(super) tls: MakeRustlsConnect,
    pub(super) wants_tls: bool,
    pub(super) shared: Arc<Shared>,
    /// Whether a new connection checks that no other schema uses its service or cluster name.
    pub(super) claims_names: bool,
}

impl fmt::Display for Connector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> = self.hosts.iter().map(Host::to_string).collect();
        let user = self.config.get_user().map(|user| format!("{user}@")).unwrap_or_default();
        let name = self.config.get_dbname().unwrap_or_default();
        write!(f, "postgres://{user}{}/{name}", hosts.join(","))
    }
}

/// One address of one of the URL's hosts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Endpoint {
    index: usize,
    address: Option<IpAddr>,
}

/// The endpoint that was last connected to.
#[derive(Debug, Clone, Copy, Default)]
struct Primary {
    endpoint: Endpoint,
    /// The endpoint accepts connections but does not commit, like an old primary whose synchronous
    /// replica has been promoted. It is then tried last instead of first.
    is_stuck: bool,
}

/// State that all connections to one database share.
#[derive(Debug, Default)]
pub(super) struct Shared {
    primary: Mutex<Primary>,
    warnings: Mutex<BTreeSet<String>>,
}

impl Shared {
    fn primary(&self) -> MutexGuard<'_, Primary> {
        self.primary.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn mark_stuck(&self, endpoint: Endpoint) {
        let mut primary = self.primary();
        primary.is_stuck |= primary.endpoint == endpoint;
    }

    /// Logs a warning, unless another connection has already logged the same text.
    pub(super) fn warn_once(&self, text: String) {
        if self.warnings.lock().unwrap_or_else(PoisonError::into_inner).insert(text.clone()) {
            tracing::warn!("{text}");
        }
    }
}

/// The deadline of one operation.
#[derive(Debug, Clone, Copy)]
pub(super) struct Deadline {
    pub(super) at: Instant,
    /// The operation's total timeout.
    pub(super) timeout: Duration,
}

/// Connects to the primary, starting with the host that worked last.
pub(super) async fn connect(
    connector: &Connector,
    deadline: Deadline,
) -> Result<(Session, Endpoint), Failure> {
    let last = *connector.shared.primary();
    let mut hosts: Vec<_> = connector.hosts.iter().enumerate().collect();
    hosts.rotate_left(last.endpoint.index + usize::from(last.is_stuck));
    let attempts = hosts.into_iter().map(|(index, host)| {
        let attempt = async move {
            let (session, address) = connect_to_host(connector, host, last, deadline).await?;
            Ok((session, Endpoint { index, address }))
        };
        Attempt { host: host.to_string(), future: attempt }
    });
    let (session, endpoint) = first_success(attempts.collect(), deadline).await?;
    *connector.shared.primary() = Primary { endpoint, is_stuck: false };
    Ok((session, endpoint))
}

async fn connect_to_host(
    connector: &Connector,
    host: &Host,
    last: Primary,
    deadline: Deadline,
) -> Result<(Session, Option<IpAddr>), Failure> {
    let mut addresses = match host {
        Host::Unix { .. } => vec![None],
        Host::Tcp { address: Some(address), .. } => vec![Some(*address)],
        // The zone of a link-local address has no place in an `IpAddr`.
        Host::Tcp { name, .. } if name.contains('%') => vec![None],
        Host::Tcp { name, port, .. } => {
            let found = tokio::net::lookup_host((&**name, *port)).await.map_err(Failure::Lookup)?;
            found.map(|address| Some(address.ip())).collect()
        }
    };
    // The address that worked last goes first, or last if it is stuck.
    addresses.sort_by_key(|&address| (address == last.endpoint.address) == last.is_stuck);
    let attempts = addresses.into_iter().map(|address| {
        let attempt =
            async move { Ok((connect_to_address(connector, host, address).await?, address)) };
        let host = address.map_or_else(|| host.to_string(), |address| address.to_string());
        Attempt { host, future: attempt }
    });
    first_success(attempts.collect(), deadline).await
}

async fn connect_to_address(
    connector: &Connector,
    host: &Host,
    address: Option<IpAddr>,
) -> Result<Session, Failure> {
    let mut config = connector.config.clone();
    config.ssl_mode(SslMode::Disable);
    match host {
        Host::Unix { directory, port } => _ = config.host_path(directory).port(*port),
        Host::Tcp { name, port, .. } => {
            config.host(name).port(*port);
            if connector.wants_tls {
                config.ssl_mode(SslMode::Require);
            }
        }
    }
    if let Some(address) = address {
        config.hostaddr(address);
    }
    let session = Session::open(&config, connector.tls.clone()).await?;
    if !session.has_fsync {
        connector.shared.warn_once(format!(
            "{host} runs with fsync = off, so a power failure there can lose locks"
        ));
    }
    if session.timeline == 0 {
        connector.shared.warn_once(format!(
            "{host} does not let this role call pg_walfile_name(), so the promotion of an \
             asynchronous replica can go unnoticed"
        ));
    }
    Ok(session)
}

/// A connection attempt that has not started.
struct Attempt<F> {
    host: String,
    future: F,
}

/// Returns the first attempt that succeeds. Each attempt starts when an earlier one fails, or after
/// a short delay. A slow attempt keeps running, so an unresponsive host delays the others but does
/// not keep them from being tried.
async fn first_success<T>(
    attempts: Vec<Attempt<impl Future<Output = Result<T, Failure>>>>,
    deadline: Deadline,
) -> Result<T, Failure> {
    // The delay is chosen so that all attempts have started by half of the timeout.
    let delay = (deadline.timeout / 2 / attempts.len().max(1) as u32).min(MAX_ATTEMPT_DELAY);
    let mut failures = Vec::new();
    let mut running = FuturesUnordered::new();
    let mut waiting = attempts.into_iter().enumerate().peekable();
    loop {
        if let Some((index, Attempt { host, future })) = waiting.next() {
            // An attempt that never finishes is reported as timed out.
            failures.push(HostFailure { host, failure: Failure::TimedOut(deadline.timeout) });
            running.push(async move { (index, future.await) });
        }
        let is_last = waiting.peek().is_none();
        let until = if is_last { deadline.at } else { deadline.at.min(Instant::now() + delay) };
        match timeout_at(until, running.next()).await {
            Ok(Some((_, Ok(success)))) => return Ok(success),
            Ok(Some((index, Err(failure)))) => failures[index].failure = failure,
            Ok(None) | Err(_) if is_last => break,
            Ok(None) | Err(_) => {}
        }
    }
    Err(match <[_; 1]>::try_from(failures) {
        Ok([only]) => only.failure,
        Err(failures) => Failure::Several(failures),
    })
}
