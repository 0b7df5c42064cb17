//! The node's end of its socket.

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

const LONGEST_REQUEST: u64 = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct NodeContext {
    pub(super) node: Remote<Member>,
    pub(super) cluster: Cluster,
    pub(super) arbiter: String,
    pub(super) lease: Duration,
}

pub(super) fn listen(folder: &Path) -> anyhow::Result<(UnixListener, SocketFile)> {
    let (listener, file) = unix_socket::listen(folder, SOCKET)?;
    listener.set_nonblocking(true)?;
    Ok((UnixListener::from_std(listener)?, file))
}

pub(super) async fn serve(listener: UnixListener, facts: Arc<NodeContext>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => _ = tokio::spawn(session(stream, facts.clone())),
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn send(to: &mut (impl AsyncWrite + Unpin), news: Reply) -> io::Result<()> {
    to.write_all(&encode_line(&news)?).await
}

async fn session(mut stream: UnixStream, facts: Arc<NodeContext>) -> io::Result<()> {
    let is_allowed = [0, geteuid().as_raw()].contains(&stream.peer_cred()?.uid());
    let ((from, mut to), mut request) = (stream.split(), String::new());
    let mut from = BufReader::new(from.take(LONGEST_REQUEST));
    timeout(PATIENCE, from.read_line(&mut request)).await??;
    let (resource, mode, wait) = match serde_json::from_str(&request) {
        _ if !is_allowed => {
            return send(&mut to, Reply::Refused("this is another user's node".into())).await;
        }
        Ok(Request::Status) => {
            let status = facts
                .node
                .ask(|member, _| status::of(member))
                .await
                .ok_or(io::ErrorKind::BrokenPipe)?;
            return send(
                &mut to,
                Reply::Status(super::messages::Status { arbiter: facts.arbiter.clone(), ..status }),
            )
            .await;
        }
        Ok(Request::Lock { name, mode, no_wait, wait }) if let Ok(mode) = mode.parse() => (
            Resource::named(name),
            mode,
            if no_wait { Wait::Never } else { wait.map_or(Wait::Forever, Wait::For) },
        ),
        _ => return send(&mut to, Reply::Refused("the node is of another version".into())).await,
    };
    // One more byte says that the command is gone. Nothing else releases its lock.
    let mut ended = pin!(from.read_u8());
    let mut guard = tokio::select! {
        _ = &mut ended => return Ok(()),
        locked = facts.cluster.lock(resource, mode, wait) => match locked {
            Ok(guard) => guard,
            Err(why) => return send(&mut to, Reply::Refused(explain(why, &facts).await)).await,
        },
    };
    let ended = tokio::select! {
        ended = &mut ended => ended,
        _ = inform(&mut to, &mut guard, facts.lease) => ended.await,
    };
    // Both of its minders were killed, and whoever did that may not have reached the command yet.
    if ended.is_err() {
        sleep(facts.lease / 5).await;
    }
    Ok(())
}

async fn explain(why: Refusal, facts: &NodeContext) -> String {
    let dead = facts.node.ask(|member, _| member.node().status().recovering.first().copied()).await;
    dead.flatten().map_or(why.to_string(), |node| {
        format!("{why}, and the journal of node {node} is not done")
    })
}

async fn inform(
    to: &mut (impl AsyncWrite + Unpin),
    guard: &mut Guard,
    lease: Duration,
) -> io::Result<()> {
    send(to, Reply::Granted { token: guard.token().get() }).await?;
    let mut told = None;
    while extend(to, &mut told, guard.safe_until()).await? {
        if let Ok(Notice::Leaving) = timeout(look_again_after(lease), guard.notice()).await {
            send(to, Reply::Leaving).await?;
        }
    }
    Ok(())
}

/// A lease is renewed with most of it left, so this is early enough.
pub(super) fn look_again_after(lease: Duration) -> Duration {
    lease / 10
}

/// Tells a [supervisor](super::supervisor) until when its command may run. False once it may not.
pub(super) async fn extend(
    to: &mut (impl AsyncWrite + Unpin),
    told: &mut Option<Instant>,
    until: Option<Instant>,
) -> io::Result<bool> {
    match until {
        None => send(to, Reply::Lost).await?,
        Some(until) if told.replace(until) != Some(until) => {
            send(to, Reply::SafeUntil(Uptime::of(until))).await?
        }
        Some(_) => {}
    }
    Ok(until.is_some())
}
