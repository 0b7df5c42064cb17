//! The calls that any host may make: SM_NOTIFY and SM_STAT.
//!
//! Both can need DNS lookups. The calls are not authenticated, so the number of calls that wait
//! for lookups is limited, in total and for each sender.

use alloc::collections::BTreeMap;
use alloc::string::ToString;
use core::net::IpAddr;
use core::time::Duration;

use super::callout::{Arguments, CalloutProgram, Waiter};
use super::dns_refresh::DnsRefresh;
use crate::api::event::Event;
use crate::api::limits::{Limit, Limits, SHARE_OF_LOOKUPS};
use crate::api::machine::QueryId;
use crate::api::outbox::Outbox;
use crate::api::outcome::{Discard, Outcome, Refusal};
use crate::base::name::Name;
use crate::base::time::Time;
use crate::nsm::matching::LastNotification;
use crate::nsm::{self, Identity, Monitors, Notification, Reboot, ResultType};
use crate::rpc::{Endpoint, IncomingCall};

/// An SM_NOTIFY or SM_STAT call that waits for its callout or its DNS lookups.
#[derive(Debug)]
struct PendingCall {
    from: IpAddr,
    /// The call's `mon_name`.
    name: Name,
    kind: CallKind,
    lookups_left: usize,
}

#[derive(Debug)]
enum CallKind {
    /// SM_NOTIFY, which has already been answered.
    Notify(LastNotification),
    /// SM_STAT, whose reply depends on the lookup.
    Stat(IncomingCall),
}

/// A DNS lookup that is in progress.
#[derive(Debug, Clone, Copy)]
struct Lookup {
    /// The key of the [`PendingCall`] that waits for this lookup.
    call_id: u64,
    /// The value of [`Reboot::skip_address_entries`] for the host that this lookup finds.
    skip_address_entries: bool,
}

/// The SM_NOTIFY and SM_STAT calls that are in progress, and their DNS lookups.
#[derive(Debug, Default)]
pub(super) struct PendingLookups {
    calls: BTreeMap<u64, PendingCall>,
    last_id: u64,
    /// The timestamp of the latest reboot notification.
    last_timestamp: Time,
    lookups: BTreeMap<QueryId, Lookup>,
    pub(super) dns_refresh: DnsRefresh,
}

impl PendingLookups {
    fn check_limit(&self, limits: &Limits, from: IpAddr) -> Result<(), Limit> {
        let by_sender = self.calls.values().filter(|call| call.from == from).count();
        limits.check_peer_share(Limit::NameLookups, self.calls.len(), by_sender, SHARE_OF_LOOKUPS)
    }

    fn add_call(&mut self, from: IpAddr, name: Name, kind: CallKind) -> u64 {
        self.last_id += 1;
        self.calls.insert(self.last_id, PendingCall { from, name, kind, lookups_left: 0 });
        self.last_id
    }

    fn start_lookup(&mut self, outbox: &mut Outbox, name: &str, lookup: Lookup) {
        self.lookups.insert(outbox.resolve(name), lookup);
        if let Some(call) = self.calls.get_mut(&lookup.call_id) {
            call.lookups_left += 1;
        }
    }

    /// Handles SM_STAT. It succeeds for an address or, as in nfs-utils, a name that resolves.
    pub(super) fn on_stat(
        &mut self,
        io: &mut Endpoint,
        nsm: &mut nsm::Service,
        incoming: IncomingCall,
        name: &Name,
    ) {
        if name.as_address().is_some() {
            return nsm.reply(io, incoming, ResultType::Stat, Ok(()));
        }
        let Some(host_name) = name.as_host_name() else {
            return nsm.reply(io, incoming, ResultType::Stat, Err(Refusal::BadName));
        };
        let from = incoming.origin.peer();
        if let Err(limit) = self.check_limit(&io.limits, from) {
            io.discard(incoming, Discard::Limit(limit));
        } else if let Some(incoming) = io.defer(incoming, 0) {
            let call_id = self.add_call(from, name.clone(), CallKind::Stat(incoming));
            let lookup = Lookup { call_id, skip_address_entries: false };
            self.start_lookup(&mut io.outbox, host_name, lookup);
        }
    }

    /// Handles SM_NOTIFY. As in nfs-utils, the callout runs before the notification is matched.
    pub(super) fn on_notify(
        &mut self,
        io: &mut Endpoint,
        monitors: &mut Monitors,
        callout: &mut CalloutProgram,
        incoming: IncomingCall,
        notification: Notification,
    ) {
        let from = incoming.origin.peer();
        // Notifications are matched more than once and out of order, so each needs a unique time.
        self.last_timestamp = io.now().max(self.last_timestamp + Duration::from_nanos(1));
        let received = LastNotification { state: notification.state, at: self.last_timestamp };
        if let Err(limit) = self.check_limit(&io.limits, from) {
            // Match what needs no lookup, so that other senders cannot delay it. The call gets no
            // reply, so its sender retransmits it, and the rest is matched then.
            monitors.on_address_reboot(&mut io.client, from, received);
            monitors.on_host_reboot(&mut io.client, &reboot_of_name(&notification.name, received));
            return io.discard(incoming, Discard::Limit(limit));
        }
        io.reply(incoming, Outcome::Done, &[]);
        let arguments = Arguments::sm_notify(&notification, from);
        let Notification { name, state } = notification;
        io.events.report(Event::NoticeHeard { name: name.clone(), from, state_number: state });
        let call_id = self.add_call(from, name, CallKind::Notify(received));
        if !callout.start(Waiter::Notification(call_id), arguments) {
            self.match_notification(io, monitors, call_id);
        }
    }

    /// Matches a reboot notification against the monitor list, and starts the lookups that may
    /// find more matches. As in nfs-utils, both its `mon_name` and its source address count.
    pub(super) fn match_notification(
        &mut self,
        io: &mut Endpoint,
        monitors: &mut Monitors,
        call_id: u64,
    ) {
        let Some(call) = self.calls.get(&call_id) else { return };
        let CallKind::Notify(notification) = call.kind else { return };
        if call.lookups_left > 0 {
            return;
        }
        if monitors.len() == 0 {
            self.calls.remove(&call_id);
            return;
        }
        let from = call.from;
        let name = call.name.clone();

        // Hosts may share a name. So if the source address has an entry of its own, the other
        // addresses of its name are not taken to have rebooted.
        let skip_address_entries = monitors.on_address_reboot(&mut io.client, from, notification);
        let host = Identity::default().with_address(from);
        let reboot = Reboot { host, notification, skip_address_entries };
        self.dns_refresh.add_reboot(io, monitors, reboot);
        let lookup = Lookup { call_id, skip_address_entries };
        self.start_lookup(&mut io.outbox, &from.to_string(), lookup);

        if name.as_address() != Some(from) {
            self.dns_refresh.add_reboot(io, monitors, reboot_of_name(&name, notification));
            if name.is_host_name_or_address() {
                let lookup = Lookup { call_id, skip_address_entries: false };
                self.start_lookup(&mut io.outbox, &name.to_string(), lookup);
            }
        }
    }

    pub(super) fn on_resolved(
        &mut self,
        io: &mut Endpoint,
        nsm: &mut nsm::Service,
        query: QueryId,
        found: Identity,
    ) {
        let Some(Lookup { call_id, skip_address_entries }) = self.lookups.remove(&query) else {
            return self.dns_refresh.on_resolved(&mut io.client, &mut nsm.monitors, query, found);
        };
        let Some(mut call) = self.calls.remove(&call_id) else { return };
        match call.kind {
            CallKind::Stat(incoming) => {
                let result =
                    if found.has_any_address() { Ok(()) } else { Err(Refusal::UnknownName) };
                nsm.reply(io, incoming, ResultType::Stat, result);
            }
            CallKind::Notify(notification) => {
                let reboot = Reboot { host: found, notification, skip_address_entries };
                self.dns_refresh.add_reboot(io, &mut nsm.monitors, reboot);
                call.lookups_left -= 1;
                if call.lookups_left > 0 {
                    self.calls.insert(call_id, call);
                }
            }
        }
    }
}

/// The reboot of a host that is known only by the name in its notification.
fn reboot_of_name(name: &Name, notification: LastNotification) -> Reboot {
    Reboot { host: Identity::default().with_name(name), notification, skip_address_entries: false }
}
