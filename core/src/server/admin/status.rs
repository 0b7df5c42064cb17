//! The state of the server as a whole.

use alloc::vec::Vec;
use core::time::Duration;

use super::Admin;
use crate::api::event::{Recipient, WayBack};
use crate::api::stats::Stats;
use crate::base::name::Name;
use crate::nlm::ReclaimStatus;
use crate::server::LockServer;

/// How many hosts that have not been notified are named.
const MOST_NAMED: usize = 100;
/// A write that takes this long has outlasted a Linux client's first wait.
const STALLED_AFTER: Duration = Duration::from_secs(10);

/// From [`Admin::status`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The name in our reboot notices.
    pub name: Name,
    /// Our state number.
    pub state_number: i32,
    /// The grace period, if there is one.
    pub grace: Option<Grace>,
    /// What the server holds.
    pub stats: Stats,
    /// The hosts on record, and the SM_MON entries.
    pub monitored: usize,
    /// How long the oldest blocked request has waited, in whole seconds.
    pub longest_wait: Option<Duration>,
    /// How many notices of our last restart have not been answered, with those given up.
    pub unnotified: usize,
    /// Who the first 100 of those are for.
    pub first_unnotified: Vec<Recipient>,
    /// How many hosts hold locks or shares, and would not hear of our restart.
    pub unreachable_holders: usize,
    /// Whether new hosts can be put on record.
    pub store: StoreHealth,
}

/// A grace period that has not ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grace {
    /// At zero it waits only for the store, or for an embedder's hold.
    pub left: Duration,
    /// How many hosts may reclaim, and have not begun to.
    pub awaited: usize,
    /// How many have begun. NLM does not say when a host has finished.
    pub begun: usize,
}

/// How the store is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreHealth {
    /// Its last write succeeded.
    Working,
    /// Its last write failed. Another is tried every few seconds.
    Failing,
    /// It has not reported on a write for 10 seconds.
    Stalled,
}

impl Admin<'_> {
    /// It takes time in proportion to the hosts, and not to the locks.
    pub fn status(&self) -> Status {
        let server @ LockServer { io, shared, nlm, .. } = &*self.server;
        let now = io.now();
        let (stats, writes) = (server.stats(), server.io.storage.writes());
        let on_record = nlm.hosts().iter().filter(|(_, entry)| entry.is_monitored()).count();
        let unreachable = nlm.hosts().iter().filter(|&(id, entry)| {
            let [locks, _, shares] = shared.table.counts_of(id);
            locks + shares > 0 && entry.way_back.is_some_and(|way| way != WayBack::Open)
        });
        Status {
            unreachable_holders: unreachable.count(),
            name: server.nsm.name.clone(),
            state_number: server.nsm.state(),
            grace: shared.grace.left(now).map(|left| Grace {
                left,
                awaited: nlm.hosts().count(ReclaimStatus::Awaited),
                begun: nlm.hosts().count(ReclaimStatus::Reclaiming),
            }),
            stats,
            monitored: on_record + stats.monitors,
            longest_wait: shared.table.longest_wait(),
            unnotified: server.nsm.unnotified().count(),
            first_unnotified: server
                .nsm
                .unnotified()
                .take(MOST_NAMED)
                .cloned()
                .map(Into::into)
                .collect(),
            store: match writes.oldest() {
                Some(asked) if now.since(asked) >= STALLED_AFTER => StoreHealth::Stalled,
                _ if writes.failed_at().is_some() => StoreHealth::Failing,
                _ => StoreHealth::Working,
            },
        }
    }
}
