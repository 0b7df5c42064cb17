//! Finds the NFS server, and keeps one TCP connection to it.
//!
//! An attempt locates the server, through the portmapper or the resolver, and then tries each path
//! to it in turn. A connection is up once the server has replied to a NULL call.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::net::{IpAddr, Ipv4Addr, SocketAddr};
use core::ops::Range;
use core::time::Duration;

use super::wire;
use crate::api::config::Config;
use crate::api::identity::{Cause, NfsServer};
use crate::api::machine::QueryId;
use crate::api::outcome::RpcError;
use crate::base::credentials::Credentials;
use crate::base::name::Name;
use crate::base::net::{Path, StreamId, Transport, unspecified_like};
use crate::base::procedure::{NFS, Procedure};
use crate::base::time::Time;
use crate::rpc::{Call, DirectEvent, Endpoint, Xid, lookup};

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// The source ports that the Linux client uses. A `secure` export accepts only ports below 1024.
const RESERVED_PORTS: Range<u32> = 665..1024;

const PORTMAPPER_TIMEOUT: Duration = Duration::from_secs(3);
/// A portmapper that times out or drops the connection is given up after this many lookups.
const PORTMAPPER_TRIES: u32 = 3;
/// A connection on which nothing has arrived for this long gets a NULL call.
const PING_AFTER: Duration = Duration::from_secs(4);
/// A connection is given up after this much silence.
const DEAD_AFTER: Duration = Duration::from_secs(25);
const FIRST_RETRY_AFTER: Duration = Duration::from_millis(50);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(1);
/// How often to look for an NFS server on a host that has had none so far.
const LOOK_AGAIN_AFTER: Duration = Duration::from_secs(5);
/// How often to try the server's other address while it refuses us.
const SWITCH_AFTER: Duration = Duration::from_mins(1);

#[derive(Debug, Clone, Copy)]
enum Stage {
    Waiting { until: Time },
    Resolving(QueryId),
    AskingPortmapper { stream: StreamId, until: Time, is_open: bool },
    Connecting { stream: StreamId, until: Time },
    Up { stream: StreamId, since: Time, heard_at: Time, has_pinged: bool },
}

/// How a lookup in the portmapper has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Lookup {
    Port(u16),
    NotRegistered,
    /// The connection was refused, so no portmapper is running.
    Refused,
    Failed,
}

#[derive(Debug)]
pub(super) enum LinkEvent {
    /// The portmapper lists an NFS server.
    Listed,
    /// The portmapper lists no NFS server, and none has ever answered.
    Absent {
        is_portmapper_failing: bool,
    },
    Up,
    Down,
    Reply(Xid, Result<Vec<u8>, RpcError>),
}

#[derive(Debug)]
pub(super) struct Link {
    server: NfsServer,
    machine_name: Name,
    portmapper_port: u16,
    stage: Stage,
    /// The port at which a registered server has last answered, in this run or an earlier one.
    pub(super) answered_port: Option<u16>,
    /// Why the link is not up.
    pub(super) cause: Cause,
    /// The address of the current or the latest connection.
    pub(super) address: Option<SocketAddr>,
    /// The port that the portmapper last listed. A restarted rpcbind may have lost the entry.
    listed_port: Option<u16>,
    failed_lookups: u32,
    /// The address of this host that a client has last called.
    called_address: Option<IpAddr>,
    /// The address to try first.
    preferred: Option<IpAddr>,
    /// The address at which GETATTR has last succeeded.
    served_at: Option<IpAddr>,
    switched_at: Option<Time>,
    /// The paths that the current attempt has not tried yet.
    untried: VecDeque<Path>,
    retry_after: Duration,
    last_xid: u32,
    events: VecDeque<LinkEvent>,
}

impl Link {
    pub(super) fn new(
        server: NfsServer,
        config: &Config,
        io: &mut Endpoint,
        stored_port: Option<u16>,
    ) -> Self {
        let answered_port = if server == NfsServer::Registered { stored_port } else { None };
        Self {
            answered_port,
            server,
            machine_name: config.name.clone(),
            portmapper_port: config.portmapper_port,
            stage: Stage::Waiting { until: io.now() },
            cause: Cause::NoReply,
            address: None,
            listed_port: answered_port,
            failed_lookups: 0,
            called_address: None,
            preferred: None,
            served_at: None,
            switched_at: None,
            untried: VecDeque::new(),
            retry_after: FIRST_RETRY_AFTER,
            last_xid: io.random.u32(),
            events: VecDeque::new(),
        }
    }

    pub(super) fn is_up(&self) -> bool {
        matches!(self.stage, Stage::Up { .. })
    }

    /// When the NULL call was sent, if one is unanswered and nothing else has arrived since.
    pub(super) fn pinged_at(&self) -> Option<Time> {
        match self.stage {
            Stage::Up { heard_at, has_pinged: true, .. } => Some(heard_at + PING_AFTER),
            _ => None,
        }
    }

    /// Whether the server is waited for, even if the portmapper does not list it.
    pub(super) fn is_expected(&self) -> bool {
        !self.uses_portmapper() || self.answered_port.is_some()
    }

    /// Notes that the link has come up. Returns whether [`Self::answered_port`] has changed.
    pub(super) fn note_answered(&mut self) -> bool {
        core::mem::replace(&mut self.answered_port, self.listed_port) != self.listed_port
    }

    fn uses_portmapper(&self) -> bool {
        self.server == NfsServer::Registered
    }

    /// Clients call NFS and NLM at the same address. A registered server may listen only there, or
    /// its exports may allow that address and not loopback.
    pub(super) fn note_called(&mut self, address: IpAddr) {
        // A link-local address is of no use without its interface.
        let is_link_local = matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local());
        if address != LOOPBACK && !address.is_unspecified() && !is_link_local {
            self.called_address = Some(address);
        }
    }

    /// Starts the next attempt now, if the link is waiting for that.
    pub(super) fn hurry(&mut self, io: &mut Endpoint) {
        if let Stage::Waiting { .. } = self.stage {
            self.locate(io);
        }
    }

    pub(super) fn next_xid(&mut self) -> Xid {
        self.last_xid = self.last_xid.wrapping_add(1);
        Xid(self.last_xid)
    }

    /// Sends a call, if there is a connection.
    pub(super) fn call(&self, io: &mut Endpoint, xid: Xid, procedure: Procedure, args: &[u8]) {
        if let Some(stream) = self.stream() {
            let credentials = Some(Credentials::root(self.machine_name.as_bytes()));
            io.call_directly(stream, &Call { xid, procedure, credentials, args });
        }
    }

    pub(super) fn note_served(&mut self) {
        self.served_at = self.address.map(|address| address.ip());
    }

    /// Handles a refusal. Returns true if the link reconnects to try this host's other address.
    pub(super) fn try_other_address(&mut self, io: &mut Endpoint) -> bool {
        let current = self.address.map(|address| address.ip());
        let other = if current == Some(LOOPBACK) { self.called_address } else { Some(LOOPBACK) };
        if !self.uses_portmapper()
            || other.is_none()
            || current == self.served_at
            || self.switched_at.is_some_and(|at| io.now().since(at) < SWITCH_AFTER)
        {
            return false;
        }
        self.switched_at = Some(io.now());
        self.fail(io, Cause::NoConnection);
        self.preferred = other;
        self.hurry(io);
        true
    }

    fn stream(&self) -> Option<StreamId> {
        match self.stage {
            Stage::AskingPortmapper { stream, .. }
            | Stage::Connecting { stream, .. }
            | Stage::Up { stream, .. } => Some(stream),
            Stage::Waiting { .. } | Stage::Resolving(_) => None,
        }
    }

    fn close(&mut self, io: &mut Endpoint) {
        if let Some(stream) = self.stream() {
            io.close_directly(stream);
        }
    }

    /// Begins an attempt.
    fn locate(&mut self, io: &mut Endpoint) {
        match self.server {
            NfsServer::Registered => {
                let stream = io
                    .connect_directly(path_to(SocketAddr::new(LOOPBACK, self.portmapper_port), 0));
                let until = io.now() + PORTMAPPER_TIMEOUT;
                self.stage = Stage::AskingPortmapper { stream, until, is_open: false };
            }
            NfsServer::Address(address) => self.connect_to_any(io, Vec::from([address])),
            NfsServer::Named(ref name, _) => self.stage = Stage::Resolving(io.outbox.resolve(name)),
        }
    }

    pub(super) fn resolved(&mut self, io: &mut Endpoint, query: QueryId, addresses: &[IpAddr]) {
        let (Stage::Resolving(ours), &NfsServer::Named(_, port)) = (self.stage, &self.server)
        else {
            return;
        };
        if query != ours {
            return;
        }
        let mut found: Vec<_> = addresses.iter().map(|&ip| SocketAddr::new(ip, port)).collect();
        if found.is_empty() {
            // The resolver may be down while the NFS server is not.
            found.extend(self.address);
            self.cause = Cause::UnknownName;
        }
        self.connect_to_any(io, found);
    }

    fn lookup_ended(&mut self, io: &mut Endpoint, lookup: Lookup) {
        self.close(io);
        self.failed_lookups =
            if lookup == Lookup::Failed { self.failed_lookups.saturating_add(1) } else { 0 };
        // The loss of the portmapper says nothing about a server that it has listed.
        let is_absent = match lookup {
            Lookup::Port(port) => {
                self.listed_port = Some(port);
                self.events.push_back(LinkEvent::Listed);
                false
            }
            Lookup::NotRegistered => {
                self.cause = Cause::NotRegistered;
                true
            }
            Lookup::Refused | Lookup::Failed => {
                self.cause = Cause::NoPortmapper;
                self.listed_port.is_none()
                    && (lookup == Lookup::Refused || self.failed_lookups >= PORTMAPPER_TRIES)
            }
        };
        if is_absent && !self.is_expected() {
            self.address = None;
            self.listed_port = None;
            self.stage = Stage::Waiting { until: io.now() + LOOK_AGAIN_AFTER };
            let is_portmapper_failing = lookup == Lookup::Failed;
            self.events.push_back(LinkEvent::Absent { is_portmapper_failing });
            return;
        }
        let mut addresses = Vec::new();
        if let Some(port) = self.listed_port {
            let ips = [Some(LOOPBACK), self.called_address].into_iter().flatten();
            addresses.extend(ips.map(|ip| SocketAddr::new(ip, port)));
        }
        self.connect_to_any(io, addresses);
    }

    fn connect_to_any(&mut self, io: &mut Endpoint, mut addresses: Vec<SocketAddr>) {
        addresses.sort_by_key(|address| Some(address.ip()) != self.preferred);
        self.untried.clear();
        for address in addresses {
            // Binding a reserved port fails at once if the port is taken, or without the privilege.
            let mut reserved =
                || RESERVED_PORTS.start + io.random.u32() % RESERVED_PORTS.len() as u32;
            for port in [reserved() as u16, reserved() as u16, 0] {
                self.untried.push_back(path_to(address, port));
            }
        }
        self.connect_next(io);
    }

    fn connect_next(&mut self, io: &mut Endpoint) {
        let Some(path) = self.untried.pop_front() else {
            self.stage = Stage::Waiting { until: io.now() + self.retry_after };
            self.retry_after = (2 * self.retry_after).min(LONGEST_RETRY_AFTER);
            return;
        };
        self.address = Some(path.peer());
        let stream = io.connect_directly(path);
        self.stage = Stage::Connecting { stream, until: io.now() + DEAD_AFTER };
    }

    /// Gives up the connection to the NFS server, and goes on to the next path or attempt.
    fn fail(&mut self, io: &mut Endpoint, cause: Cause) {
        self.close(io);
        self.cause = cause;
        if let Stage::Up { since, .. } = self.stage {
            self.events.push_back(LinkEvent::Down);
            // A server that drops each connection at once must not cause a busy loop.
            if io.now().since(since) >= LONGEST_RETRY_AFTER {
                self.retry_after = FIRST_RETRY_AFTER;
            }
        }
        self.connect_next(io);
    }

    fn ping(&mut self, io: &mut Endpoint) {
        let xid = self.next_xid();
        self.call(io, xid, wire::NULL, &[]);
    }

    fn on_connection_event(&mut self, io: &mut Endpoint, event: DirectEvent) {
        let now = io.now();
        match (self.stage, event) {
            (Stage::AskingPortmapper { stream, until, .. }, DirectEvent::Opened) => {
                self.stage = Stage::AskingPortmapper { stream, until, is_open: true };
                let (procedure, args) =
                    lookup::question(2, LOOPBACK, Transport::Tcp, (NFS, wire::VERSION));
                let call = Call { xid: self.next_xid(), procedure, credentials: None, args: &args };
                io.call_directly(stream, &call);
            }
            (Stage::AskingPortmapper { .. }, DirectEvent::Reply(_, result)) => {
                let lookup = match result.map(|results| lookup::read_port(2, &results)) {
                    Ok(Ok(port)) => port.map_or(Lookup::NotRegistered, Lookup::Port),
                    _ => Lookup::Failed,
                };
                self.lookup_ended(io, lookup);
            }
            (Stage::AskingPortmapper { is_open, .. }, DirectEvent::Closed) => {
                self.lookup_ended(io, if is_open { Lookup::Failed } else { Lookup::Refused });
            }
            (Stage::Connecting { .. }, DirectEvent::Opened) => {
                self.cause = Cause::NoReply;
                self.ping(io);
            }
            // Even an RPC error shows that the server is there. GETATTR will then be refused.
            (Stage::Connecting { stream, .. }, DirectEvent::Reply(..)) => {
                self.stage = Stage::Up { stream, since: now, heard_at: now, has_pinged: false };
                self.untried.clear();
                self.preferred = self.address.map(|address| address.ip());
                self.events.push_back(LinkEvent::Up);
            }
            (Stage::Up { stream, since, .. }, DirectEvent::Reply(xid, result)) => {
                self.stage = Stage::Up { stream, since, heard_at: now, has_pinged: false };
                self.events.push_back(LinkEvent::Reply(xid, result));
            }
            (_, DirectEvent::Closed) => self.fail(io, Cause::NoConnection),
            _ => {}
        }
    }

    pub(super) fn poll(&mut self, io: &mut Endpoint) -> Option<LinkEvent> {
        while self.events.is_empty() {
            let (stream, event) = io.poll_direct_event()?;
            if self.stream() == Some(stream) {
                self.on_connection_event(io, event);
            }
        }
        self.events.pop_front()
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        match self.stage {
            Stage::Waiting { until }
            | Stage::AskingPortmapper { until, .. }
            | Stage::Connecting { until, .. } => Some(until),
            Stage::Up { heard_at, has_pinged: false, .. } => Some(heard_at + PING_AFTER),
            Stage::Up { heard_at, has_pinged: true, .. } => Some(heard_at + DEAD_AFTER),
            Stage::Resolving(_) => None,
        }
    }

    pub(super) fn on_timer(&mut self, io: &mut Endpoint) {
        if self.deadline().is_none_or(|at| at > io.now()) {
            return;
        }
        match &mut self.stage {
            Stage::Waiting { .. } => self.locate(io),
            Stage::AskingPortmapper { .. } => self.lookup_ended(io, Lookup::Failed),
            Stage::Up { has_pinged: has_pinged @ false, .. } => {
                *has_pinged = true;
                self.ping(io);
            }
            Stage::Connecting { .. } | Stage::Up { .. } => {
                // Another source port would not help.
                self.untried.retain(|path| Some(path.peer()) != self.address);
                self.fail(io, Cause::NoReply);
            }
            Stage::Resolving(_) => {}
        }
    }
}

fn path_to(peer: SocketAddr, source_port: u16) -> Path {
    Path::new(SocketAddr::new(unspecified_like(peer.ip().to_canonical()), source_port), peer)
}
