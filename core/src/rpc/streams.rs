//! The TCP connections of an endpoint, both incoming and outgoing.

use alloc::borrow::Cow;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use super::incoming::{Origin, Via};
use super::record::{self, Assembler, TooLong};
use super::transmitter::Transmitter;
use crate::api::event::Event;
use crate::api::limits::{Limit, Limits};
use crate::api::outcome::Discard;
use crate::base::net::{Path, StreamId};
use crate::base::time::{Time, Timers};
use crate::storage::Release;

#[derive(Debug)]
struct Stream {
    origin: Origin,
    assembler: Assembler,
    last_message: Time,
    /// The number of deferred calls. Their replies keep the stream open after the peer has closed
    /// its side.
    deferred_calls: usize,
    peer_closed: bool,
}

#[derive(Debug)]
pub(super) struct Streams {
    limits: Limits,
    idle_timeout: Duration,
    all: BTreeMap<StreamId, Stream>,
    accepted: usize,
    accepted_by_address: BTreeMap<IpAddr, BTreeSet<StreamId>>,
    idle_timers: Timers<StreamId>,
}

impl Streams {
    pub(super) fn new(limits: Limits, idle_timeout: Duration) -> Self {
        Self {
            limits,
            idle_timeout,
            all: BTreeMap::new(),
            accepted: 0,
            accepted_by_address: BTreeMap::new(),
            idle_timers: Timers::default(),
        }
    }

    /// The number of incoming connections.
    pub(super) fn accepted(&self) -> usize {
        self.accepted
    }

    /// Adds an incoming connection. At the connection limit, closes either this connection or
    /// another.
    pub(super) fn accept(
        &mut self,
        out: &mut Transmitter<'_>,
        id: StreamId,
        path: Path,
        user: Option<u32>,
    ) {
        if self.all.contains_key(&id) || out.storage.holds_bytes_for(id) {
            return;
        }
        let address = path.peer().ip();
        if let Err(limit) = self.limits.check(Limit::Connections, self.accepted + 1) {
            let Some((peer, oldest)) = self.stream_to_evict(address) else {
                out.events.report(Event::LimitReached { peer: address, limit });
                return out.close(id);
            };
            out.events.report(Event::LimitReached { peer, limit });
            self.close(out, oldest);
        }
        self.accepted_by_address.entry(address).or_default().insert(id);
        self.accepted += 1;
        self.idle_timers.set(id, out.now + self.idle_timeout);
        self.insert(out.now, id, path, user);
    }

    /// Chooses a connection to close to make room for `newcomer`: the oldest of the address with
    /// the most, if that address has at least two more than `newcomer`. The evicted client loses no
    /// state, and can reconnect.
    fn stream_to_evict(&self, newcomer: IpAddr) -> Option<(IpAddr, StreamId)> {
        let (&address, streams) =
            self.accepted_by_address.iter().max_by_key(|(_, streams)| streams.len())?;
        let newcomers = self.accepted_by_address.get(&newcomer).map_or(0, BTreeSet::len);
        if streams.len() <= newcomers + 1 {
            return None;
        }
        Some((address, *streams.first()?))
    }

    pub(super) fn connect(&mut self, out: &mut Transmitter<'_>, path: Path) -> StreamId {
        let id = out.outbox.connect(path);
        self.insert(out.now, id, path, None);
        id
    }

    fn insert(&mut self, last_message: Time, id: StreamId, path: Path, local_user: Option<u32>) {
        let stream = Stream {
            origin: Origin { path, via: Via::Stream(id), local_user },
            assembler: Assembler::default(),
            last_message,
            deferred_calls: 0,
            peer_closed: false,
        };
        self.all.insert(id, stream);
    }

    pub(super) fn path(&self, id: StreamId) -> Option<Path> {
        self.all.get(&id).map(|stream| stream.origin.path)
    }

    /// When the last complete message arrived on the stream or, if none has, when it was opened.
    pub(super) fn last_message(&self, id: StreamId) -> Option<Time> {
        self.all.get(&id).map(|stream| stream.last_message)
    }

    pub(super) fn peek<'a>(
        &self,
        id: StreamId,
        bytes: &'a [u8],
    ) -> Option<(IpAddr, impl Iterator<Item = &'a [u8]>)> {
        self.all.get(&id).map(|stream| (stream.origin.peer(), stream.assembler.peek(bytes)))
    }

    /// Takes the next complete message from `bytes`. Closes the stream if a message is over the
    /// size limit.
    pub(super) fn next_message<'a>(
        &mut self,
        out: &mut Transmitter<'_>,
        id: StreamId,
        bytes: &mut &'a [u8],
    ) -> Option<(Origin, Cow<'a, [u8]>)> {
        let stream = self.all.get_mut(&id)?;
        match stream.assembler.next(bytes, self.limits[Limit::MessageBytes]) {
            Ok(message) => {
                let message = message?;
                stream.last_message = out.now;
                Some((stream.origin, message))
            }
            Err(TooLong) => {
                let reason = Discard::Limit(Limit::MessageBytes);
                out.events.report(Event::Discarded { peer: stream.origin.path.peer(), reason });
                self.close(out, id);
                None
            }
        }
    }

    pub(super) fn send(
        &self,
        out: &mut Transmitter<'_>,
        release: Release,
        id: StreamId,
        message: impl FnOnce(&mut Vec<u8>),
    ) {
        if self.all.contains_key(&id) {
            out.send_on_stream(release, id, |w| record::write(w, message));
        }
    }

    pub(super) fn add_deferred_call(&mut self, id: StreamId) {
        if let Some(stream) = self.all.get_mut(&id) {
            stream.deferred_calls += 1;
        }
    }

    pub(super) fn end_deferred_call(&mut self, out: &mut Transmitter<'_>, id: StreamId) {
        let Some(stream) = self.all.get_mut(&id) else { return };
        stream.deferred_calls = stream.deferred_calls.saturating_sub(1);
        if stream.peer_closed && stream.deferred_calls == 0 {
            self.close(out, id);
        }
    }

    /// Handles the end of input on a stream. The peer may still be reading, so the stream stays
    /// open until its deferred calls have ended.
    pub(super) fn on_peer_closed(&mut self, out: &mut Transmitter<'_>, id: StreamId) {
        let Some(stream) = self.all.get_mut(&id) else { return };
        if stream.peer_closed {
            return;
        }
        stream.peer_closed = true;
        if !stream.assembler.is_between_messages() {
            out.events.report(Event::Discarded {
                peer: stream.origin.path.peer(),
                reason: Discard::CutShort,
            });
        }
        if stream.deferred_calls == 0 {
            self.close(out, id);
        }
    }

    pub(super) fn close(&mut self, out: &mut Transmitter<'_>, id: StreamId) {
        let Some(address) = self.all.remove(&id).map(|stream| stream.origin.peer()) else { return };
        if let Some(streams) = self.accepted_by_address.get_mut(&address) {
            if streams.remove(&id) {
                self.accepted -= 1;
            }
            if streams.is_empty() {
                self.accepted_by_address.remove(&address);
            }
        }
        self.idle_timers.cancel(id);
        out.close(id);
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.idle_timers.next()
    }

    /// Closes the incoming connections that have been idle too long. A peer that has vanished would
    /// otherwise count against the connection limit for ever.
    pub(super) fn close_idle(&mut self, out: &mut Transmitter<'_>) {
        while let Some(id) = self.idle_timers.pop_due(out.now) {
            match self.last_message(id).map(|last| last + self.idle_timeout) {
                Some(later) if later > out.now => self.idle_timers.set(id, later),
                _ => self.close(out, id),
            }
        }
    }
}
