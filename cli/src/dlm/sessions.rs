//! The server side of a node's socket. Each connection asks for the status, or holds one lock.

use std::io;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockward_core::dlm::{Notice, Refusal, Resource, Wait};
use lockward_tokio::dlm::{Cluster, Guard, Member};
use nix::unistd::geteuid;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};

use super::messages::{Reply, Request, SOCKET, Uptime, encode_line};
use super::status;
use crate::os::unix_socket::{self, SocketFile};
use crate::runtime::remote::Remote;

const MAX_REQUEST_BYTES: u64 = 1 << 20;
const TIMEOUT: Duration = Duration::from_secs(10);

/// What every session needs to know about the node.
pub(super) struct NodeContext {
    pub(super) node: Remote<Member>,
    pub(super) cluster: Cluster,
    pub(super) arbiter: String,
    pub(super) lease: Duration,
}

pub(super) fn listen(directory: &Path) -> anyhow::Result<(UnixListener, SocketFile)> {
    let (listener, file) = unix_socket::listen(directory, SOCKET)?;
    listener.set_nonblocking(true)?;
    Ok((UnixListener::from_std(listener)?, file))
}

pub(super) async fn serve(listener: UnixListener, context: Arc<NodeContext>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => _ = tokio::spawn(session(stream, context.clone())),
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn send(to: &mut (impl AsyncWrite + Unpin), reply: Reply) -> io::Result<()> {
    to.write_all(&encode_line(&reply)?).await
}

async fn session(mut stream: UnixStream, context: Arc<NodeContext>) -> io::Result<()> {
    let is_allowed = [0, geteuid().as_raw()].contains(&stream.peer_cred()?.uid());
    let (from, mut to) = stream.split();
    let mut request = String::new();
    let mut from = BufReader::new(from.take(MAX_REQUEST_BYTES));
    timeout(TIMEOUT, from.read_line(&mut request)).await??;
    let (resource, mode, wait) = match serde_json::from_str(&request) {
        _ if !is_allowed => {
            return send(&mut to, Reply::Refused("the node belongs to another user".into())).await;
        }
        Ok(Request::Status) => {
            let status = context
                .node
                .call_async(|member, _| status::collect(member))
                .await
                .ok_or(io::ErrorKind::BrokenPipe)?;
            return send(
                &mut to,
                Reply::Status(super::messages::Status {
                    arbiter: context.arbiter.clone(),
                    ..status
                }),
            )
            .await;
        }
        Ok(Request::Lock { name, mode, no_wait, wait }) if let Ok(mode) = mode.parse() => (
            Resource::named(name),
            mode,
            if no_wait { Wait::Never } else { wait.map_or(Wait::Forever, Wait::For) },
        ),
        _ => {
            return send(
                &mut to,
                Reply::Refused("the node runs another version of Lockward".into()),
            )
            .await;
        }
    };
    // One more byte means that the command has ended. The lock is held until that byte arrives or
    // the connection closes, even if sending to the client fails.
    let mut ended = pin!(from.read_u8());
    let mut guard = tokio::select! {
        _ = &mut ended => return Ok(()),
        locked = context.cluster.lock(resource, mode, wait) => match locked {
            Ok(guard) => guard,
            Err(why) => return send(&mut to, Reply::Refused(explain(why, &context).await)).await,
        },
    };
    let ended = tokio::select! {
        ended = &mut ended => ended,
        _ = report_lock_state(&mut to, &mut guard, context.lease) => ended.await,
    };
    // The connection closed without that byte, so both supervisor processes were killed. The
    // command itself may still be about to die, so hold the lock a little longer.
    if ended.is_err() {
        sleep(context.lease / 5).await;
    }
    Ok(())
}

/// Describes a refusal, and names a dead node whose pending recovery may be the cause.
async fn explain(why: Refusal, context: &NodeContext) -> String {
    let dead = context
        .node
        .call_async(|member, _| member.node().status().recovering.first().copied())
        .await;
    dead.flatten().map_or(why.to_string(), |node| {
        format!("{why}, and the journal of node {node} has not been replayed yet")
    })
}

/// Reports the grant, and then each extension of the lease, until the lock is lost.
async fn report_lock_state(
    to: &mut (impl AsyncWrite + Unpin),
    guard: &mut Guard,
    lease: Duration,
) -> io::Result<()> {
    send(to, Reply::Granted { token: guard.token().get() }).await?;
    let mut last_sent = None;
    while send_deadline(to, &mut last_sent, guard.safe_until()).await? {
        if let Ok(Notice::Leaving) = timeout(poll_interval(lease), guard.notice()).await {
            send(to, Reply::Leaving).await?;
        }
    }
    Ok(())
}

/// How often to check for a renewed lease. A lease is renewed with most of its time left, so this
/// is often enough.
pub(super) fn poll_interval(lease: Duration) -> Duration {
    lease / 10
}

/// Tells a [supervisor](super::supervisor) until when its command may run, if that differs from
/// `last_sent`. Returns false once the lock is lost.
pub(super) async fn send_deadline(
    to: &mut (impl AsyncWrite + Unpin),
    last_sent: &mut Option<Instant>,
    until: Option<Instant>,
) -> io::Result<bool> {
    match until {
        None => send(to, Reply::Lost).await?,
        Some(until) if *last_sent != Some(until) => {
            *last_sent = Some(until);
            send(to, Reply::SafeUntil(Uptime::of(until))).await?
        }
        Some(_) => {}
    }
    Ok(until.is_some())
}
