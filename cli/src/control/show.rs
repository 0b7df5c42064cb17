//! Replies, as people read them.

use std::io::{self, Write};

use lockward_core::Range;

use super::messages::{
    Claim, Cleared, GraceChange, Health, Host, Replication, Role, State, Status,
};
use super::table::Table;
use crate::server_state::role::Registration;

pub(super) const CLAIM_HEADING: [&str; 9] =
    ["STATE", "HOST", "ADDRESS", "PROCESS", "MODE", "BYTES", "AGE", "BLOCKED-BY", "FILE"];
pub(super) const HOST_HEADING: [&str; 9] = [
    "HOST",
    "ADDRESS",
    "LOCKS",
    "WAITERS",
    "SHARES",
    "LAST-HEARD",
    "MONITORED",
    "RECLAIM",
    "WAY-BACK",
];

/// Its two largest units, such as `3m05s`.
fn time(seconds: u64) -> String {
    let (minutes, hours) = (seconds / 60, seconds / 3600);
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{minutes}m{:02}s", seconds % 60),
        3600..86400 => format!("{hours}h{:02}m", minutes % 60),
        _ => format!("{}d{:02}h", hours / 24, hours % 24),
    }
}

fn or_dash(cell: Option<String>) -> String {
    cell.unwrap_or_else(|| "-".into())
}

fn count(number: usize, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}

pub(super) fn claim(claim: Claim) -> [String; 9] {
    let state = match claim.state {
        State::Share => "share",
        State::Held => "held",
        State::Granting => "granting",
        State::Waiting => "waiting",
    };
    let share = claim.share.map(|share| format!("{},deny-{}", share.access, share.deny));
    [
        if claim.earlier_boot { format!("{state},earlier-boot") } else { state.into() },
        claim.host,
        claim.address.to_string(),
        claim.process.to_string(),
        or_dash(claim.mode.or(share)),
        Range::new(claim.offset, claim.length).to_string(),
        time(claim.age_seconds),
        or_dash(claim.blocked_by.map(|by| format!("{}@{}/{}", by.host, by.address, by.process))),
        claim.file,
    ]
}

pub(super) fn host(host: Host) -> [String; 9] {
    [
        host.host,
        host.address.to_string(),
        host.locks.to_string(),
        host.waiters.to_string(),
        host.shares.to_string(),
        or_dash(host.last_heard_seconds.map(time)),
        if host.monitored { "yes" } else { "no" }.into(),
        or_dash(host.reclaim),
        or_dash(host.way_back),
    ]
}

pub(super) fn status(out: &mut impl Write, status: &Status) -> io::Result<()> {
    let Status { name, version, pid, locks, waiters, shares, store, .. } = status;
    let addresses: Vec<_> = status.addresses.iter().map(ToString::to_string).collect();
    let registration = match status.registration {
        Registration::Rpcbind => "with rpcbind".into(),
        Registration::Lost => {
            let problem = status.registration_problem.as_deref();
            format!("LOST: {}", problem.unwrap_or("rpcbind does not list this server"))
        }
        Registration::Builtin => "with the built-in portmapper".into(),
        Registration::None => "none".into(),
    };
    let mut hosts = format!("{} known, {} monitored", status.hosts, status.monitored);
    if status.unreachable_holders > 0 {
        let holders = count(status.unreachable_holders, "holder");
        hosts += &format!("; {holders} would not hear of a restart: see `lockward hosts`");
    }
    let grace = status.grace.as_ref().map_or("none".into(), |grace| {
        format!(
            "{} left; {} yet to reclaim, {} begun and perhaps not finished",
            time(grace.seconds_left),
            count(grace.hosts_awaited, "host"),
            grace.hosts_begun
        )
    });
    let longest = status.longest_wait_seconds.map(|wait| format!(" (for up to {})", time(wait)));
    let unnotified = match status.unnotified_count - status.unnotified.len().min(10) {
        _ if status.unnotified.is_empty() => "nobody".into(),
        0 => status.unnotified.join(", "),
        more => format!(
            "{} and {more} more",
            status.unnotified[..status.unnotified.len().min(10)].join(", ")
        ),
    };
    let health = match store.health {
        Health::Working => "working".into(),
        Health::Failing => format!("FAILING: {}", or_dash(store.error.clone())),
        Health::Stalled => "STALLED".into(),
    };
    [
        (
            "server",
            format!("{name}, version {version}, process {pid}, up {}", time(status.uptime_seconds)),
        ),
        ("role", if status.role == Role::Active { "active" } else { "standby" }.into()),
        ("addresses", addresses.join(", ")),
        ("registration", registration),
        ("state number", status.state_number.to_string()),
        ("grace", grace),
        (
            "locks",
            format!(
                "{locks} held, {waiters} waiting{}, {}",
                longest.unwrap_or_default(),
                count(*shares, "share")
            ),
        ),
        ("hosts", hosts),
        ("connections", status.connections.to_string()),
        ("not notified", unnotified),
        ("store", format!("{}, {health}", store.place)),
    ]
    .iter()
    .filter(|(label, _)| status.role == Role::Active || ["server", "role", "store"].contains(label))
    .try_for_each(|(label, value)| writeln!(out, "{label:14}{value}"))?;
    let replication = match store.replication {
        None => return Ok(()),
        Some(Replication::None) => "none: no replica is connected",
        Some(Replication::Asynchronous) => "ASYNCHRONOUS: a promotion can lose confirmed writes",
        Some(Replication::Synchronous) => "synchronous",
    };
    writeln!(out, "{:14}{replication}", "replication")
}

pub(super) fn cleared(out: &mut impl Write, cleared: &Cleared) -> io::Result<()> {
    let rows = cleared.hosts.iter().map(|host| {
        let [locks, waiters, shares] =
            [host.locks, host.waiters, host.shares].map(|n| n.to_string());
        [host.host.clone(), host.address.to_string(), locks, waiters, shares]
    });
    Table::new(["HOST", "ADDRESS", "LOCKS", "WAITERS", "SHARES"])
        .write(out, &rows.collect::<Vec<_>>())?;
    let (locks, waiters) = (count(cleared.locks, "lock"), count(cleared.waiters, "waiter"));
    let what = format!("{locks}, {waiters} and {}", count(cleared.shares, "share"));
    match cleared.dry_run {
        true => writeln!(out, "would free {what}; nothing was changed"),
        false => writeln!(out, "freed {what}; served {}", count(cleared.waiters_served, "waiter")),
    }
}

pub(super) fn grace_started(out: &mut impl Write, grace: &GraceChange) -> io::Result<()> {
    match grace.changed {
        true => writeln!(
            out,
            "grace has begun: {} may reclaim for {}",
            count(grace.hosts, "host"),
            time(grace.seconds_left)
        ),
        false => writeln!(out, "no host is on record, so no grace period is needed"),
    }
}

pub(super) fn grace_ended(out: &mut impl Write, grace: &GraceChange) -> io::Result<()> {
    match (grace.changed, grace.hosts) {
        (false, _) => writeln!(out, "there is no grace period"),
        (true, 0) => writeln!(out, "grace has ended"),
        (true, hosts) => writeln!(
            out,
            "grace has ended; {} had reclaimed nothing: see `lockward hosts`",
            count(hosts, "host")
        ),
    }
}
