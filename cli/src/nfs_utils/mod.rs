//! `rpc.statd` and `sm-notify`: the command lines, files and exit codes of nfs-utils, around the
//! core's status monitor and notifier.

mod boot;
mod conf;
mod detach;
mod directory;
mod flag;
mod kernel;
mod log;
mod ports;
pub(crate) mod sm_notify;
pub(crate) mod statd;
mod watch;

use std::ffi::CStr;
use std::process::ExitCode;

use self::log::Log;

const VERSION: &str = concat!("(Lockward) ", env!("CARGO_PKG_VERSION"));

/// Runs `rpc.statd` or `sm-notify` under its own process name, which init scripts and syslog use.
fn run_as(name: &'static CStr, program: impl FnOnce(&Log) -> anyhow::Result<ExitCode>) -> ExitCode {
    _ = nix::sys::prctl::set_name(name);
    program(&Log::init(name)).unwrap_or_else(|error| {
        tracing::error!("{error:#}");
        ExitCode::FAILURE
    })
}
