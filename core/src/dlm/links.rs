//! The TCP connections to the other nodes, and the failure detector that watches them.
//!
//! The node with the higher id dials the node with the lower id. Each side then identifies itself
//! with NODE_JOIN.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::vec::Vec;
use core::net::SocketAddr;
use core::time::Duration;

use super::config::Config;
use super::event::{Event, Fault};
use super::id::NodeId;
use super::membership::{Member, View};
use super::outbox::Outbox;
use super::status::MemberStatus;
use super::wire::{ALL_NODES, Decoder, Header, Message, NodeIdentity};
use crate::base::net::{Path, Route, StreamId};
use crate::base::time::Time;

/// The limit on accepted connections whose peers have not identified themselves. Beyond it, the
/// oldest such connection is closed.
const MAX_UNIDENTIFIED: usize = 2 * NodeId::COUNT;
const INITIAL_BACKOFF: Duration = Duration::from_millis(20);

#[derive(Debug, Clone, Copy)]
enum LinkState {
    /// An incoming connection from an unidentified peer. Holds the peer's NODE_JOIN if that belongs
    /// to a view which this node has not received yet.
    Accepted(Option<Join>),
    /// An outgoing connection that is waiting for the peer's NODE_JOIN.
    Dialled(NodeId),
    /// The peer has identified itself as this node.
    Up(NodeId),
}

/// A received NODE_JOIN.
#[derive(Debug, Clone, Copy)]
struct Join {
    header: Header,
    identity: NodeIdentity,
}

/// A message from an identified node.
#[derive(Debug)]
pub(super) struct Received {
    pub(super) from: NodeId,
    pub(super) header: Header,
    pub(super) message: Message,
}

/// One TCP connection.
#[derive(Debug)]
struct Link {
    peer: SocketAddr,
    state: LinkState,
    decoder: Decoder,
    /// When the connection is closed, unless a message from an identified peer arrives first.
    expires: Time,
}

/// Another member or candidate of the current view.
#[derive(Debug)]
struct Peer {
    member: Member,
    /// The connection to the peer, whether up or still being dialled.
    stream: Option<StreamId>,
    heard_at: Time,
    /// The epoch in the peer's latest message.
    epoch: u64,
    is_suspect: bool,
    dial_at: Time,
    backoff: Duration,
}

#[derive(Debug)]
pub(super) struct Links {
    config: Config,
    /// This node's entry in the current view, if it has a view.
    own_member: Option<Member>,
    epoch: u64,
    /// The sequence number of the latest message sent in this epoch.
    seq: u32,
    links: BTreeMap<StreamId, Link>,
    peers: BTreeMap<NodeId, Peer>,
    /// The nodes whose connections have broken, so that messages may have been lost.
    pub(super) broken: BTreeSet<NodeId>,
    /// Whether a peer has sent a later epoch than ours, so that the arbiter has a new view.
    pub(super) is_behind: bool,
    /// When an unidentified peer may next set `is_behind`. Without this rate limit, anybody who can
    /// connect could keep the arbiter busy.
    next_epoch_hint_at: Time,
}

/// The NODE_JOIN payload of `member`. The name contains the member's nonce, so that an earlier
/// incarnation or a node of another cluster does not match.
fn identity_of(member: Member) -> NodeIdentity {
    let mut identity = NodeIdentity { name: [0; 64], port: member.address.port() };
    let name = format!("lockward-{:016x}", member.nonce);
    identity.name[..name.len()].copy_from_slice(name.as_bytes());
    identity
}

impl Links {
    pub(super) fn new(config: Config) -> Self {
        Self {
            config,
            own_member: None,
            epoch: 0,
            seq: 0,
            links: BTreeMap::new(),
            peers: BTreeMap::new(),
            broken: BTreeSet::new(),
            is_behind: false,
            next_epoch_hint_at: Time::ZERO,
        }
    }

    /// Installs a new view: disconnects the nodes that are gone, and starts to track the new nodes.
    pub(super) fn adopt(&mut self, out: &mut Outbox, view: &View) {
        let me = self.config.id;
        let now = out.now;
        self.own_member = view.get(me).copied();
        self.epoch = view.epoch;
        self.seq = 0;
        let gone = self.peers.extract_if(.., |&id, peer| view.get(id) != Some(&peer.member));
        for stream in gone.filter_map(|(_, peer)| peer.stream).collect::<Vec<_>>() {
            self.close(out, stream);
        }
        for (id, &member) in view.all_nodes().filter(|&(id, _)| id != me) {
            self.peers.entry(id).or_insert(Peer {
                member,
                stream: None,
                heard_at: now,
                epoch: 0,
                is_suspect: false,
                dial_at: now,
                backoff: INITIAL_BACKOFF,
            });
            // The peer may be waiting to learn that we have this view.
            self.send(out, id, Message::Alive);
        }
        // A NODE_JOIN that arrived ahead of its view can be checked now.
        let states: Vec<_> = self.links.iter().map(|(&id, link)| (id, link.state)).collect();
        for (stream, state) in states {
            if let LinkState::Accepted(Some(join)) = state {
                self.check_join(out, stream, join);
            }
        }
        self.broken.clear();
    }

    /// Closes every connection. If the arbiter has confirmed that this node left, `leave_epoch` is
    /// the epoch of the view without this node, and NODE_LEAVE is sent first.
    pub(super) fn close_all(&mut self, out: &mut Outbox, leave_epoch: Option<u64>) {
        if let Some(epoch) = leave_epoch
            && let Some(own_member) = self.own_member
        {
            self.epoch = epoch;
            self.broadcast(out, ALL_NODES, Message::Leave(identity_of(own_member)));
        }
        for &stream in self.links.keys() {
            out.close(stream);
        }
        *self = Self::new(self.config.clone());
    }

    pub(super) fn next_header(&mut self, target: u32) -> Header {
        self.seq = self.seq.saturating_add(1);
        Header { seq: self.seq, sender: self.config.id.get(), target, epoch: self.epoch }
    }

    /// Whether half of this epoch's sequence numbers are used. Fencing tokens contain the sequence
    /// number, so a new view must begin before the numbers run out.
    pub(super) fn is_seq_nearly_exhausted(&self) -> bool {
        self.seq > u32::MAX / 2
    }

    /// The connection to `node`, if that connection is up.
    fn stream_to(&self, node: NodeId) -> Option<StreamId> {
        let stream = self.peers.get(&node)?.stream?;
        let link = self.links.get(&stream)?;
        matches!(link.state, LinkState::Up(_)).then_some(stream)
    }

    /// Whether `node` is connected and has the same view, so that it will accept our messages.
    pub(super) fn is_in_sync(&self, node: NodeId) -> bool {
        let has_our_view = |peer: &Peer| peer.epoch == self.epoch;
        node == self.config.id
            || (self.stream_to(node).is_some() && self.peers.get(&node).is_some_and(has_our_view))
    }

    /// Sends `message` to `node`, or drops the message if there is no connection.
    pub(super) fn send(&mut self, out: &mut Outbox, node: NodeId, message: Message) {
        if let Some(stream) = self.stream_to(node) {
            out.send(stream, self.next_header(node.get()), message);
        }
    }

    pub(super) fn broadcast(&mut self, out: &mut Outbox, target: u32, message: Message) {
        let header = self.next_header(target);
        for &node in self.peers.keys() {
            if let Some(stream) = self.stream_to(node) {
                out.send(stream, header, message);
            }
        }
    }

    fn send_join(&mut self, out: &mut Outbox, stream: StreamId, node: NodeId) {
        if let Some(own_member) = self.own_member {
            out.send(stream, self.next_header(node.get()), Message::Join(identity_of(own_member)));
        }
    }

    fn insert(&mut self, now: Time, stream: StreamId, peer: SocketAddr, state: LinkState) {
        let expires = now + self.config.lease;
        self.links.insert(stream, Link { peer, state, decoder: Decoder::default(), expires });
    }

    pub(super) fn opened(&mut self, out: &mut Outbox, stream: StreamId, path: Path) {
        match self.links.get(&stream).map(|link| link.state) {
            Some(LinkState::Dialled(node)) => self.send_join(out, stream, node),
            None if !stream.is_dialled() => {
                self.insert(out.now, stream, path.peer(), LinkState::Accepted(None));
                let unidentified = self
                    .links
                    .iter()
                    .filter(|(_, link)| matches!(link.state, LinkState::Accepted(_)));
                if let Some((&oldest, _)) = unidentified.rev().nth(MAX_UNIDENTIFIED) {
                    self.reject(out, oldest, Fault::Stranger);
                }
            }
            _ => {}
        }
    }

    /// Consumes `bytes` up to the end of the next message from an identified node. Handles the
    /// NODE_JOIN handshake on the way, and closes the connection on a protocol error.
    pub(super) fn receive(
        &mut self,
        out: &mut Outbox,
        stream: StreamId,
        bytes: &mut &[u8],
    ) -> Option<Received> {
        loop {
            let link = self.links.get_mut(&stream)?;
            let (header, message) = match link.decoder.next(bytes) {
                Ok(Some(decoded)) => decoded,
                Ok(None) => return None,
                Err(fault) => {
                    self.reject(out, stream, fault);
                    return None;
                }
            };
            match (link.state, message) {
                (LinkState::Up(node), _) if header.sender == node.get() => {
                    self.record_contact(out, stream, node, header);
                    return Some(Received { from: node, header, message });
                }
                (LinkState::Accepted(None) | LinkState::Dialled(_), Message::Join(identity)) => {
                    self.check_join(out, stream, Join { header, identity });
                }
                _ => self.reject(out, stream, Fault::Stranger),
            }
        }
    }

    /// Brings the connection up if `join` comes from a node of the current view.
    fn check_join(&mut self, out: &mut Outbox, stream: StreamId, join: Join) {
        let Some(link) = self.links.get_mut(&stream) else { return };
        let sender = NodeId::new(join.header.sender).ok();
        let known = sender.filter(|id| {
            self.peers.get(id).is_some_and(|peer| identity_of(peer.member) == join.identity)
        });
        let node = match (link.state, known) {
            (LinkState::Dialled(wanted), Some(node)) if node == wanted => node,
            (LinkState::Accepted(_), Some(node)) if node > self.config.id => node,
            // The sender may belong to a view that we have not received yet. Ask the arbiter, and
            // check again when that view arrives.
            (LinkState::Accepted(_), None) if join.header.epoch > self.epoch => {
                link.state = LinkState::Accepted(Some(join));
                if self.next_epoch_hint_at <= out.now {
                    self.is_behind = true;
                    self.next_epoch_hint_at = out.now + self.config.lease / 50;
                }
                return;
            }
            _ => return self.reject(out, stream, Fault::Stranger),
        };
        link.state = LinkState::Up(node);
        if !stream.is_dialled() {
            // A peer dials again only after it has given up its earlier connection.
            if let Some(earlier) = self.peers[&node].stream {
                self.close(out, earlier);
            }
            self.send_join(out, stream, node);
        }
        self.record_contact(out, stream, node, join.header);
    }

    fn record_contact(&mut self, out: &mut Outbox, stream: StreamId, node: NodeId, header: Header) {
        let Some(link) = self.links.get_mut(&stream) else { return };
        let Some(peer) = self.peers.get_mut(&node) else { return };
        link.expires = out.now + self.config.lease;
        peer.stream = Some(stream);
        peer.heard_at = out.now;
        peer.epoch = header.epoch;
        peer.backoff = INITIAL_BACKOFF;
        if peer.is_suspect {
            peer.is_suspect = false;
            out.event(Event::HeardAgain { node });
        }
        self.is_behind |= header.epoch > self.epoch;
    }

    pub(super) fn reject(&mut self, out: &mut Outbox, stream: StreamId, fault: Fault) {
        if let Some(link) = self.links.get(&stream) {
            out.event(Event::Rejected { peer: link.peer, fault });
        }
        self.close(out, stream);
    }

    pub(super) fn close(&mut self, out: &mut Outbox, stream: StreamId) {
        let Some(link) = self.links.remove(&stream) else { return };
        out.close(stream);
        let (LinkState::Dialled(node) | LinkState::Up(node)) = link.state else { return };
        self.broken.insert(node);
        if let Some(peer) = self.peers.get_mut(&node) {
            peer.stream = None;
            peer.dial_at = out.now + peer.backoff;
            peer.backoff = (2 * peer.backoff).min(self.config.renew_every);
        }
    }

    /// When to dial `node`, or `None` if there is a connection already or `node` is the one to
    /// dial.
    fn dial_at(&self, node: NodeId, peer: &Peer) -> Option<Time> {
        (node < self.config.id && peer.stream.is_none()).then_some(peer.dial_at)
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let dials = self.peers.iter().filter_map(|(&node, peer)| self.dial_at(node, peer));
        let trusted = self.peers.values().filter(|peer| !peer.is_suspect);
        let suspicions = trusted.map(|peer| peer.heard_at + self.config.lease);
        dials.chain(suspicions).chain(self.links.values().map(|link| link.expires)).min()
    }

    pub(super) fn on_timer(&mut self, out: &mut Outbox) {
        let now = out.now;
        let expired = self.links.iter().filter(|(_, link)| link.expires <= now);
        for (stream, state) in expired.map(|(&id, link)| (id, link.state)).collect::<Vec<_>>() {
            match state {
                LinkState::Accepted(_) => self.reject(out, stream, Fault::Stranger),
                LinkState::Dialled(_) | LinkState::Up(_) => self.close(out, stream),
            }
        }
        for node in self.peers.keys().copied().collect::<Vec<_>>() {
            let is_due = self.dial_at(node, &self.peers[&node]).is_some_and(|at| at <= now);
            let Some(peer) = self.peers.get_mut(&node) else { continue };
            if !peer.is_suspect && peer.heard_at + self.config.lease <= now {
                peer.is_suspect = true;
                out.event(Event::Suspected { node });
            }
            if is_due {
                let address = peer.member.address;
                let any = SocketAddr::new(Route::to(address.ip().to_canonical()).local, 0);
                let stream = *peer.stream.insert(out.connect(Path::new(any, address)));
                self.insert(now, stream, address, LinkState::Dialled(node));
            }
        }
    }

    /// The nodes to which a connection is up.
    pub(super) fn linked(&self) -> BTreeSet<NodeId> {
        self.peers.keys().copied().filter(|&node| self.stream_to(node).is_some()).collect()
    }

    /// The nodes that have sent nothing for at least `length`.
    pub(super) fn silent_for(&self, now: Time, length: Duration) -> BTreeSet<NodeId> {
        let silent = self.peers.iter().filter(|(_, peer)| now.since(peer.heard_at) >= length);
        silent.map(|(&node, _)| node).collect()
    }

    pub(super) fn status_of(&self, id: NodeId, member: &Member) -> MemberStatus {
        MemberStatus {
            id,
            address: member.address,
            is_linked: id == self.config.id || self.stream_to(id).is_some(),
            is_suspect: self.peers.get(&id).is_some_and(|peer| peer.is_suspect),
        }
    }
}
