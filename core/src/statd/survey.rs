//! Keeps the addresses of monitored names fresh, for notices that match only by those.
//!
//! A notice is compared at once with what is known. If that is old, all names are looked up again
//! in the background, and each is compared with the notices that have come meanwhile.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::string::String;
use core::time::Duration;

use super::monitor::Parts;
use crate::matching::LastNotice;
use crate::nsm::{EntryId, Identity};
use crate::{Limit, QueryId, Time};

/// Any host can send a notice, so this bounds the look-ups that it can cause.
const FRESH_FOR: Duration = Duration::from_mins(1);
const LOOKUPS_AT_ONCE: usize = 32;

#[derive(Debug, Default)]
pub(super) struct Survey {
    began: Option<Time>,
    unasked: VecDeque<(EntryId, String)>,
    queries: BTreeMap<QueryId, EntryId>,
    /// Who has rebooted during this survey, oldest first.
    notices: VecDeque<(Identity, LastNotice)>,
}

impl Survey {
    pub(super) fn compare(&mut self, parts: &mut Parts, host: Identity, notice: LastNotice) {
        let Parts { io, nsm, .. } = parts;
        nsm.monitors.rebooted(io, &host, notice);
        let is_old = self.began.is_none_or(|began| io.now().since(began) >= FRESH_FOR);
        if is_old && self.queries.is_empty() {
            self.began = Some(io.now());
            self.unasked = nsm.monitors.by_name().map(|(id, name)| (id, name.into())).collect();
        }
        // A notice gives up to three: as it came, and what its name and its sender resolve to.
        if self.notices.len() >= 3 * io.limits[Limit::NameLookups] {
            self.notices.pop_front();
        }
        self.notices.push_back((host, notice));
        self.ask_more(parts);
    }

    fn ask_more(&mut self, parts: &mut Parts) {
        while self.queries.len() < LOOKUPS_AT_ONCE
            && let Some((id, name)) = self.unasked.pop_front()
        {
            self.queries.insert(parts.io.out.resolve(&name), id);
        }
        if self.queries.is_empty() {
            (self.unasked, self.notices) = Default::default();
        }
    }

    pub(super) fn resolved(&mut self, parts: &mut Parts, query: QueryId, found: Identity) {
        let Some(id) = self.queries.remove(&query) else { return };
        // While the resolver is down, the old addresses are the best that there are.
        if found.has_any_address() {
            parts.nsm.monitors.identify(id, found);
            for (host, notice) in &self.notices {
                parts.nsm.monitors.rebooted_if_it_is(&mut parts.io, id, host, *notice);
            }
        }
        self.ask_more(parts);
    }
}
