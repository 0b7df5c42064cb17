//! Converts the core's reports to control messages, and escapes everything that came from a peer.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr};
use std::process;
use std::time::Duration;

use lockward_core::admin::{self, Effect, NoSingleHost, Reclaim, StoreHealth};
use lockward_core::identity::{Check, FileId, Report};
use lockward_core::local::Holder;
use lockward_core::{Access, Freed, Range, Recipient, Transport, WayBack};

use super::ServerInfo;
use super::messages::{
    Blocker, Claim, Cleared, ClearedHost, Exit, Failure, Grace, Health, Host, Identities,
    IdentityCheck, Mirror, Replication, Role, Share, State, Status, Store,
};
use crate::log::identity_advice;
use crate::os::escape::escape;
use crate::server_state::role::{Registration, Serving};

/// Rounds up to whole seconds, so that a period that is still running never shows 0.
pub(super) fn seconds_up(left: Duration) -> u64 {
    left.as_secs() + u64::from(left.subsec_nanos() > 0)
}

/// The status of a standby, which is also the base for the status of an active server.
pub(super) fn standby(info: &ServerInfo) -> Status {
    let error = info.errors.lease_error();
    let health = if error.is_some() { Health::Failing } else { Health::Working };
    let replication = info.errors.replication().map(|replication| match replication {
        lockward_store::Replication::Synchronous => Replication::Synchronous,
        lockward_store::Replication::None => Replication::None,
        _ => Replication::Asynchronous,
    });
    Status {
        name: escape(info.name.as_bytes()),
        version: env!("CARGO_PKG_VERSION").into(),
        pid: process::id(),
        durable_locks: info.durable_locks,
        uptime_seconds: info.started.elapsed().as_secs(),
        store: Store { place: info.store_description.clone(), health, error, replication },
        ..Status::default()
    }
}

pub(super) fn status(status: admin::Status, serving: &Serving, info: &ServerInfo) -> Status {
    let recipient = |recipient: &Recipient| match recipient {
        Recipient::Name(name) => escape(name.as_bytes()),
        other => other.to_string(),
    };
    let mut common = standby(info);
    let Store { health, error, .. } = &mut common.store;
    match status.store {
        StoreHealth::Working => {}
        StoreHealth::Stalled => *health = Health::Stalled,
        _ => {
            *health = Health::Failing;
            *error = info.errors.write_error();
        }
    }
    let registration = (serving.registration)();
    Status {
        role: Role::Active,
        gate: serving.has_gate,
        addresses: serving.addresses.clone(),
        registration: registration.unwrap_or(Registration::Lost),
        registration_problem: registration.err().map(|problem| problem.to_string()),
        unreachable_holders: status.unreachable_holders,
        state_number: status.state_number,
        grace: status.grace.map(|grace| Grace {
            seconds_left: seconds_up(grace.left),
            hosts_awaited: grace.awaited,
            hosts_begun: grace.begun,
        }),
        locks: status.stats.locks,
        waiters: status.stats.waiters,
        shares: status.stats.shares,
        longest_wait_seconds: status.longest_wait.map(|wait| wait.as_secs()),
        hosts: status.stats.hosts,
        monitored: status.monitored,
        connections: status.stats.connections,
        unnotified_count: status.unnotified,
        unnotified: status.first_unnotified.iter().map(recipient).collect(),
        identities: Some(identities(&status.identities)),
        mirror: status.mirror.map(|report| Mirror {
            files: report.files,
            unprotected_files: report.unprotected_files,
        }),
        ..common
    }
}

fn identities(report: &Report) -> Identities {
    let state = match report.check {
        Check::Working => IdentityCheck::Checked,
        Check::Off => IdentityCheck::Off,
        Check::NoServer(_) => IdentityCheck::NoServer,
        Check::Silent(_) => IdentityCheck::Silent,
        Check::Refused => IdentityCheck::Refused,
        _ => IdentityCheck::Starting,
    };
    Identities {
        state,
        problem: if state == IdentityCheck::Checked {
            None
        } else {
            Some(report.check.to_string())
        },
        remedy: identity_advice(&report.check),
        nfs_server: report.server,
        handles: report.handles,
        stale_handles: report.stale_handles,
        unidentified_handles: report.unidentified_handles,
        recheck_seconds: seconds_up(report.recheck_time),
    }
}

/// The host, address and process that a holder is listed with.
fn holder(holder: &Holder) -> (String, IpAddr, i32) {
    match holder {
        Holder::Nlm { host, svid, .. } => (escape(host.name().as_bytes()), host.address(), *svid),
        // No escaped name has parentheses.
        _ => ("(local)".into(), Ipv4Addr::UNSPECIFIED.into(), 0),
    }
}

/// Converts one row of the lock table. Returns `None` for a kind of row that is not known here.
pub(super) fn claim(claim: admin::Claim) -> Option<Claim> {
    let (host, address, process) = holder(&claim.holder);
    let mut share = None;
    let mut blocked_by = None;
    let (state, range, mode) = match claim.state {
        admin::State::Held { range, mode, .. } => (State::Held, range, Some(mode)),
        admin::State::Granting { range, mode, .. } => (State::Granting, range, Some(mode)),
        admin::State::Waiting { range, mode, blocked_by: blocker, .. } => {
            blocked_by = blocker.map(|lock| {
                let (host, address, process) = holder(&lock.holder);
                Blocker {
                    host,
                    address,
                    process,
                    offset: lock.range.offset(),
                    length: lock.range.length(),
                    mode: lock.mode.to_string(),
                }
            });
            (State::Waiting, range, Some(mode))
        }
        admin::State::Share { share: modes, count, .. } => {
            share =
                Some(Share { access: access(modes.access()), deny: access(modes.deny()), count });
            (State::Share, Range::ALL, None)
        }
        _ => return None,
    };
    Some(Claim {
        state,
        host,
        address,
        process,
        local: matches!(claim.holder, Holder::Local(_)),
        owner: escape(&claim.owner),
        file: claim.file.to_string(),
        offset: range.offset(),
        length: range.length(),
        mode: mode.map(|mode| mode.to_string()),
        share,
        age_seconds: claim.age.as_secs(),
        server_address: claim.server_address,
        transport: claim.transport.map(|transport| match transport {
            Transport::Udp => "udp".into(),
            Transport::Tcp => "tcp".into(),
        }),
        version: claim.version,
        state_number: claim.state_number,
        earlier_boot: claim.is_of_earlier_boot,
        blocked_by,
        other_handles: claim.other_handles.iter().map(ToString::to_string).collect(),
        fsid: claim.file_id.map(FileId::fsid),
        fileid: claim.file_id.map(FileId::fileid),
        stale: claim.has_stale_handle,
        path: None,
    })
}

fn access(access: Access) -> String {
    String::from(match access {
        Access::None => "none",
        Access::Read => "read",
        Access::Write => "write",
        Access::ReadWrite => "read-write",
    })
}

pub(super) fn host(report: admin::HostReport) -> Host {
    let reclaim = |reclaim| match reclaim {
        Reclaim::Awaited => "awaited",
        Reclaim::Begun => "begun",
        _ => "lapsed",
    };
    Host {
        host: escape(report.host.name().as_bytes()),
        address: report.host.address(),
        locks: report.locks,
        waiters: report.waiters,
        shares: report.shares,
        last_heard_seconds: report.silent_for.map(|time| time.as_secs()),
        monitored: report.monitored,
        state_number: report.state_number,
        server_addresses: report.server_addresses,
        reclaim: report.reclaim.map(reclaim).map(String::from),
        way_back: report.way_back.map(|way_back| match way_back {
            WayBack::Open => "open".into(),
            WayBack::OtherMonitor => "other-monitor".into(),
            _ => "blocked".into(),
        }),
    }
}

pub(super) fn cleared(cleared: admin::Cleared, effect: Effect) -> Cleared {
    let host =
        |(host, Freed { locks, waiters, shares, .. }): (lockward_core::Host, _)| ClearedHost {
            host: escape(host.name().as_bytes()),
            address: host.address(),
            locks,
            waiters,
            shares,
        };
    let Freed { locks, waiters, shares, .. } = cleared.freed;
    let dry_run = effect == Effect::DryRun;
    let hosts = cleared.hosts.into_iter().map(host).collect();
    Cleared { dry_run, locks, waiters, shares, waiters_served: cleared.served, hosts }
}

pub(super) fn no_single_host(NoSingleHost { fitting, candidates, .. }: NoSingleHost) -> Failure {
    let mut message = match (fitting, candidates.len()) {
        (0, 0) => "no host matches, because the server knows no hosts".into(),
        (0, _) => "no host matches. `lockward hosts` lists the known hosts, for example:".into(),
        _ => format!("{fitting} hosts match, so nothing was freed. Choose one, for example:"),
    };
    for host in candidates {
        let full = format!("{}@{}", escape(host.name().as_bytes()), host.address());
        let quote = if full.contains('\\') { "'" } else { "" };
        _ = write!(message, "\n  --host {quote}{full}{quote}");
    }
    Exit::NoMatch.because(message)
}
