//! One RPC peer: turns network input into calls for a machine, and carries its replies and calls.

use alloc::borrow::Cow;
use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::mem;
use core::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::client::RpcClient;
use super::incoming::{IncomingCall, Origin, ReplyTo, Via};
use super::link::Wire;
use super::message::{Call, Message, write_reply};
use super::reply_cache::{Fingerprint, ReplyCache};
use super::streams::Streams;
use super::transmitter::Transmitter;
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::events::Events;
use crate::api::limits::{Limit, Limits};
use crate::api::machine::Input;
use crate::api::machine::Output;
use crate::api::outbox::Outbox;
use crate::api::outcome::{Discard, Outcome, RpcError};
use crate::api::stats::Stats;
use crate::base::net::{Path, StreamId};
use crate::base::random::Random;
use crate::base::random::Seed;
use crate::base::subnet::Subnet;
use crate::base::time::{Time, earliest};
use crate::storage::{Durability, Release};

/// The parts through which a machine acts on the outside.
///
/// Answering a call involves all of them, so only a function that answers calls takes the whole
/// endpoint, or one that dispatches to several others. Any other takes the parts that it uses.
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
    /// Who may call. If the list is empty, all may.
    allowed: Vec<Subnet>,
    streams: Streams,
    deferred: BTreeSet<Fingerprint>,
    deferred_bytes: usize,
    /// Holds the results of one call at a time.
    scratch: Vec<u8>,
    /// The queues give their memory back once the runtime has emptied them.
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
            deferred: BTreeSet::new(),
            deferred_bytes: 0,
            scratch: Vec::new(),
            is_idle: false,
        }
    }

    /// Lets this host's own programs call, whoever else may.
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

    /// Sets the time of every part. It never goes back.
    pub(crate) fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        self.storage.advance(self.now);
        self.client.advance(self.now);
    }

    /// Drops every message that has not been taken. Writes and events stay.
    pub(crate) fn halt(&mut self) {
        self.storage.halt();
        self.outbox.clear();
    }

    /// Writes come first, so that the store starts on them as early as it can.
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

    fn client_and_wire(&mut self) -> (&mut RpcClient, Wire<'_>) {
        let Self { now, events, storage, outbox, client, streams, .. } = self;
        (client, Wire { out: Transmitter { now: *now, events, storage, outbox }, streams })
    }

    fn wire(&mut self) -> Wire<'_> {
        self.client_and_wire().1
    }

    pub(crate) fn unread_limit(&self) -> usize {
        self.limits[Limit::UnreadBytes]
    }

    /// Takes the time, the timer and the news of connections, and leaves messages for
    /// [`Self::next_message`].
    pub(crate) fn handle(&mut self, now: Time, input: Input<'_>) {
        self.advance(now);
        if let Input::Opened { stream, path } = input
            && !stream.is_dialled()
            && !self.allows(path.peer().ip())
        {
            self.events.report(Event::Discarded { peer: path.peer(), reason: Discard::NotAllowed });
            return self.wire().out.close(stream);
        }
        let (client, mut wire) = self.client_and_wire();
        match input {
            Input::Opened { stream, .. } if stream.is_dialled() => client.opened(&mut wire, stream),
            Input::Opened { stream, path } => {
                wire.streams.accept(&mut wire.out, stream, path, None)
            }
            Input::OpenedLocally { stream, uid } => {
                let end = SocketAddr::from((Ipv4Addr::LOCALHOST, u16::MAX));
                wire.streams.accept(&mut wire.out, stream, Path::new(end, end), Some(uid));
            }
            Input::OutOfDescriptors(peer) => {
                self.events.report(Event::LimitReached { peer, limit: Limit::Connections });
            }
            Input::Received { stream, bytes } => self.look_ahead(stream, bytes),
            Input::Stalled(stream) => self.stalled(stream),
            Input::Closed(stream) => {
                wire.streams.finish(&mut wire.out, stream);
                client.closed(stream);
            }
            Input::Timer => {
                client.on_timer(&mut wire);
                wire.streams.close_idle(&mut wire.out);
                self.replies.expire(self.now);
                if self.replies.bytes() == 0 {
                    self.is_idle = true;
                    self.client.release_spare_memory();
                }
            }
            _ => {}
        }
    }

    /// Only for speed.
    fn look_ahead(&self, stream: StreamId, bytes: &[u8]) {
        const SEVERAL_CALLS: usize = 512;
        let call = |message| match Message::read(message) {
            Ok(Message::Call(call)) => Some(call),
            _ => None,
        };
        if let Some((peer, messages)) =
            self.streams.peek(stream, bytes).filter(|_| bytes.len() >= SEVERAL_CALLS)
        {
            self.replies.warm_up(peer, messages.map_while(call));
        }
    }

    fn stalled(&mut self, stream: StreamId) {
        let Some(path) = self.streams.path(stream) else { return };
        self.events
            .report(Event::LimitReached { peer: path.peer().ip(), limit: Limit::UnreadBytes });
        // Not reading holds back replies, but it would not hold back our own calls.
        if stream.is_dialled() {
            let mut wire = self.wire();
            wire.streams.close(&mut wire.out, stream);
            self.client.closed(stream);
        }
    }

    /// Takes the next whole message out of `input`, for [`Self::open`].
    pub(crate) fn next_message<'a>(
        &mut self,
        input: &mut Input<'a>,
    ) -> Option<(Origin, Cow<'a, [u8]>)> {
        match input {
            &mut Input::Datagram { path, bytes } => {
                // Any input that holds no message marks this one as taken.
                *input = Input::Timer;
                Some((Origin::new(path, Via::Datagram), bytes.into()))
            }
            Input::Received { stream, bytes } => {
                let mut wire = self.wire();
                let found = wire.streams.next_message(&mut wire.out, *stream, bytes);
                if found.is_none() && self.streams.path(*stream).is_none() {
                    self.client.closed(*stream);
                }
                found
            }
            _ => None,
        }
    }

    /// Gives back a well-formed call, and deals with any other message.
    pub(crate) fn open<'a>(
        &mut self,
        origin: Origin,
        bytes: &'a [u8],
        mut reply_to: Option<ReplyTo>,
    ) -> Option<(IncomingCall, Call<'a>)> {
        let serving = origin.path.local().port() != 0 || reply_to.is_some();
        let arrived = self.now();
        let mut begin = |xid, procedure, uid| {
            let reply_to = reply_to.take();
            IncomingCall {
                origin,
                procedure,
                arrived,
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
            Ok(Message::Call(call)) if serving => {
                let uid = call.credentials.map(|credentials| credentials.uid());
                return Some((begin(call.xid, call.procedure, uid), call));
            }
            Ok(Message::BadCall(xid, procedure, error)) if serving => {
                self.reject(begin(xid, procedure, None), error);
                None
            }
            Ok(Message::Reply(xid, result)) => {
                let (client, mut wire) = self.client_and_wire();
                (!client.reply(&mut wire, origin.peer(), xid, result))
                    .then_some(Discard::StrayReply)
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

    /// Looks for an earlier copy of the call. If there is none, its results will be kept.
    /// Calls of different `generation`s are never copies of each other.
    pub(crate) fn look_up_reply(
        &mut self,
        incoming: &mut IncomingCall,
        call: &Call<'_>,
        generation: u16,
    ) -> CacheLookup {
        let fingerprint = self.replies.fingerprint(incoming.origin.peer(), call, generation);
        if let Some(results) = self.replies.get(self.now(), fingerprint) {
            CacheLookup::Answered(results.into())
        } else if self.deferred.contains(&fingerprint) {
            CacheLookup::InProgress
        } else {
            incoming.fingerprint = Some(fingerprint);
            CacheLookup::New
        }
    }

    /// Makes room for a call that ends later and keeps `bytes` until then, or else drops it.
    pub(crate) fn defer(
        &mut self,
        mut incoming: IncomingCall,
        bytes: usize,
    ) -> Option<IncomingCall> {
        if incoming.deferred_bytes > 0 {
            return Some(incoming);
        }
        let cost = 2 * size_of::<IncomingCall>() + bytes;
        if let Err(limit) = self.limits.check(Limit::DeferredBytes, self.deferred_bytes + cost) {
            self.discard(incoming, Discard::Limit(limit));
            return None;
        }
        incoming.deferred_bytes = cost;
        self.deferred_bytes += cost;
        self.deferred.extend(incoming.fingerprint);
        if let Via::Stream(stream) = incoming.origin.via {
            self.streams.owe_reply(stream);
        }
        Some(incoming)
    }

    /// Lends a buffer for encoding results, to spare an allocation for each call.
    pub(crate) fn with_scratch(&mut self, work: impl FnOnce(&mut Self, &mut Vec<u8>)) {
        let mut scratch = mem::take(&mut self.scratch);
        scratch.clear();
        work(self, &mut scratch);
        self.scratch = scratch;
    }

    pub(crate) fn reply(&mut self, incoming: IncomingCall, outcome: Outcome, results: &[u8]) {
        self.reply_with(Release::AfterCommit, incoming, outcome, results);
    }

    /// Sends a reply that says nothing of the lock table, and so waits for no write.
    pub(crate) fn reply_at_once(
        &mut self,
        incoming: IncomingCall,
        outcome: Outcome,
        results: &[u8],
    ) {
        self.reply_with(Release::Immediately, incoming, outcome, results);
    }

    fn reply_with(
        &mut self,
        release: Release,
        mut incoming: IncomingCall,
        outcome: Outcome,
        results: &[u8],
    ) {
        self.remember(&mut incoming, results);
        self.send_reply(release, &mut incoming, Ok(results));
        self.end(incoming, outcome);
    }

    /// Whether calls are turned away, because what waits for the store must not grow.
    pub(crate) fn is_backed_up(&self) -> bool {
        self.storage.is_backed_up(self.limits[Limit::DeferredBytes])
    }

    /// Keeps `results` for repeats of the call, in place of whatever its reply will hold.
    pub(crate) fn remember(&mut self, incoming: &mut IncomingCall, results: &[u8]) {
        if let Some(fingerprint) = incoming.fingerprint.take() {
            self.deferred.remove(&fingerprint);
            self.replies.insert(self.now, fingerprint, results);
            if !incoming.is_idempotent {
                self.replies.needs_write = true;
            }
        }
    }

    pub(crate) fn reject(&mut self, mut incoming: IncomingCall, error: RpcError) {
        self.send_reply(Release::Immediately, &mut incoming, Err(error));
        self.end(incoming, Outcome::Rejected(error));
    }

    pub(crate) fn discard(&mut self, incoming: IncomingCall, reason: Discard) {
        self.end(incoming, Outcome::Dropped(reason));
    }

    fn send_reply(
        &mut self,
        release: Release,
        incoming: &mut IncomingCall,
        result: Result<&[u8], RpcError>,
    ) {
        let write = |w: &mut Vec<u8>| write_reply(w, incoming.xid, result);
        if let Some(reply_to) = incoming.reply_to.take() {
            let mut reply = Vec::new();
            write(&mut reply);
            self.storage.call_back(release, || reply_to.call(Some(reply)));
        } else if let Via::Stream(stream) = incoming.origin.via {
            let mut wire = self.wire();
            wire.streams.send(&mut wire.out, release, stream, write);
        } else {
            self.wire().out.datagram(release, incoming.origin.path, write);
        }
    }

    fn end(&mut self, incoming: IncomingCall, outcome: Outcome) {
        let took = self.now().since(incoming.arrived);
        self.events.counters.count_call(incoming.procedure, outcome, took);
        let IncomingCall { origin, procedure, uid, reply_to, fingerprint, deferred_bytes, .. } =
            incoming;
        if let Some(reply_to) = reply_to {
            reply_to.call(None);
        }
        if deferred_bytes > 0 {
            self.deferred_bytes -= deferred_bytes;
            if let Some(fingerprint) = fingerprint {
                self.deferred.remove(&fingerprint);
            }
            if let Via::Stream(stream) = origin.via {
                let mut wire = self.wire();
                wire.streams.settle_reply(&mut wire.out, stream);
            }
        }
        self.events.report(Event::Request { peer: origin.path.peer(), uid, procedure, outcome });
    }

    /// Sends the calls that have been started, and the retransmissions that are due.
    pub(crate) fn flush(&mut self) {
        let (client, mut wire) = self.client_and_wire();
        client.flush(&mut wire);
    }
}

/// What the replay cache knows of a call.
#[derive(Debug)]
pub(crate) enum CacheLookup {
    New,
    InProgress,
    Answered(Vec<u8>),
}
