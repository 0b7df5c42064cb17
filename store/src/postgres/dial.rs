//! Finds the host that takes writes, among a URL's hosts and their addresses.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};
use tokio_postgres::config::SslMode;

use super::Database;
use super::failure::Failure;
use super::session::Session;
use super::url::Host;

const LONGEST_TURN: Duration = Duration::from_secs(1);

/// What one connection has learnt for the others.
#[derive(Debug, Default)]
pub(super) struct Memory {
    /// The index of the host that last took writes, and its address.
    primary: Mutex<(usize, Option<IpAddr>)>,
    has_warned_of_fsync: AtomicBool,
}

/// By when a piece of work must end.
#[derive(Debug, Clone, Copy)]
pub(super) struct Deadline {
    pub(super) at: Instant,
    /// How long that was from its start.
    pub(super) timeout: Duration,
}

pub(super) async fn dial(database: &Database, deadline: Deadline) -> Result<Session, Failure> {
    let primary = || database.memory.primary.lock().unwrap_or_else(PoisonError::into_inner);
    let (last_index, last_address) = *primary();
    let mut hosts: Vec<_> = database.hosts.iter().enumerate().collect();
    hosts.rotate_left(last_index);
    let attempts = hosts.into_iter().map(|(index, host)| {
        let attempt = async move {
            let (session, address) = dial_host(database, host, last_address, deadline).await?;
            Ok((session, index, address))
        };
        (host.to_string(), attempt)
    });
    let (session, index, address) = first_success(attempts.collect(), deadline).await?;
    *primary() = (index, address);
    Ok(session)
}

async fn dial_host(
    database: &Database,
    host: &Host,
    preferred: Option<IpAddr>,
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
    addresses.sort_by_key(|&address| address != preferred);
    let attempts = addresses.into_iter().map(|address| {
        let attempt = async move { Ok((dial_address(database, host, address).await?, address)) };
        (address.map_or_else(|| host.to_string(), |address| address.to_string()), attempt)
    });
    first_success(attempts.collect(), deadline).await
}

async fn dial_address(
    database: &Database,
    host: &Host,
    address: Option<IpAddr>,
) -> Result<Session, Failure> {
    let mut config = database.config.clone();
    config.ssl_mode(SslMode::Disable);
    match host {
        Host::Unix { directory, port } => _ = config.host_path(directory).port(*port),
        Host::Tcp { name, port, .. } => {
            config.host(name).port(*port);
            if database.wants_tls {
                config.ssl_mode(SslMode::Require);
            }
        }
    }
    if let Some(address) = address {
        config.hostaddr(address);
    }
    let session = Session::open(&config, database.tls.clone()).await?;
    if !session.has_fsync && !database.memory.has_warned_of_fsync.swap(true, Relaxed) {
        tracing::warn!("{host} runs with fsync = off, so a power cut there can lose locks");
    }
    Ok(session)
}

/// Begins each attempt when the one before has failed or has had its turn. A slow attempt is not
/// given up, so a silent host delays the others without keeping them from being tried.
async fn first_success<T>(
    attempts: Vec<(String, impl Future<Output = Result<T, Failure>>)>,
    deadline: Deadline,
) -> Result<T, Failure> {
    // All have begun when half of the time has passed.
    let turn = (deadline.timeout / 2 / attempts.len().max(1) as u32).min(LONGEST_TURN);
    let (mut failures, mut running) = (Vec::new(), FuturesUnordered::new());
    let mut waiting = attempts.into_iter().enumerate().peekable();
    loop {
        if let Some((index, (name, attempt))) = waiting.next() {
            failures.push((name, Failure::TimedOut(deadline.timeout)));
            running.push(async move { (index, attempt.await) });
        }
        let is_last = waiting.peek().is_none();
        let until = if is_last { deadline.at } else { deadline.at.min(Instant::now() + turn) };
        match timeout_at(until, running.next()).await {
            Ok(Some((_, Ok(success)))) => return Ok(success),
            Ok(Some((index, Err(failure)))) => failures[index].1 = failure,
            Ok(None) | Err(_) if is_last => break,
            Ok(None) | Err(_) => {}
        }
    }
    Err(match <[_; 1]>::try_from(failures) {
        Ok([(_, only)]) => only,
        Err(failures) => Failure::Several(failures),
    })
}
