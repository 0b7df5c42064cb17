//! A connection to each other member, and when each was last heard. The higher id dials the lower.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::vec::Vec;
use core::net::SocketAddr;
use core::time::Duration;

use super::outbox::Outbox;
use super::roster::{Member, View};
use super::wire::{Decoder, Greeting, Header, Message};
use super::{Config, Event, Fault, MemberStatus, NodeId};
use crate::base::net::{Path, Route, StreamId};
use crate::base::time::Time;

/// Callers that have yet to show who they are. One more closes the oldest.
const MOST_STRANGERS: usize = 2 * NodeId::COUNT;
const FIRST_PAUSE: Duration = Duration::from_millis(20);

#[derive(Debug, Clone, Copy)]
enum State {
    /// With its NODE_JOIN, if that is of a view that we have yet to hear of.
    Accepted(Option<(Header, Greeting)>),
    Dialled(NodeId),
    Up(NodeId),
}

#[derive(Debug)]
struct Link {
    peer: SocketAddr,
    state: State,
    decoder: Decoder,
    /// It is closed then, unless its member is heard.
    expires: Time,
}

#[derive(Debug)]
struct Peer {
    member: Member,
    /// Up, or being dialled.
    stream: Option<StreamId>,
    heard_at: Time,
    /// In its last message.
    epoch: u64,
    is_suspect: bool,
    dial_at: Time,
    pause: Duration,
}

#[derive(Debug)]
pub(super) struct Links {
    config: Config,
    /// What this run is known by, while it is a member.
    ours: Option<Member>,
    epoch: u64,
    seq: u32,
    links: BTreeMap<StreamId, Link>,
    peers: BTreeMap<NodeId, Peer>,
    /// Members whose links have broken, so that messages may have been lost.
    pub(super) broken: BTreeSet<NodeId>,
    /// Somebody has spoken of a later view.
    pub(super) is_behind: bool,
    /// A stranger who does so is believed only so often, or it could keep the arbiter busy.
    believe_strangers_at: Time,
}

fn greeting_of(member: Member) -> Greeting {
    let mut greeting = Greeting { name: [0; 64], port: member.address.port() };
    let name = format!("lockward-{:016x}", member.nonce);
    greeting.name[..name.len()].copy_from_slice(name.as_bytes());
    greeting
}

impl Links {
    pub(super) fn new(config: Config) -> Self {
        let (links, peers, broken) = Default::default();
        Self {
            config,
            ours: None,
            epoch: 0,
            seq: 0,
            links,
            peers,
            broken,
            is_behind: false,
            believe_strangers_at: Time::ZERO,
        }
    }

    pub(super) fn adopt(&mut self, out: &mut Outbox, view: &View) {
        let (me, now) = (self.config.id, out.now);
        (self.ours, self.epoch, self.seq) = (view.get(me).copied(), view.epoch, 0);
        let gone = self.peers.extract_if(.., |&id, peer| view.get(id) != Some(&peer.member));
        for stream in gone.filter_map(|(_, peer)| peer.stream).collect::<Vec<_>>() {
            self.close(out, stream);
        }
        for (id, &member) in view.everybody().filter(|&(id, _)| id != me) {
            self.peers.entry(id).or_insert(Peer {
                member,
                stream: None,
                heard_at: now,
                epoch: 0,
                is_suspect: false,
                dial_at: now,
                pause: FIRST_PAUSE,
            });
            // The peer may be waiting to hear that we have this view.
            self.send(out, id, Message::Alive);
        }
        for (stream, state) in
            self.links.iter().map(|(&id, link)| (id, link.state)).collect::<Vec<_>>()
        {
            if let State::Accepted(Some((header, greeting))) = state {
                self.vet(out, stream, header, greeting);
            }
        }
        self.broken.clear();
    }

    /// Says goodbye first, if the arbiter has given the view that we are no longer in.
    pub(super) fn close_all(&mut self, out: &mut Outbox, farewell: Option<u64>) {
        if let Some((epoch, ours)) = farewell.zip(self.ours) {
            self.epoch = epoch;
            self.broadcast(out, 0, Message::Leave(greeting_of(ours)));
        }
        self.links.keys().for_each(|&stream| out.close(stream));
        *self = Self::new(self.config.clone());
    }

    pub(super) fn next_header(&mut self, target: u32) -> Header {
        self.seq = self.seq.saturating_add(1);
        Header { seq: self.seq, sender: self.config.id.get(), target, epoch: self.epoch }
    }

    /// Tokens would stop rising if this view went on for as long again.
    pub(super) fn is_running_out_of_numbers(&self) -> bool {
        self.seq > u32::MAX / 2
    }

    fn stream_to(&self, node: NodeId) -> Option<StreamId> {
        let is_up =
            |stream: &_| self.links.get(stream).is_some_and(|l| matches!(l.state, State::Up(_)));
        self.peers.get(&node)?.stream.filter(is_up)
    }

    /// Whether messages to it arrive, and find it in our view.
    pub(super) fn is_in_step(&self, node: NodeId) -> bool {
        let has_our_view = |peer: &Peer| peer.epoch == self.epoch;
        node == self.config.id
            || (self.stream_to(node).is_some() && self.peers.get(&node).is_some_and(has_our_view))
    }

    /// It is lost if there is no link.
    pub(super) fn send(&mut self, out: &mut Outbox, node: NodeId, message: Message) {
        if let Some(stream) = self.stream_to(node) {
            out.send(stream, self.next_header(node.get()), message);
        }
    }

    pub(super) fn broadcast(&mut self, out: &mut Outbox, target: u32, message: Message) {
        let header = self.next_header(target);
        let streams = self.peers.keys().filter_map(|&node| self.stream_to(node));
        streams.for_each(|stream| out.send(stream, header, message));
    }

    fn greet(&mut self, out: &mut Outbox, stream: StreamId, node: NodeId) {
        if let Some(ours) = self.ours {
            out.send(stream, self.next_header(node.get()), Message::Join(greeting_of(ours)));
        }
    }

    fn insert(&mut self, now: Time, stream: StreamId, peer: SocketAddr, state: State) {
        let expires = now + self.config.lease;
        self.links.insert(stream, Link { peer, state, decoder: Decoder::default(), expires });
    }

    pub(super) fn opened(&mut self, out: &mut Outbox, stream: StreamId, path: Path) {
        match self.links.get(&stream).map(|link| link.state) {
            Some(State::Dialled(node)) => self.greet(out, stream, node),
            None if !stream.is_dialled() => {
                self.insert(out.now, stream, path.peer(), State::Accepted(None));
                let strangers =
                    self.links.iter().filter(|(_, link)| matches!(link.state, State::Accepted(_)));
                if let Some((&oldest, _)) = strangers.rev().nth(MOST_STRANGERS) {
                    self.reject(out, oldest, Fault::Stranger);
                }
            }
            _ => {}
        }
    }

    /// Takes the next message of a member off `bytes`.
    pub(super) fn receive(
        &mut self,
        out: &mut Outbox,
        stream: StreamId,
        bytes: &mut &[u8],
    ) -> Option<(NodeId, Header, Message)> {
        loop {
            let link = self.links.get_mut(&stream)?;
            match (link.decoder.next(bytes).transpose()?, link.state) {
                (Ok((header, message)), State::Up(node)) if header.sender == node.get() => {
                    self.hear(out, stream, node, header);
                    return Some((node, header, message));
                }
                (
                    Ok((header, Message::Join(greeting))),
                    State::Accepted(None) | State::Dialled(_),
                ) => {
                    self.vet(out, stream, header, greeting);
                }
                (Ok(_), _) => self.reject(out, stream, Fault::Stranger),
                (Err(fault), _) => self.reject(out, stream, fault),
            }
        }
    }

    fn vet(&mut self, out: &mut Outbox, stream: StreamId, header: Header, greeting: Greeting) {
        let Some(link) = self.links.get_mut(&stream) else { return };
        let sender = NodeId::new(header.sender).ok();
        let known = sender
            .filter(|id| self.peers.get(id).is_some_and(|p| greeting_of(p.member) == greeting));
        let node = match (link.state, known) {
            (State::Dialled(wanted), Some(node)) if node == wanted => node,
            (State::Accepted(_), Some(node)) if node > self.config.id => node,
            (State::Accepted(_), None) if header.epoch > self.epoch => {
                link.state = State::Accepted(Some((header, greeting)));
                if self.believe_strangers_at <= out.now {
                    (self.is_behind, self.believe_strangers_at) =
                        (true, out.now + self.config.lease / 50);
                }
                return;
            }
            _ => return self.reject(out, stream, Fault::Stranger),
        };
        link.state = State::Up(node);
        if !stream.is_dialled() {
            self.peers[&node].stream.into_iter().for_each(|earlier| self.close(out, earlier));
            self.greet(out, stream, node);
        }
        self.hear(out, stream, node, header);
    }

    fn hear(&mut self, out: &mut Outbox, stream: StreamId, node: NodeId, header: Header) {
        let Some((link, peer)) = self.links.get_mut(&stream).zip(self.peers.get_mut(&node)) else {
            return;
        };
        link.expires = out.now + self.config.lease;
        (peer.stream, peer.heard_at, peer.epoch) = (Some(stream), out.now, header.epoch);
        peer.pause = FIRST_PAUSE;
        if core::mem::take(&mut peer.is_suspect) {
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
        let (State::Dialled(node) | State::Up(node)) = link.state else { return };
        self.broken.insert(node);
        if let Some(peer) = self.peers.get_mut(&node) {
            (peer.stream, peer.dial_at) = (None, out.now + peer.pause);
            peer.pause = (2 * peer.pause).min(self.config.renew_every);
        }
    }

    fn dial_at(&self, node: NodeId, peer: &Peer) -> Option<Time> {
        (node < self.config.id && peer.stream.is_none()).then_some(peer.dial_at)
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let dials = self.peers.iter().filter_map(|(&node, peer)| self.dial_at(node, peer));
        let trusted = self.peers.values().filter(|peer| !peer.is_suspect);
        let doubts = trusted.map(|peer| peer.heard_at + self.config.lease);
        dials.chain(doubts).chain(self.links.values().map(|link| link.expires)).min()
    }

    pub(super) fn on_timer(&mut self, out: &mut Outbox) {
        let now = out.now;
        let expired = self.links.iter().filter(|(_, link)| link.expires <= now);
        for (stream, state) in expired.map(|(&id, link)| (id, link.state)).collect::<Vec<_>>() {
            match state {
                State::Accepted(_) => self.reject(out, stream, Fault::Stranger),
                State::Dialled(_) | State::Up(_) => self.close(out, stream),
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
                self.insert(now, stream, address, State::Dialled(node));
            }
        }
    }

    pub(super) fn linked(&self) -> BTreeSet<NodeId> {
        self.peers.keys().copied().filter(|&node| self.stream_to(node).is_some()).collect()
    }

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
