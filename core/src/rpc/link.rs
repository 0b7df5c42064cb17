//! The way to one remote service: finding its port, and connecting if need be.
//!
//! All calls to a service share its link, so a silent host costs one look-up at a time however
//! many calls wait for it.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::time::Duration;

use super::lookup;
use super::message::{Call, Xid};
use super::request::{CallId, LONGEST_ATTEMPT, RetryPolicy, Target};
use super::streams::Streams;
use super::transmitter::Transmitter;
use crate::api::outcome::RpcError;
use crate::base::net::{StreamId, Transport};
use crate::base::time::Time;
use crate::storage::Release;

/// How long a port is trusted, since nothing tells us that a one-way call was lost. Shorter than
/// any client's wait before it repeats a call, so that the repeat finds a port that has moved.
const PORT_LIFETIME: Duration = Duration::from_secs(2);

/// What a link sends through.
pub(super) struct Wire<'a> {
    pub(super) out: Transmitter<'a>,
    pub(super) streams: &'a mut Streams,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// The next step is a look-up.
    Idle,
    LookingUp,
    Connecting,
    /// The attempt has failed, and the next is not due yet.
    Resting,
    Ready {
        since: Time,
    },
}

#[derive(Debug)]
pub(super) struct Link {
    target: Target,
    pub(super) phase: Phase,
    /// The same for every look-up, so that a slow answer to an earlier one still counts.
    pub(super) xid: Xid,
    /// Which of [`lookup::versions_for`] is being tried.
    dialect: usize,
    port: u16,
    to_portmapper: Option<StreamId>,
    to_service: Option<StreamId>,
    failures: u32,
    /// The start and the patience of the latest call, which set the pace of attempts.
    pace: (Time, RetryPolicy),
    /// Calls that have a copy to send.
    pub(super) waiting: BTreeSet<CallId>,
    /// Calls that have not ended.
    pub(super) calls: usize,
    pub(super) runnable: bool,
}

impl Link {
    pub(super) fn new(target: Target, xid: Xid, now: Time, retry_policy: RetryPolicy) -> Self {
        Self {
            target,
            phase: Phase::Idle,
            xid,
            dialect: 0,
            port: 0,
            to_portmapper: None,
            to_service: None,
            failures: 0,
            pace: (now, retry_policy),
            waiting: BTreeSet::new(),
            calls: 0,
            runnable: false,
        }
    }

    pub(super) fn add_call(&mut self, now: Time, id: CallId, retry_policy: RetryPolicy) {
        self.calls += 1;
        self.waiting.insert(id);
        self.pace = (now, retry_policy);
        self.failures = 0;
        if let Phase::Ready { since } = self.phase
            && now.since(since) > PORT_LIFETIME
        {
            self.phase = Phase::Idle;
        }
    }

    /// Whether it waits for the network or for its timer, and can send nothing until then.
    pub(super) fn is_mid_attempt(&self) -> bool {
        matches!(self.phase, Phase::LookingUp | Phase::Connecting | Phase::Resting)
    }

    pub(super) fn streams(&self) -> impl Iterator<Item = StreamId> {
        self.to_portmapper.into_iter().chain(self.to_service)
    }

    /// Begins an attempt, and says when the next is due if it fails.
    pub(super) fn look_up(&mut self, wire: &mut Wire<'_>, portmapper_port: u16) -> Time {
        self.phase = Phase::LookingUp;
        // From any port: datagrams for dead hosts clog their socket until ARP gives up, and
        // that must not be the socket on which we answer clients.
        let path = self.target.route.path(0, portmapper_port);
        match self.target.transport {
            Transport::Udp => {
                wire.out.datagram(Release::Immediately, path, |w| self.write_question(w));
            }
            Transport::Tcp => self.to_portmapper = Some(wire.streams.dial(&mut wire.out, path)),
        }
        let (now, (began, retry_policy)) = (wire.out.now, self.pace);
        now + retry_policy.interval(self.failures, now.since(began))
    }

    fn portmap_version(&self) -> u32 {
        lookup::versions_for(self.target.route.peer)[self.dialect]
    }

    fn write_question(&self, w: &mut Vec<u8>) {
        let Target { route, transport, program, version, .. } = self.target;
        let (procedure, args) =
            lookup::question(self.portmap_version(), route.peer, transport, (program, version));
        Call { xid: self.xid, procedure, credentials: None, args: &args }.write(w);
    }

    pub(super) fn looked_up(&mut self, wire: &mut Wire<'_>, result: Result<&[u8], RpcError>) {
        if self.phase != Phase::LookingUp {
            return;
        }
        close(wire, &mut self.to_portmapper);
        match result.and_then(|results| Ok(lookup::read_port(self.portmap_version(), results)?)) {
            Ok(Some(port)) => self.found(wire, port),
            Ok(None) => self.phase = Phase::Resting,
            Err(_) => {
                let dialects = lookup::versions_for(self.target.route.peer).len();
                self.dialect = (self.dialect + 1) % dialects;
                self.phase = if self.dialect == 0 { Phase::Resting } else { Phase::Idle };
            }
        }
    }

    fn found(&mut self, wire: &mut Wire<'_>, port: u16) {
        if port != self.port {
            close(wire, &mut self.to_service);
        }
        self.port = port;
        if self.target.transport == Transport::Tcp && self.to_service.is_none() {
            self.to_service =
                Some(wire.streams.dial(&mut wire.out, self.target.route.path(0, port)));
            self.phase = Phase::Connecting;
        } else {
            self.become_ready(wire.out.now);
        }
    }

    fn become_ready(&mut self, since: Time) {
        self.phase = Phase::Ready { since };
        self.failures = 0;
    }

    pub(super) fn opened(&mut self, wire: &mut Wire<'_>, stream: StreamId) {
        if self.to_portmapper == Some(stream) {
            wire.streams
                .send(&mut wire.out, Release::Immediately, stream, |w| self.write_question(w));
        } else if self.phase == Phase::Connecting {
            self.become_ready(wire.out.now);
        }
    }

    pub(super) fn closed(&mut self, stream: StreamId) {
        let was_portmapper = self.to_portmapper.take_if(|id| *id == stream).is_some();
        self.to_service.take_if(|id| *id == stream);
        self.phase = match self.phase {
            Phase::LookingUp if was_portmapper => Phase::Resting,
            Phase::Connecting => Phase::Resting,
            Phase::Ready { .. } => Phase::Idle,
            other => other,
        };
    }

    pub(super) fn attempt_timed_out(&mut self, wire: &mut Wire<'_>) {
        close(wire, &mut self.to_portmapper);
        if self.phase == Phase::Connecting {
            close(wire, &mut self.to_service);
        }
        self.failures += 1;
        self.phase = Phase::Idle;
    }

    /// A copy sent at `sent` got no answer: the port may have moved.
    pub(super) fn doubt(&mut self, wire: &mut Wire<'_>, sent: Time) {
        if !matches!(self.phase, Phase::Ready { since } if since <= sent) {
            return;
        }
        self.phase = Phase::Idle;
        // The connection stays at first, as a slow peer's answer may still come over it.
        let heard = self.to_service.and_then(|stream| wire.streams.last_message(stream));
        if heard.is_some_and(|heard| wire.out.now.since(heard) >= LONGEST_ATTEMPT) {
            close(wire, &mut self.to_service);
        }
    }

    /// The link must be ready.
    pub(super) fn send(
        &self,
        wire: &mut Wire<'_>,
        release: Release,
        message: impl FnOnce(&mut Vec<u8>),
    ) {
        let Target { route, local_port, .. } = self.target;
        match self.to_service {
            Some(stream) => wire.streams.send(&mut wire.out, release, stream, message),
            None => wire.out.datagram(release, route.path(local_port, self.port), message),
        }
    }

    pub(super) fn hang_up(&mut self, wire: &mut Wire<'_>) {
        close(wire, &mut self.to_portmapper);
        close(wire, &mut self.to_service);
    }
}

fn close(wire: &mut Wire<'_>, stream: &mut Option<StreamId>) {
    if let Some(stream) = stream.take() {
        wire.streams.close(&mut wire.out, stream);
    }
}
