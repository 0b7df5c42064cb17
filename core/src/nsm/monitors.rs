//! The monitor list: hosts whose reboots other lock managers on this machine want to hear of.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::{IpAddr, Ipv4Addr};

use super::wire::Notice;
use crate::matching::{self, LastNotice, Matched};
use crate::net::Route;
use crate::outbox::Outbox;
use crate::procedure::{NSM, PORTMAP};
use crate::rpc::{CallId, Endpoint, Patience, Request, Style, Target};
use crate::saved::{MonitorKey, Private, Watcher};
use crate::xdr::Writer;
use crate::{Delivery, Event, Limit, Name, Procedure, Refusal, Transport, WriteId};

#[derive(Debug, Default)]
struct Entry {
    private: Private,
    /// Its lock manager has asked for it since our last restart.
    active: bool,
    /// Its host has not been told of our last restart. The record stays while either is true.
    owed_notice: bool,
    last_notice: Option<LastNotice>,
    callback: Option<CallId>,
}

/// What all names for one host have in common, so that a notice finds its entries at once.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Group {
    Address(IpAddr),
    Stem(Name),
}

impl Group {
    fn of(name: &Name) -> Self {
        name.as_address().map_or_else(|| Self::Stem(name.stem()), Self::Address)
    }
}

#[derive(Debug)]
pub(super) struct Monitors {
    patience: Patience,
    groups: BTreeMap<Group, BTreeMap<MonitorKey, Entry>>,
    len: usize,
    callbacks: BTreeMap<CallId, Name>,
}

impl Monitors {
    pub(super) fn new(saved: BTreeMap<MonitorKey, Private>, patience: Patience) -> Self {
        let mut groups = BTreeMap::<_, BTreeMap<_, _>>::new();
        let len = saved.len();
        for (key, private) in saved {
            let entry = Entry { private, ..Entry::default() };
            groups.entry(Group::of(&key.peer)).or_default().insert(key, entry);
        }
        Self { patience, groups, len, callbacks: BTreeMap::new() }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// A restart ends all monitoring, and gives the hosts that must be told of it.
    pub(super) fn retire(&mut self) -> BTreeSet<Name> {
        let entries = self.groups.values_mut().flatten();
        entries
            .map(|(key, entry)| {
                (entry.active, entry.owed_notice) = (false, true);
                key.peer.clone()
            })
            .collect()
    }

    /// Adds or updates an entry. It is always written, as an earlier write may have failed.
    pub(super) fn monitor(
        &mut self,
        io: &mut Endpoint,
        key: MonitorKey,
        private: Private,
    ) -> Result<WriteId, Refusal> {
        if key.peer.as_address().is_none() && key.peer.as_host_name().is_none() {
            return Err(Refusal::BadName);
        }
        // These trust callers on loopback, and we would call them on another user's behalf.
        if [PORTMAP, NSM].contains(&key.watcher.callback.program) {
            return Err(Refusal::NotAllowed);
        }
        io.limits.check(Limit::PendingWrites, io.out.pending_writes() + 1)?;
        let group = Group::of(&key.peer);
        if !self.groups.get(&group).is_some_and(|entries| entries.contains_key(&key)) {
            io.limits.check(Limit::Monitors, self.len + 1)?;
            self.len += 1;
        }
        let write = io.out.store([key.put(&private)]);
        let entry = self.groups.entry(group).or_default().entry(key).or_default();
        (entry.private, entry.active) = (private, true);
        Ok(write)
    }

    pub(super) fn unmonitor(&mut self, out: &mut Outbox, key: &MonitorKey) {
        self.update(out, [Group::of(&key.peer)], |other, entry| entry.active &= other != key);
    }

    pub(super) fn unmonitor_all(&mut self, out: &mut Outbox, watcher: &Watcher) {
        let groups: Vec<_> = self.groups.keys().cloned().collect();
        self.update(out, groups, |key, entry| entry.active &= key.watcher != *watcher);
    }

    pub(super) fn notified(&mut self, out: &mut Outbox, peer: &Name) {
        self.update(out, [Group::of(peer)], |key, entry| entry.owed_notice &= key.peer != *peer);
    }

    /// Changes the entries of some groups, and removes those that have no purpose left.
    fn update(
        &mut self,
        out: &mut Outbox,
        groups: impl IntoIterator<Item = Group>,
        change: impl Fn(&MonitorKey, &mut Entry),
    ) {
        let mut deletions = Vec::new();
        for group in groups {
            let Some(entries) = self.groups.get_mut(&group) else { continue };
            let spent = entries.extract_if(.., |key, entry| {
                change(key, entry);
                !entry.active && !entry.owed_notice
            });
            deletions.extend(spent.map(|(key, _)| key.delete()));
            if entries.is_empty() {
                self.groups.remove(&group);
            }
        }
        self.len -= deletions.len();
        if !deletions.is_empty() {
            out.store(deletions);
        }
    }

    /// Calls the lock managers that monitor the notice's name. Says whether there are any.
    pub(super) fn named_rebooted(&mut self, io: &mut Endpoint, notice: &Notice) -> bool {
        let (group, now) = (Group::of(&notice.name), io.now());
        let active =
            self.groups.get(&group).into_iter().flatten().filter(|(_, entry)| entry.active);
        let candidates = active.map(|(MonitorKey { peer, .. }, entry)| {
            (
                peer.clone(),
                peer,
                entry.last_notice.is_some_and(|last| last.is_echo(now, notice.state)),
            )
        });
        let Matched::These(peers) = matching::pick(notice.name.as_bytes(), candidates) else {
            return false;
        };
        self.rebooted(io, &group, notice.state, |peer| peers.contains(peer));
        true
    }

    /// Calls the lock managers that monitor an address. Says whether there are any.
    pub(super) fn address_rebooted(
        &mut self,
        io: &mut Endpoint,
        address: IpAddr,
        state: i32,
    ) -> bool {
        self.rebooted(io, &Group::Address(address), state, |_| true)
    }

    fn rebooted(
        &mut self,
        io: &mut Endpoint,
        group: &Group,
        state: i32,
        fits: impl Fn(&Name) -> bool,
    ) -> bool {
        let entries = self.groups.get_mut(group).into_iter().flatten();
        let mut found = false;
        for (key, entry) in entries.filter(|(key, entry)| entry.active && fits(&key.peer)) {
            found = true;
            if entry.last_notice.is_some_and(|last| last.state == state) {
                continue;
            }
            entry.last_notice = Some(LastNotice { state, at: io.now() });
            let call = io.call(callback(key, entry, state, self.patience));
            self.callbacks.insert(call, key.peer.clone());
            if let Some(outdated) = entry.callback.replace(call) {
                self.callbacks.remove(&outdated);
                io.cancel(outdated);
            }
        }
        found
    }

    pub(super) fn call_ended(&mut self, out: &mut Outbox, (call, delivery): (CallId, Delivery)) {
        if let Some(name) = self.callbacks.remove(&call) {
            out.event(Event::MonitorCalled { name, delivery });
        }
    }
}

/// It goes to loopback whatever the lock manager called itself, so it cannot be aimed at others.
/// It has the host's name as that was registered, by which some lock managers find the host.
fn callback(key: &MonitorKey, entry: &Entry, state: i32, patience: Patience) -> Request {
    let Procedure { program, version, number } = key.watcher.callback;
    let route = Route::to(Ipv4Addr::LOCALHOST.into());
    let mut args = Notice { name: key.peer.clone(), state }.encode();
    args.fixed(&entry.private);
    Request {
        target: Target { route, local_port: 0, transport: Transport::Udp, program, version },
        procedure: number,
        args,
        style: Style::Acknowledged,
        patience,
    }
}
