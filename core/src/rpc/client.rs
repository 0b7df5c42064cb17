//! The RPC client: sends outgoing calls through a send window, and retransmits each until it ends.
//!
//! Unlike a classic RPC client, it gives each retransmission a new xid. That shows which
//! transmission an answer is for, which [`RpcClient::apply_answer`] needs to know.

use alloc::collections::{BTreeMap, VecDeque, btree_map};
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use smallvec::SmallVec;

use super::message::{Call, Xid};
use super::network::Network;
use super::remote_service::{Phase, RemoteService};
use super::request::{
    Answer, Auth, CallId, Completion, ForeignAnswer, INITIAL_TIMEOUT, MAX_TIMEOUT, Request, Target,
};
use crate::api::event::Delivery;
use crate::api::outcome::RpcError;
use crate::base::credentials::Credentials;
use crate::base::name::Name;
use crate::base::net::StreamId;
use crate::base::procedure::Procedure;
use crate::base::random::Random;
use crate::base::time::{Time, Timers, earliest};
use crate::base::xdr::Writer;

/// How many messages may await a reply. More at once would overflow socket buffers.
const WINDOW: usize = 128;
/// How long an unanswered message keeps its slot in the window, so that an unresponsive peer does
/// not delay the others.
const SLOT_TIMEOUT: Duration = Duration::from_millis(20);
/// How long a [`RemoteService`] and its connection are kept after their last call has ended.
const LINGER: Duration = Duration::from_secs(10);
/// How many unanswered transmissions of a call can still be matched to an answer.
const MAX_TRACKED_XIDS: usize = 8;

#[derive(Debug)]
struct OutgoingCall {
    request: Request,
    started: Time,
    last_sent: Time,
    transmissions: u32,
    /// How many transmissions are known to have had no effect.
    ineffective_transmissions: u32,
    unanswered: SmallVec<[Xid; 2]>,
    /// The peer has answered a transmission with [`Answer::No`].
    refused: bool,
    /// Retransmission has stopped. The call only waits for answers to what has been sent.
    muted: bool,
}

impl OutgoingCall {
    fn expiry(&self) -> Time {
        self.started + self.request.retry_policy.give_up_after
    }
}

/// What an xid is in use for.
#[derive(Debug, Clone, Copy)]
enum XidOwner {
    /// The portmapper lookups of a service.
    Lookup(Target),
    Call(CallId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// The call is retransmitted, or ends.
    Call(CallId),
    /// The attempt to reach a service has timed out.
    Attempt(Target),
    /// The service has had no calls for [`LINGER`].
    Linger(Target),
}

/// A message in the send window.
#[derive(Debug, Clone, Copy)]
struct WindowSlot {
    xid: Xid,
    /// When the slot is freed even without a reply.
    expires: Time,
}

#[derive(Debug)]
pub(crate) struct RpcClient {
    now: Time,
    name: Name,
    portmapper_port: u16,
    random: Random,
    last_id: u64,
    calls: BTreeMap<CallId, OutgoingCall>,
    services: BTreeMap<Target, RemoteService>,
    xids: BTreeMap<Xid, XidOwner>,
    /// The service that each outgoing connection belongs to.
    streams: BTreeMap<StreamId, Target>,
    /// The services that have something to send once the window has room.
    send_queue: VecDeque<Target>,
    /// The send window, oldest slot first.
    window: VecDeque<WindowSlot>,
    timers: Timers<Timer>,
    ended: VecDeque<(CallId, Delivery)>,
    /// The [`Completion::Question`] calls that have just been transmitted for the first time.
    newly_sent: Vec<CallId>,
    /// The results of the [`Completion::Query`] calls that have just ended.
    results: BTreeMap<CallId, Vec<u8>>,
    foreign_answers: Vec<ForeignAnswer>,
}

impl RpcClient {
    pub(super) fn new(now: Time, name: Name, portmapper_port: u16, random: Random) -> Self {
        Self {
            now,
            name,
            portmapper_port,
            random,
            last_id: 0,
            calls: BTreeMap::new(),
            services: BTreeMap::new(),
            xids: BTreeMap::new(),
            streams: BTreeMap::new(),
            send_queue: VecDeque::new(),
            window: VecDeque::new(),
            timers: Timers::default(),
            ended: VecDeque::new(),
            newly_sent: Vec::new(),
            results: BTreeMap::new(),
            foreign_answers: Vec::new(),
        }
    }

    pub(super) fn advance(&mut self, now: Time) {
        self.now = now;
    }

    pub(super) fn len(&self) -> usize {
        self.calls.len()
    }

    /// Starts a call. Nothing is sent until the endpoint is flushed, at the end of the input.
    pub(crate) fn start(&mut self, request: Request) -> CallId {
        self.last_id += 1;
        let id = CallId(self.last_id);
        let now = self.now;
        let Request { target, retry_policy, .. } = request;
        if !self.services.contains_key(&target) {
            let xid = self.new_xid(XidOwner::Lookup(target));
            self.services.insert(target, RemoteService::new(target, xid, now, retry_policy));
        }
        self.update_service(target, |service| service.add_call(now, id, retry_policy));
        self.timers.cancel(Timer::Linger(target));
        if self.services.get(&target).is_some_and(|service| service.is_mid_attempt()) {
            // The new call must not wait for the long backoff that older calls have reached.
            self.timers.set_no_later(Timer::Attempt(target), now + 2 * INITIAL_TIMEOUT);
        }
        let call = OutgoingCall {
            request,
            started: now,
            last_sent: now,
            transmissions: 0,
            ineffective_transmissions: 0,
            unanswered: SmallVec::new(),
            refused: false,
            muted: false,
        };
        self.timers.set(Timer::Call(id), call.expiry());
        self.calls.insert(id, call);
        id
    }

    /// Forgets a call, without reporting it through [`Self::poll_ended`].
    pub(crate) fn cancel(&mut self, id: CallId) {
        let Some(call) = self.calls.remove(&id) else { return };
        self.timers.cancel(Timer::Call(id));
        for xid in &call.unanswered {
            self.xids.remove(xid);
        }
        let target = call.request.target;
        let Some(service) = self.services.get_mut(&target) else { return };
        service.unsent.remove(&id);
        service.call_count -= 1;
        if service.call_count == 0 {
            self.timers.set(Timer::Linger(target), self.now + LINGER);
        }
    }

    /// Counts a transmission that an earlier run may have made. Its outcome will never be known, so
    /// the call can no longer end as [`Delivery::Refused`].
    pub(crate) fn count_earlier_transmission(&mut self, id: CallId) {
        if let Some(call) = self.calls.get_mut(&id) {
            call.transmissions += 1;
        }
    }

    fn end(&mut self, id: CallId, delivery: Delivery) {
        self.cancel(id);
        self.ended.push_back((id, delivery));
    }

    pub(crate) fn poll_ended(&mut self) -> Option<(CallId, Delivery)> {
        self.ended.pop_front()
    }

    /// Takes a [`Completion::Question`] call that has just been transmitted for the first time.
    pub(crate) fn poll_first_sent(&mut self) -> Option<CallId> {
        self.newly_sent.pop()
    }

    /// Takes the results of a [`Completion::Query`] call that has just ended, if it was answered.
    pub(crate) fn take_results(&mut self, id: CallId) -> Option<Vec<u8>> {
        self.results.remove(&id)
    }

    /// Takes an answer from an address other than the one called. It has no effect until it is
    /// passed to [`Self::accept_foreign_answer`].
    pub(crate) fn poll_foreign_answer(&mut self) -> Option<ForeignAnswer> {
        self.foreign_answers.pop()
    }

    pub(super) fn release_spare_memory(&mut self) {
        self.send_queue.shrink_to_fit();
        self.ended.shrink_to_fit();
        self.newly_sent.shrink_to_fit();
    }

    fn new_xid(&mut self, owner: XidOwner) -> Xid {
        loop {
            let xid = Xid(self.random.u32());
            if let btree_map::Entry::Vacant(unused) = self.xids.entry(xid) {
                unused.insert(owner);
                return xid;
            }
        }
    }

    /// Applies `update` to a service. Then updates the stream index, the service's attempt timer
    /// and the send queue to match.
    fn update_service(&mut self, target: Target, update: impl FnOnce(&mut RemoteService)) {
        let Some(service) = self.services.get_mut(&target) else { return };
        let was_mid_attempt = service.is_mid_attempt();
        for stream in service.streams() {
            self.streams.remove(&stream);
        }
        update(service);
        self.streams.extend(service.streams().map(|stream| (stream, target)));
        if service.is_mid_attempt() {
            return;
        }
        self.timers.cancel(Timer::Attempt(target));
        if !service.unsent.is_empty() && !service.is_queued {
            service.is_queued = true;
            // A port that was just found is used at once, ahead of hosts that may not respond.
            match service.phase {
                Phase::Ready { .. } if was_mid_attempt => self.send_queue.push_front(target),
                _ => self.send_queue.push_back(target),
            }
        }
    }

    /// Sends what the window has room for, one message for each service in turn.
    pub(super) fn flush(&mut self, network: &mut Network<'_>) {
        let now = self.now;
        while self.window.pop_front_if(|slot| slot.expires <= now).is_some() {}
        while self.window.len() < WINDOW
            && let Some(target) = self.send_queue.pop_front()
        {
            let Some(service) = self.services.get_mut(&target) else { continue };
            service.is_queued = false;
            match (service.phase, service.unsent.first()) {
                (Phase::Idle, Some(_)) => {
                    let xid = service.lookup_xid;
                    let port = self.portmapper_port;
                    let mut next_attempt = now;
                    self.update_service(target, |service| {
                        next_attempt = service.start_lookup(network, port)
                    });
                    self.timers.set(Timer::Attempt(target), next_attempt);
                    self.window.push_back(WindowSlot { xid, expires: now + SLOT_TIMEOUT });
                }
                (Phase::Ready { .. }, Some(&id)) => self.transmit(network, target, id),
                _ => {}
            }
        }
    }

    /// Transmits or retransmits a call, under a new xid.
    fn transmit(&mut self, network: &mut Network<'_>, target: Target, id: CallId) {
        self.update_service(target, |service| {
            service.unsent.remove(&id);
        });
        let now = self.now;
        let xid = self.new_xid(XidOwner::Call(id));
        let Some(call) = self.calls.get_mut(&id) else { return };
        let Some(service) = self.services.get(&target) else { return };
        let Request {
            procedure: number,
            ref args,
            write_prefix,
            auth,
            release,
            completion,
            retry_policy,
            ..
        } = call.request;
        let procedure = Procedure { program: target.program, version: target.version, number };
        let credentials = match auth {
            Auth::None => None,
            Auth::Root => Some(Credentials::root(self.name.as_bytes())),
        };
        service.send(network, release, |w| {
            Call { xid, procedure, credentials, args: &[] }.write(w);
            if let Some(write_prefix) = write_prefix {
                write_prefix(w, xid);
            }
            w.fixed(args);
        });

        if call.unanswered.len() == MAX_TRACKED_XIDS {
            self.xids.remove(&call.unanswered.remove(0));
        }
        call.unanswered.push(xid);
        match completion {
            Completion::OneWay => return self.end(id, Delivery::Accepted),
            Completion::Question(_) if call.transmissions == 0 => self.newly_sent.push(id),
            _ => {}
        }
        let retransmit_at =
            now + retry_policy.interval(call.transmissions, now.since(call.started));
        call.transmissions += 1;
        call.last_sent = now;
        self.timers.set(Timer::Call(id), retransmit_at.min(call.expiry()));
        self.window.push_back(WindowSlot { xid, expires: now + SLOT_TIMEOUT });
    }

    /// Frees the slot of the message that was answered. If an answer freed the oldest slot instead,
    /// the slots of unresponsive peers would never reach their timeout.
    fn free_slot(&mut self, xid: Xid) {
        if let Some(index) = self.window.iter().position(|slot| slot.xid == xid) {
            self.window.remove(index);
        }
    }

    /// The call that was transmitted under `xid`.
    fn call_of(&self, xid: Xid) -> Option<(CallId, &Request)> {
        let &XidOwner::Call(id) = self.xids.get(&xid)? else { return None };
        Some((id, &self.calls.get(&id)?.request))
    }

    /// Handles an RPC reply. Returns whether the reply was expected.
    pub(super) fn on_reply(
        &mut self,
        network: &mut Network<'_>,
        peer: IpAddr,
        xid: Xid,
        result: Result<&[u8], RpcError>,
    ) -> bool {
        if let Some(&XidOwner::Lookup(target)) = self.xids.get(&xid)
            && target.may_reply_from(peer)
        {
            self.free_slot(xid);
            self.update_service(target, |service| service.on_lookup_reply(network, result));
            return true;
        }
        let Some((id, &Request { completion, target, .. })) = self.call_of(xid) else {
            return false;
        };
        if !target.may_reply_from(peer) {
            if let Ok(results) = result
                && let Completion::Question(read_answer) = completion
                && let Some(answer) = read_answer(results)
            {
                return self.answer(peer, xid, answer);
            }
            return false;
        }
        let answer = match (result, completion) {
            // The peer may have acted before it failed, so treat this like a lost reply.
            (Err(RpcError::SystemError), _) => None,
            (Err(_), _) => Some(Answer::NotNow),
            (Ok(results), Completion::Question(read_answer)) => read_answer(results),
            (Ok(results), Completion::Query) => {
                self.results.insert(id, results.into());
                Some(Answer::Yes)
            }
            (Ok(_), _) => Some(Answer::Yes),
        };
        if let Some(answer) = answer {
            self.apply_answer(id, xid, answer);
        }
        true
    }

    /// Handles an answer to the [`Completion::Question`] transmission with this `xid`, whether or
    /// not it arrived in an RPC reply. Returns whether the answer was expected.
    pub(crate) fn answer(&mut self, peer: IpAddr, xid: Xid, answer: Answer) -> bool {
        let Some((call, request)) = self.call_of(xid) else { return false };
        if !matches!(request.completion, Completion::Question(_)) {
            return false;
        }
        if request.target.may_reply_from(peer) {
            self.apply_answer(call, xid, answer);
        } else {
            self.foreign_answers.push(ForeignAnswer { call, from: peer, xid, answer });
        }
        true
    }

    /// Applies a foreign answer, once the caller has found that it came from the host that was
    /// called.
    pub(crate) fn accept_foreign_answer(&mut self, foreign: ForeignAnswer) {
        let ForeignAnswer { call, xid, answer, .. } = foreign;
        if self.call_of(xid).is_some_and(|(id, _)| id == call) {
            self.apply_answer(call, xid, answer);
        }
    }

    /// Applies the answer to one transmission.
    ///
    /// A peer that has accepted one transmission refuses the next, because it no longer waits for
    /// the call. So a refusal is final only once every transmission is known to have had no effect.
    fn apply_answer(&mut self, id: CallId, xid: Xid, answer: Answer) {
        self.free_slot(xid);
        if answer == Answer::Yes {
            return self.end(id, Delivery::Accepted);
        }
        let Some(call) = self.calls.get_mut(&id) else { return };
        self.xids.remove(&xid);
        call.unanswered.retain(|other| *other != xid);
        call.ineffective_transmissions += 1;
        call.refused |= answer == Answer::No;
        if call.refused && call.ineffective_transmissions == call.transmissions {
            self.end(id, Delivery::Refused);
        } else if call.refused {
            self.stop_retransmitting(id);
        }
    }

    /// Stops retransmitting a call, but waits up to [`MAX_TIMEOUT`] for answers to what has been
    /// sent.
    pub(crate) fn stop_retransmitting(&mut self, id: CallId) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        if call.muted {
            return;
        }
        call.muted = true;
        let target = call.request.target;
        self.timers.set(Timer::Call(id), self.now + MAX_TIMEOUT);
        self.update_service(target, |service| {
            service.unsent.remove(&id);
        });
    }

    pub(super) fn on_opened(&mut self, network: &mut Network<'_>, stream: StreamId) {
        if let Some(&target) = self.streams.get(&stream) {
            self.update_service(target, |service| service.on_opened(network, stream));
        }
    }

    pub(super) fn on_closed(&mut self, stream: StreamId) {
        if let Some(&target) = self.streams.get(&stream) {
            self.update_service(target, |service| service.on_closed(stream));
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        if self.send_queue.is_empty() {
            return self.timers.next();
        }
        // The window is full, so the queue moves when the oldest slot expires.
        earliest([self.timers.next(), self.window.front().map(|slot| slot.expires)])
    }

    pub(super) fn on_timer(&mut self, network: &mut Network<'_>) {
        while let Some(timer) = self.timers.pop_due(self.now) {
            match timer {
                Timer::Call(id) => self.on_call_timeout(network, id),
                Timer::Attempt(target) => {
                    self.update_service(target, |service| service.on_attempt_timeout(network))
                }
                Timer::Linger(target) => {
                    self.update_service(target, |service| service.disconnect(network));
                    self.timers.cancel(Timer::Attempt(target));
                    if let Some(service) = self.services.remove(&target) {
                        self.xids.remove(&service.lookup_xid);
                    }
                }
            }
        }
    }

    fn on_call_timeout(&mut self, network: &mut Network<'_>, id: CallId) {
        let Some(call) = self.calls.get(&id) else { return };
        if call.refused {
            self.end(id, Delivery::InDoubt);
        } else if call.muted || self.now >= call.expiry() {
            self.end(id, Delivery::Unanswered);
        } else {
            // Queue a retransmission.
            let target = call.request.target;
            let last_sent = call.last_sent;
            self.timers.set(Timer::Call(id), call.expiry());
            self.update_service(target, |service| {
                service.on_call_timeout(network, last_sent);
                service.unsent.insert(id);
            });
        }
    }
}
