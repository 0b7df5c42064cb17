//! The TCP connections of an endpoint, accepted and dialled.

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
    /// Deferred calls, whose replies keep the stream open after the peer has finished.
    owed: usize,
    finished: bool,
}

#[derive(Debug)]
pub(super) struct Streams {
    limits: Limits,
    idle_limit: Duration,
    all: BTreeMap<StreamId, Stream>,
    accepted: usize,
    accepted_by_address: BTreeMap<IpAddr, BTreeSet<StreamId>>,
    idle: Timers<StreamId>,
}

impl Streams {
    pub(super) fn new(limits: Limits, idle_limit: Duration) -> Self {
        Self {
            limits,
            idle_limit,
            all: BTreeMap::new(),
            accepted: 0,
            accepted_by_address: BTreeMap::new(),
            idle: Timers::default(),
        }
    }

    pub(super) fn accepted(&self) -> usize {
        self.accepted
    }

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
            let Some((peer, oldest)) = self.displaced_by(address) else {
                out.events.report(Event::LimitReached { peer: address, limit });
                return out.close(id);
            };
            out.events.report(Event::LimitReached { peer, limit });
            self.close(out, oldest);
        }
        self.accepted_by_address.entry(address).or_default().insert(id);
        self.accepted += 1;
        self.idle.set(id, out.now + self.idle_limit);
        self.insert(out.now, id, path, user);
    }

    /// At the limit, the address with the most connections gives way to one with clearly fewer.
    /// It loses no lock by that.
    fn displaced_by(&self, newcomer: IpAddr) -> Option<(IpAddr, StreamId)> {
        let (&address, streams) =
            self.accepted_by_address.iter().max_by_key(|(_, streams)| streams.len())?;
        let newcomers = self.accepted_by_address.get(&newcomer).map_or(0, BTreeSet::len);
        streams.first().filter(|_| streams.len() > newcomers + 1).map(|&oldest| (address, oldest))
    }

    pub(super) fn dial(&mut self, out: &mut Transmitter<'_>, path: Path) -> StreamId {
        let id = out.outbox.connect(path);
        self.insert(out.now, id, path, None);
        id
    }

    fn insert(&mut self, last_message: Time, id: StreamId, path: Path, local_user: Option<u32>) {
        let (origin, assembler) =
            (Origin { path, via: Via::Stream(id), local_user }, Assembler::default());
        self.all.insert(id, Stream { origin, assembler, last_message, owed: 0, finished: false });
    }

    pub(super) fn path(&self, id: StreamId) -> Option<Path> {
        self.all.get(&id).map(|stream| stream.origin.path)
    }

    /// When the stream last brought a whole message, or else was opened.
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

    /// Takes the next whole message off `bytes`. Closes a stream that breaks the size limit.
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
            out.send(release, id, |w| record::write(w, message));
        }
    }

    pub(super) fn owe_reply(&mut self, id: StreamId) {
        if let Some(stream) = self.all.get_mut(&id) {
            stream.owed += 1;
        }
    }

    pub(super) fn settle_reply(&mut self, out: &mut Transmitter<'_>, id: StreamId) {
        let Some(stream) = self.all.get_mut(&id) else { return };
        stream.owed = stream.owed.saturating_sub(1);
        if stream.finished && stream.owed == 0 {
            self.close(out, id);
        }
    }

    /// The peer will send no more, but it may still be reading.
    pub(super) fn finish(&mut self, out: &mut Transmitter<'_>, id: StreamId) {
        let Some(stream) = self.all.get_mut(&id).filter(|stream| !stream.finished) else { return };
        stream.finished = true;
        if !stream.assembler.is_between_messages() {
            out.events.report(Event::Discarded {
                peer: stream.origin.path.peer(),
                reason: Discard::CutShort,
            });
        }
        if stream.owed == 0 {
            self.close(out, id);
        }
    }

    pub(super) fn close(&mut self, out: &mut Transmitter<'_>, id: StreamId) {
        let Some(address) = self.all.remove(&id).map(|stream| stream.origin.peer()) else { return };
        if let Some(streams) = self.accepted_by_address.get_mut(&address) {
            self.accepted -= usize::from(streams.remove(&id));
            if streams.is_empty() {
                self.accepted_by_address.remove(&address);
            }
        }
        self.idle.cancel(id);
        out.close(id);
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.idle.next()
    }

    /// A peer that vanished would otherwise count against the limit for ever.
    pub(super) fn close_idle(&mut self, out: &mut Transmitter<'_>) {
        while let Some(id) = self.idle.pop_due(out.now) {
            match self.last_message(id).map(|last| last + self.idle_limit) {
                Some(later) if later > out.now => self.idle.set(id, later),
                _ => self.close(out, id),
            }
        }
    }
}
