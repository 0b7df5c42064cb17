//! `--metrics`: the Prometheus page and the health check.

mod http;
mod page;

use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use anyhow::Context;
use lockward_core::admin::{Status, StoreHealth};
use lockward_core::counters::Counters;

use self::http::Response;
use crate::control::Registration;
use crate::role::Role;
use crate::store::LastError;

/// A machine that takes this long is as good as down to its clients.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug)]
struct Snapshot {
    active: Option<(Status, Counters)>,
    store: StoreHealth,
    /// Its registration with rpcbind is gone.
    is_lost: bool,
}

impl Snapshot {
    /// `None` if the lock server does not answer.
    fn take(role: &Role, errors: &LastError) -> Option<Self> {
        let of_lease = errors.of_lease().map_or(StoreHealth::Working, |_| StoreHealth::Failing);
        let Some(serving) = role.serving() else {
            return Some(Self { active: None, store: of_lease, is_lost: false });
        };
        let (status, counters) = serving.server.call(PATIENCE, |server, now| {
            (server.admin(now).status(), server.counters().clone())
        })?;
        let store = if status.store == StoreHealth::Working { of_lease } else { status.store };
        Some(Self {
            active: Some((status, counters)),
            store,
            is_lost: (serving.registration)() == Registration::Lost,
        })
    }
}

pub(crate) fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).with_context(|| format!("cannot serve metrics on {address}"))
}

pub(crate) fn serve(listener: TcpListener, role: Role, errors: LastError) -> anyhow::Result<()> {
    let address = listener.local_addr()?;
    http::serve(listener, move |path| {
        if !["/metrics", "/health"].contains(&path) {
            return Response::text(http::NOT_FOUND, "there are /metrics and /health");
        }
        match Snapshot::take(&role, &errors) {
            None => Response::text(http::UNAVAILABLE, "the lock server does not answer"),
            Some(snapshot) if path == "/metrics" => Response::metrics(page::render(snapshot)),
            Some(Snapshot { store: StoreHealth::Working, is_lost: false, active }) => {
                Response::text(http::OK, if active.is_some() { "ok" } else { "standby" })
            }
            Some(snapshot) => Response::text(
                http::UNAVAILABLE,
                match snapshot.store {
                    StoreHealth::Working => "rpcbind does not list this server",
                    StoreHealth::Stalled => "the store is stalled",
                    _ => "the store is failing",
                },
            ),
        }
    })?;
    tracing::info!("metrics are at http://{address}/metrics");
    Ok(())
}
