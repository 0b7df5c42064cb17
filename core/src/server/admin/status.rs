//! The state of the server as a whole.

use alloc::vec::Vec;
use core::time::Duration;

use super::Admin;
use crate::api::event::{Recipient, WayBack};
use crate::api::identity::Report;
use crate::api::mirror;
use crate::api::stats::Stats;
use crate::base::name::Name;
use crate::nlm::ReclaimStatus;
use crate::server::LockServer;
use crate::state::table::Counts;

/// The most hosts that [`Status::first_unnotified`] lists.
const MAX_UNNOTIFIED_LISTED: usize = 100;
/// A write that takes this long has outlasted a Linux client's first RPC timeout.
const STALLED_AFTER: Duration = Duration::from_secs(10);

/// The state of the server as a whole. From [`Admin::status`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The name in the server's reboot notifications.
    pub name: Name,
    /// The server's NSM state number.
    pub state_number: i32,
    /// The grace period, if there is one.
    pub grace: Option<Grace>,
    /// The server's statistics, such as how many locks it holds.
    pub stats: Stats,
    /// The number of monitored hosts plus the number of SM_MON entries.
    pub monitored: usize,
    /// How long the oldest blocked request has waited, in whole seconds.
    pub longest_wait: Option<Duration>,
    /// How many reboot notifications for the last restart are unanswered, including those that the
    /// server has stopped retrying.
    pub unnotified: usize,
    /// The recipients of the first 100 unanswered reboot notifications.
    pub first_unnotified: Vec<Recipient>,
    /// How many hosts hold locks or shares, but would not receive a reboot notification.
    pub unreachable_holders: usize,
    /// The health of the store. New hosts can be monitored only while it works.
    pub store: StoreHealth,
    /// The state of the check of [file identities](crate::identity).
    pub identities: Report,
    /// The state of the [mirror], if there is one.
    pub mirror: Option<mirror::Report>,
}

/// A grace period that has not ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grace {
    /// The time that remains. At zero, the grace period waits only for the store or for an
    /// embedder's hold.
    pub left: Duration,
    /// How many hosts may reclaim, and have not begun to.
    pub awaited: usize,
    /// How many hosts have begun to reclaim. NLM does not say when a host has finished.
    pub begun: usize,
}

/// The health of the store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreHealth {
    /// The last write succeeded.
    Working,
    /// The last write failed. The server tries another write every few seconds.
    Failing,
    /// A write has been pending for at least 10 seconds.
    Stalled,
}

impl Admin<'_> {
    /// Returns the server's status. The cost is proportional to the number of hosts, not the number
    /// of locks.
    pub fn status(&self) -> Status {
        let server @ LockServer { io, shared, nlm, .. } = &*self.server;
        let now = io.now();
        let stats = server.stats();
        let writes = io.storage.writes();
        let monitored_hosts = nlm.hosts().iter().filter(|(_, entry)| entry.is_monitored()).count();
        let unreachable = nlm.hosts().iter().filter(|&(id, entry)| {
            let Counts { locks, shares, .. } = shared.table.counts_of(id);
            locks + shares > 0 && entry.way_back.is_some_and(|path| path != WayBack::Open)
        });
        Status {
            unreachable_holders: unreachable.count(),
            identities: nlm.identities.report(),
            mirror: shared.mirror.report(),
            name: server.nsm.name.clone(),
            state_number: server.nsm.state(),
            grace: shared.grace.left(now).map(|left| Grace {
                left,
                awaited: nlm.hosts().count(ReclaimStatus::Awaited),
                begun: nlm.hosts().count(ReclaimStatus::Reclaiming),
            }),
            stats,
            monitored: monitored_hosts + stats.monitors,
            longest_wait: shared.table.longest_wait(),
            unnotified: server.nsm.unnotified().count(),
            first_unnotified: server
                .nsm
                .unnotified()
                .take(MAX_UNNOTIFIED_LISTED)
                .cloned()
                .map(Into::into)
                .collect(),
            store: match writes.oldest() {
                Some(submitted_at) if now.since(submitted_at) >= STALLED_AFTER => {
                    StoreHealth::Stalled
                }
                _ if writes.failed_at().is_some() => StoreHealth::Failing,
                _ => StoreHealth::Working,
            },
        }
    }
}
