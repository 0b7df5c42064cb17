//! `--metrics`: the Prometheus page and the health checks.

mod encoder;
mod http;

use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use anyhow::Context;
use prometheus_client::collector::Collector;

pub(crate) use self::encoder::Page;
use self::http::Response;
use crate::os::acceptor::Acceptor;

/// How long to wait for a state machine. One that takes longer is effectively down for its clients.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).with_context(|| format!("cannot serve metrics on {address}"))
}

pub(crate) trait Health {
    /// The body of the `/health` response. `Ok` gives status 200, and `Err` gives 503.
    fn health(&self) -> Result<&'static str, &'static str>;

    /// The body of the `/ready` response.
    fn readiness(&self) -> Result<&'static str, &'static str> {
        self.health()
    }
}

/// Serves `/metrics`, `/health` and `/ready`, and calls `take_snapshot` for each request.
pub(crate) fn serve<S: Collector + Health>(
    listener: TcpListener,
    take_snapshot: impl Fn() -> Result<S, &'static str> + Send + Sync + 'static,
) -> anyhow::Result<Acceptor> {
    let address = listener.local_addr()?;
    let acceptor = http::serve(listener, move |path| {
        let response = match path {
            "/metrics" => {
                take_snapshot().map(|snapshot| Response::metrics(encoder::render(snapshot)))
            }
            "/health" => take_snapshot()
                .and_then(|snapshot| snapshot.health())
                .map(|line| Response::text(http::OK, line)),
            "/ready" => take_snapshot()
                .and_then(|snapshot| snapshot.readiness())
                .map(|line| Response::text(http::OK, line)),
            _ => Ok(Response::text(http::NOT_FOUND, "not found; try /metrics, /health or /ready")),
        };
        response.unwrap_or_else(|why| Response::text(http::UNAVAILABLE, why))
    })?;
    tracing::info!("metrics are at http://{address}/metrics");
    Ok(acceptor)
}
