//! The protocol of a node's socket: one line of JSON with a request, then one line per reply.
//!
//! The client releases a lock by sending one more byte. If the connection closes without that byte,
//! the node releases the lock after a short delay.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

pub(super) const SOCKET: &str = "dlm.sock";

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Request {
    Status,
    Lock { name: String, mode: String, no_wait: bool, wait: Option<Duration> },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Reply {
    Status(Status),
    Granted {
        token: u64,
    },
    Refused(String),
    /// The command may run until this time. A frozen node sends nothing, so the client must stop
    /// the command on its own when the time passes.
    SafeUntil(Uptime),
    Leaving,
    Lost,
}

/// A point in time on `CLOCK_BOOTTIME`, which all processes on this machine share.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Uptime(Duration);

impl Uptime {
    /// Unlike an [`Instant`], this clock keeps running while the machine is suspended.
    fn now() -> Option<Duration> {
        clock_gettime(ClockId::CLOCK_BOOTTIME).ok().map(Duration::from)
    }

    /// Converts an [`Instant`]. The boot clock is read first, so a delay between the two readings
    /// makes the result early, which is safe.
    pub(super) fn of(moment: Instant) -> Self {
        Self(
            Self::now().map_or(Duration::ZERO, |now| {
                now + moment.saturating_duration_since(Instant::now())
            }),
        )
    }

    /// The time until this point, or `None` if it has passed.
    pub(super) fn left(self) -> Option<Duration> {
        self.0.checked_sub(Self::now()?)
    }
}

/// What `status --json` prints. Its fields are in the manual, and must never change.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Status {
    pub(super) id: u32,
    pub(super) phase: String,
    pub(super) version: String,
    pub(super) pid: u32,
    pub(super) epoch: u64,
    pub(super) master: Option<u32>,
    pub(super) members: Vec<Member>,
    pub(super) recovering: Vec<u32>,
    pub(super) arbiter: String,
    pub(super) arbiter_error: Option<String>,
    pub(super) locks: Vec<Lock>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Member {
    pub(super) id: u32,
    pub(super) address: SocketAddr,
    pub(super) linked: bool,
    pub(super) suspect: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Lock {
    pub(super) resource: String,
    pub(super) held: Option<String>,
    pub(super) token: Option<u64>,
    pub(super) wanted: Option<String>,
}

pub(super) fn encode_line(message: &impl Serialize) -> io::Result<Vec<u8>> {
    Ok([serde_json::to_vec(message)?, b"\n".into()].concat())
}
