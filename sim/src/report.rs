//! What a run gives back, and the names of the paths that it counts.

use std::collections::BTreeMap;

use lockward_core::identity::Check;
use lockward_core::{Delivery, Discard, Event, Outcome, Refusal, Staleness, WayBack};

pub type Counters = BTreeMap<&'static str, u64>;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The first way in which safety or liveness failed.
    pub failure: Option<String>,
    /// Of every byte that the server put out.
    pub digest: u64,
    pub counters: Counters,
    pub trace: Vec<String>,
}

/// A few hundred seeds must reach each of these, or the simulator proves little.
pub const RARE_PATHS: &[&str] = &[
    "address: a notification left from another",
    "address: replaced",
    "call: deadlock",
    "call: late reclaim",
    "call: reclaim with no right",
    "call: refused by the store",
    "call: repeat of a deferred one",
    "call: replayed",
    "call: turned away by the store",
    "call: vetoed",
    "cancel: too late",
    "client: got its lock by polling",
    "client: has another's status monitor",
    "client: rebooted, with locks freed",
    "client: sent FREE_ALL",
    "client: unlocked at another address in vain",
    "embedder: reclaimed",
    "embedder: waited",
    "fail-over: a frozen server woke deposed",
    "fail-over: gave up before it served",
    "fail-over: stepped down",
    "fail-over: the standby took over",
    "grace: ended with lapsed hosts",
    "grant: accepted",
    "grant: in doubt",
    "grant: refused",
    "grant: unanswered",
    "grant: undeliverable",
    "host: forgotten",
    "mirror: a call failed",
    "mirror: a lock was lost at a restart",
    "mirror: a lost lock was regained",
    "mirror: kept a foreign lock out",
    "mirror: met a foreign lock",
    "nfs: a call waited in vain",
    "nfs: a fileid was reused",
    "nfs: a locked handle went stale",
    "nfs: restarted with new fileids",
    "nfs: silent",
    "notice: delivered",
    "notice: ignored",
    "reclaim: granted",
    "reclaim: granted after grace",
    "result: undelivered",
    "server: crashed between two outputs",
    "server: crashed in grace",
    "store: a copy was restored",
    "store: rewritten after a rollback",
    "store: stale after a rollback",
    "store: unknown outcome",
    "store: write lost in a crash",
    "stream: cut in a message",
    "table: resumed with waiters",
    "table: too old",
];

pub(crate) fn path_of(event: &Event) -> Option<&'static str> {
    Some(match event {
        Event::Request { outcome, .. } => match outcome {
            Outcome::Replayed => "call: replayed",
            Outcome::Refused(Refusal::Deadlock) => "call: deadlock",
            Outcome::Refused(Refusal::LateReclaim) => "call: late reclaim",
            Outcome::Refused(Refusal::NotOnRecord) => "call: reclaim with no right",
            Outcome::Refused(Refusal::StoreFailed) => "call: refused by the store",
            Outcome::Refused(Refusal::Vetoed(_)) => "call: vetoed",
            Outcome::Refused(Refusal::AlreadyGranted) => "cancel: too late",
            Outcome::Dropped(Discard::InProgress) => "call: repeat of a deferred one",
            Outcome::Dropped(Discard::HostRebooted) => "call: outlived by a reboot",
            Outcome::Dropped(Discard::StoreBehind) => "call: turned away by the store",
            Outcome::Dropped(Discard::Unidentified) => "nfs: a call waited in vain",
            Outcome::Dropped(Discard::MirrorBehind) => "mirror: a call waited in vain",
            _ => return None,
        },
        Event::Resumed { waiters: 1.., .. } => "table: resumed with waiters",
        Event::StoreRewritten { .. } => "store: rewritten after a rollback",
        Event::StoreStale { reason: Staleness::RolledBack, .. } => "store: stale after a rollback",
        Event::IdentityCheckChanged { check: Check::Silent(_), .. } => "nfs: silent",
        Event::HandleStale { .. } => "nfs: a locked handle went stale",
        Event::ConflictFound { .. } => "nfs: conflicting reclaims were merged",
        Event::MirrorFailed { .. } => "mirror: a call failed",
        Event::MirrorLost { .. } => "mirror: a lock was lost at a restart",
        Event::MirrorRegained { .. } => "mirror: a lost lock was regained",
        Event::TableTooOld { .. } => "table: too old",
        Event::Discarded { reason: Discard::CutShort, .. } => "stream: cut in a message",
        Event::GrantEnded { delivery: Delivery::Accepted, .. } => "grant: accepted",
        Event::GrantEnded { delivery: Delivery::Refused, .. } => "grant: refused",
        Event::GrantEnded { delivery: Delivery::InDoubt, .. } => "grant: in doubt",
        Event::GrantEnded { delivery: Delivery::Unanswered, .. } => "grant: unanswered",
        Event::GrantEnded { delivery: Delivery::Undeliverable, .. } => "grant: undeliverable",
        Event::GrantedByPolling { .. } => "client: got its lock by polling",
        Event::WayBackChanged { way_back: WayBack::OtherMonitor, .. } => {
            "client: has another's status monitor"
        }
        Event::UnlockIgnored { .. } => "client: unlocked at another address in vain",
        Event::NoticeRerouted { .. } => "address: a notification left from another",
        Event::ServerAddressReplaced { .. } => "address: replaced",
        Event::ResultUndelivered { .. } => "result: undelivered",
        Event::HostForgotten { .. } => "host: forgotten",
        Event::HostRebooted { freed, .. } if freed.locks > 0 => {
            "client: rebooted, with locks freed"
        }
        Event::HostFreed { .. } => "client: sent FREE_ALL",
        Event::NoticeIgnored { .. } => "notice: ignored",
        Event::NoticeDelivered { .. } => "notice: delivered",
        Event::GraceEnded { lapsed: 1.., .. } => "grace: ended with lapsed hosts",
        _ => return None,
    })
}
