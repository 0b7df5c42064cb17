//! The local users of one resource, and the single lock that the node holds for all of them.
//!
//! The node has at most one request in flight for the resource, and releases nothing until that
//! request is answered. Otherwise a release could cross a grant, and the master and the node would
//! disagree about the mode.

use alloc::collections::BTreeMap;

use crate::base::range::Range;
use crate::base::time::Time;
use crate::dlm::action::{Grant, Notice, Refusal};
use crate::dlm::id::{LockId, Token};
use crate::dlm::mode::{Conversion, Mode, ModeSet};
use crate::dlm::outbox::Outbox;
use crate::dlm::resource::Resource;
use crate::dlm::wire::{CANCEL, CONVERT, Message, NOQUEUE, RESUME};

/// A user's request for a new lock or a conversion.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct UserRequest {
    pub(super) mode: Mode,
    pub(super) may_wait: bool,
    pub(super) since: Time,
}

/// One user's lock, pending request, or both.
#[derive(Debug, Default)]
pub(super) struct User {
    pub(super) held: Option<Grant>,
    pub(super) request: Option<UserRequest>,
    /// The range that covers all writes which the user has recorded.
    pub(super) written: Option<Range>,
    /// The modes for which the user has had a BAST since its last grant.
    basts_sent: ModeSet,
}

impl User {
    pub(super) fn grant(&mut self, out: &mut Outbox, id: LockId, grant: Grant, since: Time) {
        self.held = Some(grant);
        self.request = None;
        self.basts_sent = ModeSet::default();
        out.counters.grant_durations.add(out.now.since(since));
        out.notify(id, Notice::Granted(grant));
    }

    /// Sends the user a BAST if its lock blocks `mode`, once for each mode.
    fn bast(&mut self, out: &mut Outbox, id: LockId, mode: Mode) {
        if self.held.is_some_and(|held| !held.mode.is_compatible_with(mode))
            && self.basts_sent.insert(mode)
        {
            out.notify(id, Notice::Wanted(mode));
        }
    }

    fn conversion(&self) -> Option<Conversion> {
        Some(Conversion { from: self.held?.mode, to: self.request?.mode })
    }
}

/// A pending request, and the user that made it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Waiter {
    id: LockId,
    request: UserRequest,
}

/// A waiter, with the facts that decide its turn.
#[derive(Debug, Clone, Copy)]
struct Candidate {
    waiter: Waiter,
    is_conversion: bool,
    /// Whether the requested mode is compatible with the locks of all other local users.
    is_compatible: bool,
}

/// The request that the master has not answered yet.
#[derive(Debug, Clone, Copy)]
struct InFlight {
    mode: Mode,
    /// `None` for a down-conversion of the node's lock, for which no user waits.
    on_behalf_of: Option<Waiter>,
    is_cancelled: bool,
}

#[derive(Debug, Default)]
pub(super) struct LocalResource {
    /// In order of arrival.
    pub(super) users: BTreeMap<LockId, User>,
    /// The mode in which the master's table lists this node.
    granted: Option<Mode>,
    in_flight: Option<InFlight>,
    /// The last request for a new lock that was cancelled while its user kept waiting, so that
    /// another message could be sent. It is sent again with RESUME, to keep its place in the
    /// master's queue.
    displaced: Option<Waiter>,
}

/// How many users have each mode.
#[derive(Debug, Clone, Copy)]
struct ModeCounts([usize; Mode::ALL.len()]);

impl ModeCounts {
    fn of(modes: impl Iterator<Item = Mode>) -> Self {
        let mut counts = [0; Mode::ALL.len()];
        for mode in modes {
            counts[mode as usize] += 1;
        }
        Self(counts)
    }

    /// The modes that are present once one user with the mode `own` is left out.
    fn others(self, own: Option<Mode>) -> impl Iterator<Item = Mode> {
        Mode::ALL
            .into_iter()
            .filter(move |&mode| self.0[mode as usize] > usize::from(own == Some(mode)))
    }
}

impl LocalResource {
    fn holders(&self) -> ModeCounts {
        ModeCounts::of(self.users.values().filter_map(|user| Some(user.held?.mode)))
    }

    /// The weakest mode that covers the locks of all local users.
    fn needed_mode(&self) -> Option<Mode> {
        self.holders().others(None).reduce(Mode::join)
    }

    /// The pending requests, in the order in which their users arrived.
    fn candidates(&self) -> impl Iterator<Item = Candidate> {
        let holders = self.holders();
        self.users.iter().filter_map(move |(&id, user)| {
            let request = user.request?;
            let held = user.held.map(|held| held.mode);
            Some(Candidate {
                waiter: Waiter { id, request },
                is_conversion: held.is_some(),
                is_compatible: holders
                    .others(held)
                    .all(|mode| mode.is_compatible_with(request.mode)),
            })
        })
    }

    /// The request to send to the master next. Conversions and NL go first, and the other requests
    /// follow in order of arrival.
    fn next_waiter(&self) -> Option<Waiter> {
        let mut is_priority_waiting = false;
        for candidate in self.candidates() {
            if candidate.is_conversion || candidate.waiter.request.mode == Mode::Null {
                if candidate.is_compatible {
                    return Some(candidate.waiter);
                }
                is_priority_waiting = true;
            }
        }
        if is_priority_waiting {
            return None;
        }
        let first = self.candidates().next()?;
        first.is_compatible.then_some(first.waiter)
    }

    pub(super) fn has_blocking_request(&self) -> bool {
        self.users.values().any(|user| user.request.is_some_and(|request| request.may_wait))
    }

    pub(super) fn would_deadlock(&self, conversion: Conversion) -> bool {
        conversion.closes_cycle(self.users.values().filter_map(User::conversion))
    }

    /// The first non-blocking request that would have to wait for another local user.
    pub(super) fn first_busy(&self) -> Option<LockId> {
        let next = self.next_waiter();
        for Candidate { waiter, is_compatible, .. } in self.candidates() {
            if waiter.request.may_wait {
                continue;
            }
            // The request may follow another that is answered at once or does not conflict with it.
            let may_follow = next.is_some_and(|ahead| {
                ahead.id == waiter.id
                    || !ahead.request.may_wait
                    || ahead.request.mode.is_compatible_with(waiter.request.mode)
            });
            if !is_compatible || !may_follow {
                return Some(waiter.id);
            }
        }
        None
    }

    /// Passes a BAST from the master to the users whose locks block `mode`.
    pub(super) fn bast(&mut self, out: &mut Outbox, mode: Mode) {
        for (&id, user) in &mut self.users {
            user.bast(out, id, mode);
        }
    }

    /// Sends a BAST to the users whose locks block other local users.
    pub(super) fn bast_locally(&mut self, out: &mut Outbox) {
        let requested =
            ModeCounts::of(self.users.values().filter_map(|user| Some(user.request?.mode)));
        for (&id, user) in self.users.iter_mut().filter(|(_, user)| user.held.is_some()) {
            let own = user.request.map(|request| request.mode);
            for mode in requested.others(own) {
                user.bast(out, id, mode);
            }
        }
    }

    /// The next message that brings the node's lock into line with what its users need.
    pub(super) fn next_message(&mut self, resource: Resource) -> Option<Message> {
        let needed = self.needed_mode();
        let next = self.next_waiter();

        // While a request is in flight, the only possible message is its cancellation.
        if let Some(in_flight) = &mut self.in_flight {
            let waiter = in_flight.on_behalf_of?;
            let is_outdated = next != Some(waiter) || needed != self.granted;
            if !is_outdated || in_flight.is_cancelled {
                return None;
            }
            in_flight.is_cancelled = true;
            let still_waits = self
                .users
                .get(&waiter.id)
                .is_some_and(|user| user.held.is_none() && user.request == Some(waiter.request));
            if still_waits && waiter.request.mode != Mode::Null {
                self.displaced = Some(waiter);
            }
            return Some(Message::Request(resource, in_flight.mode, CANCEL));
        }

        // Give back what the users no longer need, before asking for more.
        if needed != self.granted {
            self.granted = needed;
            let Some(mode) = needed else { return Some(Message::Release(resource)) };
            self.in_flight = Some(InFlight { mode, on_behalf_of: None, is_cancelled: false });
            return Some(Message::Request(resource, mode, CONVERT));
        }

        let Waiter { id, request } = next?;
        // A new user queues behind other nodes' requests, or it could starve them. The exception is
        // NL on a resource that the node holds: as a conversion to the same mode, it never waits.
        let is_covered_null = request.mode == Mode::Null && needed.is_some();
        let mut flags = match self.users[&id].held {
            None if self.displaced == next => RESUME,
            None if !is_covered_null => 0,
            _ => CONVERT,
        };
        if !request.may_wait {
            flags |= NOQUEUE;
        }
        // The new mode also covers the old mode, which the user keeps if it cancels before the
        // grant.
        let mode = needed.map_or(request.mode, |needed| needed.join(request.mode));
        self.in_flight = Some(InFlight { mode, on_behalf_of: next, is_cancelled: false });
        Some(Message::Request(resource, mode, flags))
    }

    /// Handles LOCK_GRANT. Returns the user that got the lock, if that user was still waiting.
    pub(super) fn on_grant(
        &mut self,
        out: &mut Outbox,
        mode: Mode,
        token: Token,
    ) -> Option<LockId> {
        let in_flight = self.in_flight.take_if(|in_flight| in_flight.mode == mode)?;
        self.granted = Some(mode);
        let Waiter { id, request } = in_flight.on_behalf_of?;
        let user = self.users.get_mut(&id).filter(|user| user.request == Some(request))?;
        user.grant(out, id, Grant { mode: request.mode, token }, request.since);
        Some(id)
    }

    /// Handles LOCK_DENY. Returns the user to refuse, and the reason.
    pub(super) fn on_deny(&mut self) -> Option<(LockId, Refusal)> {
        let in_flight = self.in_flight.take()?;
        if in_flight.is_cancelled {
            return None;
        }
        let Waiter { id, request } = in_flight.on_behalf_of?;
        // The status in a denial does not give the reason, but a blocking request is denied only
        // for a deadlock.
        Some((id, if request.may_wait { Refusal::Deadlock } else { Refusal::Busy }))
    }

    /// Forgets the exchange with the previous master. Returns the mode to report to the next
    /// master.
    pub(super) fn reset_session(&mut self) -> Option<Mode> {
        self.granted = self.needed_mode();
        self.in_flight = None;
        self.displaced = None;
        self.granted
    }

    pub(super) fn is_unused(&self) -> bool {
        self.users.is_empty() && self.granted.is_none() && self.in_flight.is_none()
    }
}
