//! `--metrics`: the Prometheus page and the health check.

mod http;
mod page;

use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use anyhow::Context;
use lockward_core::LockServer;
use lockward_core::admin::StoreHealth;

use self::http::Response;
use crate::job::Remote;

/// A machine that takes this long is as good as down to its clients.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).with_context(|| format!("cannot serve metrics on {address}"))
}

pub(crate) fn serve(listener: TcpListener, server: Remote<LockServer>) -> anyhow::Result<()> {
    let address = listener.local_addr()?;
    http::serve(listener, move |path| {
        let look = || {
            server.call(PATIENCE, |server, now| {
                (server.admin(now).status(), server.counters().clone())
            })
        };
        let response = match path {
            "/metrics" => {
                look().map(|(status, counters)| Response::metrics(page::render(status, counters)))
            }
            "/health" => look().map(|(status, _)| match status.store {
                StoreHealth::Working => Response::text(http::OK, "ok"),
                StoreHealth::Stalled => Response::text(http::UNAVAILABLE, "the store is stalled"),
                _ => Response::text(http::UNAVAILABLE, "the store is failing"),
            }),
            _ => Some(Response::text(http::NOT_FOUND, "there are /metrics and /health")),
        };
        response
            .unwrap_or_else(|| Response::text(http::UNAVAILABLE, "the lock server does not answer"))
    })?;
    tracing::info!("metrics are at http://{address}/metrics");
    Ok(())
}
