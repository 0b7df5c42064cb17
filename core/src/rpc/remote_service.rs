//! The RPC client's binding to one remote service: looking up its port, and connecting over TCP.
//!
//! All calls to a service share one [`RemoteService`]. So an unresponsive host costs one portmapper
//! lookup at a time, however many calls wait for it.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::time::Duration;

use super::lookup;
use super::message::{Call, Xid};
use super::network::Network;
use super::request::{CallId, MAX_TIMEOUT, RetryPolicy, Target};
use crate::api::outcome::RpcError;
use crate::base::net::{StreamId, Transport};
use crate::base::time::Time;
use crate::storage::Release;

/// How long a port stays cached. The loss of a one-way call cannot be detected, so this is shorter
/// than any client's retransmission timeout. The call that a retransmitted request triggers then
/// finds a port that has changed.
const PORT_LIFETIME: Duration = Duration::from_secs(2);

/// The progress of an attempt to reach the service. An attempt is a portmapper lookup and, over
/// TCP, a connect.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// The port must be looked up before anything is sent.
    Idle,
    LookingUp,
    Connecting,
    /// The attempt has failed, and the next is not due yet.
    BackingOff,
    /// The port is known, and calls can be sent.
    Ready {
        since: Time,
    },
}

#[derive(Debug)]
pub(super) struct RemoteService {
    target: Target,
    pub(super) phase: Phase,
    /// The xid of every portmapper lookup, so that a late reply to an earlier lookup still counts.
    pub(super) lookup_xid: Xid,
    /// The position in [`lookup::versions_for`] of the portmapper version that is being tried.
    version_index: usize,
    port: u16,
    portmapper_stream: Option<StreamId>,
    service_stream: Option<StreamId>,
    failures: u32,
    /// When the latest call started. With its retry policy, this sets the time between attempts.
    latest_call_started: Time,
    latest_retry_policy: RetryPolicy,
    /// The calls that are due for a transmission or a retransmission.
    pub(super) unsent: BTreeSet<CallId>,
    /// The number of calls that have not ended.
    pub(super) call_count: usize,
    /// The service is in the client's send queue.
    pub(super) is_queued: bool,
}

impl RemoteService {
    pub(super) fn new(
        target: Target,
        lookup_xid: Xid,
        now: Time,
        retry_policy: RetryPolicy,
    ) -> Self {
        Self {
            target,
            phase: Phase::Idle,
            lookup_xid,
            version_index: 0,
            port: 0,
            portmapper_stream: None,
            service_stream: None,
            failures: 0,
            latest_call_started: now,
            latest_retry_policy: retry_policy,
            unsent: BTreeSet::new(),
            call_count: 0,
            is_queued: false,
        }
    }

    pub(super) fn add_call(&mut self, now: Time, id: CallId, retry_policy: RetryPolicy) {
        self.call_count += 1;
        self.unsent.insert(id);
        self.latest_call_started = now;
        self.latest_retry_policy = retry_policy;
        self.failures = 0;
        if let Phase::Ready { since } = self.phase
            && now.since(since) > PORT_LIFETIME
        {
            self.phase = Phase::Idle;
        }
    }

    /// Whether the service waits for the network or for its timer, and can send nothing until then.
    pub(super) fn is_mid_attempt(&self) -> bool {
        matches!(self.phase, Phase::LookingUp | Phase::Connecting | Phase::BackingOff)
    }

    pub(super) fn streams(&self) -> impl Iterator<Item = StreamId> {
        self.portmapper_stream.into_iter().chain(self.service_stream)
    }

    /// Starts an attempt. Returns when the next attempt is due if this one fails.
    pub(super) fn start_lookup(&mut self, network: &mut Network<'_>, portmapper_port: u16) -> Time {
        self.phase = Phase::LookingUp;
        // Send from any port. Datagrams for dead hosts fill their socket's buffer until ARP gives
        // up, and that must not be the socket on which we reply to clients.
        let path = self.target.route.path(0, portmapper_port);
        match self.target.transport {
            Transport::Udp => {
                network.send_datagram(Release::Immediately, path, |w| self.write_lookup(w));
            }
            Transport::Tcp => self.portmapper_stream = Some(network.connect(path)),
        }
        let now = network.now();
        now + self.latest_retry_policy.interval(self.failures, now.since(self.latest_call_started))
    }

    fn portmap_version(&self) -> u32 {
        lookup::versions_for(self.target.route.peer)[self.version_index]
    }

    fn write_lookup(&self, w: &mut Vec<u8>) {
        let Target { route, transport, program, version, .. } = self.target;
        let (procedure, args) =
            lookup::question(self.portmap_version(), route.peer, transport, (program, version));
        Call { xid: self.lookup_xid, procedure, credentials: None, args: &args }.write(w);
    }

    pub(super) fn on_lookup_reply(
        &mut self,
        network: &mut Network<'_>,
        result: Result<&[u8], RpcError>,
    ) {
        if self.phase != Phase::LookingUp {
            return;
        }
        close(network, &mut self.portmapper_stream);
        match result.and_then(|results| Ok(lookup::read_port(self.portmap_version(), results)?)) {
            Ok(Some(port)) => self.on_port_found(network, port),
            // The program is not registered.
            Ok(None) => self.phase = Phase::BackingOff,
            Err(_) => {
                // Try the next portmapper version at once, and back off after the last.
                let version_count = lookup::versions_for(self.target.route.peer).len();
                self.version_index = (self.version_index + 1) % version_count;
                self.phase = if self.version_index == 0 { Phase::BackingOff } else { Phase::Idle };
            }
        }
    }

    fn on_port_found(&mut self, network: &mut Network<'_>, port: u16) {
        if port != self.port {
            close(network, &mut self.service_stream);
        }
        self.port = port;
        if self.target.transport == Transport::Tcp && self.service_stream.is_none() {
            self.service_stream = Some(network.connect(self.target.route.path(0, port)));
            self.phase = Phase::Connecting;
        } else {
            self.become_ready(network.now());
        }
    }

    fn become_ready(&mut self, since: Time) {
        self.phase = Phase::Ready { since };
        self.failures = 0;
    }

    pub(super) fn on_opened(&mut self, network: &mut Network<'_>, stream: StreamId) {
        if self.portmapper_stream == Some(stream) {
            network.send_record(Release::Immediately, stream, |w| self.write_lookup(w));
        } else if self.phase == Phase::Connecting {
            self.become_ready(network.now());
        }
    }

    pub(super) fn on_closed(&mut self, stream: StreamId) {
        let was_portmapper = self.portmapper_stream.take_if(|id| *id == stream).is_some();
        if self.service_stream == Some(stream) {
            self.service_stream = None;
        }
        self.phase = match self.phase {
            Phase::LookingUp if was_portmapper => Phase::BackingOff,
            Phase::Connecting => Phase::BackingOff,
            Phase::Ready { .. } => Phase::Idle,
            other => other,
        };
    }

    pub(super) fn on_attempt_timeout(&mut self, network: &mut Network<'_>) {
        close(network, &mut self.portmapper_stream);
        if self.phase == Phase::Connecting {
            close(network, &mut self.service_stream);
        }
        self.failures += 1;
        self.phase = Phase::Idle;
    }

    /// Handles a transmission, made at `sent`, that got no reply. The port may have changed, so it
    /// is looked up again unless that has happened since.
    pub(super) fn on_call_timeout(&mut self, network: &mut Network<'_>, sent: Time) {
        if !matches!(self.phase, Phase::Ready { since } if since <= sent) {
            return;
        }
        self.phase = Phase::Idle;
        // Keep the connection at first, because a slow peer's reply may still arrive on it.
        let last_message =
            self.service_stream.and_then(|stream| network.streams.last_message(stream));
        if last_message.is_some_and(|last_message| network.now().since(last_message) >= MAX_TIMEOUT)
        {
            close(network, &mut self.service_stream);
        }
    }

    /// Sends a message to the service. The phase must be [`Phase::Ready`].
    pub(super) fn send(
        &self,
        network: &mut Network<'_>,
        release: Release,
        message: impl FnOnce(&mut Vec<u8>),
    ) {
        let Target { route, local_port, .. } = self.target;
        match self.service_stream {
            Some(stream) => network.send_record(release, stream, message),
            None => network.send_datagram(release, route.path(local_port, self.port), message),
        }
    }

    pub(super) fn disconnect(&mut self, network: &mut Network<'_>) {
        close(network, &mut self.portmapper_stream);
        close(network, &mut self.service_stream);
    }
}

fn close(network: &mut Network<'_>, stream: &mut Option<StreamId>) {
    if let Some(stream) = stream.take() {
        network.close(stream);
    }
}
