//! The log level, kind, peer and advice for each event of the lock server and the status monitor.

use std::net::IpAddr;

use lockward_core::identity::{Cause, Check};
use lockward_core::mirror::{Denial, FailureKind};
use lockward_core::{Delivery, Discard, Event, Limit, Outcome, Recipient, Refusal, WayBack};
use tracing::Level;

use super::Loggable;

/// How one event is logged.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Entry {
    pub(super) level: Level,
    /// The `event` field of a JSON line. These names must never change.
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
            Event::IdentityCheckChanged { check, .. } => match check {
                Check::Silent(_) => (Level::WARN, "nfs-server-silent"),
                Check::Refused => (Level::WARN, "nfs-server-refuses"),
                Check::NoServer(_) => (Level::INFO, "nfs-server-absent"),
                _ => (Level::INFO, "nfs-server-answers"),
            },
            Event::HandleStale { .. } => (Level::WARN, "handle-stale"),
            Event::ConflictFound { .. } => (Level::WARN, "conflict-found"),
            Event::MirrorLost { .. } => (Level::WARN, "mirror-lost"),
            Event::MirrorRegained { .. } => (Level::INFO, "mirror-regained"),
            // A client that still uses a deleted file needs no operator.
            Event::MirrorFailed { failure, .. } if failure.kind() == FailureKind::NoSuchFile => {
                (Level::DEBUG, "detail")
            }
            Event::MirrorFailed { .. } => (Level::WARN, "mirror-failed"),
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
        | Event::HandleStale { holder: Some(host), .. }
        | Event::MirrorLost { holder: Some(host), .. }
        | Event::Cleared { host, .. } => host.address(),
        Event::ConflictFound { holders, .. } => holders.first()?.address(),
        _ => return None,
    })
}

fn advice(event: &Event) -> Option<String> {
    if let Some(limit) = event.limit() {
        return Some(format!(
            "if this load is expected, raise `{limit}` under [limits] in the settings file"
        ));
    }
    Some(match event {
        Event::NoticeIgnored { name, from, hosts_at_address, .. } => {
            // The operator may paste this command into a shell, so it gets only a valid host name.
            let host = match name.as_host_name() {
                Some(name) if *hosts_at_address == 0 => name.to_owned(),
                _ => from.to_string(),
            };
            format!(
                "see `lockward locks --host {host}`. Free a listed host's locks with `lockward \
                 clear` only if it is the host that rebooted, and not a clone or a neighbour"
            )
        }
        Event::GrantEnded { lock, delivery: Delivery::InDoubt | Delivery::Unanswered, .. } => {
            format!(
                "the lock stays held. If that host is dead, free the lock with: lockward clear \
                 --host {}",
                lock.host.address()
            )
        }
        Event::GrantEnded { delivery: Delivery::Undeliverable, .. } => {
            "the lock goes to the next waiter. If that host is running, check its network and its \
             firewall"
                .into()
        }
        Event::WayBackChanged { way_back: WayBack::Blocked, .. } => {
            "the client would lose its locks if this server crashed. If the client is running, \
             open its firewall or NAT so that this server can reach UDP port 111 and the port of \
             rpc.statd, or use --durable-locks"
                .into()
        }
        Event::WayBackChanged { way_back: WayBack::OtherMonitor, .. } => {
            "the client is probably behind NAT, and would lose its locks if this server crashed. \
             Give it an address that this server can reach, or use --durable-locks"
                .into()
        }
        Event::GrantedByPolling { .. } => {
            "each blocking lock of this client can take 30 s longer. Open its firewall or NAT so \
             that this server can reach port 111 and the port of its lock manager"
                .into()
        }
        Event::ReclaimMissing { .. } => {
            "if the client held locks through that address, it missed the reboot notification, \
             and its programs still believe that they hold them: restart those programs, and \
             check the client's firewall, NAT and rpc.statd"
                .into()
        }
        Event::StateNumberChanged { host, .. } => format!(
            "`lockward locks --host {0}` marks the old locks. If the client really has rebooted, \
             free each one with `lockward clear --host {0} --file HANDLE --process NUMBER`, and \
             make sure that the client runs sm-notify at boot",
            host.address()
        ),
        Event::UnlockIgnored { holder, svid, file, server_address, .. } => format!(
            "if both addresses belong to one client, make its name resolve to both, and free this \
             lock with: lockward clear --host {} --file {file} --process {svid} --address \
             {server_address}. If they belong to clones, give each clone its own host name",
            holder.address()
        ),
        Event::NoticeRerouted { .. } => {
            "a client that still mounts the old address cannot reclaim its locks. Add that \
             address to this host again, or forward its traffic here"
                .into()
        }
        Event::StoreStale { .. } => {
            "a client that the store does not list keeps its locks only if it calls during the \
             grace period. Make each client take any lock now, or restart its programs"
                .into()
        }
        Event::ReclaimRefused { .. } => {
            "a program on that client has lost a lock and was not told: restart the program".into()
        }
        Event::Request { outcome: Outcome::Refused(Refusal::StoreFailed), .. } => {
            "fix the store; `lockward status` shows the cause".into()
        }
        Event::Discarded { reason: Discard::NotAllowed, .. } => {
            "if this host should be a client, add it to --allow".into()
        }
        Event::ResultUndelivered { .. } => {
            "check that the client's firewall lets this server reach port 111".into()
        }
        Event::NoticeGivenUp { .. } => {
            "if that host is running, its programs may still believe that they hold locks: \
             restart them"
                .into()
        }
        Event::NameUnresolved { .. }
        | Event::MonitorRefused { reason: Refusal::UnknownName, .. } => {
            "add the name to DNS or to /etc/hosts".into()
        }
        Event::MonitorRefused { .. } => "locks with that host fail until this is fixed".into(),
        Event::MonitorCalled { delivery: Delivery::Unanswered, .. } => {
            "the lock manager has missed that reboot: check that it is running and registered for \
             UDP"
            .into()
        }
        Event::IdentityCheckChanged { check, .. } => identity_advice(check)?,
        Event::HandleStale { handle, .. } => format!(
            "the file was deleted or renamed, or the NFS server has forgotten its handle. Restart \
             the programs that `lockward locks --file {handle}` lists"
        ),
        Event::ConflictFound { file, .. } => format!(
            "both holders believe that they have the lock. Stop the programs that `lockward locks \
             --file {file}` lists, and check the file for damage"
        ),
        Event::MirrorLost { cause: Denial::Conflict(_), .. } => {
            "both holders believe that they have the lock. Stop one of them, and check the file for \
             damage"
                .into()
        }
        Event::MirrorLost { .. } => {
            "programs on this host, and the clients of other servers, can lock that range too".into()
        }
        _ => return None,
    })
}

/// What an operator should do about the state of the identity check.
pub(crate) fn identity_advice(check: &Check) -> Option<String> {
    Some(match check {
        Check::Off => "remove `--nfs off`".into(),
        Check::NoServer(_) => {
            "the check starts when an NFS server registers. For a server that does not register, \
             give --nfs HOST:PORT"
                .into()
        }
        Check::Silent(Cause::Failing(handle)) => format!(
            "fix the export of that file. If it is gone for good, free its locks with: lockward \
             clear --file {handle}"
        ),
        Check::Silent(Cause::UnknownName) => "add the name to DNS or to /etc/hosts".into(),
        Check::Silent(_) => {
            "start the NFS server. If it has moved or is gone for good, restart this server with \
             --nfs HOST:PORT or --nfs off"
                .into()
        }
        Check::Refused => {
            "let this host read each export over NFSv3 with AUTH_SYS. If the exports require a \
             reserved port, give this server CAP_NET_BIND_SERVICE or make them `insecure`"
                .into()
        }
        _ => return None,
    })
}
