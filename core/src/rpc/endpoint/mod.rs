//! A machine's RPC endpoint. This file turns network input into calls, and [`replies`] ends them.

mod direct;
mod replies;

use alloc::borrow::Cow;
use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::mem;
use core::net::{IpAddr, Ipv4Addr, SocketAddr};

use self::direct::DirectConnections;
use super::client::RpcClient;
use super::incoming::{IncomingCall, Origin, ReplyTo, Via};
use super::message::{Call, Message};
use super::network::Network;
use super::reply_cache::{Fingerprint, ReplyCache};
use super::streams::Streams;
use super::transmitter::Transmitter;
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::events::Events;
use crate::api::limits::{Limit, Limits};
use crate::api::machine::{Input, Output};
use crate::api::outbox::Outbox;
use crate::api::outcome::Discard;
use crate::api::stats::Stats;
use crate::base::net::{Path, StreamId};
use crate::base::random::{Random, Seed};
use crate::base::subnet::Subnet;
use crate::base::time::{Time, earliest};
use crate::storage::Durability;

pub(crate) use direct::DirectEvent;
pub(crate) use replies::CacheLookup;

/// The parts through which a machine acts on the outside world.
///
/// Answering a call involves all of them. So a function takes the whole endpoint only if it answers
/// calls, dispatches to several other functions, or needs more than three parts.
#[derive(Debug)]
pub(crate) struct Endpoint {
    now: Time,
    pub(crate) limits: Limits,
    pub(crate) random: Random,
    pub(crate) events: Events,
    pub(crate) storage: Durability,
    pub(crate) outbox: Outbox,
    pub(crate) client: RpcClient,
    pub(crate) replies: ReplyCache,
    /// The subnets that may call. If the list is empty, any host may.
    allowed: Vec<Subnet>,
    streams: Streams,
    direct: DirectConnections,
    /// The deferred calls, so that a retransmission of one is not run as a new call.
    deferred: BTreeSet<Fingerprint>,
    deferred_bytes: usize,
    last_serial: u64,
    /// A reusable buffer for the results of one call.
    scratch: Vec<u8>,
    /// The reply cache has run empty, so the queues free their spare memory once the runtime has
    /// drained them.
    is_idle: bool,
}

impl Endpoint {
    pub(crate) fn new(config: &Config, now: Time, seed: Seed) -> Self {
        let mut random = Random::new(seed);
        let replay_bytes = config.limits[Limit::ReplayBytes];
        Self {
            now,
            limits: config.limits,
            events: Events::new(),
            storage: Durability::new(now),
            outbox: Outbox::default(),
            client: RpcClient::new(now, config.name.clone(), config.portmapper_port, random.fork()),
            replies: ReplyCache::new(random.hash_key(), replay_bytes, config.replay_for),
            random,
            allowed: config.allowed.clone(),
            streams: Streams::new(config.limits, config.close_idle_after),
            direct: DirectConnections::default(),
            deferred: BTreeSet::new(),
            deferred_bytes: 0,
            last_serial: 0,
            scratch: Vec::new(),
            is_idle: false,
        }
    }

    /// Allows calls from loopback, in addition to the configured subnets.
    pub(crate) fn allow_loopback(&mut self) {
        if !self.allowed.is_empty() {
            self.allowed.extend(Subnet::LOOPBACK);
        }
    }

    fn allows(&self, peer: IpAddr) -> bool {
        self.allowed.is_empty() || self.allowed.iter().any(|subnet| subnet.contains(peer))
    }

    pub(crate) fn now(&self) -> Time {
        self.now
    }

    /// Sets the time of every part. Time never goes backwards.
    pub(crate) fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        self.storage.advance(self.now);
        self.client.advance(self.now);
    }

    /// Drops every message that the runtime has not taken yet. Writes and events are kept.
    pub(crate) fn halt(&mut self) {
        self.storage.halt();
        self.outbox.clear();
    }

    /// Takes the next output. Writes come first, so that the store can start on them early.
    pub(crate) fn poll(&mut self) -> Option<Output<'_, Event>> {
        if let Some(write) = self.storage.poll_write() {
            return Some(Output::Store(write));
        }
        if !self.outbox.is_empty() {
            return self.outbox.poll();
        }
        self.outbox.clear();
        let event = self.events.poll();
        if event.is_none() && mem::take(&mut self.is_idle) {
            self.outbox.release_spare_memory();
            self.events.release_spare_memory();
            self.storage.release_spare_memory();
        }
        event.map(Output::Event)
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            connections: self.streams.accepted(),
            outgoing_calls: self.client.len(),
            replay_bytes: self.replies.bytes(),
            ..self.events.stats
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        earliest([self.client.deadline(), self.streams.deadline(), self.replies.deadline()])
    }

    fn client_and_network(&mut self) -> (&mut RpcClient, Network<'_>) {
        let Self { now, events, storage, outbox, client, streams, .. } = self;
        (client, Network { out: Transmitter { now: *now, events, storage, outbox }, streams })
    }

    fn network(&mut self) -> Network<'_> {
        self.client_and_network().1
    }

    pub(crate) fn unread_limit(&self) -> usize {
        self.limits[Limit::UnreadBytes]
    }

    /// Advances the time, and handles timers and connection events. Any messages in `input` are
    /// left for [`Self::next_message`].
    pub(crate) fn handle(&mut self, now: Time, input: Input<'_>) {
        self.advance(now);
        if let Input::Opened { stream, path } = input
            && !stream.is_dialled()
            && !self.allows(path.peer().ip())
        {
            self.events.report(Event::Discarded { peer: path.peer(), reason: Discard::NotAllowed });
            return self.network().out.close(stream);
        }
        let (client, mut network) = self.client_and_network();
        match input {
            Input::Opened { stream, .. } if stream.is_dialled() => {
                client.on_opened(&mut network, stream);
                self.direct.on_opened(stream);
            }
            Input::Opened { stream, path } => {
                network.streams.accept(&mut network.out, stream, path, None)
            }
            Input::OpenedLocally { stream, uid } => {
                // A Unix socket has no IP address, so it counts as an unreserved loopback port.
                let end = SocketAddr::from((Ipv4Addr::LOCALHOST, u16::MAX));
                network.streams.accept(&mut network.out, stream, Path::new(end, end), Some(uid));
            }
            Input::OutOfDescriptors(peer) => {
                self.events.report(Event::LimitReached { peer, limit: Limit::Connections });
            }
            Input::Received { stream, bytes } => self.prefetch_replies(stream, bytes),
            Input::Stalled(stream) => self.on_stalled(stream),
            Input::Closed(stream) => {
                network.streams.on_peer_closed(&mut network.out, stream);
                client.on_closed(stream);
                self.direct.on_closed(stream);
            }
            Input::Timer => {
                client.on_timer(&mut network);
                network.streams.close_idle(&mut network.out);
                self.replies.expire(self.now);
                if self.replies.bytes() == 0 {
                    self.is_idle = true;
                    self.client.release_spare_memory();
                }
            }
            _ => {}
        }
    }

    /// Prefetches the reply cache buckets of the calls in `bytes`. This affects only speed.
    fn prefetch_replies(&self, stream: StreamId, bytes: &[u8]) {
        const SEVERAL_CALLS: usize = 512;
        if bytes.len() < SEVERAL_CALLS {
            return;
        }
        let call = |message| match Message::read(message) {
            Ok(Message::Call(call)) => Some(call),
            _ => None,
        };
        if let Some((peer, messages)) = self.streams.peek(stream, bytes) {
            self.replies.prefetch(peer, messages.map_while(call));
        }
    }

    /// Handles a peer that has stopped reading from its connection.
    fn on_stalled(&mut self, stream: StreamId) {
        let Some(path) = self.streams.path(stream) else { return };
        self.events
            .report(Event::LimitReached { peer: path.peer().ip(), limit: Limit::UnreadBytes });
        // The runtime stops reading from a stalled stream, which stops further replies. That would
        // not stop our own calls, so an outgoing connection is closed.
        if stream.is_dialled() {
            self.network().close(stream);
            self.client.on_closed(stream);
            self.direct.on_closed(stream);
        }
    }

    /// Takes the next complete message from `input`, for [`Self::open`].
    pub(crate) fn next_message<'a>(
        &mut self,
        input: &mut Input<'a>,
    ) -> Option<(Origin, Cow<'a, [u8]>)> {
        match input {
            &mut Input::Datagram { path, bytes } => {
                // Mark the datagram as consumed. Any input without a message would do.
                *input = Input::Timer;
                Some((Origin::new(path, Via::Datagram), bytes.into()))
            }
            Input::Received { stream, bytes } => {
                let mut network = self.network();
                let found = network.streams.next_message(&mut network.out, *stream, bytes);
                if found.is_none() && self.streams.path(*stream).is_none() {
                    self.client.on_closed(*stream);
                    self.direct.on_closed(*stream);
                }
                found
            }
            _ => None,
        }
    }

    /// Decodes a message, and returns it if it is a call to be served. Any other message is handled
    /// here: a reply goes to the RPC client, and the rest are rejected or discarded.
    pub(crate) fn open<'a>(
        &mut self,
        origin: Origin,
        bytes: &'a [u8],
        mut reply_to: Option<ReplyTo>,
    ) -> Option<(IncomingCall, Call<'a>)> {
        if let Via::Stream(stream) = origin.via
            && self.direct.contains(stream)
        {
            self.on_direct_message(stream, bytes);
            return None;
        }
        // Local port 0 stands for a socket that is only used for our own calls.
        let accepts_calls = origin.path.local().port() != 0 || reply_to.is_some();
        let arrived = self.now();
        self.last_serial += 1;
        let serial = self.last_serial;
        let mut new_call = |xid, procedure, uid| {
            let reply_to = reply_to.take();
            IncomingCall {
                origin,
                procedure,
                arrived,
                serial,
                xid,
                uid,
                reply_to,
                fingerprint: None,
                is_idempotent: false,
                deferred_bytes: 0,
            }
        };
        let discarded = match Message::read(bytes) {
            _ if bytes.len() > self.limits[Limit::MessageBytes] => {
                Some(Discard::Limit(Limit::MessageBytes))
            }
            Ok(Message::Call(_) | Message::BadCall(..)) if !self.allows(origin.peer()) => {
                Some(Discard::NotAllowed)
            }
            Ok(Message::Call(call)) if accepts_calls => {
                let uid = call.credentials.map(|credentials| credentials.uid());
                return Some((new_call(call.xid, call.procedure, uid), call));
            }
            Ok(Message::BadCall(xid, procedure, error)) if accepts_calls => {
                self.reject(new_call(xid, procedure, None), error);
                None
            }
            Ok(Message::Reply(xid, result)) => {
                let (client, mut network) = self.client_and_network();
                let was_expected = client.on_reply(&mut network, origin.peer(), xid, result);
                if was_expected { None } else { Some(Discard::StrayReply) }
            }
            Ok(_) => Some(Discard::WrongPort),
            Err(_) => Some(Discard::Malformed),
        };
        if let Some(reason) = discarded {
            self.events.report(Event::Discarded { peer: origin.path.peer(), reason });
        }
        if let Some(reply_to) = reply_to {
            reply_to.call(None);
        }
        None
    }

    /// Sends the calls that have been started, and the retransmissions that are due.
    pub(crate) fn flush(&mut self) {
        let (client, mut network) = self.client_and_network();
        client.flush(&mut network);
    }
}
