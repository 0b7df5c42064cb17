//! Interprets the replies to SM_STAT probes of monitored hosts.
//!
//! SM_STAT returns the state number of the status monitor at an address. That shows three things:
//!
//! - **Whether the callback path works.** A probe takes the same path as a reboot notification, so
//!   a host that does not reply would not hear of a server restart.
//! - **Whether the host has rebooted without notifying the server.** This is only reported, because
//!   on Linux the state number can change without a reboot.
//! - **Whether a reboot notification from another address came from this host.** With IPv6 privacy
//!   addresses, Linux locks from its stable address, but notifies from a temporary one. Such a
//!   notification is kept as *unconfirmed*, in `HostRecord::unconfirmed_notification`, until a probe confirms
//!   or disproves it.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;
use core::time::Duration;

use super::host_entry::HostEntry;
use super::hosts::Hosts;
use super::manager::Manager;
use super::server_addresses::ServerAddresses;
use super::stat_probes::{ProbeResult, StatProbes};
use crate::api::config::Config;
use crate::api::event::{Event, WayBack};
use crate::api::events::Events;
use crate::api::limits::{Limit, Limits};
use crate::base::net::Route;
use crate::base::time::{Time, Timers, earliest};
use crate::nsm::Notification;
use crate::rpc::{CallId, Endpoint, RpcClient};
use crate::state::SharedState;
use crate::state::grace::Grace;
use crate::state::table::{BootId, ClientId, Table};
use crate::storage::Durability;
use crate::storage::records::{MonitorCheck, UnconfirmedNotification};

/// The first probe is delayed, so that it does not compete with the host's first requests.
const FIRST_PROBE_AFTER: Duration = Duration::from_secs(2);
/// A booting host may take a lock just before it sends its reboot notification.
const NOTIFICATION_MAY_LAG: Duration = Duration::from_secs(3);
/// A host may start its status monitor only when it mounts, long after its reboot notification.
const UNCONFIRMED_NOTIFICATION_LIFETIME: Duration = Duration::from_mins(15);
/// This is longer than a probe and the pause before it.
const REPORT_IGNORED_AFTER: Duration = Duration::from_secs(8);

/// A reboot notification that has matched no host at its source address.
#[derive(Debug)]
pub(super) struct UnmatchedNotification {
    pub(super) from: IpAddr,
    pub(super) notification: Notification,
    /// The hosts with the notification's name at other addresses.
    pub(super) same_named: Vec<ClientId>,
}

/// An unmatched notification that is reported as ignored, unless a probe confirms it in time.
#[derive(Debug)]
struct PendingReport {
    unmatched: UnmatchedNotification,
    report_at: Time,
}

/// A reboot that a probe has confirmed.
#[derive(Debug)]
pub(super) struct ConfirmedReboot {
    pub(super) host: ClientId,
    pub(super) state: NonZeroI32,
}

#[derive(Debug)]
pub(super) struct Monitoring {
    follows_moved_clients: bool,
    probes: StatProbes,
    /// When to report each host's new state number, unless its reboot notification arrives first.
    state_changes: Timers<ClientId>,
    /// Oldest first.
    pending_reports: VecDeque<PendingReport>,
}

impl Monitoring {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            follows_moved_clients: config.follow_moved_clients,
            probes: StatProbes::default(),
            state_changes: Timers::default(),
            pending_reports: VecDeque::new(),
        }
    }

    /// Schedules the first probe of a host that was loaded from the store.
    pub(super) fn on_host_restored(&mut self, now: Time, entry: &HostEntry) {
        if entry.record.monitor == MonitorCheck::Own {
            self.probes.note_answered_before(entry.host.address);
        }
        self.probes.request(entry.host.address, now + FIRST_PROBE_AFTER);
    }

    /// Schedules a probe of a host whose record has just been written, because the host is new or
    /// has a new route or state number.
    pub(super) fn on_host_recorded(&mut self, now: Time, id: ClientId, entry: &mut HostEntry) {
        self.note_state_number(now, id, entry, entry.record.boot);
        entry.wants_probe = true;
        self.probes.request(entry.host.address, now + FIRST_PROBE_AFTER);
    }

    /// Notes a call from a host. If its callback path was blocked, that may have been fixed, so the
    /// host is probed again.
    pub(super) fn heard_from(&mut self, now: Time, entry: &HostEntry) {
        if entry.way_back == Some(WayBack::Blocked) {
            self.probes.request(entry.host.address, now + FIRST_PROBE_AFTER);
        }
    }

    /// Stops monitoring a host that has been removed.
    pub(super) fn forget(&mut self, manager: &Manager, id: ClientId, address: IpAddr) {
        self.state_changes.cancel(id);
        if manager.hosts.directory.count_at(address) == 0 {
            self.probes.forget(address);
        }
    }

    /// Notes a state number from a LOCK or an SM_STAT reply. A new number releases no locks.
    pub(super) fn note_state_number(
        &mut self,
        now: Time,
        id: ClientId,
        entry: &mut HostEntry,
        number: BootId,
    ) {
        if number.is_some() && number != entry.state_number {
            entry.state_number = number;
            self.state_changes.set(id, now + NOTIFICATION_MAY_LAG);
        }
    }

    /// Keeps a reboot notification from another address as unconfirmed, and probes the host to find
    /// out whether it was the sender. The name alone proves nothing, because clones share names.
    pub(super) fn verify_notification(
        &mut self,
        table: &Table,
        now: Time,
        storage: &mut Durability,
        hosts: &mut Hosts,
        id: ClientId,
        notification: UnconfirmedNotification,
    ) {
        let UnconfirmedNotification { state, has_moved } = notification;
        let entry = &mut hosts[id];
        let is_pointless = table.is_idle(id) || entry.record.last_notification == Some(state);
        // SM_STAT proves nothing without both numbers, or if another machine answers it.
        let is_unverifiable = state == 0
            || entry.record.boot.is_none()
            || entry.record.monitor == MonitorCheck::Foreign;
        if is_pointless || is_unverifiable {
            return;
        }
        // A name can only have moved away from the host if it once resolved to the host.
        let has_moved =
            has_moved && self.follows_moved_clients && !entry.record.name_addresses.is_empty();
        // sm-notify sends its fully qualified name and then its short name, which may not resolve.
        let had_moved = entry
            .record
            .unconfirmed_notification
            .is_some_and(|earlier| earlier.state == state && earlier.has_moved);
        let unconfirmed =
            Some(UnconfirmedNotification { state, has_moved: has_moved || had_moved });
        self.probes.request_promptly(entry.host.address, now);
        if entry.record.unconfirmed_notification != unconfirmed {
            entry.record.unconfirmed_notification = unconfirmed;
            entry.unconfirmed_since = now;
            hosts.update_record(storage, id);
        }
    }

    /// Reports a notification as ignored, unless a probe soon shows that a host with its name sent
    /// it.
    pub(super) fn report_unless_confirmed(
        &mut self,
        now: Time,
        limits: &Limits,
        events: &mut Events,
        manager: &Manager,
        unmatched: UnmatchedNotification,
    ) {
        let is_full = self.pending_reports.len() >= limits[Limit::NameLookups];
        let report_at = if is_full { now } else { now + REPORT_IGNORED_AFTER };
        self.pending_reports.push_back(PendingReport { unmatched, report_at });
        self.report_ignored(now, events, manager, &[]);
    }

    /// Reports the unmatched notifications that no probe has confirmed in time. Those for the
    /// `confirmed` hosts have just released locks, and are not reported.
    pub(super) fn report_ignored(
        &mut self,
        now: Time,
        events: &mut Events,
        manager: &Manager,
        confirmed: &[ClientId],
    ) {
        self.pending_reports.retain(|PendingReport { unmatched, report_at }| {
            let UnmatchedNotification { from, notification, same_named } = unmatched;
            if same_named.iter().any(|id| confirmed.contains(id)) {
                return false;
            }
            let mut is_unconfirmed = false;
            for entry in same_named.iter().filter_map(|&id| manager.hosts.get(id)) {
                if entry.record.last_notification == Some(notification.state) {
                    return false;
                }
                is_unconfirmed |= entry
                    .record
                    .unconfirmed_notification
                    .is_some_and(|a| a.state == notification.state);
            }
            let stays = is_unconfirmed && now < *report_at;
            if !stays {
                manager.ignore_notification(events, *from, notification.name.as_bytes());
            }
            stays
        });
        self.pending_reports.shrink_to(2 * self.pending_reports.len());
    }

    /// No probe is due during the grace period, when the server's reboot notifications test the
    /// same path.
    pub(super) fn deadline(&self, grace: &Grace, now: Time) -> Option<Time> {
        earliest([
            if grace.is_active() { None } else { self.probes.deadline().map(|at| at.max(now)) },
            self.state_changes.next(),
            self.pending_reports.front().map(|oldest| oldest.report_at),
        ])
    }

    /// Sends the probes that are due, and reports state numbers and notifications that have
    /// remained unexplained.
    pub(super) fn on_timer(
        &mut self,
        shared: &SharedState,
        now: Time,
        events: &mut Events,
        rpc: &mut RpcClient,
        manager: &mut Manager,
        addresses: &ServerAddresses,
    ) {
        /// Any further probes stay due, so that clients' calls are handled in between.
        const BATCH_SIZE: usize = 1000;
        for _ in 0..BATCH_SIZE {
            if shared.grace.is_active() {
                break;
            }
            let Some(address) = self.probes.pop_due(now) else { break };
            let mut routes = manager.routes_to_probe(&shared.table, address);
            for route in &mut routes {
                if addresses.is_lost(now, route.local) {
                    *route = route.with_any_source();
                }
            }
            self.probes.send(now, rpc, &routes);
        }
        while let Some(id) = self.state_changes.pop_due(now) {
            let Some(entry) = manager.hosts.get(id) else { continue };
            let Some(number) = entry.state_number else { continue };
            let locks = shared.table.plan_release_of_other_boots(id, number).total().locks;
            if locks > 0 {
                let host = entry.host.clone();
                events.report(Event::StateNumberChanged {
                    host,
                    state_number: number.get(),
                    locks,
                });
            }
        }
        self.report_ignored(now, events, manager, &[]);
    }

    /// Applies a probe's result to all hosts at its address, and returns the reboots that it
    /// confirms. Returns `None` if `call` was not a probe.
    pub(super) fn call_ended(
        &mut self,
        io: &mut Endpoint,
        manager: &mut Manager,
        call: CallId,
    ) -> Option<Vec<ConfirmedReboot>> {
        let probe = self.probes.call_ended(io.now(), &mut io.client, call)?;
        let mut rebooted = Vec::new();
        for id in manager.hosts.directory.at(probe.address).collect::<Vec<_>>() {
            let entry = &mut manager.hosts[id];
            if entry.record.routes.is_empty() {
                continue;
            }
            // The reply may predate the host's latest boot or notification, so probe again.
            if entry.boot_changed_at > probe.began || entry.unconfirmed_since > probe.began {
                match entry.record.unconfirmed_notification {
                    Some(_) => self.probes.request_promptly(probe.address, io.now()),
                    None => self.probes.request(probe.address, io.now()),
                }
                continue;
            }
            let old_monitor = entry.record.monitor;
            let old_unconfirmed = entry.record.unconfirmed_notification;
            match self.check_unconfirmed_notification(io.now(), entry, probe) {
                Some(state) => rebooted.push(ConfirmedReboot { host: id, state }),
                None => {
                    self.update_callback_path(io.now(), &mut io.events, id, entry, probe.answer)
                }
            }
            if entry.record.monitor != old_monitor
                || entry.record.unconfirmed_notification != old_unconfirmed
            {
                manager.hosts.update_record(&mut io.storage, id);
            }
        }
        Some(rebooted)
    }

    /// Returns the state number of the host's unconfirmed notification, if the probe confirms the
    /// reboot. The notification is kept for another probe only if there was no reply.
    fn check_unconfirmed_notification(
        &mut self,
        now: Time,
        entry: &mut HostEntry,
        probe: ProbeResult,
    ) -> Option<NonZeroI32> {
        let unconfirmed = entry.record.unconfirmed_notification.take()?;
        let state = NonZeroI32::new(unconfirmed.state)?;
        let age = now.since(entry.unconfirmed_since);
        if age > UNCONFIRMED_NOTIFICATION_LIFETIME {
            return None;
        }
        if probe.answer == Some(Some(state)) {
            return Some(state);
        }
        // The client may have rebooted with a new address. But if its old address still has the old
        // state number, or has called since the notification, then the client is still there.
        let has_left = probe.answer.flatten() != entry.record.boot
            && entry.heard_at <= Some(entry.unconfirmed_since);
        if unconfirmed.has_moved && has_left {
            return Some(state);
        }
        if probe.answer.is_none() {
            entry.record.unconfirmed_notification = Some(unconfirmed);
            // Retry with exponential backoff, but not if the address has never replied with the
            // host's number, as it may be forged.
            if entry.record.monitor == MonitorCheck::Own {
                self.probes.request(probe.address, now + age);
            }
        }
        None
    }

    /// Updates the state of the host's callback path from a probe, and reports any change.
    fn update_callback_path(
        &mut self,
        now: Time,
        events: &mut Events,
        id: ClientId,
        entry: &mut HostEntry,
        answer: Option<BootId>,
    ) {
        entry.wants_probe = false;
        let monitor = entry.record.monitor;
        let way_back = if let Some(number) = answer {
            if number.is_none() || entry.state_number.is_none() {
                // There are no two numbers to compare.
                WayBack::Open
            } else if number == entry.record.boot
                || number.map(NonZeroI32::get) == entry.record.last_notification
            {
                entry.record.monitor = MonitorCheck::Own;
                WayBack::Open
            } else if monitor == MonitorCheck::Own {
                // This is known to be the host's own status monitor, so its number has changed.
                self.note_state_number(now, id, entry, number);
                WayBack::Open
            } else if monitor == MonitorCheck::Untested
                && entry.heard_at.is_none()
                && number != entry.state_number
            {
                // The host has not called since the server started, so it may have rebooted while
                // the server was down. Its notification has until the next probe to arrive.
                self.note_state_number(now, id, entry, number);
                return;
            } else {
                // Another machine answers for this address, such as a NAT router.
                entry.record.monitor = MonitorCheck::Foreign;
                WayBack::OtherMonitor
            }
        } else if monitor == MonitorCheck::Own && entry.record.unconfirmed_notification.is_some() {
            // The host may still be booting.
            return;
        } else {
            WayBack::Blocked
        };
        let previous = entry.way_back.unwrap_or(WayBack::Open);
        entry.way_back = Some(way_back);
        if way_back != previous {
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
