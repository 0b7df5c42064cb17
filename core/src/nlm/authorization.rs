//! Asks the embedder's gate to authorize each request, and queues the calls that wait for a
//! verdict, or for the NFS server to identify their file.
//!
//! Both may answer later, and in any order. But one owner's calls for one file must run in order of
//! arrival. Otherwise an UNLOCK could overtake the LOCK that it undoes, or be overtaken by the next
//! LOCK. So each owner has a queue for each file handle, and a call runs only when it is ready and
//! is first in its queue.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::vec::Vec;
use core::fmt;
use core::net::IpAddr;
use core::time::Duration;

use super::deferred::DeferredCall;
use super::files::handle_to_identify;
use super::wire::{Op, Subject};
use crate::api::gate::{Action, Inquiry, Ticket, Verdict, Veto};
use crate::api::limits::Limit;
use crate::api::outcome::Discard;
use crate::base::name::{FileHandle, Host, Name};
use crate::base::time::Time;
use crate::base::xdr::{self, Writer};
use crate::nfs3::{Identities, Readiness, Wake};
use crate::rpc::{Call, Endpoint, IncomingCall};
use crate::state::SharedState;

/// A call is dropped after this long, so that a gate that loses a ticket does not block an owner
/// for ever. The client then retransmits the call.
const VERDICT_TIMEOUT: Duration = Duration::from_secs(30);

/// One client address may use a quarter of [`Limit::Inquiries`].
const SHARE_OF_INQUIRIES: usize = 4;

pub(crate) type Gate = Box<dyn FnMut(&Inquiry<'_>) -> Verdict + Send>;

/// Identifies the queue of one owner's calls for one file handle. Keys sort by address first.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct OwnerQueueKey {
    host: Host,
    /// The encoded svid, owner handle and file handle.
    owner_and_file: Vec<u8>,
}

impl OwnerQueueKey {
    fn new(address: IpAddr, subject: Subject<'_>) -> Self {
        let Subject { caller, file, owner, svid } = subject;
        Self {
            host: Host { address, name: Name::new(caller) },
            owner_and_file: xdr::encode(|w| w.i32(svid).opaque(owner).opaque(file)),
        }
    }

    /// A key that sorts before all other keys with this address.
    fn first_at(address: IpAddr) -> Self {
        Self { host: Host { address, name: Name::new(b"") }, owner_and_file: Vec::new() }
    }
}

/// A call that waits for its verdict, for the NFS server, or for an earlier call in its queue.
#[derive(Debug)]
struct QueuedCall {
    call: DeferredCall,
    queue: OwnerQueueKey,
    /// The handle under which the call is in [`PendingAuthorizations::awaiting_identity`].
    awaited_handle: Option<FileHandle>,
}

/// A file that was deleted while verdicts were outstanding.
#[derive(Debug)]
struct DeletedFile {
    file: Vec<u8>,
    /// The last ticket that was issued before the deletion.
    last_ticket: Ticket,
}

/// The gate, and the calls that wait for it.
#[derive(Default)]
pub(super) struct PendingAuthorizations {
    pub(super) gate: Option<Gate>,
    last_ticket: u64,
    /// Tickets increase, so the oldest call is first.
    calls: BTreeMap<Ticket, QueuedCall>,
    owner_queues: BTreeMap<OwnerQueueKey, BTreeSet<Ticket>>,
    /// How many queued calls each client address has.
    count_by_address: BTreeMap<IpAddr, usize>,
    /// The calls that are first in their queues, and wait for the NFS server.
    awaiting_identity: BTreeSet<(FileHandle, Ticket)>,
    /// Oldest first.
    deleted: VecDeque<DeletedFile>,
    /// The queues whose first call may have become ready to run.
    queues_to_check: Vec<OwnerQueueKey>,
}

impl PendingAuthorizations {
    /// Asks the gate about a call. Returns the call with its verdict if it can run now, and `None`
    /// if it has been queued or dropped.
    pub(super) fn authorize(
        &mut self,
        shared: &SharedState,
        io: &mut Endpoint,
        identities: &mut Identities,
        incoming: IncomingCall,
        call: &Call<'_>,
        op: &Op<'_>,
    ) -> Option<(IncomingCall, Verdict)> {
        let Some(subject) = op.subject() else { return Some((incoming, Verdict::Allow)) };
        let peer = incoming.origin.path.peer();
        let by_peer = self.count_by_address.get(&peer.ip()).copied().unwrap_or(0);
        let room = io.limits.check_peer_share(
            Limit::Inquiries,
            self.calls.len(),
            by_peer,
            SHARE_OF_INQUIRIES,
        );
        self.last_ticket += 1;
        let ticket = Ticket(self.last_ticket);
        let verdict = match &mut self.gate {
            None => Verdict::Allow,
            // The gate may start work for each inquiry, so it is not asked about a dropped call.
            Some(_) if room.is_err() => Verdict::Later,
            Some(gate) => {
                let credentials = call.credentials;
                gate(&Inquiry {
                    ticket,
                    handle: subject.file,
                    peer,
                    credentials,
                    action: action(op),
                })
            }
        };
        let queue_key = || OwnerQueueKey::new(peer.ip(), subject);
        // A key allocates, so none is built while all queues are empty.
        let is_first =
            self.owner_queues.is_empty() || !self.owner_queues.contains_key(&queue_key());
        if verdict != Verdict::Later
            && is_first
            && handle_to_identify(&shared.grace, op, &verdict)
                .is_none_or(|handle| identities.is_ready(io.now(), handle))
        {
            return Some((incoming, verdict));
        }
        if let Err(limit) = room {
            io.discard(incoming, Discard::Limit(limit));
            return None;
        }
        let call = DeferredCall::new(io, incoming, call.args, verdict)?;
        let queue = queue_key();
        self.owner_queues.entry(queue.clone()).or_default().insert(ticket);
        *self.count_by_address.entry(peer.ip()).or_default() += 1;
        self.queues_to_check.push(queue.clone());
        self.calls.insert(ticket, QueuedCall { call, queue, awaited_handle: None });
        None
    }

    /// Takes the gate's verdict for a ticket. Only the first verdict counts.
    pub(super) fn decide(&mut self, ticket: Ticket, verdict: Verdict) {
        let Some(QueuedCall { call, queue, .. }) = self.calls.get_mut(&ticket) else { return };
        if call.verdict != Verdict::Later {
            return;
        }
        call.verdict = verdict;
        let mut deleted_since =
            self.deleted.iter().rev().take_while(|deleted| deleted.last_ticket >= ticket);
        if deleted_since.any(|deleted| call.is_for_file(&deleted.file)) {
            call.verdict = Verdict::Refuse(Veto::StaleHandle);
        }
        self.queues_to_check.push(queue.clone());
    }

    /// Checks the calls that wait for the NFS server again.
    pub(super) fn wake(&mut self, wake: Wake) {
        let mut tickets = Vec::new();
        match wake {
            Wake::All => tickets.extend(self.awaiting_identity.iter().map(|&(_, ticket)| ticket)),
            Wake::Handle(handle) => {
                let handle = FileHandle::new(&handle);
                let all = (handle.clone(), Ticket(0))..=(handle, Ticket(u64::MAX));
                tickets.extend(self.awaiting_identity.range(all).map(|&(_, ticket)| ticket));
            }
        }
        // The queues are checked from the end, and the oldest call should run first.
        tickets.sort_unstable();
        let calls = tickets.iter().rev().filter_map(|ticket| self.calls.get(ticket));
        self.queues_to_check.extend(calls.map(|queued| queued.queue.clone()));
    }

    /// Removes and returns a call that is ready and is first in its queue.
    pub(super) fn pop_ready(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        identities: &mut Identities,
    ) -> Option<DeferredCall> {
        while let Some(queue) = self.queues_to_check.pop() {
            let Some(&first) = self.owner_queues.get(&queue).and_then(BTreeSet::first) else {
                continue;
            };
            let Some(QueuedCall { call, awaited_handle, .. }) = self.calls.get_mut(&first) else {
                continue;
            };
            if call.verdict == Verdict::Later {
                continue;
            }
            let Some(handle) =
                call.op().and_then(|op| handle_to_identify(&shared.grace, &op, &call.verdict))
            else {
                return self.take(first);
            };
            match identities.request(io, &mut shared.table, handle) {
                Readiness::Ready => return self.take(first),
                Readiness::Full => self.discard(io, first, Discard::Limit(Limit::Inquiries)),
                Readiness::Waiting => {
                    let handle = awaited_handle.insert(FileHandle::new(handle));
                    self.awaiting_identity.insert((handle.clone(), first));
                    // A release must not wait for the NFS server, nor overtake the call. Dropping
                    // the call is no different from losing it on the network.
                    if identities.is_silent() && self.has_release(&queue) {
                        self.discard(io, first, Discard::Unidentified);
                    }
                }
            }
        }
        None
    }

    fn has_release(&self, queue: &OwnerQueueKey) -> bool {
        let tickets = self.owner_queues.get(queue).into_iter().flatten();
        let mut ops = tickets.filter_map(|ticket| self.calls.get(ticket)?.call.op());
        ops.any(|op| op.is_release())
    }

    fn take(&mut self, ticket: Ticket) -> Option<DeferredCall> {
        let QueuedCall { call, queue, awaited_handle } = self.calls.remove(&ticket)?;
        if let Some(handle) = awaited_handle {
            self.awaiting_identity.remove(&(handle, ticket));
        }
        // A deletion matters only while a call from before it is still queued.
        let oldest = self.calls.keys().next().copied();
        while let Some(deleted) = self.deleted.front()
            && oldest.is_none_or(|oldest| deleted.last_ticket < oldest)
        {
            self.deleted.pop_front();
        }
        let count = self.count_by_address.get_mut(&queue.host.address)?;
        *count -= 1;
        if *count == 0 {
            self.count_by_address.remove(&queue.host.address);
        }
        let tickets = self.owner_queues.get_mut(&queue)?;
        tickets.remove(&ticket);
        if tickets.is_empty() {
            self.owner_queues.remove(&queue);
        } else {
            self.queues_to_check.push(queue);
        }
        Some(call)
    }

    pub(super) fn calls_mut(&mut self) -> impl Iterator<Item = &mut DeferredCall> {
        self.calls.values_mut().map(|queued| &mut queued.call)
    }

    /// Remembers that a file has been deleted, because an outstanding verdict may still allow a
    /// call for it.
    pub(super) fn note_deleted(&mut self, file: &[u8]) {
        if !self.calls.is_empty() {
            let last_ticket = Ticket(self.last_ticket);
            self.deleted.push_back(DeletedFile { file: file.into(), last_ticket });
        }
    }

    /// Drops the queued calls from `address` that predate a reboot. This may also drop a call from
    /// another host at that address, which then retransmits it.
    pub(super) fn drop_calls_before_reboot(
        &mut self,
        io: &mut Endpoint,
        address: IpAddr,
        state: i32,
    ) {
        let mut outdated = Vec::new();
        for (queue, tickets) in self.owner_queues.range(OwnerQueueKey::first_at(address)..) {
            if queue.host.address != address {
                break;
            }
            for ticket in tickets {
                if self.calls.get(ticket).is_some_and(|queued| queued.call.predates(state)) {
                    outdated.push(*ticket);
                }
            }
        }
        for ticket in outdated {
            self.discard(io, ticket, Discard::HostRebooted);
        }
    }

    fn discard(&mut self, io: &mut Endpoint, ticket: Ticket, reason: Discard) {
        if let Some(call) = self.take(ticket) {
            io.discard(call.incoming, reason);
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.calls.values().next().map(|oldest| oldest.call.incoming.arrived + VERDICT_TIMEOUT)
    }

    /// Drops each call that has timed out, together with its whole queue. If the later calls ran,
    /// the retransmission of the dropped call would run after them, out of order.
    pub(super) fn expire(&mut self, io: &mut Endpoint) {
        while let Some(oldest) = self.calls.values().next()
            && oldest.call.incoming.arrived + VERDICT_TIMEOUT <= io.now()
        {
            let is_undecided = oldest.call.verdict == Verdict::Later;
            let reason = if is_undecided { Discard::Undecided } else { Discard::Unidentified };
            for ticket in self.owner_queues.get(&oldest.queue).cloned().unwrap_or_default() {
                self.discard(io, ticket, reason);
            }
        }
    }
}

fn action(op: &Op<'_>) -> Action {
    match *op {
        Op::Test(_, mode) => Action::Test(mode),
        Op::Lock(args) => Action::Lock(args.mode),
        Op::Share { share, .. } => Action::Share(share),
        _ => Action::Release,
    }
}

impl fmt::Debug for PendingAuthorizations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingAuthorizations").field("calls", &self.calls).finish_non_exhaustive()
    }
}
