//! The monitor list: the hosts that lock managers in other local programs monitor with SM_MON.
//!
//! The list is kept on stable storage, and has two uses (X/Open XNFS, chapter 11, SM_MON). When a
//! listed host reboots, its lock manager gets a callback. When this host restarts, each listed host
//! gets a reboot notification.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;
use core::net::{IpAddr, Ipv4Addr};

use super::identity::{Identity, IndexKey};
use super::matching::{self, LastNotification, Matched};
use super::wire::Notification;
use crate::api::event::{Delivery, Event};
use crate::api::events::Events;
use crate::api::limits::Limit;
use crate::api::outcome::Refusal;
use crate::api::write::{Change, WriteId};
use crate::base::name::Name;
use crate::base::net::{Route, Transport};
use crate::base::procedure::{NSM, PORTMAP, Procedure};
use crate::base::time::Time;
use crate::base::xdr::Writer;
use crate::rpc::{
    Auth, CallId, Completion, Endpoint, ReplySource, Request, RetryPolicy, RpcClient, Target,
};
use crate::storage::records::{LockManager, MonitorKey, PrivateData};
use crate::storage::{Durability, Release};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MonitorId(u64);

/// One lock manager's request to monitor one host.
#[derive(Debug)]
struct MonitorEntry {
    key: MonitorKey,
    private: PrivateData,
    identity: Identity,
    /// When the entry was added. An earlier notification is about locks that the lock manager never
    /// had.
    since: Time,
    /// The lock manager still monitors the host.
    active: bool,
    /// The lock manager has been told, in this run, that the entry is stored.
    confirmed: bool,
    /// The host has not been notified of our last restart. Until it is, the record is kept even if
    /// the entry is not active.
    needs_notification: bool,
    last_notification: Option<LastNotification>,
    /// The call to the lock manager that is in progress.
    callback: Option<CallId>,
}

impl MonitorEntry {
    /// Adds the names in the stored record to `known`.
    fn with_recorded_names(&self, known: Identity) -> Identity {
        known.with_name(&self.key.peer).with_name(&self.key.host)
    }
}

/// A reboot notification, with some of the names and addresses of the host that rebooted.
#[derive(Debug)]
pub(crate) struct Reboot {
    pub(crate) host: Identity,
    pub(crate) notification: LastNotification,
    /// The reboot does not match entries whose `mon_name` is an IP address.
    pub(crate) skip_address_entries: bool,
}

impl Reboot {
    fn matches(&self, entry: &MonitorEntry) -> bool {
        let is_skipped = self.skip_address_entries && entry.key.peer.as_address().is_some();
        entry.active && !is_skipped && entry.identity.overlaps(&self.host)
    }
}

/// An entry whose host is stored under a host name, which can be resolved.
#[derive(Debug)]
pub(crate) struct MonitoredName {
    pub(crate) id: MonitorId,
    pub(crate) name: String,
}

/// The entry that SM_MON has added or updated, and the write that stores it.
#[derive(Debug)]
pub(crate) struct Addition {
    pub(crate) id: MonitorId,
    pub(crate) write: WriteId,
}

/// The entries that have been removed, and the write that deletes their records.
#[derive(Debug)]
pub(crate) struct Removal {
    pub(crate) keys: Vec<MonitorKey>,
    pub(crate) write: Option<WriteId>,
}

#[derive(Debug)]
pub(crate) struct Monitors {
    retry_policy: RetryPolicy,
    entries: BTreeMap<MonitorId, MonitorEntry>,
    /// Finds entries by any name or address in their identity.
    index: BTreeSet<(IndexKey, MonitorId)>,
    callbacks: BTreeMap<CallId, MonitorId>,
    last_id: u64,
}

impl Monitors {
    /// Loads the `saved` list. `retry_policy` applies to the callbacks to lock managers.
    pub(crate) fn new(saved: BTreeMap<MonitorKey, PrivateData>, retry_policy: RetryPolicy) -> Self {
        let mut monitors = Self {
            retry_policy,
            entries: BTreeMap::new(),
            index: BTreeSet::new(),
            callbacks: BTreeMap::new(),
            last_id: 0,
        };
        for (key, private) in saved {
            monitors.insert(Time::ZERO, key, private);
        }
        monitors
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    fn insert(&mut self, since: Time, key: MonitorKey, private: PrivateData) -> MonitorId {
        self.last_id += 1;
        let id = MonitorId(self.last_id);
        let entry = MonitorEntry {
            key,
            private,
            identity: Identity::default(),
            since,
            active: true,
            confirmed: false,
            needs_notification: false,
            last_notification: None,
            callback: None,
        };
        self.entries.insert(id, entry);
        self.set_identity(id, Identity::default());
        id
    }

    /// Replaces the cached DNS results for an entry's host.
    pub(crate) fn set_identity(&mut self, id: MonitorId, found: Identity) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        let identity = entry.with_recorded_names(found);
        for index_key in mem::replace(&mut entry.identity, identity).index_keys() {
            self.index.remove(&(index_key, id));
        }
        self.index.extend(entry.identity.index_keys().map(|index_key| (index_key, id)));
    }

    fn remove(&mut self, rpc: &mut RpcClient, id: MonitorId) -> Option<MonitorEntry> {
        self.cancel_callback(rpc, id);
        let entry = self.entries.remove(&id)?;
        for index_key in entry.identity.index_keys() {
            self.index.remove(&(index_key, id));
        }
        Some(entry)
    }

    fn indexed_under(
        &self,
        index_key: IndexKey,
    ) -> impl Iterator<Item = (MonitorId, &MonitorEntry)> {
        let ids =
            self.index.range((index_key.clone(), MonitorId(0))..=(index_key, MonitorId(u64::MAX)));
        ids.filter_map(|(_, id)| Some((*id, self.entries.get(id)?)))
    }

    fn select(
        &self,
        index_key: IndexKey,
        predicate: impl Fn(&MonitorEntry) -> bool,
    ) -> Vec<MonitorId> {
        self.indexed_under(index_key)
            .filter(|(_, entry)| predicate(entry))
            .map(|(id, _)| id)
            .collect()
    }

    /// The entries with the same `mon_name` and lock manager as `key`.
    fn same_request(&self, key: &MonitorKey) -> Vec<MonitorId> {
        self.select(IndexKey::of(&key.peer), |entry| entry.key.is_same_request(key))
    }

    /// The entries whose host is stored under a name, and not under an address.
    pub(crate) fn host_names(&self) -> impl Iterator<Item = MonitoredName> {
        self.entries.keys().filter_map(|&id| self.host_name(id))
    }

    fn host_name(&self, id: MonitorId) -> Option<MonitoredName> {
        let host = &self.entries.get(&id)?.key.host;
        if host.as_address().is_some() {
            return None;
        }
        Some(MonitoredName { id, name: host.as_host_name()?.into() })
    }

    /// The active entries whose `mon_name` is this address.
    fn monitoring_address(&self, address: IpAddr) -> Vec<MonitorId> {
        let has_address =
            |entry: &MonitorEntry| entry.active && entry.key.peer.as_address() == Some(address);
        self.select(IndexKey::Address(address), has_address)
    }

    /// Ends all monitoring at a restart, and marks every host as needing a reboot notification.
    pub(crate) fn retire(&mut self) {
        for entry in self.entries.values_mut() {
            entry.active = false;
            entry.needs_notification = true;
        }
    }

    pub(super) fn hosts_to_notify(&self) -> impl Iterator<Item = Name> {
        self.entries
            .values()
            .filter(|entry| entry.needs_notification)
            .map(|entry| entry.key.host.clone())
    }

    /// Ends all monitoring, but leaves the stored records for `sm-notify` to retire.
    pub(crate) fn forget_all(&mut self, rpc: &mut RpcClient) {
        for call in mem::take(&mut self.callbacks).into_keys() {
            rpc.cancel(call);
        }
        self.entries.clear();
        self.index.clear();
    }

    /// Checks that the name and the callback of an SM_MON call are acceptable.
    pub(crate) fn check(key: &MonitorKey) -> Result<(), Refusal> {
        if !key.peer.is_host_name_or_address() {
            Err(Refusal::BadName)
        } else if [PORTMAP, NSM].contains(&key.lock_manager.callback.program) {
            // These programs trust loopback callers, and we would call them for another user.
            Err(Refusal::NotAllowed)
        } else {
            Ok(())
        }
    }

    /// Handles SM_MON: adds or updates an entry. The record is written even if nothing has changed,
    /// because an earlier write may have failed, or `sm-notify` may have moved the record.
    pub(crate) fn monitor(
        &mut self,
        io: &mut Endpoint,
        key: MonitorKey,
        private: PrivateData,
    ) -> Result<Addition, Refusal> {
        Self::check(&key)?;
        io.limits.check(Limit::PendingWrites, io.storage.writes().pending() + 1)?;
        let earlier = self.same_request(&key);
        if earlier.is_empty() {
            io.limits.check(Limit::Monitors, self.len() + 1)?;
        }
        let mut changes = Vec::from([key.put(&private)]);
        let mut kept = None;
        let mut needs_notification = false;
        for id in earlier {
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            needs_notification |= entry.needs_notification;
            if entry.key != key {
                changes.push(entry.key.delete());
            }
            // Different `priv` bytes mean that the lock manager has forgotten the host since.
            if entry.private == private && kept.is_none() {
                entry.key = key.clone();
                kept = Some(id);
            } else {
                self.remove(&mut io.client, id);
            }
        }
        let id = match kept {
            Some(id) => id,
            None => self.insert(io.now(), key, private),
        };
        self.set_identity(id, Identity::default());
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.active = true;
            entry.needs_notification = needs_notification;
        }
        Ok(Addition { id, write: io.storage.store(changes) })
    }

    /// Marks an entry as stored. Returns its key, unless it was already marked.
    pub(crate) fn confirm(&mut self, id: MonitorId) -> Option<&MonitorKey> {
        let entry = self.entries.get_mut(&id)?;
        if entry.confirmed {
            return None;
        }
        entry.confirmed = true;
        Some(&entry.key)
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = Change> {
        self.entries.values().map(|entry| entry.key.put(&entry.private))
    }

    /// Writes every confirmed entry again. Returns `None` if there is no such entry.
    pub(crate) fn store_again(&self, storage: &mut Durability) -> Option<WriteId> {
        let confirmed = self.entries.values().filter(|entry| entry.confirmed);
        let changes: Vec<_> = confirmed.map(|entry| entry.key.put(&entry.private)).collect();
        if changes.is_empty() { None } else { Some(storage.store(changes)) }
    }

    pub(crate) fn unmonitor(
        &mut self,
        storage: &mut Durability,
        rpc: &mut RpcClient,
        key: &MonitorKey,
    ) -> Removal {
        self.update(storage, rpc, self.same_request(key), |entry| entry.active = false)
    }

    pub(crate) fn unmonitor_all(
        &mut self,
        storage: &mut Durability,
        rpc: &mut RpcClient,
        lock_manager: &LockManager,
    ) -> Removal {
        let mut ids = Vec::new();
        for (&id, entry) in &self.entries {
            if entry.key.lock_manager.is_same(lock_manager) {
                ids.push(id);
            }
        }
        self.update(storage, rpc, ids, |entry| entry.active = false)
    }

    /// Records that `host` has acknowledged our reboot notification.
    pub(super) fn mark_notified(
        &mut self,
        storage: &mut Durability,
        rpc: &mut RpcClient,
        host: &Name,
    ) {
        let ids = self.select(IndexKey::of(host), |entry| entry.key.host == *host);
        self.update(storage, rpc, ids, |entry| entry.needs_notification = false);
    }

    /// Applies `change` to the entries `ids`, and removes those that are then neither active nor
    /// waiting for a reboot notification.
    fn update(
        &mut self,
        storage: &mut Durability,
        rpc: &mut RpcClient,
        ids: Vec<MonitorId>,
        change: impl Fn(&mut MonitorEntry),
    ) -> Removal {
        let mut keys = Vec::new();
        for id in ids {
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            change(entry);
            if !entry.active
                && !entry.needs_notification
                && let Some(removed) = self.remove(rpc, id)
            {
                keys.push(removed.key);
            }
        }
        let write = if keys.is_empty() {
            None
        } else {
            Some(storage.store(keys.iter().map(MonitorKey::delete)))
        };
        Removal { keys, write }
    }

    /// Calls back the lock managers that monitor the notification's name, or a name that differs
    /// from it only by a domain. Returns whether the name matched.
    pub(super) fn on_name_reboot(
        &mut self,
        now: Time,
        rpc: &mut RpcClient,
        notification: &Notification,
    ) -> bool {
        let state = notification.state;
        let active =
            self.indexed_under(IndexKey::of(&notification.name)).filter(|(_, entry)| entry.active);
        let candidates = active.map(|(id, entry)| {
            let has_just_notified =
                entry.last_notification.is_some_and(|last| last.is_duplicate(now, state));
            (id, &entry.key.peer, has_just_notified)
        });
        let Matched::These(ids) = matching::pick(notification.name.as_bytes(), candidates) else {
            return false;
        };
        for id in ids {
            self.call_back(rpc, id, LastNotification { state, at: now });
        }
        true
    }

    /// Calls back the lock managers that monitor `address`. Returns whether there are any.
    pub(crate) fn on_address_reboot(
        &mut self,
        rpc: &mut RpcClient,
        address: IpAddr,
        notification: LastNotification,
    ) -> bool {
        let ids = self.monitoring_address(address);
        for &id in &ids {
            self.call_back(rpc, id, notification);
        }
        !ids.is_empty()
    }

    /// Calls back the lock managers whose stored records have a name or address of the rebooted
    /// host. Returns the entries that match only by cached DNS results, which must be resolved
    /// again first.
    pub(crate) fn on_host_reboot(
        &mut self,
        rpc: &mut RpcClient,
        reboot: &Reboot,
    ) -> Vec<MonitoredName> {
        let mut ids = BTreeSet::new();
        for index_key in reboot.host.index_keys() {
            ids.extend(self.select(index_key, |entry| reboot.matches(entry)));
        }
        let mut to_resolve = Vec::new();
        for id in ids {
            let Some(entry) = self.entries.get(&id) else { continue };
            if entry.with_recorded_names(Identity::default()).overlaps(&reboot.host) {
                self.call_back(rpc, id, reboot.notification);
            } else if let Some(name) = self.host_name(id) {
                to_resolve.push(name);
            }
        }
        to_resolve
    }

    /// Calls back the lock manager of an entry that has just been resolved, if `reboot` matches it.
    pub(crate) fn call_back_if_matching(
        &mut self,
        rpc: &mut RpcClient,
        id: MonitorId,
        reboot: &Reboot,
    ) {
        if self.entries.get(&id).is_some_and(|entry| reboot.matches(entry)) {
            self.call_back(rpc, id, reboot.notification);
        }
    }

    /// Tells an entry's lock manager of a reboot, unless the notification is a repeat or out of
    /// date.
    fn call_back(&mut self, rpc: &mut RpcClient, id: MonitorId, notification: LastNotification) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        // As in nfs-utils, any different state number is a reboot, and the first number is 0.
        let last =
            entry.last_notification.unwrap_or(LastNotification { state: 0, at: entry.since });
        // A notification may be matched long after it arrived, and must not free newer locks.
        if notification.state == last.state || notification.at < last.at {
            return;
        }
        entry.last_notification = Some(notification);
        let call = rpc.start(callback_request(entry, notification.state, self.retry_policy));
        self.cancel_callback(rpc, id);
        self.callbacks.insert(call, id);
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.callback = Some(call);
        }
    }

    fn cancel_callback(&mut self, rpc: &mut RpcClient, id: MonitorId) {
        if let Some(call) = self.entries.get_mut(&id).and_then(|entry| entry.callback.take()) {
            self.callbacks.remove(&call);
            rpc.cancel(call);
        }
    }

    pub(super) fn on_call_ended(&mut self, events: &mut Events, call: CallId, delivery: Delivery) {
        let Some(id) = self.callbacks.remove(&call) else { return };
        let Some(entry) = self.entries.get_mut(&id) else { return };
        entry.callback = None;
        events.report(Event::MonitorCalled { name: entry.key.peer.clone(), delivery });
    }
}

/// Builds the callback that tells a lock manager of a reboot.
///
/// The call goes to loopback whatever `my_name` is, so that SM_MON cannot direct it at another
/// host. It carries `mon_name` as registered, not as notified, because NFS-Ganesha finds the host
/// by that name. nfs-utils follows both rules too.
fn callback_request(entry: &MonitorEntry, state: i32, retry_policy: RetryPolicy) -> Request {
    let Procedure { program, version, number } = entry.key.lock_manager.callback;
    let route = Route::to(Ipv4Addr::LOCALHOST.into());
    let mut args = Notification { name: entry.key.peer.clone(), state }.encode();
    args.fixed(&entry.private);
    Request {
        target: Target {
            route,
            local_port: 0,
            transport: Transport::Udp,
            program,
            version,
            reply_source: ReplySource::CalledAddress,
        },
        procedure: number,
        args,
        write_prefix: None,
        auth: Auth::None,
        release: Release::AfterCommit,
        completion: Completion::Acknowledged,
        retry_policy,
    }
}
