//! The end of an incoming call: answering it from the reply cache, deferring it, replying to it or
//! dropping it.

use alloc::vec::Vec;
use core::mem;

use super::Endpoint;
use crate::api::event::Event;
use crate::api::limits::Limit;
use crate::api::outcome::{Discard, Outcome, RpcError};
use crate::rpc::incoming::{IncomingCall, Via};
use crate::rpc::message::{Call, write_reply};
use crate::storage::Release;

/// The result of looking a call up in the reply cache.
#[derive(Debug)]
pub(crate) enum CacheLookup {
    New,
    /// A retransmission of a deferred call that has not ended.
    InProgress,
    /// A retransmission of a call that was answered with these results.
    Answered(Vec<u8>),
}

impl Endpoint {
    /// Looks a call up in the reply cache. If the call is new, its results will be cached when it
    /// is answered. Calls with different `generation`s never count as retransmissions of each
    /// other.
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

    /// Registers a call that will end later, and that holds `bytes` of memory until then. If that
    /// would exceed the limit on deferred calls, drops the call and returns `None`.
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
        if let Some(fingerprint) = incoming.fingerprint {
            self.deferred.insert(fingerprint);
        }
        if let Via::Stream(stream) = incoming.origin.via {
            self.streams.add_deferred_call(stream);
        }
        Some(incoming)
    }

    /// Lends a buffer for encoding results, to avoid an allocation for each call.
    pub(crate) fn with_scratch(&mut self, work: impl FnOnce(&mut Self, &mut Vec<u8>)) {
        let mut scratch = mem::take(&mut self.scratch);
        scratch.clear();
        work(self, &mut scratch);
        self.scratch = scratch;
    }

    /// Sends a reply once the writes that it may depend on are stored.
    pub(crate) fn reply(&mut self, incoming: IncomingCall, outcome: Outcome, results: &[u8]) {
        self.reply_with(Release::AfterCommit, incoming, outcome, results);
    }

    /// Sends a reply that depends on no stored state, and so waits for no write.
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
        self.cache_reply(&mut incoming, results);
        self.send_reply(release, &mut incoming, Ok(results));
        self.end(incoming, outcome);
    }

    /// Whether new calls must be dropped, because too much is already waiting for the store.
    pub(crate) fn is_backed_up(&self) -> bool {
        self.storage.is_backed_up(self.limits[Limit::DeferredBytes])
    }

    /// Caches `results` for retransmissions of the call. The results of its actual reply are then
    /// not cached.
    pub(crate) fn cache_reply(&mut self, incoming: &mut IncomingCall, results: &[u8]) {
        if let Some(fingerprint) = incoming.fingerprint.take() {
            self.deferred.remove(&fingerprint);
            self.replies.insert(self.now, fingerprint, results);
            if !incoming.is_idempotent {
                self.replies.needs_write = true;
            }
        }
    }

    /// Replies with an RPC error.
    pub(crate) fn reject(&mut self, mut incoming: IncomingCall, error: RpcError) {
        self.send_reply(Release::Immediately, &mut incoming, Err(error));
        self.end(incoming, Outcome::Rejected(error));
    }

    /// Ends a call without a reply.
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
            self.network().send_record(release, stream, write);
        } else {
            self.network().send_datagram(release, incoming.origin.path, write);
        }
    }

    /// Counts and reports the outcome of a call, and releases what it held as a deferred call.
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
                let mut network = self.network();
                network.streams.end_deferred_call(&mut network.out, stream);
            }
        }
        self.events.report(Event::Request { peer: origin.path.peer(), uid, procedure, outcome });
    }
}
