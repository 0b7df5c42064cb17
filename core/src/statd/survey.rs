//! Matches notices by the addresses that monitored names have now.
//!
//! An address that a name once had may be another host's today, so it only says which name to
//! look up first. All the others are looked up too, in the background, as one may have moved.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::string::String;
use core::time::Duration;

use super::monitor::Parts;
use crate::api::limits::Limit;
use crate::api::machine::QueryId;
use crate::base::time::Time;
use crate::nsm::{EntryId, Identity, Reboot};

/// Any host can send a notice, so rounds are this far apart, which bounds what it can cause.
const PAUSE_FOR_EACH_NAME: Duration = Duration::from_millis(10);
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LOOKUPS_AT_ONCE: usize = 32;

#[derive(Debug, Default)]
pub(super) struct Survey {
    next_round: Time,
    unasked: VecDeque<(EntryId, String)>,
    /// Those of the round.
    queries: BTreeMap<QueryId, EntryId>,
    /// Those for entries that a notice seems to be about.
    suspects: BTreeMap<QueryId, EntryId>,
    /// Oldest first. Each stays until a whole round has followed it.
    reboots: VecDeque<Reboot>,
    /// How many of them came before the present round.
    covered: usize,
}

impl Survey {
    pub(super) fn compare(&mut self, parts: &mut Parts, reboot: Reboot) {
        let Parts { io, nsm, .. } = parts;
        for (id, name) in nsm.monitors.rebooted(&mut io.client, &reboot) {
            if self.suspects.len() < io.limits[Limit::NameLookups] {
                self.suspects.insert(io.outbox.resolve(&name), id);
            }
        }
        // A notice gives up to four: its name and its sender, and what each resolves to.
        if self.reboots.len() >= 4 * io.limits[Limit::NameLookups] {
            self.reboots.pop_front();
            self.covered = self.covered.saturating_sub(1);
        }
        self.reboots.push_back(reboot);
    }

    pub(super) fn resolved(&mut self, parts: &mut Parts, query: QueryId, found: Identity) {
        let asked = self.queries.remove(&query).or_else(|| self.suspects.remove(&query));
        let Some(id) = asked.filter(|_| found.has_any_address()) else { return };
        parts.nsm.monitors.identify(id, found);
        for reboot in &self.reboots {
            parts.nsm.monitors.rebooted_if_it_is(&mut parts.io.client, id, reboot);
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        (self.queries.is_empty() && !self.reboots.is_empty()).then_some(self.next_round)
    }

    /// Begins, goes on with or ends a round.
    pub(super) fn advance(&mut self, Parts { io, nsm, .. }: &mut Parts) {
        if self.covered == 0
            && self.unasked.is_empty()
            && self.deadline().is_some_and(|due| due <= io.now())
        {
            self.unasked = nsm.monitors.by_name().collect();
            self.covered = self.reboots.len();
            let pause = PAUSE_FOR_EACH_NAME.saturating_mul(self.unasked.len() as u32);
            self.next_round = io.now() + pause.max(SHORTEST_PAUSE);
        }
        while self.queries.len() < LOOKUPS_AT_ONCE
            && let Some((id, name)) = self.unasked.pop_front()
        {
            self.queries.insert(io.outbox.resolve(&name), id);
        }
        if self.queries.is_empty() && self.covered > 0 {
            (self.reboots, self.unasked) = (self.reboots.split_off(self.covered), VecDeque::new());
            self.covered = 0;
        }
    }
}
