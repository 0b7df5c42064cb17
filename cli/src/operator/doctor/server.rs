//! The checks that need only what the lock server reports.

use super::Check;
use crate::args::ControlFlags;
use crate::control::messages::{
    Failure, Health, Host, IdentityCheck, Replication, Request, Role, Status,
};
use crate::operator::client::Replies;
use crate::operator::show::count;

/// How many clients with a problem get a line of their own.
const MAX_HOST_LINES: usize = 20;
/// A stale handle should be reported within 30 s, and a recheck begins every 10 s.
const LONGEST_RECHECK_SECONDS: u64 = 25;

pub(super) fn running(status: &Status) -> Check {
    let Status { name, version, .. } = status;
    if status.role == Role::Standby {
        let detail = format!("{name}, version {version}, is a standby");
        return Check::warn("server", detail, "run `lockward doctor` on the active server too");
    }
    let mut detail = format!("{name}, version {version}, is active");
    if let Some(grace) = &status.grace {
        detail += &format!(", and its grace period has {} s left", grace.seconds_left);
    }
    Check::ok("server", detail)
}

pub(super) fn store(status: &Status) -> Check {
    let store = &status.store;
    let place = &store.place;
    match store.health {
        Health::Failing => {
            let error = store.error.as_deref().unwrap_or("see the log");
            let detail = format!("{place} is failing: {error}");
            Check::fail("store", detail, "fix the disk or the database; no restart is needed")
        }
        Health::Stalled => Check::fail(
            "store",
            format!("a write to {place} has taken more than 10 s"),
            "fix the disk or the database; no restart is needed",
        ),
        Health::Working if place == "memory" => Check::fail(
            "store",
            "nothing is stored, so clients lose their locks at a restart and are not told",
            "remove `--store memory`",
        ),
        Health::Working if store.replication == Some(Replication::Asynchronous) => Check::warn(
            "store",
            format!("{place} is replicated asynchronously, so a promotion can lose writes"),
            "set synchronous_standby_names in PostgreSQL",
        ),
        Health::Working => Check::ok("store", format!("{place} works")),
    }
}

pub(super) fn nfs_server(status: &Status) -> Check {
    let Some(report) = &status.identities else {
        let detail = "this version of the server does not check file identities";
        return Check::fail("nfs-server", detail, "restart the server with this version");
    };
    let at = report.nfs_server.map(|address| format!(" ({address})")).unwrap_or_default();
    if report.state == IdentityCheck::Checked {
        return Check::ok("nfs-server", format!("file identities are checked{at}"));
    }
    if status.gate && report.state == IdentityCheck::Off {
        return Check::skip(
            "nfs-server",
            "file identities are left to the embedding server's gate",
        );
    }
    let problem = report.problem.as_deref().unwrap_or_default();
    let remedy = report.remedy.as_deref().unwrap_or("start the NFS server");
    Check::fail("nfs-server", format!("{problem}{at}"), remedy)
}

pub(super) fn handles(status: &Status) -> Option<Check> {
    let report = status.identities.as_ref()?;
    if report.stale_handles > 0 {
        let handles = count(report.stale_handles, "locked handle");
        return Some(Check::fail(
            "handles",
            format!("the NFS server calls {handles} stale, so those locks may exclude nobody"),
            "restart the programs whose locks `lockward locks` marks as stale",
        ));
    }
    if report.state != IdentityCheck::Checked {
        return None;
    }
    if report.recheck_seconds > LONGEST_RECHECK_SECONDS {
        let seconds = report.recheck_seconds;
        return Some(Check::warn(
            "handles",
            format!("checking all locked handles takes {seconds} s, so a stale one is found late"),
            "raise `rechecks-per-second` under [limits] in the settings file",
        ));
    }
    Some(Check::ok("handles", "no locked handle is stale"))
}

pub(super) fn mirror(status: &Status) -> Option<Check> {
    Some(match status.mirror.as_ref()?.unprotected_files {
        0 => Check::ok("mirror", "every lock is held on its real file"),
        files => Check::fail(
            "mirror",
            format!(
                "locks on {} could not be taken again after a restart",
                count(files, "real file")
            ),
            "see the server's log for each lock, and stop one of its two holders",
        ),
    })
}

pub(super) fn callback_paths(flags: &ControlFlags, status: &Status) -> Vec<Check> {
    try_callback_paths(flags, status).unwrap_or_else(|failure| {
        vec![Check::fail("callback-path", failure.message, "see the server's log")]
    })
}

fn try_callback_paths(flags: &ControlFlags, status: &Status) -> Result<Vec<Check>, Failure> {
    let mut checks = Vec::new();
    let mut open = 0;
    let mut untested = 0;
    let mut unlisted = 0;
    let mut replies = Replies::send(&Request::Hosts, flags.state_dir.clone())?;
    while let Some(host) = replies.next::<Host>()? {
        match host.way_back.as_deref() {
            Some("open") => open += 1,
            None => untested += usize::from(host.monitored),
            Some(_) if checks.len() == MAX_HOST_LINES => unlisted += 1,
            Some(way_back) => checks.push(broken_path(&host, way_back, status.durable_locks)),
        }
    }
    if unlisted > 0 {
        let detail = format!("{unlisted} more would miss a reboot notification");
        let verdict = if status.durable_locks { Check::warn } else { Check::fail };
        checks.push(verdict("callback-path", detail, "see `lockward hosts`"));
    }
    if open > 0 {
        let detail = format!("{} would get a reboot notification", count(open, "client"));
        checks.push(Check::ok("callback-path", detail));
    }
    if untested > 0 {
        let detail = format!("not tested yet for {}; try again in 10 s", count(untested, "client"));
        checks.push(Check::skip("callback-path", detail));
    }
    if checks.is_empty() {
        let detail = "no client is monitored; take a lock on a client, and try again in 10 s";
        checks.push(Check::skip("callback-path", detail));
    }
    Ok(checks)
}

fn broken_path(host: &Host, way_back: &str, is_durable: bool) -> Check {
    let (cause, remedy) = if way_back == "other-monitor" {
        (
            "another machine's status monitor answers at its address",
            "give the client an address that this server can reach",
        )
    } else {
        (
            "its status monitor does not answer",
            "if the client is up, let this server reach its UDP port 111 and its rpc.statd",
        )
    };
    let detail =
        format!("{}@{} would miss a reboot notification: {cause}", host.host, host.address);
    if is_durable {
        // It needs a notification only after a long downtime, or with a stale store.
        Check::warn("callback-path", detail, remedy)
    } else {
        Check::fail("callback-path", detail, format!("{remedy}, or use --durable-locks"))
    }
}
