//! Listing the NLM hosts.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;
use core::time::Duration;

use super::{Admin, PAGE_SIZE};
use crate::api::event::WayBack;
use crate::base::name::Host;
use crate::nlm::ReclaimStatus;
use crate::server::LockServer;
use crate::state::table::Counts;

/// The state of one NLM host.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct HostReport {
    /// The host's name and address.
    pub host: Host,
    /// How many byte-range locks the host holds.
    pub locks: usize,
    /// How many blocked requests the host has.
    pub waiters: usize,
    /// How many share reservations the host holds.
    pub shares: usize,
    /// The time since the host's last request or reboot notification, if it has sent any in this
    /// run. A host that only holds its locks sends nothing.
    pub silent_for: Option<Duration>,
    /// Whether the host is monitored, so that it may reclaim after the server's next restart.
    pub monitored: bool,
    /// The state number in the host's latest LOCK.
    pub state_number: Option<i32>,
    /// The server addresses from which the host would get a reboot notification.
    pub server_addresses: Vec<IpAddr>,
    /// The host's reclaim status in the current or the last grace period.
    pub reclaim: Option<Reclaim>,
    /// The result of the latest test of the callback path to the host, if there has been a test in
    /// this run.
    #[doc(alias = "callback_path")]
    pub way_back: Option<WayBack>,
}

/// A host's reclaim status.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reclaim {
    /// The host may reclaim, and has not begun to.
    Awaited,
    /// The host has begun to reclaim.
    Begun,
    /// The host has lost the right to reclaim.
    Lapsed,
}

impl Admin<'_> {
    /// Returns a page of hosts, sorted by address and then by name. Pass `None` for the first page,
    /// and the last host of a page for the next. The page is empty at the end.
    pub fn hosts(&self, after: Option<&Host>) -> Vec<HostReport> {
        let LockServer { io, shared, nlm, .. } = &*self.server;
        let now = io.now();
        let hosts = nlm.hosts().directory.after(after).take(PAGE_SIZE);
        let report = |id| {
            let entry = &nlm.hosts()[id];
            let Counts { locks, waiters, shares } = shared.table.counts_of(id);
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
