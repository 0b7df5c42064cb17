//! What each event is to an operator: how much it matters, who it is about, and what to do.

use std::net::IpAddr;

use lockward_core::{Delivery, Discard, Event, Limit, Outcome, Recipient, Refusal, WayBack};
use tracing::Level;

use super::Loggable;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Entry {
    pub(super) level: Level,
    /// The `event` field of a JSON line. These names stay for good.
    pub(super) kind: &'static str,
    pub(super) limit: Option<Limit>,
    pub(super) peer: Option<IpAddr>,
}

impl Loggable for Event {
    fn entry(&self) -> Entry {
        let (level, kind) = match self {
            _ if self.limit().is_some() => (Level::WARN, "limit-reached"),
            Event::ReclaimRefused { .. } => (Level::WARN, "reclaim-refused"),
            Event::Request { outcome: Outcome::Refused(Refusal::StoreFailed), .. } => {
                (Level::WARN, "store-refusal")
            }
            Event::Request { .. } => (Level::DEBUG, "request"),
            Event::Discarded { reason: Discard::NotAllowed, .. } => (Level::WARN, "turned-away"),
            Event::GrantEnded { delivery: Delivery::InDoubt | Delivery::Unanswered, .. } => {
                (Level::WARN, "grant-unconfirmed")
            }
            Event::GrantEnded { delivery: Delivery::Undeliverable, .. } => {
                (Level::WARN, "grant-undeliverable")
            }
            Event::WayBackChanged { way_back: WayBack::Open, .. } => (Level::INFO, "way-back-open"),
            Event::WayBackChanged { .. } => (Level::WARN, "way-back-failed"),
            Event::GrantedByPolling { .. } => (Level::WARN, "granted-by-polling"),
            Event::ReclaimMissing { .. } => (Level::WARN, "reclaim-missing"),
            Event::StateNumberChanged { .. } => (Level::WARN, "state-number-changed"),
            Event::UnlockIgnored { .. } => (Level::WARN, "unlock-ignored"),
            Event::NoticeRerouted { .. } => (Level::WARN, "notice-rerouted"),
            Event::ServerAddressReplaced { .. } => (Level::INFO, "server-address-replaced"),
            Event::ResultUndelivered { .. } => (Level::WARN, "result-undelivered"),
            Event::NoticeIgnored { .. } => (Level::WARN, "notice-ignored"),
            Event::NoticeGivenUp { .. } => (Level::WARN, "notice-given-up"),
            Event::NameUnresolved { .. } => (Level::WARN, "name-unresolved"),
            Event::MonitorRefused { .. } => (Level::WARN, "monitor-refused"),
            Event::MonitorCalled { delivery: Delivery::Unanswered, .. } => {
                (Level::WARN, "monitor-unanswered")
            }
            Event::MonitorCalled { .. } => (Level::INFO, "monitor-called"),
            Event::HostRebooted { .. } | Event::HostFreed { .. } => (Level::INFO, "host-rebooted"),
            Event::Cleared { .. } => (Level::INFO, "cleared"),
            Event::NoticeHeard { .. } => (Level::INFO, "notice-heard"),
            Event::CrashSimulated { .. } => (Level::INFO, "crash-simulated"),
            Event::Resumed { .. } => (Level::INFO, "resumed"),
            Event::TableTooOld { .. } => (Level::INFO, "table-too-old"),
            Event::StoreStale { .. } => (Level::WARN, "store-stale"),
            Event::StoreRolledBack { .. } => (Level::WARN, "store-rolled-back"),
            Event::StoreRewritten { .. } => (Level::INFO, "store-rewritten"),
            Event::Deposed { .. } => (Level::WARN, "deposed"),
            Event::GraceBegan { .. } => (Level::INFO, "grace-began"),
            Event::GraceEnded { .. } => (Level::INFO, "grace-ended"),
            Event::NoticeDelivered { .. } => (Level::INFO, "notice-delivered"),
            _ => (Level::DEBUG, "detail"),
        };
        Entry { level, kind, limit: self.limit(), peer: peer(self) }
    }

    fn advice(&self) -> Option<String> {
        advice(self)
    }
}

fn peer(event: &Event) -> Option<IpAddr> {
    Some(match event {
        Event::Request { peer, .. } | Event::Discarded { peer, .. } => peer.ip(),
        Event::LimitReached { peer, .. }
        | Event::ResultUndelivered { peer, .. }
        | Event::NoticeIgnored { from: peer, .. }
        | Event::UnlockIgnored { from: peer, .. }
        | Event::NoticeRerouted { to: peer, .. }
        | Event::NoticeHeard { from: peer, .. }
        | Event::NoticeDelivered { to: Recipient::Address(peer), .. }
        | Event::NoticeGivenUp { to: Recipient::Address(peer), .. } => *peer,
        Event::LockGranted(lock)
        | Event::GrantEnded { lock, .. }
        | Event::GrantedByPolling { lock, .. } => lock.host.address(),
        Event::HostRecorded { host, .. }
        | Event::HostForgotten { host, .. }
        | Event::HostRebooted { host, .. }
        | Event::HostFreed { host, .. }
        | Event::ReclaimRefused { host, .. }
        | Event::WayBackChanged { host, .. }
        | Event::ReclaimMissing { host, .. }
        | Event::StateNumberChanged { host, .. }
        | Event::ServerAddressReplaced { host, .. }
        | Event::Cleared { host, .. } => host.address(),
        _ => return None,
    })
}

fn advice(event: &Event) -> Option<String> {
    if let Some(limit) = event.limit() {
        return Some(format!("if that host is in order, raise the setting {limit}"));
    }
    Some(match event {
        Event::NoticeIgnored { name, from, hosts_at_address, .. } => {
            // Only a plain name is put into a command that somebody may paste into a shell.
            let name = name.as_host_name().filter(|_| *hosts_at_address == 0);
            let host = name.map_or_else(|| from.to_string(), str::to_owned);
            format!(
                "see `lockward locks --host {host}`. Only if a host there is the very one that \
                 rebooted, and no clone or neighbour, free it with `lockward clear`"
            )
        }
        Event::GrantEnded { lock, delivery: Delivery::InDoubt | Delivery::Unanswered, .. } => {
            format!(
                "the lock stays held. If that host is dead, free it with: lockward clear --host {}",
                lock.host.address()
            )
        }
        Event::GrantEnded { delivery: Delivery::Undeliverable, .. } => {
            "the next waiter is served. If that host is alive, check its network and its firewall".into()
        }
        Event::WayBackChanged { way_back: WayBack::Blocked, .. } => {
            "it would lose its locks in a crash of this server. If it is running, let us reach UDP port \
             111 and the port of rpc.statd through its firewall or NAT, or use --durable-locks".into()
        }
        Event::WayBackChanged { way_back: WayBack::OtherMonitor, .. } => {
            "it is probably behind NAT, and would lose its locks in a crash of this server. Give it an \
             address that we can reach, or use --durable-locks".into()
        }
        Event::GrantedByPolling { .. } => {
            "each of its waits can take 30 s longer. Let us reach port 111 and the port of its lock \
             manager through its firewall or NAT".into()
        }
        Event::ReclaimMissing { .. } => {
            "if it held locks there, it has not heard of our restart, and its programs still believe \
             that they hold them: restart those programs, and check its firewall, NAT and rpc.statd".into()
        }
        Event::StateNumberChanged { host, .. } => format!(
            "`lockward locks --host {0}` marks them. If it has really rebooted, free each with \
             `lockward clear --host {0} --file HANDLE --process NUMBER`, and have it run sm-notify when it boots",
            host.address()
        ),
        Event::UnlockIgnored { holder, svid, file, server_address, .. } => format!(
            "if both addresses are one client, make its name resolve to both, and free this lock with: \
             lockward clear --host {} --file {file} --process {svid} --address {server_address}. If \
             they are clones, give each a name of its own",
            holder.address()
        ),
        Event::NoticeRerouted { .. } => {
            "a client that still mounts the old address cannot reclaim its locks. Give this host that \
             address again, or forward it here".into()
        }
        Event::StoreStale { .. } => {
            "a client that the store does not list keeps its locks only if it calls during grace. Have \
             each client take some lock now, or restart its programs".into()
        }
        Event::ReclaimRefused { .. } => {
            "a program there has lost a lock without knowing: restart it".into()
        }
        Event::Request { outcome: Outcome::Refused(Refusal::StoreFailed), .. } => {
            "mend the store; `lockward status` has the cause".into()
        }
        Event::Discarded { reason: Discard::NotAllowed, .. } => {
            "if it is a client, add it to --allow".into()
        }
        Event::ResultUndelivered { .. } => "check that its firewall lets us reach port 111".into(),
        Event::NoticeGivenUp { .. } => {
            "if it is running, its programs may believe that they hold locks: restart them".into()
        }
        Event::NameUnresolved { .. }
        | Event::MonitorRefused { reason: Refusal::UnknownName, .. } => {
            "add it to DNS or to /etc/hosts".into()
        }
        Event::MonitorRefused { .. } => "locks with that host fail until this is mended".into(),
        Event::MonitorCalled { delivery: Delivery::Unanswered, .. } => {
            "it has missed that reboot: check that it runs, and is registered for UDP".into()
        }
        _ => return None,
    })
}
