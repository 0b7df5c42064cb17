//! What is known of each host.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;
use core::time::Duration;

use super::{Admin, PAGE};
use crate::api::event::WayBack;
use crate::base::name::Host;
use crate::nlm::ReclaimStatus;
use crate::server::LockServer;

/// One NLM host.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct HostReport {
    /// Which one.
    pub host: Host,
    /// Its byte-range locks.
    pub locks: usize,
    /// Its blocked requests.
    pub waiters: usize,
    /// Its share reservations.
    pub shares: usize,
    /// The time since its last request or notice, if it has sent any in this run. A host that
    /// only holds its locks sends nothing.
    pub silent_for: Option<Duration>,
    /// Whether it is on record, so that it may reclaim after our next restart.
    pub monitored: bool,
    /// The state number in its latest LOCK.
    pub state_number: Option<i32>,
    /// The addresses of ours from which it would hear of a restart.
    pub server_addresses: Vec<IpAddr>,
    /// Its part in the present or the last grace period.
    pub reclaim: Option<Reclaim>,
    /// What the latest test of the way back to it has found, if there has been one in this run.
    pub way_back: Option<WayBack>,
}

/// Where a host stands with its reclaims.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reclaim {
    /// It may reclaim, and has not yet.
    Awaited,
    /// It has begun to.
    Begun,
    /// It has lost the right to.
    Lapsed,
}

impl Admin<'_> {
    /// A page of hosts, by address and then name: the first ones, or those `after` the last of the
    /// page before. It is empty at the end.
    pub fn hosts(&self, after: Option<&Host>) -> Vec<HostReport> {
        let LockServer { io, shared, nlm, .. } = &*self.server;
        let now = io.now();
        let hosts = nlm.hosts().directory.after(after).take(PAGE);
        let report = |id| {
            let (entry, [locks, waiters, shares]) = (&nlm.hosts()[id], shared.table.counts_of(id));
            HostReport {
                host: entry.host.clone(),
                locks,
                waiters,
                shares,
                silent_for: entry.heard_at.map(|at| now.since(at)),
                monitored: entry.is_monitored(),
                state_number: entry.record.boot.map(NonZeroI32::get),
                server_addresses: entry.record.routes.iter().map(|route| route.local).collect(),
                way_back: entry.way_back,
                reclaim: match entry.reclaim_status {
                    _ if entry.record.lapsed => Some(Reclaim::Lapsed),
                    ReclaimStatus::Awaited => Some(Reclaim::Awaited),
                    ReclaimStatus::Reclaiming => Some(Reclaim::Begun),
                    ReclaimStatus::NotExpected => None,
                },
            }
        };
        hosts.map(report).collect()
    }
}
