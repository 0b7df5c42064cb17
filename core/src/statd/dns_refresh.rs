//! Resolves monitored names again after a reboot notification, to match it by current addresses.
//!
//! A cached address may belong to another host by now. So a match on a cached address only selects
//! the names to resolve first. All other monitored names are resolved too, in a background round,
//! because any of them may have moved to the address that rebooted.

use alloc::collections::{BTreeMap, VecDeque};
use core::time::Duration;

use crate::api::limits::Limit;
use crate::api::machine::QueryId;
use crate::api::outbox::Outbox;
use crate::base::time::Time;
use crate::nsm::{Identity, MonitorId, MonitoredName, Monitors, Reboot};
use crate::rpc::{Endpoint, RpcClient};

/// What each monitored name adds to the interval between rounds. Any host can send a reboot
/// notification, so this interval limits the DNS traffic that a host can cause.
const INTERVAL_PER_NAME: Duration = Duration::from_millis(10);
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_CONCURRENT_LOOKUPS: usize = 32;
/// A notification gives up to four [`Reboot`]s: its name, its sender, and what each resolves to.
const REBOOTS_PER_NOTIFICATION: usize = 4;

#[derive(Debug, Default)]
pub(super) struct DnsRefresh {
    /// The earliest time at which the next round may start.
    next_round: Time,
    /// The names that the current round has not started to resolve.
    round_queue: VecDeque<MonitoredName>,
    /// The lookups of the current round that are in progress.
    round_lookups: BTreeMap<QueryId, MonitorId>,
    /// The lookups of entries that matched a reboot only by cached DNS results.
    priority_lookups: BTreeMap<QueryId, MonitorId>,
    /// Recent reboots, oldest first. Each is kept until a whole round has run after it.
    reboots: VecDeque<Reboot>,
    /// How many of `reboots` arrived before the current round started.
    reboots_before_round: usize,
}

impl DnsRefresh {
    /// Matches a reboot against the monitor list now, and keeps it to match against new lookups.
    pub(super) fn add_reboot(
        &mut self,
        io: &mut Endpoint,
        monitors: &mut Monitors,
        reboot: Reboot,
    ) {
        let max_lookups = io.limits[Limit::NameLookups];
        for MonitoredName { id, name } in monitors.on_host_reboot(&mut io.client, &reboot) {
            if self.priority_lookups.len() < max_lookups {
                self.priority_lookups.insert(io.outbox.resolve(&name), id);
            }
        }
        if self.reboots.len() >= REBOOTS_PER_NOTIFICATION * max_lookups {
            self.reboots.pop_front();
            self.reboots_before_round = self.reboots_before_round.saturating_sub(1);
        }
        self.reboots.push_back(reboot);
    }

    pub(super) fn on_resolved(
        &mut self,
        rpc: &mut RpcClient,
        monitors: &mut Monitors,
        query: QueryId,
        found: Identity,
    ) {
        let id = self.round_lookups.remove(&query).or_else(|| self.priority_lookups.remove(&query));
        let Some(id) = id else { return };
        if !found.has_any_address() {
            return;
        }
        monitors.set_identity(id, found);
        for reboot in &self.reboots {
            monitors.call_back_if_matching(rpc, id, reboot);
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let needs_round = self.round_lookups.is_empty() && !self.reboots.is_empty();
        needs_round.then_some(self.next_round)
    }

    /// Starts, continues or ends a round.
    pub(super) fn advance(&mut self, now: Time, outbox: &mut Outbox, monitors: &Monitors) {
        let is_between_rounds = self.reboots_before_round == 0 && self.round_queue.is_empty();
        if is_between_rounds && self.deadline().is_some_and(|due| due <= now) {
            self.round_queue = monitors.host_names().collect();
            self.reboots_before_round = self.reboots.len();
            let interval = INTERVAL_PER_NAME.saturating_mul(self.round_queue.len() as u32);
            self.next_round = now + interval.max(MIN_INTERVAL);
        }
        while self.round_lookups.len() < MAX_CONCURRENT_LOOKUPS
            && let Some(MonitoredName { id, name }) = self.round_queue.pop_front()
        {
            self.round_lookups.insert(outbox.resolve(&name), id);
        }
        if self.round_lookups.is_empty() && self.reboots_before_round > 0 {
            // The round has ended. Both queues are replaced, which frees their memory.
            self.reboots = self.reboots.split_off(self.reboots_before_round);
            self.round_queue = VecDeque::new();
            self.reboots_before_round = 0;
        }
    }
}
