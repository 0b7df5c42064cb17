//! One RPC peer: turns network input into calls for a machine, and carries its replies and calls.

use alloc::borrow::Cow;
use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::mem;
use core::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::caller::Caller;
use super::exchange::{Exchange, Origin, ReplyTo, Via};
use super::link::Wire;
use super::message::{Call, Message, Xid, write_reply};
use super::replay::{Fingerprint, ReplayCache};
use super::request::{Answer, CallId, ForeignAnswer, Request};
use super::streams::Streams;
use crate::api::config::Config;
use crate::api::event::{Delivery, Event};
use crate::api::limits::{Limit, Limits};
use crate::api::machine::Input;
use crate::api::outcome::{Discard, Outcome, RpcError};
use crate::api::stats::Stats;
use crate::base::net::{Path, StreamId};
use crate::base::random::Seed;
use crate::base::subnet::Subnet;
use crate::base::time::{Time, earliest};
use crate::storage::outbox::Outbox;

#[derive(Debug)]
pub(crate) struct Endpoint {
    pub(crate) out: Outbox,
    pub(crate) limits: Limits,
    /// Who may call. If there is none, all may.
    allowed: Vec<Subnet>,
    streams: Streams,
    caller: Caller,
    pub(crate) replay: ReplayCache,
    deferred: BTreeSet<Fingerprint>,
    deferred_bytes: usize,
    /// Holds the results of one call at a time.
    scratch: Vec<u8>,
}

impl Endpoint {
    pub(crate) fn new(config: &Config, now: Time, seed: Seed) -> Self {
        let mut out = Outbox::new(now, seed);
        let replay_bytes = config.limits[Limit::ReplayBytes];
        Self {
            limits: config.limits,
            allowed: config.allowed.clone(),
            streams: Streams::new(config.limits, config.close_idle_after),
            caller: Caller::new(config.name.clone(), config.portmapper_port, out.random.fork()),
            replay: ReplayCache::new(out.random.hash_key(), replay_bytes, config.replay_for),
            deferred: BTreeSet::new(),
            deferred_bytes: 0,
            scratch: Vec::new(),
            out,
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
        self.out.now()
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            connections: self.streams.accepted(),
            outgoing_calls: self.caller.len(),
            replay_bytes: self.replay.bytes(),
            ..self.out.stats
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        earliest([self.caller.deadline(), self.streams.deadline(), self.replay.deadline()])
    }

    fn caller(&mut self) -> (&mut Caller, Wire<'_>) {
        (&mut self.caller, Wire { out: &mut self.out, streams: &mut self.streams })
    }

    pub(crate) fn unread_limit(&self) -> usize {
        self.limits[Limit::UnreadBytes]
    }

    /// Takes the time, the timer and the news of connections, and leaves messages for
    /// [`Self::next_message`].
    pub(crate) fn handle(&mut self, now: Time, input: Input<'_>) {
        self.out.advance(now);
        if let Input::Opened { stream, path } = input
            && !stream.is_dialled()
            && !self.allows(path.peer().ip())
        {
            self.out.event(Event::Discarded { peer: path.peer(), reason: Discard::NotAllowed });
            return self.out.close(stream);
        }
        let (caller, mut wire) = self.caller();
        match input {
            Input::Opened { stream, .. } if stream.is_dialled() => caller.opened(&mut wire, stream),
            Input::Opened { stream, path } => wire.streams.accept(wire.out, stream, path, None),
            Input::OpenedLocally { stream, uid } => {
                let end = SocketAddr::from((Ipv4Addr::LOCALHOST, u16::MAX));
                wire.streams.accept(wire.out, stream, Path::new(end, end), Some(uid));
            }
            Input::OutOfDescriptors(peer) => {
                self.out.event(Event::LimitReached { peer, limit: Limit::Connections });
            }
            Input::Received { stream, bytes } => self.look_ahead(stream, bytes),
            Input::Stalled(stream) => self.stalled(stream),
            Input::Closed(stream) => {
                wire.streams.finish(wire.out, stream);
                caller.closed(stream);
            }
            Input::Timer => {
                caller.on_timer(&mut wire);
                self.streams.close_idle(&mut self.out);
                self.replay.expire(self.out.now());
                if self.replay.bytes() == 0 {
                    self.out.release_spare_memory();
                    self.caller.release_spare_memory();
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
            self.replay.warm_up(peer, messages.map_while(call));
        }
    }

    fn stalled(&mut self, stream: StreamId) {
        let Some(path) = self.streams.path(stream) else { return };
        self.out.event(Event::LimitReached { peer: path.peer().ip(), limit: Limit::UnreadBytes });
        // Not reading holds back replies, but it would not hold back our own calls.
        if stream.is_dialled() {
            self.streams.close(&mut self.out, stream);
            self.caller.closed(stream);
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
                let found = self.streams.next_message(&mut self.out, *stream, bytes);
                if found.is_none() && self.streams.path(*stream).is_none() {
                    self.caller.closed(*stream);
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
    ) -> Option<(Exchange, Call<'a>)> {
        let serving = origin.path.local().port() != 0 || reply_to.is_some();
        let arrived = self.now();
        let mut begin = |xid, procedure, uid| {
            let reply_to = reply_to.take();
            Exchange {
                origin,
                procedure,
                arrived,
                xid,
                uid,
                reply_to,
                fingerprint: None,
                is_harmless: false,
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
                let (caller, mut wire) = self.caller();
                (!caller.reply(&mut wire, (origin.peer(), xid), result))
                    .then_some(Discard::StrayReply)
            }
            Ok(_) => Some(Discard::WrongPort),
            Err(_) => Some(Discard::Malformed),
        };
        if let Some(reason) = discarded {
            self.out.event(Event::Discarded { peer: origin.path.peer(), reason });
        }
        if let Some(reply_to) = reply_to {
            reply_to.call(None);
        }
        None
    }

    /// Looks for an earlier copy of the call. If there is none, its results will be kept.
    /// Calls of different `era`s are never copies of each other.
    pub(crate) fn recall(
        &mut self,
        exchange: &mut Exchange,
        call: &Call<'_>,
        era: u16,
    ) -> Recalled {
        let fingerprint = self.replay.fingerprint(exchange.origin.peer(), call, era);
        if let Some(results) = self.replay.get(self.now(), fingerprint) {
            Recalled::Answered(results.into())
        } else if self.deferred.contains(&fingerprint) {
            Recalled::InProgress
        } else {
            exchange.fingerprint = Some(fingerprint);
            Recalled::New
        }
    }

    /// Makes room for a call that ends later and keeps `bytes` until then, or else drops it.
    pub(crate) fn defer(&mut self, mut exchange: Exchange, bytes: usize) -> Option<Exchange> {
        if exchange.deferred_bytes > 0 {
            return Some(exchange);
        }
        let cost = 2 * size_of::<Exchange>() + bytes;
        if let Err(limit) = self.limits.check(Limit::DeferredBytes, self.deferred_bytes + cost) {
            self.discard(exchange, Discard::Limit(limit));
            return None;
        }
        exchange.deferred_bytes = cost;
        self.deferred_bytes += cost;
        self.deferred.extend(exchange.fingerprint);
        if let Via::Stream(stream) = exchange.origin.via {
            self.streams.owe_reply(stream);
        }
        Some(exchange)
    }

    /// Lends a buffer for encoding results, to spare an allocation for each call.
    pub(crate) fn with_scratch(&mut self, work: impl FnOnce(&mut Self, &mut Vec<u8>)) {
        let mut scratch = mem::take(&mut self.scratch);
        scratch.clear();
        work(self, &mut scratch);
        self.scratch = scratch;
    }

    pub(crate) fn reply(&mut self, mut exchange: Exchange, outcome: Outcome, results: &[u8]) {
        self.remember(&mut exchange, results);
        self.send_reply(&mut exchange, Ok(results));
        self.end(exchange, outcome);
    }

    /// A reply that says nothing of the table, and so waits for no write.
    pub(crate) fn reply_at_once(&mut self, exchange: Exchange, outcome: Outcome, results: &[u8]) {
        self.out.is_neutral = true;
        self.reply(exchange, outcome, results);
        self.out.is_neutral = false;
    }

    /// Whether calls are turned away, because what waits for the store must not grow.
    pub(crate) fn is_backed_up(&self) -> bool {
        self.out.journal.as_ref().is_some_and(|journal| {
            (journal.is_guarding && journal.is_failing())
                || journal.backlog() > self.limits[Limit::DeferredBytes]
        })
    }

    /// Keeps `results` for repeats of the call, in place of whatever its reply will hold.
    pub(crate) fn remember(&mut self, exchange: &mut Exchange, results: &[u8]) {
        if let Some(fingerprint) = exchange.fingerprint.take() {
            self.deferred.remove(&fingerprint);
            self.replay.insert(self.out.now(), fingerprint, results);
            if !exchange.is_harmless {
                self.out.note_change_elsewhere();
            }
        }
    }

    pub(crate) fn reject(&mut self, mut exchange: Exchange, error: RpcError) {
        self.out.is_neutral = true;
        self.send_reply(&mut exchange, Err(error));
        self.out.is_neutral = false;
        self.end(exchange, Outcome::Rejected(error));
    }

    pub(crate) fn discard(&mut self, exchange: Exchange, reason: Discard) {
        self.end(exchange, Outcome::Dropped(reason));
    }

    fn send_reply(&mut self, exchange: &mut Exchange, result: Result<&[u8], RpcError>) {
        let write = |w: &mut Vec<u8>| write_reply(w, exchange.xid, result);
        if let Some(reply_to) = exchange.reply_to.take() {
            let mut reply = Vec::new();
            write(&mut reply);
            self.out.call_back(|| reply_to.call(Some(reply)));
        } else if let Via::Stream(stream) = exchange.origin.via {
            self.streams.send(&mut self.out, stream, write);
        } else {
            self.out.datagram(exchange.origin.path, write);
        }
    }

    fn end(&mut self, exchange: Exchange, outcome: Outcome) {
        let took = self.now().since(exchange.arrived);
        self.out.counters.count_call(exchange.procedure, outcome, took);
        let Exchange { origin, procedure, uid, reply_to, fingerprint, deferred_bytes, .. } =
            exchange;
        if let Some(reply_to) = reply_to {
            reply_to.call(None);
        }
        if deferred_bytes > 0 {
            self.deferred_bytes -= deferred_bytes;
            if let Some(fingerprint) = fingerprint {
                self.deferred.remove(&fingerprint);
            }
            if let Via::Stream(stream) = origin.via {
                self.streams.settle_reply(&mut self.out, stream);
            }
        }
        self.out.event(Event::Request { peer: origin.path.peer(), uid, procedure, outcome });
    }

    /// Starts a call of ours. Nothing is sent before [`Self::flush`].
    pub(crate) fn call(&mut self, request: Request) -> CallId {
        let (caller, mut wire) = self.caller();
        caller.start(&mut wire, request)
    }

    /// Sends no more copies of a call, but waits a while for answers to those that have left.
    pub(crate) fn mute(&mut self, call: CallId) {
        self.caller.mute(self.out.now(), call);
    }

    /// An earlier run may have sent a copy of this call, whose fate will never be known.
    pub(crate) fn doubt(&mut self, call: CallId) {
        self.caller.doubt(call);
    }

    pub(crate) fn cancel(&mut self, call: CallId) {
        self.caller.cancel(self.out.now(), call);
    }

    /// Takes the answer to a question that came as a call, and says whether it was awaited.
    pub(crate) fn answer(&mut self, peer: IpAddr, cookie: &[u8], answer: Answer) -> bool {
        cookie.try_into().is_ok_and(|cookie| {
            self.caller.answer(self.out.now(), (peer, Xid(u32::from_be_bytes(cookie))), answer)
        })
    }

    /// Such an answer counts only once it is given to [`Self::trust`].
    pub(crate) fn poll_foreign_answer(&mut self) -> Option<ForeignAnswer> {
        self.caller.poll_foreign_answer()
    }

    pub(crate) fn trust(&mut self, answer: ForeignAnswer) {
        self.caller.trust(self.out.now(), answer);
    }

    /// The results of a query that has just ended, if it was answered.
    pub(crate) fn take_results(&mut self, call: CallId) -> Option<Vec<u8>> {
        self.caller.take_results(call)
    }

    pub(crate) fn flush(&mut self) {
        let (caller, mut wire) = self.caller();
        caller.flush(&mut wire);
    }

    /// A question whose first copy has left.
    pub(crate) fn poll_asked(&mut self) -> Option<CallId> {
        self.caller.poll_asked()
    }

    pub(crate) fn poll_ended(&mut self) -> Option<(CallId, Delivery)> {
        self.caller.poll_ended()
    }
}

/// What the replay cache knows of a call.
#[derive(Debug)]
pub(crate) enum Recalled {
    New,
    InProgress,
    Answered(Vec<u8>),
}
