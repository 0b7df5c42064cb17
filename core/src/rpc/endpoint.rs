//! One RPC peer: turns network input into calls for a machine, and carries its replies and calls.

use alloc::borrow::Cow;
use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::mem;
use core::net::IpAddr;

use super::caller::Caller;
use super::link::Wire;
use super::message::{Call, Message, Xid, write_reply};
use super::replay::{Fingerprint, ReplayCache};
use super::request::{Answer, CallId, Request};
use super::streams::Streams;
use crate::limits::Limits;
use crate::outbox::Outbox;
use crate::time::earliest;
use crate::{
    Config, Delivery, Discard, Event, Input, Limit, Outcome, Path, Procedure, RpcError, Seed,
    Stats, StreamId, Time, Transport,
};

/// Where a message came from, which is where its reply goes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Origin {
    pub(crate) path: Path,
    stream: Option<StreamId>,
}

impl Origin {
    pub(crate) fn transport(&self) -> Transport {
        if self.stream.is_some() { Transport::Tcp } else { Transport::Udp }
    }

    pub(crate) fn peer(&self) -> IpAddr {
        self.path.peer().ip()
    }
}

/// A call that has not ended. Ending it consumes this, so each call has one outcome.
#[derive(Debug)]
#[must_use]
pub(crate) struct Exchange {
    pub(crate) origin: Origin,
    pub(crate) procedure: Procedure,
    xid: Xid,
    uid: Option<u32>,
    /// Set if the reply is to be kept for repeats.
    fingerprint: Option<Fingerprint>,
    /// What it uses of [`Limit::DeferredBytes`]: 0 unless it has been deferred.
    deferred_bytes: usize,
}

#[derive(Debug)]
pub(crate) struct Endpoint {
    pub(crate) out: Outbox,
    pub(crate) limits: Limits,
    streams: Streams,
    caller: Caller,
    replay: ReplayCache,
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
            streams: Streams::new(config.limits, config.close_idle_after),
            caller: Caller::new(config.name.clone(), config.portmapper_port),
            replay: ReplayCache::new(out.random.hash_key(), replay_bytes, config.replay_for),
            deferred: BTreeSet::new(),
            deferred_bytes: 0,
            scratch: Vec::new(),
            out,
        }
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

    /// Takes the timer and the news of connections. Messages have methods of their own.
    pub(crate) fn handle(&mut self, input: Input<'_>) {
        let (caller, mut wire) = self.caller();
        match input {
            Input::Opened { stream, .. } if stream.is_dialled() => caller.opened(&mut wire, stream),
            Input::Opened { stream, path } => wire.streams.accept(wire.out, stream, path),
            Input::Stalled(stream) => self.stalled(stream),
            Input::Closed(stream) => {
                wire.streams.finish(wire.out, stream);
                caller.closed(stream);
            }
            Input::Timer => {
                caller.on_timer(&mut wire);
                self.streams.close_idle(&mut self.out);
                self.replay.expire(self.out.now());
            }
            _ => {}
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

    pub(crate) fn datagram<'a>(&mut self, path: Path, bytes: &'a [u8]) -> Option<Arrival<'a>> {
        self.message(Origin { path, stream: None }, bytes)
    }

    /// Takes the next whole message off `bytes`, for [`Self::message`].
    pub(crate) fn next_record<'a>(
        &mut self,
        stream: StreamId,
        bytes: &mut &'a [u8],
    ) -> Option<(Origin, Cow<'a, [u8]>)> {
        let found = self.streams.next_message(&mut self.out, stream, bytes);
        if found.is_none() && self.streams.path(stream).is_none() {
            self.caller.closed(stream);
        }
        found.map(|(path, message)| (Origin { path, stream: Some(stream) }, message))
    }

    /// Gives back a well-formed call, and deals with any other message.
    pub(crate) fn message<'a>(&mut self, origin: Origin, bytes: &'a [u8]) -> Option<Arrival<'a>> {
        let begin = |xid, procedure, uid| Exchange {
            origin,
            procedure,
            xid,
            uid,
            fingerprint: None,
            deferred_bytes: 0,
        };
        let serving = origin.path.local().port() != 0;
        let reason = match Message::read(bytes) {
            _ if bytes.len() > self.limits[Limit::MessageBytes] => {
                Discard::Limit(Limit::MessageBytes)
            }
            Ok(Message::Call(call)) if serving => {
                let uid = call.credentials.map(|credentials| credentials.uid);
                return Some((begin(call.xid, call.procedure, uid), call));
            }
            Ok(Message::BadCall(xid, procedure, error)) if serving => {
                self.reject(begin(xid, procedure, None), error);
                return None;
            }
            Ok(Message::Reply(xid, result)) => {
                let (caller, mut wire) = self.caller();
                if caller.reply(&mut wire, (origin.peer(), xid), result) {
                    return None;
                }
                Discard::StrayReply
            }
            Ok(_) => Discard::WrongPort,
            Err(_) => Discard::Malformed,
        };
        self.out.event(Event::Discarded { peer: origin.path.peer(), reason });
        None
    }

    /// Looks for an earlier copy of the call. If there is none, its results will be kept.
    pub(crate) fn recall(&mut self, exchange: &mut Exchange, call: &Call<'_>) -> Recalled {
        let fingerprint = self.replay.fingerprint(exchange.origin.peer(), call);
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
        if let Some(stream) = exchange.origin.stream {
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
        self.send_reply(&exchange, Ok(results));
        self.end(exchange, outcome);
    }

    /// Keeps `results` for repeats of the call, in place of whatever its reply will hold.
    pub(crate) fn remember(&mut self, exchange: &mut Exchange, results: &[u8]) {
        if let Some(fingerprint) = exchange.fingerprint.take() {
            self.deferred.remove(&fingerprint);
            self.replay.insert(self.out.now(), fingerprint, results);
        }
    }

    pub(crate) fn reject(&mut self, exchange: Exchange, error: RpcError) {
        self.send_reply(&exchange, Err(error));
        self.end(exchange, Outcome::Rejected(error));
    }

    pub(crate) fn discard(&mut self, exchange: Exchange, reason: Discard) {
        self.end(exchange, Outcome::Dropped(reason));
    }

    fn send_reply(&mut self, exchange: &Exchange, result: Result<&[u8], RpcError>) {
        let write = |w: &mut Vec<u8>| write_reply(w, exchange.xid, result);
        match exchange.origin.stream {
            Some(stream) => self.streams.send(&mut self.out, stream, write),
            None => self.out.datagram(exchange.origin.path, write),
        }
    }

    fn end(&mut self, exchange: Exchange, outcome: Outcome) {
        let Exchange { origin, procedure, uid, fingerprint, deferred_bytes, .. } = exchange;
        if deferred_bytes > 0 {
            self.deferred_bytes -= deferred_bytes;
            if let Some(fingerprint) = fingerprint {
                self.deferred.remove(&fingerprint);
            }
            if let Some(stream) = origin.stream {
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

    pub(crate) fn cancel(&mut self, call: CallId) {
        self.caller.cancel(self.out.now(), call);
    }

    /// Takes the answer to a question that came as a call, and says whether it was awaited.
    pub(crate) fn answer(&mut self, peer: IpAddr, cookie: &[u8], answer: Answer) -> bool {
        cookie.try_into().is_ok_and(|cookie| {
            self.caller.answer(self.out.now(), (peer, Xid(u32::from_be_bytes(cookie))), answer)
        })
    }

    pub(crate) fn flush(&mut self) {
        let (caller, mut wire) = self.caller();
        caller.flush(&mut wire);
    }

    pub(crate) fn poll_ended(&mut self) -> Option<(CallId, Delivery)> {
        self.caller.poll_ended()
    }
}

pub(crate) type Arrival<'a> = (Exchange, Call<'a>);

/// What the replay cache knows of a call.
#[derive(Debug)]
pub(crate) enum Recalled {
    New,
    InProgress,
    Answered(Vec<u8>),
}
