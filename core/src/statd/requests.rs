//! What the lock manager asks: SM_MON, SM_UNMON and SM_UNMON_ALL.
//!
//! A request waits for a look-up, then for the disk, then for its callouts, and is then answered.
//! Those about one name take turns, and wait for no others.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::string::ToString;
use alloc::vec::Vec;

use super::callout::{Arguments, Waiter};
use super::monitor::Parts;
use super::records::{Entry, is_blank};
use crate::api::event::Event;
use crate::api::machine::QueryId;
use crate::api::outcome::Refusal;
use crate::api::write::{CommitAck, WriteId};
use crate::base::name::Name;
use crate::base::procedure::NLM;
use crate::nsm::{EntryId, Identity, Monitors, Removal, Results};
use crate::rpc::IncomingCall;
use crate::storage::records::{LockManager, MonitorKey, Private};

/// The procedures through which lock managers hear of a reboot. We call as root, so no other
/// may be asked for.
const CALLBACKS: [u32; 2] = [16, 24];

#[derive(Debug)]
pub(super) enum Task {
    Monitor(MonitorKey, Private),
    Unmonitor(MonitorKey),
    UnmonitorAll(LockManager),
}

impl Task {
    pub(super) fn results(&self) -> Results {
        if let Self::Monitor(..) = self { Results::SuccessAndState } else { Results::State }
    }

    fn peer(&self) -> Option<&Name> {
        match self {
            Self::Monitor(key, _) | Self::Unmonitor(key) => Some(&key.peer),
            Self::UnmonitorAll(_) => None,
        }
    }

    fn lock_manager(&mut self) -> &mut LockManager {
        match self {
            Self::Monitor(key, _) | Self::Unmonitor(key) => &mut key.lock_manager,
            Self::UnmonitorAll(lock_manager) => lock_manager,
        }
    }
}

#[derive(Debug)]
struct Request {
    incoming: IncomingCall,
    task: Task,
    /// The entry that SM_MON has made or changed.
    entry: Option<EntryId>,
    callouts: VecDeque<Arguments>,
}

#[derive(Debug, Default)]
pub(super) struct Requests {
    all: BTreeMap<u64, Request>,
    last_id: u64,
    /// For each name that has a request under way, those that wait behind it.
    turns: BTreeMap<Option<Name>, VecDeque<u64>>,
    /// Requests whose turn has come.
    startable: VecDeque<u64>,
    queries: BTreeMap<QueryId, u64>,
    writes: VecDeque<(WriteId, u64)>,
}

impl Requests {
    pub(super) fn take(&mut self, parts: &mut Parts, incoming: IncomingCall, mut task: Task) {
        let my_name = &mut task.lock_manager().name;
        let plain = my_name.as_bytes().iter().map(|byte| if is_blank(byte) { b'_' } else { *byte });
        *my_name = Name::new(&plain.collect::<Vec<_>>());
        let bytes = my_name.as_bytes().len() + task.peer().map_or(0, |peer| peer.as_bytes().len());
        let Some(incoming) = parts.io.defer(incoming, size_of::<Request>() + bytes) else { return };

        self.last_id += 1;
        let peer = task.peer().cloned();
        match self.turns.get_mut(&peer) {
            Some(behind) => behind.push_back(self.last_id),
            None => {
                self.turns.insert(peer, VecDeque::new());
                self.startable.push_back(self.last_id);
            }
        }
        let request = Request { incoming, task, entry: None, callouts: VecDeque::new() };
        self.all.insert(self.last_id, request);
    }

    pub(super) fn start_all(&mut self, parts: &mut Parts) {
        while let Some(id) = self.startable.pop_front() {
            let (io, monitors) = (&mut parts.io, &mut parts.nsm.monitors);
            let removal = match self.all.get(&id).map(|request| &request.task) {
                Some(Task::Unmonitor(key)) => {
                    monitors.unmonitor(&mut io.storage, &mut io.client, key)
                }
                Some(Task::UnmonitorAll(lock_manager)) => {
                    monitors.unmonitor_all(&mut io.storage, &mut io.client, lock_manager)
                }
                Some(Task::Monitor(key, private)) => {
                    match check(key, private) {
                        Ok(()) => {
                            _ = self.queries.insert(io.outbox.resolve(&key.peer.to_string()), id)
                        }
                        Err(refusal) => self.end(parts, id, Err(refusal)),
                    }
                    continue;
                }
                None => continue,
            };
            self.removed(parts, id, removal);
        }
    }

    fn removed(&mut self, parts: &mut Parts, id: u64, Removal { keys, write }: Removal) {
        let (Some(request), Some(write)) = (self.all.get_mut(&id), write) else {
            return self.end(parts, id, Ok(()));
        };
        request.callouts = keys.iter().map(Arguments::removed).collect();
        keys.into_iter()
            .for_each(|key| parts.io.events.report(Event::MonitorRemoved { name: key.peer }));
        self.writes.push_back((write, id));
    }

    pub(super) fn resolved(
        &mut self,
        parts: &mut Parts,
        query: QueryId,
        canonical: Option<&str>,
        found: &Identity,
    ) {
        let Some(id) = self.queries.remove(&query) else { return };
        let Some(Request { task: Task::Monitor(key, private), entry, .. }) = self.all.get_mut(&id)
        else {
            return;
        };
        let stored = file_under(&key.peer, canonical, found).and_then(|(host, identity)| {
            let key = MonitorKey { host, ..key.clone() };
            let (made, write) = parts.nsm.monitors.monitor(&mut parts.io, key, *private)?;
            parts.nsm.monitors.identify(made, identity);
            *entry = Some(made);
            Ok(write)
        });
        match stored {
            Ok(write) => self.writes.push_back((write, id)),
            Err(refusal) => self.end(parts, id, Err(refusal)),
        }
    }

    pub(super) fn on_commit_ack(&mut self, parts: &mut Parts, ack: CommitAck) {
        while let Some((_, id)) = self.writes.pop_front_if(|(write, _)| ack.covers(*write)) {
            let Some(request) = self.all.get_mut(&id) else { continue };
            match request.entry {
                Some(_) if !ack.stored => {
                    self.end(parts, id, Err(Refusal::StoreFailed));
                    continue;
                }
                Some(entry) => {
                    if let Some(key) = parts.nsm.monitors.confirm(entry) {
                        request.callouts.push_back(Arguments::added(key));
                        parts.io.events.report(Event::MonitorAdded { name: key.peer.clone() });
                    }
                }
                // A record that could not be removed costs only a needless notice.
                None => {}
            }
            self.call_out(parts, id);
        }
    }

    /// Runs a request's next callout, or else answers it.
    pub(super) fn call_out(&mut self, parts: &mut Parts, id: u64) {
        let next = self.all.get_mut(&id).and_then(|request| request.callouts.pop_front());
        if !next.is_some_and(|arguments| parts.callout.run(Waiter::Request(id), arguments)) {
            self.end(parts, id, Ok(()));
        }
    }

    fn end(&mut self, parts: &mut Parts, id: u64, result: Result<(), Refusal>) {
        let Some(Request { incoming, task, .. }) = self.all.remove(&id) else { return };
        let peer = task.peer().cloned();
        if let (Some(name), Err(reason)) = (peer.clone(), result) {
            parts.io.events.report(Event::MonitorRefused { name, reason });
        }
        parts.answer(incoming, task.results(), result);
        match self.turns.get_mut(&peer).and_then(VecDeque::pop_front) {
            Some(next) => self.startable.push_back(next),
            None => _ = self.turns.remove(&peer),
        }
    }
}

fn check(key: &MonitorKey, private: &Private) -> Result<(), Refusal> {
    let callback = key.lock_manager.callback;
    if callback.program != NLM || !CALLBACKS.contains(&callback.number) {
        return Err(Refusal::NotAllowed);
    }
    Monitors::check(key)?;
    Entry::of(key.clone(), *private).map(drop).ok_or(Refusal::BadName)
}

/// The name that our reboot notice will go to, and what else is known of its host.
fn file_under(
    peer: &Name,
    canonical: Option<&str>,
    found: &Identity,
) -> Result<(Name, Identity), Refusal> {
    let canonical = canonical.map(|name| Name::new(name.as_bytes())).filter(Name::is_of_a_host);
    match peer.as_route() {
        // A name that does not lead back to the address would send the notice astray.
        Some(route) if route.scope != 0 || !found.has_address(route.peer) => {
            Ok((peer.clone(), Identity::default()))
        }
        None if !found.has_any_address() => Err(Refusal::UnknownName),
        _ => Ok((canonical.unwrap_or_else(|| peer.clone()), found.clone())),
    }
}
