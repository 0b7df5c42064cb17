//! Every call that we make: sent under a window, and sent again until it ends.

use alloc::collections::{BTreeMap, VecDeque, btree_map};
use alloc::vec::Vec;
use core::mem;
use core::net::IpAddr;
use core::time::Duration;

use smallvec::SmallVec;

use super::link::{Link, Phase, Wire};
use super::message::{Call, Xid};
use super::request::{
    Answer, Auth, CallId, Completion, FIRST_ATTEMPT, ForeignAnswer, LONGEST_ATTEMPT, Request,
    Target,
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
/// A silent peer holds its place in the window only this long, so it delays no other.
const WINDOW_HOLD: Duration = Duration::from_millis(20);
/// How long a link and its connection outlive their last call.
const LINGER: Duration = Duration::from_secs(10);
/// How many unanswered copies of a call can still be matched to an answer.
const TRACKED_COPIES: usize = 8;

#[derive(Debug)]
struct Outgoing {
    request: Request,
    started: Time,
    last_sent: Time,
    copies: u32,
    /// Copies that are known to have had no effect.
    void_copies: u32,
    unanswered: SmallVec<[Xid; 2]>,
    refused: bool,
    /// It is sent no more, and only waits to hear about the copies that have left.
    muted: bool,
}

impl Outgoing {
    fn expiry(&self) -> Time {
        self.started + self.request.retry_policy.give_up_after
    }
}

#[derive(Debug, Clone, Copy)]
enum Sender {
    Lookup(Target),
    Call(CallId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Call(CallId),
    Attempt(Target),
    Linger(Target),
}

#[derive(Debug)]
pub(crate) struct RpcClient {
    now: Time,
    name: Name,
    portmapper_port: u16,
    random: Random,
    last_id: u64,
    calls: BTreeMap<CallId, Outgoing>,
    links: BTreeMap<Target, Link>,
    senders: BTreeMap<Xid, Sender>,
    dialled: BTreeMap<StreamId, Target>,
    /// Links that have something to send once the window has room.
    runnable: VecDeque<Target>,
    /// The message in each place of the window, and when that frees itself.
    window: VecDeque<(Xid, Time)>,
    timers: Timers<Timer>,
    ended: VecDeque<(CallId, Delivery)>,
    /// Questions whose first copy has left.
    asked: Vec<CallId>,
    /// Of queries that have just ended.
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
            links: BTreeMap::new(),
            senders: BTreeMap::new(),
            dialled: BTreeMap::new(),
            runnable: VecDeque::new(),
            window: VecDeque::new(),
            timers: Timers::default(),
            ended: VecDeque::new(),
            asked: Vec::new(),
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

    /// Starts a call. Nothing is sent before the end of the input.
    pub(crate) fn start(&mut self, request: Request) -> CallId {
        self.last_id += 1;
        let (id, now) = (CallId(self.last_id), self.now);
        let (target, retry_policy) = (request.target, request.retry_policy);
        if !self.links.contains_key(&target) {
            let xid = self.new_xid(Sender::Lookup(target));
            self.links.insert(target, Link::new(target, xid, now, retry_policy));
        }
        self.drive(target, |link| link.add_call(now, id, retry_policy));
        self.timers.cancel(Timer::Linger(target));
        if self.links.get(&target).is_some_and(|link| link.is_mid_attempt()) {
            // The new call must not sit out a long pause that older ones have earned.
            self.timers.set_no_later(Timer::Attempt(target), now + 2 * FIRST_ATTEMPT);
        }
        let call = Outgoing {
            request,
            started: now,
            last_sent: now,
            copies: 0,
            void_copies: 0,
            unanswered: SmallVec::new(),
            refused: false,
            muted: false,
        };
        self.timers.set(Timer::Call(id), call.expiry());
        self.calls.insert(id, call);
        id
    }

    pub(crate) fn cancel(&mut self, id: CallId) {
        let Some(call) = self.calls.remove(&id) else { return };
        self.timers.cancel(Timer::Call(id));
        for xid in &call.unanswered {
            self.senders.remove(xid);
        }
        let target = call.request.target;
        let Some(link) = self.links.get_mut(&target) else { return };
        link.waiting.remove(&id);
        link.calls -= 1;
        if link.calls == 0 {
            self.timers.set(Timer::Linger(target), self.now + LINGER);
        }
    }

    /// An earlier run may have sent this call too, and the outcome of that will never be known.
    pub(crate) fn doubt(&mut self, id: CallId) {
        self.calls.entry(id).and_modify(|call| call.copies += 1);
    }

    fn end(&mut self, id: CallId, delivery: Delivery) {
        self.cancel(id);
        self.ended.push_back((id, delivery));
    }

    pub(crate) fn poll_ended(&mut self) -> Option<(CallId, Delivery)> {
        self.ended.pop_front()
    }

    /// A question that has just been sent for the first time.
    pub(crate) fn poll_asked(&mut self) -> Option<CallId> {
        self.asked.pop()
    }

    /// The results of a query that has just ended, if it was answered.
    pub(crate) fn take_results(&mut self, id: CallId) -> Option<Vec<u8>> {
        self.results.remove(&id)
    }

    /// Such an answer counts only once it is given to [`Self::trust`].
    pub(crate) fn poll_foreign_answer(&mut self) -> Option<ForeignAnswer> {
        self.foreign_answers.pop()
    }

    pub(super) fn release_spare_memory(&mut self) {
        self.runnable.shrink_to_fit();
        self.ended.shrink_to_fit();
        self.asked.shrink_to_fit();
    }

    fn new_xid(&mut self, sender: Sender) -> Xid {
        loop {
            let xid = Xid(self.random.u32());
            if let btree_map::Entry::Vacant(unused) = self.senders.entry(xid) {
                unused.insert(sender);
                return xid;
            }
        }
    }

    /// Runs one step of a link, and brings the indexes into line with what it did.
    fn drive(&mut self, target: Target, step: impl FnOnce(&mut Link)) {
        let Some(link) = self.links.get_mut(&target) else { return };
        let was_mid_attempt = link.is_mid_attempt();
        link.streams().for_each(|stream| _ = self.dialled.remove(&stream));
        step(link);
        self.dialled.extend(link.streams().map(|stream| (stream, target)));
        if link.is_mid_attempt() {
            return;
        }
        self.timers.cancel(Timer::Attempt(target));
        if !link.waiting.is_empty() && !mem::replace(&mut link.runnable, true) {
            // A port that was just found is used ahead of hosts that may be silent.
            match link.phase {
                Phase::Ready { .. } if was_mid_attempt => self.runnable.push_front(target),
                _ => self.runnable.push_back(target),
            }
        }
    }

    /// Sends what the window has room for, one message for each link in turn.
    pub(super) fn flush(&mut self, wire: &mut Wire<'_>) {
        let now = self.now;
        while self.window.pop_front_if(|(_, free)| *free <= now).is_some() {}
        while self.window.len() < WINDOW
            && let Some(target) = self.runnable.pop_front()
        {
            let Some(link) = self.links.get_mut(&target) else { continue };
            link.runnable = false;
            match (link.phase, link.waiting.first()) {
                (Phase::Idle, Some(_)) => {
                    let (xid, port, mut next_attempt) = (link.xid, self.portmapper_port, now);
                    self.drive(target, |link| next_attempt = link.look_up(wire, port));
                    self.timers.set(Timer::Attempt(target), next_attempt);
                    self.window.push_back((xid, now + WINDOW_HOLD));
                }
                (Phase::Ready { .. }, Some(&id)) => self.send_copy(wire, target, id),
                _ => {}
            }
        }
    }

    fn send_copy(&mut self, wire: &mut Wire<'_>, target: Target, id: CallId) {
        self.drive(target, |link| _ = link.waiting.remove(&id));
        let (now, xid) = (self.now, self.new_xid(Sender::Call(id)));
        let (Some(call), Some(link)) = (self.calls.get_mut(&id), self.links.get(&target)) else {
            return;
        };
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
        link.send(wire, release, |w| {
            Call { xid, procedure, credentials, args: &[] }.write(w);
            if let Some(write_prefix) = write_prefix {
                write_prefix(w, xid);
            }
            w.fixed(args);
        });

        if call.unanswered.len() == TRACKED_COPIES {
            self.senders.remove(&call.unanswered.remove(0));
        }
        call.unanswered.push(xid);
        match completion {
            Completion::OneWay => return self.end(id, Delivery::Accepted),
            Completion::Question(_) if call.copies == 0 => self.asked.push(id),
            _ => {}
        }
        let resend = now + retry_policy.interval(call.copies, now.since(call.started));
        call.copies += 1;
        call.last_sent = now;
        self.timers.set(Timer::Call(id), resend.min(call.expiry()));
        self.window.push_back((xid, now + WINDOW_HOLD));
    }

    /// Its own place: if answers freed the oldest, those of silent peers would never grow old.
    fn free_place(&mut self, xid: Xid) {
        self.window.iter().position(|&(of, _)| of == xid).map(|index| self.window.remove(index));
    }

    /// The call that `xid` is a copy of.
    fn copy_of(&self, xid: Xid) -> Option<(CallId, Completion, Target)> {
        let &Sender::Call(id) = self.senders.get(&xid)? else { return None };
        let request = &self.calls.get(&id)?.request;
        Some((id, request.completion, request.target))
    }

    /// Takes an RPC reply, and says whether it was awaited.
    pub(super) fn reply(
        &mut self,
        wire: &mut Wire<'_>,
        peer: IpAddr,
        xid: Xid,
        result: Result<&[u8], RpcError>,
    ) -> bool {
        if let Some(&Sender::Lookup(target)) = self.senders.get(&xid)
            && target.may_reply_from(peer)
        {
            self.free_place(xid);
            self.drive(target, |link| link.looked_up(wire, result));
            return true;
        }
        let Some((id, completion, target)) = self.copy_of(xid) else { return false };
        if !target.may_reply_from(peer) {
            let (Ok(results), Completion::Question(read_answer)) = (result, completion) else {
                return false;
            };
            return read_answer(results).is_some_and(|answer| self.answer(peer, xid, answer));
        }
        let answer = match (result, completion) {
            // The peer may have acted before it failed, so this says no more than silence.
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
            self.conclude(id, xid, answer);
        }
        true
    }

    /// Takes an answer that came as a call, and says whether it was awaited.
    pub(crate) fn answer(&mut self, peer: IpAddr, xid: Xid, answer: Answer) -> bool {
        let Some((call, Completion::Question(_), target)) = self.copy_of(xid) else { return false };
        if target.may_reply_from(peer) {
            self.conclude(call, xid, answer);
        } else {
            self.foreign_answers.push(ForeignAnswer { call, from: peer, xid, answer });
        }
        true
    }

    /// The answer did come from the host that was called.
    pub(crate) fn trust(&mut self, ForeignAnswer { call, xid, answer, .. }: ForeignAnswer) {
        if self.copy_of(xid).is_some_and(|(id, ..)| id == call) {
            self.conclude(call, xid, answer);
        }
    }

    /// A peer that has accepted one copy refuses the next, since it no longer waits. So a
    /// refusal stands only once every copy is known to have had no effect.
    fn conclude(&mut self, id: CallId, xid: Xid, answer: Answer) {
        self.free_place(xid);
        if answer == Answer::Yes {
            return self.end(id, Delivery::Accepted);
        }
        let Some(call) = self.calls.get_mut(&id) else { return };
        self.senders.remove(&xid);
        call.unanswered.retain(|copy| *copy != xid);
        call.void_copies += 1;
        call.refused |= answer == Answer::No;
        if call.refused && call.void_copies == call.copies {
            self.end(id, Delivery::Refused);
        } else if call.refused {
            self.mute(id);
        }
    }

    /// Stops retransmitting a call, but waits a while for answers to what has been sent.
    pub(crate) fn mute(&mut self, id: CallId) {
        let Some(call) = self.calls.get_mut(&id).filter(|call| !call.muted) else { return };
        call.muted = true;
        let target = call.request.target;
        self.timers.set(Timer::Call(id), self.now + LONGEST_ATTEMPT);
        self.drive(target, |link| _ = link.waiting.remove(&id));
    }

    pub(super) fn opened(&mut self, wire: &mut Wire<'_>, stream: StreamId) {
        if let Some(&target) = self.dialled.get(&stream) {
            self.drive(target, |link| link.opened(wire, stream));
        }
    }

    pub(super) fn closed(&mut self, stream: StreamId) {
        if let Some(&target) = self.dialled.get(&stream) {
            self.drive(target, |link| link.closed(stream));
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let room = self.window.front().filter(|_| !self.runnable.is_empty());
        earliest([self.timers.next(), room.map(|&(_, free)| free)])
    }

    pub(super) fn on_timer(&mut self, wire: &mut Wire<'_>) {
        while let Some(timer) = self.timers.pop_due(self.now) {
            match timer {
                Timer::Call(id) => self.call_timed_out(wire, id),
                Timer::Attempt(target) => self.drive(target, |link| link.attempt_timed_out(wire)),
                Timer::Linger(target) => {
                    self.drive(target, |link| link.hang_up(wire));
                    self.timers.cancel(Timer::Attempt(target));
                    if let Some(link) = self.links.remove(&target) {
                        self.senders.remove(&link.xid);
                    }
                }
            }
        }
    }

    fn call_timed_out(&mut self, wire: &mut Wire<'_>, id: CallId) {
        let (now, Some(call)) = (self.now, self.calls.get(&id)) else { return };
        if call.refused {
            self.end(id, Delivery::InDoubt);
        } else if call.muted || now >= call.expiry() {
            self.end(id, Delivery::Unanswered);
        } else {
            let (target, last_sent) = (call.request.target, call.last_sent);
            self.timers.set(Timer::Call(id), call.expiry());
            self.drive(target, |link| {
                link.doubt(wire, last_sent);
                link.waiting.insert(id);
            });
        }
    }
}
