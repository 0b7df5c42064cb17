//! The calls that only the local lock manager may make: SM_MON, SM_UNMON and SM_UNMON_ALL.
//!
//! A request waits for a DNS lookup (SM_MON only), then for its write, then for its callouts, and
//! is then answered. Requests for the same `mon_name` run one at a time, in order of arrival.
//! Requests for different names do not wait for each other.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::string::ToString;
use alloc::vec::Vec;

use super::callout::{Arguments, CalloutProgram, Waiter};
use super::records::{Entry, is_space_or_control};
use crate::api::event::Event;
use crate::api::machine::QueryId;
use crate::api::outcome::Refusal;
use crate::api::write::{CommitAck, WriteId};
use crate::base::name::Name;
use crate::base::procedure::NLM;
use crate::nsm::{self, Identity, MonitorId, Monitors, Removal, ResultType};
use crate::rpc::{Endpoint, IncomingCall};
use crate::storage::records::{LockManager, MonitorKey, PrivateData};

/// The NLM procedures that SM_MON may name as its callback, which are those that nfs-utils allows.
/// The callback is made as root, so no other procedure is accepted.
const CALLBACK_PROCEDURES: [u32; 2] = [16, 24];

/// A requested change to the monitor list.
#[derive(Debug)]
pub(super) enum MonitorOp {
    Monitor(MonitorKey, PrivateData),
    Unmonitor(MonitorKey),
    UnmonitorAll(LockManager),
}

impl MonitorOp {
    pub(super) fn result_type(&self) -> ResultType {
        match self {
            Self::Monitor(..) => ResultType::Monitor,
            Self::Unmonitor(_) | Self::UnmonitorAll(_) => ResultType::Unmonitor,
        }
    }

    fn mon_name(&self) -> Option<&Name> {
        match self {
            Self::Monitor(key, _) | Self::Unmonitor(key) => Some(&key.peer),
            Self::UnmonitorAll(_) => None,
        }
    }

    fn my_name_mut(&mut self) -> &mut Name {
        match self {
            Self::Monitor(key, _) | Self::Unmonitor(key) => &mut key.lock_manager.name,
            Self::UnmonitorAll(lock_manager) => &mut lock_manager.name,
        }
    }
}

/// An SM_MON, SM_UNMON or SM_UNMON_ALL call that has not been answered.
#[derive(Debug)]
struct MonitorRequest {
    incoming: IncomingCall,
    op: MonitorOp,
    /// The entry that SM_MON has added or updated.
    entry: Option<MonitorId>,
    /// The callouts that must still run before the reply.
    callouts: VecDeque<Arguments>,
}

#[derive(Debug, Clone, Copy)]
struct PendingWrite {
    write: WriteId,
    request_id: u64,
}

/// The lock manager's requests that are in progress.
#[derive(Debug, Default)]
pub(super) struct MonitorRequests {
    requests: BTreeMap<u64, MonitorRequest>,
    last_id: u64,
    /// For each `mon_name` with a request in progress, the requests that are queued behind it.
    /// SM_UNMON_ALL has no `mon_name`, and is queued under `None`.
    queues: BTreeMap<Option<Name>, VecDeque<u64>>,
    /// Requests that have reached the front of their queue, but have not started.
    ready: VecDeque<u64>,
    lookups: BTreeMap<QueryId, u64>,
    writes: VecDeque<PendingWrite>,
}

impl MonitorRequests {
    /// Queues a request. [`Self::start_ready`] starts it.
    pub(super) fn enqueue(&mut self, io: &mut Endpoint, incoming: IncomingCall, mut op: MonitorOp) {
        let my_name = op.my_name_mut();
        *my_name = sanitize_my_name(my_name);
        let name_bytes =
            my_name.as_bytes().len() + op.mon_name().map_or(0, |name| name.as_bytes().len());
        let Some(incoming) = io.defer(incoming, size_of::<MonitorRequest>() + name_bytes) else {
            return;
        };

        self.last_id += 1;
        let mon_name = op.mon_name().cloned();
        match self.queues.get_mut(&mon_name) {
            Some(queue) => queue.push_back(self.last_id),
            None => {
                self.queues.insert(mon_name, VecDeque::new());
                self.ready.push_back(self.last_id);
            }
        }
        let request = MonitorRequest { incoming, op, entry: None, callouts: VecDeque::new() };
        self.requests.insert(self.last_id, request);
    }

    /// Starts every request that has reached the front of its queue.
    pub(super) fn start_ready(&mut self, io: &mut Endpoint, nsm: &mut nsm::Service) {
        while let Some(id) = self.ready.pop_front() {
            let Some(request) = self.requests.get(&id) else { continue };
            match &request.op {
                MonitorOp::Monitor(key, private) => match check_monitor(key, private) {
                    Ok(()) => {
                        self.lookups.insert(io.outbox.resolve(&key.peer.to_string()), id);
                    }
                    Err(refusal) => self.finish(io, nsm, id, Err(refusal)),
                },
                MonitorOp::Unmonitor(key) => {
                    let removal = nsm.monitors.unmonitor(&mut io.storage, &mut io.client, key);
                    self.on_removed(io, nsm, id, removal);
                }
                MonitorOp::UnmonitorAll(lock_manager) => {
                    let removal =
                        nsm.monitors.unmonitor_all(&mut io.storage, &mut io.client, lock_manager);
                    self.on_removed(io, nsm, id, removal);
                }
            }
        }
    }

    /// Makes a request wait for the write of its removal. If nothing was removed, answers it.
    fn on_removed(&mut self, io: &mut Endpoint, nsm: &mut nsm::Service, id: u64, removal: Removal) {
        let Some(write) = removal.write else { return self.finish(io, nsm, id, Ok(())) };
        let Some(request) = self.requests.get_mut(&id) else { return };
        request.callouts = removal.keys.iter().map(Arguments::del_client).collect();
        for key in removal.keys {
            io.events.report(Event::MonitorRemoved { name: key.peer });
        }
        self.writes.push_back(PendingWrite { write, request_id: id });
    }

    /// Stores the entry of the SM_MON request that waits for `query`, if there is such a request.
    pub(super) fn on_resolved(
        &mut self,
        io: &mut Endpoint,
        nsm: &mut nsm::Service,
        query: QueryId,
        canonical: Option<&str>,
        found: &Identity,
    ) {
        let Some(id) = self.lookups.remove(&query) else { return };
        let Some(request) = self.requests.get_mut(&id) else { return };
        let MonitorOp::Monitor(key, private) = &request.op else { return };
        let host = match choose_host(&key.peer, canonical, found) {
            Ok(host) => host,
            Err(refusal) => return self.finish(io, nsm, id, Err(refusal)),
        };
        let key = MonitorKey { host: host.name, ..key.clone() };
        match nsm.monitors.monitor(io, key, *private) {
            Ok(added) => {
                nsm.monitors.set_identity(added.id, host.identity);
                request.entry = Some(added.id);
                self.writes.push_back(PendingWrite { write: added.write, request_id: id });
            }
            Err(refusal) => self.finish(io, nsm, id, Err(refusal)),
        }
    }

    pub(super) fn on_commit_ack(
        &mut self,
        io: &mut Endpoint,
        nsm: &mut nsm::Service,
        callout: &mut CalloutProgram,
        ack: CommitAck,
    ) {
        while let Some(pending) = self.writes.pop_front_if(|pending| ack.covers(pending.write)) {
            let id = pending.request_id;
            let Some(request) = self.requests.get_mut(&id) else { continue };
            // Only SM_MON fails with its write. A record that could not be removed costs no more
            // than an unnecessary reboot notification.
            if let Some(entry) = request.entry {
                if !ack.stored {
                    self.finish(io, nsm, id, Err(Refusal::StoreFailed));
                    continue;
                }
                if let Some(key) = nsm.monitors.confirm(entry) {
                    request.callouts.push_back(Arguments::add_client(key));
                    io.events.report(Event::MonitorAdded { name: key.peer.clone() });
                }
            }
            self.run_next_callout(io, nsm, callout, id);
        }
    }

    /// Starts a request's next callout. If there is none to run, answers the request.
    pub(super) fn run_next_callout(
        &mut self,
        io: &mut Endpoint,
        nsm: &mut nsm::Service,
        callout: &mut CalloutProgram,
        id: u64,
    ) {
        let Some(request) = self.requests.get_mut(&id) else { return };
        let is_running = match request.callouts.pop_front() {
            Some(arguments) => callout.start(Waiter::MonitorRequest(id), arguments),
            None => false,
        };
        if !is_running {
            self.finish(io, nsm, id, Ok(()));
        }
    }

    /// Answers a request, and makes the next request for its `mon_name` ready.
    fn finish(
        &mut self,
        io: &mut Endpoint,
        nsm: &mut nsm::Service,
        id: u64,
        result: Result<(), Refusal>,
    ) {
        let Some(MonitorRequest { incoming, op, .. }) = self.requests.remove(&id) else { return };
        let mon_name = op.mon_name().cloned();
        if let Some(name) = &mon_name
            && let Err(reason) = result
        {
            io.events.report(Event::MonitorRefused { name: name.clone(), reason });
        }
        nsm.reply(io, incoming, op.result_type(), result);
        if let Some(next) = self.queues.get_mut(&mon_name).and_then(VecDeque::pop_front) {
            self.ready.push_back(next);
        } else {
            self.queues.remove(&mon_name);
        }
    }
}

/// Replaces spaces and control bytes with `_`, so that the name is one field of a record's line.
/// nfs-utils also replaces blanks in `my_name`.
fn sanitize_my_name(name: &Name) -> Name {
    let mut bytes = Vec::from(name.as_bytes());
    for byte in &mut bytes {
        if is_space_or_control(byte) {
            *byte = b'_';
        }
    }
    Name::new(&bytes)
}

/// Checks the arguments of SM_MON, before its name is resolved.
fn check_monitor(key: &MonitorKey, private: &PrivateData) -> Result<(), Refusal> {
    let callback = key.lock_manager.callback;
    if callback.program != NLM || !CALLBACK_PROCEDURES.contains(&callback.number) {
        return Err(Refusal::NotAllowed);
    }
    Monitors::check(key)?;
    if Entry::from_key(key.clone(), *private).is_none() {
        return Err(Refusal::BadName);
    }
    Ok(())
}

/// The host that an SM_MON request is stored under.
struct ResolvedHost {
    /// The name or address that our reboot notification will be sent to.
    name: Name,
    identity: Identity,
}

/// Chooses the name to store `mon_name` under. As in nfs-utils, the canonical name is preferred,
/// and a name that does not resolve is refused.
fn choose_host(
    mon_name: &Name,
    canonical: Option<&str>,
    found: &Identity,
) -> Result<ResolvedHost, Refusal> {
    if let Some(route) = mon_name.as_route() {
        // A name that does not resolve back to the address would misdirect the notification.
        if route.scope != 0 || !found.has_address(route.peer) {
            return Ok(ResolvedHost { name: mon_name.clone(), identity: Identity::default() });
        }
    } else if !found.has_any_address() {
        return Err(Refusal::UnknownName);
    }
    let canonical =
        canonical.map(|name| Name::new(name.as_bytes())).filter(Name::is_host_name_or_address);
    let name = canonical.unwrap_or_else(|| mon_name.clone());
    Ok(ResolvedHost { name, identity: found.clone() })
}
