//! The monitor list: hosts whose reboots other lock managers on this machine want to hear of.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;
use core::net::{IpAddr, Ipv4Addr};

use super::identity::{Group, Identity};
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
use crate::nsm::matching::{self, LastNotification, Matched};
use crate::rpc::RpcClient;
use crate::rpc::{Auth, CallId, Completion, Endpoint, ReplySource, Request, RetryPolicy, Target};
use crate::storage::Durability;
use crate::storage::Release;
use crate::storage::records::{LockManager, MonitorKey, Private};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct EntryId(u64);

#[derive(Debug)]
struct Entry {
    key: MonitorKey,
    private: Private,
    identity: Identity,
    /// A notice that came before this is about locks that its lock manager never had.
    since: Time,
    /// Its lock manager wants it.
    active: bool,
    /// Its lock manager has been told, in this run, that it is on disk.
    confirmed: bool,
    /// Its host has not been told of our last restart. The record stays for that too.
    owed_notice: bool,
    last_notification: Option<LastNotification>,
    callback: Option<CallId>,
}

impl Entry {
    /// Adds what its record says of its host.
    fn recorded(&self, known: Identity) -> Identity {
        known.and_name(&self.key.peer).and_name(&self.key.host)
    }
}

/// A notice, with some of what is known of its host.
#[derive(Debug)]
pub(crate) struct Reboot {
    pub(crate) host: Identity,
    pub(crate) notification: LastNotification,
    /// It is not about an entry that was asked for by address.
    pub(crate) spares_addresses: bool,
}

impl Reboot {
    fn may_be_of(&self, entry: &Entry) -> bool {
        let is_spared = self.spares_addresses && entry.key.peer.as_address().is_some();
        entry.active && !is_spared && entry.identity.overlaps(&self.host)
    }
}

/// Entries that are no longer wanted, and the write that removes them.
#[derive(Debug)]
pub(crate) struct Removal {
    pub(crate) keys: Vec<MonitorKey>,
    pub(crate) write: Option<WriteId>,
}

#[derive(Debug)]
pub(crate) struct Monitors {
    retry_policy: RetryPolicy,
    entries: BTreeMap<EntryId, Entry>,
    groups: BTreeSet<(Group, EntryId)>,
    callbacks: BTreeMap<CallId, EntryId>,
    last_id: u64,
}

impl Monitors {
    /// `retry_policy` is that of the calls to lock managers.
    pub(crate) fn new(saved: BTreeMap<MonitorKey, Private>, retry_policy: RetryPolicy) -> Self {
        let (entries, groups, callbacks) = Default::default();
        let mut monitors = Self { retry_policy, entries, groups, callbacks, last_id: 0 };
        for (key, private) in saved {
            monitors.insert(Time::ZERO, key, private);
        }
        monitors
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    fn insert(&mut self, since: Time, key: MonitorKey, private: Private) -> EntryId {
        self.last_id += 1;
        let entry = Entry {
            key,
            private,
            identity: Identity::default(),
            since,
            active: true,
            confirmed: false,
            owed_notice: false,
            last_notification: None,
            callback: None,
        };
        self.entries.insert(EntryId(self.last_id), entry);
        self.identify(EntryId(self.last_id), Identity::default());
        EntryId(self.last_id)
    }

    /// Replaces what look-ups have found about an entry's host.
    pub(crate) fn identify(&mut self, id: EntryId, found: Identity) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        let identity = entry.recorded(found);
        for group in mem::replace(&mut entry.identity, identity).groups() {
            self.groups.remove(&(group, id));
        }
        self.groups.extend(entry.identity.groups().map(|group| (group, id)));
    }

    fn remove(&mut self, rpc: &mut RpcClient, id: EntryId) -> Option<Entry> {
        self.end_callback(rpc, id);
        let entry = self.entries.remove(&id)?;
        entry.identity.groups().for_each(|group| _ = self.groups.remove(&(group, id)));
        Some(entry)
    }

    fn in_group(&self, group: Group) -> impl Iterator<Item = (EntryId, &Entry)> {
        let ids = self.groups.range((group.clone(), EntryId(0))..=(group, EntryId(u64::MAX)));
        ids.filter_map(|(_, id)| Some((*id, self.entries.get(id)?)))
    }

    fn select(&self, group: Group, fits: impl Fn(&Entry) -> bool) -> Vec<EntryId> {
        self.in_group(group).filter(|(_, entry)| fits(entry)).map(|(id, _)| id).collect()
    }

    fn like(&self, key: &MonitorKey) -> Vec<EntryId> {
        self.select(Group::of(&key.peer), |entry| entry.key.is_same_request(key))
    }

    /// The entries that are filed under a name and not under an address, with that name.
    pub(crate) fn by_name(&self) -> impl Iterator<Item = (EntryId, String)> {
        self.entries.keys().filter_map(|&id| self.with_name(id))
    }

    fn with_name(&self, id: EntryId) -> Option<(EntryId, String)> {
        let host = &self.entries.get(&id)?.key.host;
        Some((id, host.as_host_name().filter(|_| host.as_address().is_none())?.into()))
    }

    /// The entries for which a lock manager gave this very address.
    pub(crate) fn at(&self, address: IpAddr) -> Vec<EntryId> {
        let is_there = |entry: &Entry| entry.active && entry.key.peer.as_address() == Some(address);
        self.select(Group::Address(address), is_there)
    }

    /// A restart ends all monitoring, and the hosts must be told of it.
    pub(crate) fn retire(&mut self) {
        self.entries
            .values_mut()
            .for_each(|entry| (entry.active, entry.owed_notice) = (false, true));
    }

    pub(super) fn owed_notice(&self) -> impl Iterator<Item = Name> {
        self.entries.values().filter(|entry| entry.owed_notice).map(|entry| entry.key.host.clone())
    }

    /// Ends all monitoring, and leaves the records for another program to retire.
    pub(crate) fn forget_all(&mut self, rpc: &mut RpcClient) {
        mem::take(&mut self.callbacks).into_keys().for_each(|call| rpc.cancel(call));
        self.entries.clear();
        self.groups.clear();
    }

    /// Whether SM_MON may ask for this at all.
    pub(crate) fn check(key: &MonitorKey) -> Result<(), Refusal> {
        if !key.peer.is_of_a_host() {
            Err(Refusal::BadName)
        } else if [PORTMAP, NSM].contains(&key.lock_manager.callback.program) {
            // These trust callers on loopback, and we would call them on another user's behalf.
            Err(Refusal::NotAllowed)
        } else {
            Ok(())
        }
    }

    /// Adds or updates an entry. It is always written, as an earlier write may have failed, or
    /// another program may have moved the record.
    pub(crate) fn monitor(
        &mut self,
        io: &mut Endpoint,
        key: MonitorKey,
        private: Private,
    ) -> Result<(EntryId, WriteId), Refusal> {
        Self::check(&key)?;
        io.limits.check(Limit::PendingWrites, io.storage.writes().pending() + 1)?;
        let earlier = self.like(&key);
        if earlier.is_empty() {
            io.limits.check(Limit::Monitors, self.len() + 1)?;
        }
        let (mut changes, mut kept, mut owed_notice) =
            (Vec::from([key.put(&private)]), None, false);
        for id in earlier {
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            owed_notice |= entry.owed_notice;
            if entry.key != key {
                changes.push(entry.key.delete());
            }
            // Other private bytes mean that the lock manager has forgotten the host in between.
            if entry.private == private && kept.is_none() {
                (entry.key, kept) = (key.clone(), Some(id));
            } else {
                self.remove(&mut io.client, id);
            }
        }
        let id = kept.unwrap_or_else(|| self.insert(io.now(), key, private));
        self.identify(id, Identity::default());
        if let Some(entry) = self.entries.get_mut(&id) {
            (entry.active, entry.owed_notice) = (true, owed_notice);
        }
        Ok((id, io.storage.store(changes)))
    }

    /// Notes that an entry is on disk. Gives its key if that is news.
    pub(crate) fn confirm(&mut self, id: EntryId) -> Option<&MonitorKey> {
        let entry = self.entries.get_mut(&id)?;
        (!mem::replace(&mut entry.confirmed, true)).then_some(&entry.key)
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = Change> {
        self.entries.values().map(|entry| entry.key.put(&entry.private))
    }

    /// Writes every confirmed entry again, if there is any.
    pub(crate) fn store_again(&self, storage: &mut Durability) -> Option<WriteId> {
        let confirmed = self.entries.values().filter(|entry| entry.confirmed);
        let changes: Vec<_> = confirmed.map(|entry| entry.key.put(&entry.private)).collect();
        (!changes.is_empty()).then(|| storage.store(changes))
    }

    pub(crate) fn unmonitor(
        &mut self,
        storage: &mut Durability,
        rpc: &mut RpcClient,
        key: &MonitorKey,
    ) -> Removal {
        self.update(storage, rpc, self.like(key), |entry| entry.active = false)
    }

    pub(crate) fn unmonitor_all(
        &mut self,
        storage: &mut Durability,
        rpc: &mut RpcClient,
        lock_manager: &LockManager,
    ) -> Removal {
        let watched =
            self.entries.iter().filter(|(_, entry)| entry.key.lock_manager.is_same(lock_manager));
        self.update(storage, rpc, watched.map(|(&id, _)| id).collect(), |entry| {
            entry.active = false
        })
    }

    pub(super) fn notified(&mut self, storage: &mut Durability, rpc: &mut RpcClient, host: &Name) {
        let ids = self.select(Group::of(host), |entry| entry.key.host == *host);
        self.update(storage, rpc, ids, |entry| entry.owed_notice = false);
    }

    /// Changes some entries, and removes those that have no purpose left.
    fn update(
        &mut self,
        storage: &mut Durability,
        rpc: &mut RpcClient,
        ids: Vec<EntryId>,
        change: impl Fn(&mut Entry),
    ) -> Removal {
        let mut keys = Vec::new();
        for id in ids {
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            change(entry);
            if !entry.active && !entry.owed_notice {
                keys.extend(self.remove(rpc, id).map(|entry| entry.key));
            }
        }
        let write = (!keys.is_empty()).then(|| storage.store(keys.iter().map(MonitorKey::delete)));
        Removal { keys, write }
    }

    /// Calls the lock managers that monitor the notice's name, or one that differs by a domain.
    /// Says whether there are any.
    pub(super) fn named_rebooted(
        &mut self,
        now: Time,
        rpc: &mut RpcClient,
        notification: &Notification,
    ) -> bool {
        let (state, at) = (notification.state, now);
        let active = self.in_group(Group::of(&notification.name)).filter(|(_, entry)| entry.active);
        let candidates = active.map(|(id, entry)| {
            (
                id,
                &entry.key.peer,
                entry.last_notification.is_some_and(|last| last.is_echo(at, state)),
            )
        });
        let Matched::These(ids) = matching::pick(notification.name.as_bytes(), candidates) else {
            return false;
        };
        ids.into_iter().for_each(|id| self.call_back(rpc, id, LastNotification { state, at }));
        true
    }

    /// Calls the lock managers that monitor an address. Says whether there are any.
    pub(crate) fn on_address_reboot(
        &mut self,
        rpc: &mut RpcClient,
        address: IpAddr,
        notification: LastNotification,
    ) -> bool {
        let ids = self.at(address);
        ids.iter().for_each(|&id| self.call_back(rpc, id, notification));
        !ids.is_empty()
    }

    /// Calls the lock managers whose records have one of the host's names or addresses. Gives the
    /// entries that only an earlier look-up ties to it, with the names to look up again.
    pub(crate) fn rebooted(
        &mut self,
        rpc: &mut RpcClient,
        reboot: &Reboot,
    ) -> Vec<(EntryId, String)> {
        let fitting = |group| self.select(group, |entry| reboot.may_be_of(entry));
        let ids: BTreeSet<_> = reboot.host.groups().flat_map(fitting).collect();
        let is_certain = |id: &EntryId| {
            self.entries
                .get(id)
                .is_some_and(|entry| entry.recorded(Identity::default()).overlaps(&reboot.host))
        };
        let (certain, suspects): (Vec<_>, Vec<_>) = ids.into_iter().partition(is_certain);
        certain.into_iter().for_each(|id| self.call_back(rpc, id, reboot.notification));
        suspects.into_iter().filter_map(|id| self.with_name(id)).collect()
    }

    /// The same for one entry, which has just been looked up.
    pub(crate) fn rebooted_if_it_is(&mut self, rpc: &mut RpcClient, id: EntryId, reboot: &Reboot) {
        if self.entries.get(&id).is_some_and(|entry| reboot.may_be_of(entry)) {
            self.call_back(rpc, id, reboot.notification);
        }
    }

    fn call_back(&mut self, rpc: &mut RpcClient, id: EntryId, notification: LastNotification) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        // A notice may be matched long after it came, and must not free what was taken since.
        let last =
            entry.last_notification.unwrap_or(LastNotification { state: 0, at: entry.since });
        if notification.state == last.state || notification.at < last.at {
            return;
        }
        entry.last_notification = Some(notification);
        let call = rpc.start(callback(entry, notification.state, self.retry_policy));
        self.end_callback(rpc, id);
        self.callbacks.insert(call, id);
        self.entries.entry(id).and_modify(|entry| entry.callback = Some(call));
    }

    fn end_callback(&mut self, rpc: &mut RpcClient, id: EntryId) {
        if let Some(call) = self.entries.get_mut(&id).and_then(|entry| entry.callback.take()) {
            self.callbacks.remove(&call);
            rpc.cancel(call);
        }
    }

    pub(crate) fn call_ended(&mut self, events: &mut Events, (call, delivery): (CallId, Delivery)) {
        let Some(entry) = self.callbacks.remove(&call).and_then(|id| self.entries.get_mut(&id))
        else {
            return;
        };
        entry.callback = None;
        events.report(Event::MonitorCalled { name: entry.key.peer.clone(), delivery });
    }
}

/// It goes to loopback whatever the lock manager called itself, so it cannot be aimed at others.
/// It has the host's name as that was registered, by which some lock managers find the host.
fn callback(entry: &Entry, state: i32, retry_policy: RetryPolicy) -> Request {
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
