//! Puts requests to the embedder's gate, and holds those whose verdict comes later.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::vec::Vec;
use core::fmt;
use core::net::IpAddr;
use core::time::Duration;

use super::deferred::Deferred;
use super::wire::{Op, Subject};
use crate::api::gate::{Action, Inquiry, Ticket, Verdict, Veto};
use crate::api::limits::Limit;
use crate::api::outcome::Discard;
use crate::base::name::{Host, Name};
use crate::base::time::Time;
use crate::base::xdr::{self, Writer};
use crate::rpc::{Call, Endpoint, IncomingCall};

/// A gate that forgets a ticket must not hold its owner up for ever.
const PATIENCE: Duration = Duration::from_secs(30);

/// One address gets this part of the inquiries.
const SHARE_OF_INQUIRIES: usize = 4;

pub(crate) type Gate = Box<dyn FnMut(&Inquiry<'_>) -> Verdict + Send>;

/// One owner's requests for one handle. They run in order of arrival, or an UNLOCK could
/// overtake the LOCK that it undoes, or be overtaken by the next.
type Lane = (Host, Vec<u8>);

fn lane(address: IpAddr, Subject { caller, file, owner, svid }: Subject<'_>) -> Lane {
    (
        Host { address, name: Name::new(caller) },
        xdr::encode(|w| w.i32(svid).opaque(owner).opaque(file)),
    )
}

#[derive(Debug)]
struct Held {
    call: Deferred,
    lane: Lane,
}

#[derive(Default)]
pub(super) struct Screening {
    pub(super) gate: Option<Gate>,
    last_ticket: u64,
    /// Oldest first.
    held: BTreeMap<Ticket, Held>,
    lanes: BTreeMap<Lane, BTreeSet<Ticket>>,
    held_by_address: BTreeMap<IpAddr, usize>,
    /// Files that were deleted while tickets up to that one were out, oldest first.
    deleted: VecDeque<(Ticket, Vec<u8>)>,
    /// Lanes whose first call may have become ready.
    stirred: Vec<Lane>,
}

impl Screening {
    /// Gives the call back with its verdict if it can run now.
    pub(super) fn screen(
        &mut self,
        io: &mut Endpoint,
        incoming: IncomingCall,
        call: &Call<'_>,
        op: &Op<'_>,
    ) -> Option<(IncomingCall, Verdict)> {
        let (Some(gate), Some(subject)) = (&mut self.gate, op.subject()) else {
            return Some((incoming, Verdict::Allow));
        };
        // Before the gate is asked, since it may start work for each inquiry.
        let by_peer = self.held_by_address.get(&incoming.origin.peer()).copied().unwrap_or(0);
        let room =
            io.limits.check_part(Limit::Inquiries, self.held.len(), by_peer, SHARE_OF_INQUIRIES);
        if let Err(limit) = room {
            io.discard(incoming, Discard::Limit(limit));
            return None;
        }
        self.last_ticket += 1;
        let (ticket, peer) = (Ticket(self.last_ticket), incoming.origin.path.peer());
        let action = match *op {
            Op::Test(_, mode) => Action::Test(mode),
            Op::Lock(args) => Action::Lock(args.mode),
            Op::Share { share, .. } => Action::Share(share),
            _ => Action::Release,
        };
        let verdict = gate(&Inquiry {
            ticket,
            handle: subject.file,
            peer,
            credentials: call.credentials,
            action,
        });
        let is_first =
            || self.lanes.is_empty() || !self.lanes.contains_key(&lane(peer.ip(), subject));
        if verdict != Verdict::Later && is_first() {
            return Some((incoming, verdict));
        }
        let (call, lane) =
            (Deferred::new(io, incoming, call.args, verdict)?, lane(peer.ip(), subject));
        self.lanes.entry(lane.clone()).or_default().insert(ticket);
        *self.held_by_address.entry(peer.ip()).or_default() += 1;
        self.held.insert(ticket, Held { call, lane });
        None
    }

    /// The first verdict on a ticket stands.
    pub(super) fn decide(&mut self, ticket: Ticket, verdict: Verdict) {
        if let Some(held) = self.held.get_mut(&ticket).filter(|h| h.call.verdict == Verdict::Later)
        {
            held.call.verdict = verdict;
            let mut deleted_since =
                self.deleted.iter().rev().take_while(|(last, _)| *last >= ticket);
            if deleted_since.any(|(_, file)| held.call.is_about(file)) {
                held.call.verdict = Verdict::Refuse(Veto::StaleHandle);
            }
            self.stirred.push(held.lane.clone());
        }
    }

    /// A call that has its verdict, and none before it in its lane.
    pub(super) fn pop_ready(&mut self) -> Option<Deferred> {
        while let Some(lane) = self.stirred.pop() {
            if let Some(&first) = self.lanes.get(&lane).and_then(BTreeSet::first)
                && self.held.get(&first).is_some_and(|held| held.call.verdict != Verdict::Later)
            {
                return self.take(first);
            }
        }
        None
    }

    fn take(&mut self, ticket: Ticket) -> Option<Deferred> {
        let Held { call, lane } = self.held.remove(&ticket)?;
        let oldest = self.held.keys().next().copied();
        while self
            .deleted
            .pop_front_if(|(last, _)| oldest.is_none_or(|oldest| *last < oldest))
            .is_some()
        {}
        let by_peer = self.held_by_address.get_mut(&lane.0.address)?;
        *by_peer -= 1;
        if *by_peer == 0 {
            self.held_by_address.remove(&lane.0.address);
        }
        let tickets = self.lanes.get_mut(&lane)?;
        tickets.remove(&ticket);
        if tickets.is_empty() {
            self.lanes.remove(&lane);
        } else {
            self.stirred.push(lane);
        }
        Some(call)
    }

    pub(super) fn calls_mut(&mut self) -> impl Iterator<Item = &mut Deferred> {
        self.held.values_mut().map(|held| &mut held.call)
    }

    /// A verdict that is on its way may still name this file.
    pub(super) fn note_deleted(&mut self, file: &[u8]) {
        if !self.held.is_empty() {
            self.deleted.push_back((Ticket(self.last_ticket), file.into()));
        }
    }

    /// Some host at this address has rebooted, and may not be known yet. If this drops a
    /// neighbour's request too, the neighbour sends it again.
    pub(super) fn rebooted(&mut self, io: &mut Endpoint, address: IpAddr, state: i32) {
        let lanes = self.lanes.range((Host { address, name: Name::new(b"") }, Vec::new())..);
        let tickets =
            lanes.take_while(|((of, _), _)| of.address == address).flat_map(|(_, tickets)| tickets);
        let stale = tickets.filter(|t| self.held.get(t).is_some_and(|h| h.call.predates(state)));
        for ticket in stale.copied().collect::<Vec<_>>() {
            self.discard(io, ticket, Discard::HostRebooted);
        }
    }

    fn discard(&mut self, io: &mut Endpoint, ticket: Ticket, reason: Discard) {
        if let Some(call) = self.take(ticket) {
            io.discard(call.incoming, reason);
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.held.values().next().map(|oldest| oldest.call.incoming.arrived + PATIENCE)
    }

    /// Drops the whole lane: if the rest ran, the client's next copy of the first would follow them.
    pub(super) fn expire(&mut self, io: &mut Endpoint) {
        while let Some(oldest) =
            self.held.values().next().filter(|_| self.deadline() <= Some(io.now()))
        {
            for ticket in self.lanes.get(&oldest.lane).cloned().unwrap_or_default() {
                self.discard(io, ticket, Discard::Undecided);
            }
        }
    }
}

impl fmt::Debug for Screening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Screening").field("held", &self.held).finish_non_exhaustive()
    }
}
