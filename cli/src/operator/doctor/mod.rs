//! `lockward doctor`: answers "is locking safe here?" with one line for each check.

mod host;
mod scratch;
mod server;

use std::io::{self, Write};

use serde::Serialize;

use super::client::Replies;
use crate::args::{ControlFlags, NfsPath};
use crate::control::messages::{Exit, Request, Role, Status};

/// The result of one check. `doctor --json` prints these values.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Verdict {
    Ok,
    /// Locking is safe now, but may not stay so.
    Warn,
    Fail,
    /// The check could not be made, or does not apply.
    Skip,
}

#[derive(Debug, Serialize)]
struct Check {
    check: &'static str,
    result: Verdict,
    detail: String,
    remedy: Option<String>,
}

impl Check {
    fn ok(check: &'static str, detail: impl Into<String>) -> Self {
        Self { check, result: Verdict::Ok, detail: detail.into(), remedy: None }
    }

    fn skip(check: &'static str, detail: impl Into<String>) -> Self {
        Self { result: Verdict::Skip, ..Self::ok(check, detail) }
    }

    fn fail(check: &'static str, detail: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { result: Verdict::Fail, remedy: Some(remedy.into()), ..Self::ok(check, detail) }
    }

    fn warn(check: &'static str, detail: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { result: Verdict::Warn, ..Self::fail(check, detail, remedy) }
    }
}

#[derive(Debug, Serialize)]
pub(super) struct Report {
    /// No check has failed.
    safe: bool,
    checks: Vec<Check>,
    #[serde(skip)]
    pub(super) exit: Exit,
}

pub(super) fn examine(flags: &ControlFlags, scratch: Option<&NfsPath>) -> Report {
    let status = Replies::send(&Request::Status, flags.state_dir.clone()).and_then(Replies::single);
    let status: Status = match status {
        Ok(status) => status,
        Err(failure) => {
            let remedy = match failure.exit {
                Exit::NotRunning => "start `lockward serve`, or give its --state-dir",
                Exit::Unhealthy => "see the server's log, and restart the server",
                _ => "run this as root, with the server's version of Lockward",
            };
            let checks =
                vec![Check::fail("server", failure.message, remedy), host::lock_managers(None)];
            return Report { safe: false, checks, exit: failure.exit };
        }
    };
    let mut checks = vec![server::running(&status)];
    if status.role == Role::Standby {
        checks.push(server::store(&status));
    } else {
        checks.push(host::registration(&status));
        checks.push(host::lock_managers(Some(&status)));
        checks.push(server::store(&status));
        checks.push(server::nfs_server(&status));
        checks.extend(host::exports(&status));
        checks.extend(host::version_4(&status));
        checks.extend(server::handles(&status));
        checks.extend(server::mirror(&status));
        checks.extend(server::callback_paths(flags, &status));
    }
    if let Some(path) = scratch {
        checks.extend(scratch::examine(path, &status));
    }
    let safe = checks.iter().all(|check| check.result != Verdict::Fail);
    Report { safe, checks, exit: if safe { Exit::Done } else { Exit::Unhealthy } }
}

pub(super) fn show(out: &mut impl Write, report: &Report) -> io::Result<()> {
    for Check { check, result, detail, remedy } in &report.checks {
        let word = match result {
            Verdict::Ok => "ok",
            Verdict::Warn => "WARN",
            Verdict::Fail => "FAIL",
            Verdict::Skip => "skip",
        };
        writeln!(out, "{word:6}{check:18}{detail}")?;
        if let Some(remedy) = remedy {
            writeln!(out, "{:24}remedy: {remedy}", "")?;
        }
    }
    Ok(())
}
