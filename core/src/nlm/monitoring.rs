//! What SM_STAT shows of a monitored host: whether it would hear of our restart, whether its state
//! number has changed, and whether a reboot notification from another address was its own.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;
use core::time::Duration;

use super::addresses::ServerAddresses;
use super::entry::Entry;
use super::manager::Manager;
use super::probes::{Probed, Probes};
use crate::api::config::Config;
use crate::api::event::{Event, WayBack};
use crate::api::events::Events;
use crate::api::limits::Limit;
use crate::api::limits::Limits;
use crate::base::net::Route;
use crate::base::time::{Time, Timers, earliest};
use crate::nsm::Notification;
use crate::rpc::RpcClient;
use crate::rpc::{CallId, Endpoint};
use crate::state::SharedState;
use crate::state::grace::Grace;
use crate::state::table::Table;
use crate::state::table::{BootId, ClientId};
use crate::storage::Durability;
use crate::storage::records::{Announcement, MonitorCheck};

/// The first probe leaves the host's first requests alone.
const FIRST_PROBE_AFTER: Duration = Duration::from_secs(2);
/// A host that boots may take a lock just before it sends its reboot notification.
const NOTIFICATION_MAY_LAG: Duration = Duration::from_secs(3);
/// A host may start its status monitor only when it mounts, long after its notification.
const ANNOUNCEMENT_LASTS: Duration = Duration::from_mins(15);
/// Longer than a probe and the pause before it.
const REPORT_IGNORED_AFTER: Duration = Duration::from_secs(8);

/// A reboot notification that has matched no host at its sender's address.
#[derive(Debug)]
struct Unmatched {
    from: IpAddr,
    notification: Notification,
    /// The hosts with that name at other addresses.
    same_named: Vec<ClientId>,
    report_at: Time,
}

#[derive(Debug)]
pub(super) struct Monitoring {
    follows_moved_clients: bool,
    probes: Probes,
    /// When to warn of each host's new state number, unless a notification comes first.
    state_changes: Timers<ClientId>,
    unmatched: VecDeque<Unmatched>,
}

impl Monitoring {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            follows_moved_clients: config.follow_moved_clients,
            probes: Probes::default(),
            state_changes: Timers::default(),
            unmatched: VecDeque::new(),
        }
    }

    pub(super) fn restored(&mut self, now: Time, entry: &Entry) {
        if entry.record.monitor == MonitorCheck::Own {
            self.probes.note_answered_before(entry.host.address);
        }
        self.probes.request(entry.host.address, now + FIRST_PROBE_AFTER);
    }

    /// The host's record has been written: it is new, or has a new route or state number.
    pub(super) fn recorded(&mut self, now: Time, id: ClientId, entry: &mut Entry) {
        self.note_state_number(now, id, entry, entry.record.boot);
        entry.wants_probe = true;
        self.probes.request(entry.host.address, now + FIRST_PROBE_AFTER);
    }

    /// A host that could not be reached has called, so the way back may have been fixed.
    pub(super) fn heard_from(&mut self, now: Time, entry: &Entry) {
        if entry.way_back == Some(WayBack::Blocked) {
            self.probes.request(entry.host.address, now + FIRST_PROBE_AFTER);
        }
    }

    pub(super) fn forget(&mut self, manager: &Manager, id: ClientId, address: IpAddr) {
        self.state_changes.cancel(id);
        if manager.hosts.directory.count_at(address) == 0 {
            self.probes.forget(address);
        }
    }

    pub(super) fn note_state_number(
        &mut self,
        now: Time,
        id: ClientId,
        entry: &mut Entry,
        number: BootId,
    ) {
        if number.is_some() && number != entry.state_number {
            entry.state_number = number;
            self.state_changes.set(id, now + NOTIFICATION_MAY_LAG);
        }
    }

    /// Asks whether a notification from another address was this host's. Its name proves nothing,
    /// as clones share names. `has_moved` says that the name has gone from the host to the sender.
    pub(super) fn announce(
        &mut self,
        table: &Table,
        now: Time,
        storage: &mut Durability,
        manager: &mut Manager,
        id: ClientId,
        state: i32,
        has_moved: bool,
    ) {
        let is_idle = table.is_idle(id);
        let entry = &mut manager.hosts[id];
        // Without a number of the host's own to compare with, SM_STAT can show nothing.
        if is_idle
            || state == 0
            || entry.record.boot.is_none()
            || entry.record.last_notification == Some(state)
            || entry.record.monitor == MonitorCheck::Foreign
        {
            return;
        }
        let has_moved =
            has_moved && self.follows_moved_clients && !entry.record.name_addresses.is_empty();
        // sm-notify follows its long name with its short one, which need not resolve.
        let earlier = entry.record.announcement.is_some_and(|a| a.state == state && a.has_moved);
        let announcement = Some(Announcement { state, has_moved: has_moved || earlier });
        self.probes.request_promptly(entry.host.address, now);
        if entry.record.announcement != announcement {
            entry.record.announcement = announcement;
            entry.announced_at = now;
            manager.hosts.update_record(storage, id);
        }
    }

    /// Reports the notification as ignored, unless it proves to be from one of its `same_named`.
    pub(super) fn unmatched(
        &mut self,
        now: Time,
        limits: &Limits,
        events: &mut Events,
        manager: &Manager,
        (from, notification): (IpAddr, Notification),
        same_named: Vec<ClientId>,
    ) {
        let mut report_at = now + REPORT_IGNORED_AFTER;
        if self.unmatched.len() >= limits[Limit::NameLookups] {
            report_at = now;
        }
        self.unmatched.push_back(Unmatched { from, notification, same_named, report_at });
        self.report_ignored(now, events, manager, &[]);
    }

    /// Reports the notifications that no probe can confirm any more. Those about the `confirmed`
    /// hosts have just had their effect.
    pub(super) fn report_ignored(
        &mut self,
        now: Time,
        events: &mut Events,
        manager: &Manager,
        confirmed: &[ClientId],
    ) {
        self.unmatched.retain(|Unmatched { from, notification, same_named, report_at }| {
            if same_named.iter().any(|id| confirmed.contains(id)) {
                return false;
            }
            let mut is_open = false;
            for entry in same_named.iter().filter_map(|&id| manager.hosts.get(id)) {
                if entry.record.last_notification == Some(notification.state) {
                    return false;
                }
                is_open |= entry.record.announcement.is_some_and(|a| a.state == notification.state);
            }
            let stays = is_open && now < *report_at;
            if !stays {
                manager.ignore_notification(events, *from, notification.name.as_bytes());
            }
            stays
        });
        self.unmatched.shrink_to(2 * self.unmatched.len());
    }

    /// No probe is sent during grace, when our reboot notifications test the same way.
    pub(super) fn deadline(&self, grace: &Grace, now: Time) -> Option<Time> {
        earliest([
            if grace.is_on() { None } else { self.probes.deadline().map(|at| at.max(now)) },
            self.state_changes.next(),
            self.unmatched.front().map(|oldest| oldest.report_at),
        ])
    }

    pub(super) fn on_timer(
        &mut self,
        shared: &SharedState,
        now: Time,
        events: &mut Events,
        rpc: &mut RpcClient,
        manager: &mut Manager,
        addresses: &ServerAddresses,
    ) {
        /// The rest stay due, and clients get their turn first.
        const AT_ONCE: usize = 1000;
        for _ in 0..AT_ONCE {
            let due = if shared.grace.is_on() { None } else { self.probes.pop_due(now) };
            let Some(address) = due else { break };
            let mut routes = manager.routes_to_probe(&shared.table, address);
            for route in &mut routes {
                if addresses.is_lost(now, route.local) {
                    *route = route.with_any_source();
                }
            }
            self.probes.send(now, rpc, &routes);
        }
        while let Some(id) = self.state_changes.pop_due(now) {
            if let Some(Entry { host, state_number: Some(number), .. }) = manager.hosts.get(id)
                && let locks @ 1.. = shared.table.select_other_boots(id, *number).total().locks
            {
                let (host, state_number) = (host.clone(), number.get());
                events.report(Event::StateNumberChanged { host, state_number, locks });
            }
        }
        self.report_ignored(now, events, manager, &[]);
    }

    /// Gives the hosts that the probe has shown to have rebooted, and their new state numbers.
    /// `None` if the call was no probe.
    pub(super) fn call_ended(
        &mut self,
        io: &mut Endpoint,
        manager: &mut Manager,
        call: CallId,
    ) -> Option<Vec<(ClientId, NonZeroI32)>> {
        let probed = self.probes.call_ended(io.now(), &mut io.client, call)?;
        let mut rebooted = Vec::new();
        for id in manager.hosts.directory.at(probed.address).collect::<Vec<_>>() {
            let entry = &mut manager.hosts[id];
            if entry.record.routes.is_empty() {
                continue;
            }
            // The answer may be from before the host's latest boot, or the latest announcement.
            if entry.boot_changed_at > probed.began || entry.announced_at > probed.began {
                match entry.record.announcement {
                    Some(_) => self.probes.request_promptly(probed.address, io.now()),
                    None => self.probes.request(probed.address, io.now()),
                }
                continue;
            }
            let before = (entry.record.monitor, entry.record.announcement);
            match self.check_announcement(io.now(), entry, probed) {
                Some(state) => rebooted.push((id, state)),
                None => self.check_way_back(io.now(), &mut io.events, id, entry, probed.answer),
            }
            if before != (entry.record.monitor, entry.record.announcement) {
                manager.hosts.update_record(&mut io.storage, id);
            }
        }
        Some(rebooted)
    }

    /// Gives the announced state number, if the probe is evidence that the host has rebooted.
    fn check_announcement(
        &mut self,
        now: Time,
        entry: &mut Entry,
        probed: Probed,
    ) -> Option<NonZeroI32> {
        let announcement = entry.record.announcement.take()?;
        let (state, age) = (NonZeroI32::new(announcement.state)?, now.since(entry.announced_at));
        if age > ANNOUNCEMENT_LASTS {
            return None;
        }
        if probed.answer == Some(Some(state)) {
            return Some(state);
        }
        // A host that has called since the notification is still where it was.
        let has_left = probed.answer.flatten() != entry.record.boot
            && entry.heard_at <= Some(entry.announced_at);
        if announcement.has_moved && has_left {
            return Some(state);
        }
        if probed.answer.is_none() {
            entry.record.announcement = Some(announcement);
            // An address that has never answered may be a forged one.
            if entry.record.monitor == MonitorCheck::Own {
                self.probes.request(probed.address, now + age);
            }
        }
        None
    }

    fn check_way_back(
        &mut self,
        now: Time,
        events: &mut Events,
        id: ClientId,
        entry: &mut Entry,
        answer: Option<BootId>,
    ) {
        entry.wants_probe = false;
        let way_back = match (answer, entry.record.monitor) {
            // It may be in the middle of its boot.
            (None, MonitorCheck::Own) if entry.record.announcement.is_some() => return,
            (None, _) => WayBack::Blocked,
            (Some(number), _) if number.is_none() || entry.state_number.is_none() => WayBack::Open,
            (Some(number), _)
                if number == entry.record.boot
                    || number.map(NonZeroI32::get) == entry.record.last_notification =>
            {
                entry.record.monitor = MonitorCheck::Own;
                WayBack::Open
            }
            (Some(number), MonitorCheck::Own) => {
                self.note_state_number(now, id, entry, number);
                WayBack::Open
            }
            // The host was never tested and has not called in this run, so it may have rebooted
            // while we were down. Its notification has until the next probe to explain the number.
            (Some(number), MonitorCheck::Untested)
                if entry.heard_at.is_none() && number != entry.state_number =>
            {
                return self.note_state_number(now, id, entry, number);
            }
            (Some(_), _) => {
                entry.record.monitor = MonitorCheck::Foreign;
                WayBack::OtherMonitor
            }
        };
        if entry.way_back.replace(way_back).unwrap_or(WayBack::Open) != way_back {
            events.report(Event::WayBackChanged { host: entry.host.clone(), way_back });
        }
    }
}

impl Manager {
    /// The routes of the hosts at an address that hold something, or have just been monitored.
    fn routes_to_probe(&self, table: &Table, address: IpAddr) -> Vec<Route> {
        let mut routes = Vec::new();
        for id in self.hosts.directory.at(address) {
            if self.hosts[id].wants_probe || !table.is_idle(id) {
                for route in &self.hosts[id].record.routes {
                    if !routes.contains(route) {
                        routes.push(*route);
                    }
                }
            }
        }
        routes
    }
}
