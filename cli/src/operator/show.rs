//! Formats the server's replies as text.

use std::io::{self, Write};

use lockward_core::Range;

use super::table::Table;
use crate::control::messages::{
    Claim, Cleared, Grace, GraceChange, Health, Host, Identities, IdentityCheck, Mirror,
    Replication, Role, State, Status,
};
use crate::server_state::role::Registration;

pub(super) const CLAIM_HEADING: [&str; 9] =
    ["STATE", "HOST", "ADDRESS", "PROCESS", "MODE", "BYTES", "AGE", "BLOCKED-BY", "FILE"];
pub(super) const PATH_HEADING: [&str; 10] =
    ["STATE", "HOST", "ADDRESS", "PROCESS", "MODE", "BYTES", "AGE", "BLOCKED-BY", "FILE", "PATH"];
pub(super) const HOST_HEADING: [&str; 9] = [
    "HOST",
    "ADDRESS",
    "LOCKS",
    "WAITERS",
    "SHARES",
    "LAST-HEARD",
    "MONITORED",
    "RECLAIM",
    "CALLBACK-PATH",
];

/// Formats a duration in its two largest units, such as `3m05s`.
fn time(seconds: u64) -> String {
    let minutes = seconds / 60;
    let hours = seconds / 3600;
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

pub(super) fn count(number: usize, thing: &str) -> String {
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
    let mut state = String::from(state);
    if claim.earlier_boot {
        state += ",earlier-boot";
    }
    if claim.stale {
        state += ",stale";
    }
    [
        state,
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

pub(super) fn claim_with_path(mut item: Claim) -> [String; 10] {
    let path = or_dash(item.path.take());
    let mut cells = claim(item).into_iter().chain([path]);
    std::array::from_fn(|_| cells.next().unwrap_or_default())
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
        hosts += &format!("; {holders} would miss a reboot notification: see `lockward hosts`");
    }
    let longest = status.longest_wait_seconds.map(|wait| format!(" (longest wait {})", time(wait)));
    let unnotified = match status.unnotified_count - status.unnotified.len().min(10) {
        _ if status.unnotified.is_empty() => "none".into(),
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
    let mut row = |label: &str, value: &str| writeln!(out, "{label:14}{value}");
    let uptime = time(status.uptime_seconds);
    row("server", &format!("{name}, version {version}, process {pid}, up {uptime}"))?;
    if status.role == Role::Active {
        let longest = longest.unwrap_or_default();
        let shares = count(*shares, "share");
        row("role", "active")?;
        row("addresses", &addresses.join(", "))?;
        row("registration", &registration)?;
        row("state number", &status.state_number.to_string())?;
        row("grace", &grace(status.grace.as_ref()))?;
        row("locks", &format!("{locks} held, {waiters} waiting{longest}, {shares}"))?;
        match &status.identities {
            Some(report) if status.gate && report.state == IdentityCheck::Off => {
                row("identities", "left to the embedding server's gate")?;
            }
            Some(report) => row("identities", &identities(report))?,
            None => {}
        }
        if let Some(report) = &status.mirror {
            row("mirror", &mirror(report))?;
        }
        row("hosts", &hosts)?;
        row("connections", &status.connections.to_string())?;
        row("not notified", &unnotified)?;
    } else {
        row("role", "standby")?;
    }
    row("store", &format!("{}, {health}", store.place))?;
    let replication = match store.replication {
        None => return Ok(()),
        Some(Replication::None) => "none: no replica is connected",
        Some(Replication::Asynchronous) => "ASYNCHRONOUS: a promotion can lose confirmed writes",
        Some(Replication::Synchronous) => "synchronous",
    };
    row("replication", replication)
}

fn identities(report: &Identities) -> String {
    let mut line = match (report.state, &report.problem) {
        (IdentityCheck::Off, Some(problem)) => format!("off (--nfs off): {problem}"),
        (IdentityCheck::Silent | IdentityCheck::Refused, Some(problem)) => {
            format!("FAILING: {problem}")
        }
        (_, Some(problem)) => problem.clone(),
        (_, None) => format!("checked, {} known", count(report.handles, "handle")),
    };
    if let Some(server) = report.nfs_server {
        line += &format!("; NFS server {server}");
    }
    if report.stale_handles > 0 {
        let handles = count(report.stale_handles, "locked handle");
        line += &format!("; {handles} STALE: see `lockward locks`");
    }
    line
}

fn mirror(report: &Mirror) -> String {
    let open = format!("{} open", count(report.files, "real file"));
    match report.unprotected_files {
        0 => open,
        files => format!("{open}; {} UNPROTECTED: see the log", count(files, "file")),
    }
}

pub(super) fn cleared(out: &mut impl Write, cleared: &Cleared) -> io::Result<()> {
    let rows = cleared.hosts.iter().map(|host| {
        [
            host.host.clone(),
            host.address.to_string(),
            host.locks.to_string(),
            host.waiters.to_string(),
            host.shares.to_string(),
        ]
    });
    Table::new(["HOST", "ADDRESS", "LOCKS", "WAITERS", "SHARES"])
        .write(out, &rows.collect::<Vec<_>>())?;
    let locks = count(cleared.locks, "lock");
    let waiters = count(cleared.waiters, "waiter");
    let what = format!("{locks}, {waiters} and {}", count(cleared.shares, "share"));
    if cleared.dry_run {
        writeln!(out, "would free {what}; nothing was changed")
    } else {
        writeln!(out, "freed {what}; unblocked {}", count(cleared.waiters_served, "waiter"))
    }
}

pub(super) fn grace(grace: Option<&Grace>) -> String {
    let Some(grace) = grace else { return "none".into() };
    format!(
        "{} left; {} yet to reclaim, {} started and possibly still reclaiming",
        time(grace.seconds_left),
        count(grace.hosts_awaited, "host"),
        grace.hosts_begun
    )
}

pub(super) fn grace_started(out: &mut impl Write, grace: &GraceChange) -> io::Result<()> {
    if !grace.changed {
        return writeln!(out, "no host is monitored, so no grace period is needed");
    }
    let hosts = count(grace.hosts, "host");
    writeln!(out, "grace has begun: {hosts} may reclaim for {}", time(grace.seconds_left))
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
