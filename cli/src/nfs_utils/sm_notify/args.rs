//! The flags of `sm-notify`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Parser;

use crate::nfs_utils::flag::{OrEmpty, or_empty, text};
use crate::nfs_utils::ports;

/// Notify NFS peers that this host has rebooted
#[derive(Debug, Parser)]
#[command(name = "sm-notify", version = crate::nfs_utils::VERSION, args_override_self = true)]
#[command(after_help = "Flags override the [sm-notify] section of /etc/nfs.conf.")]
pub(crate) struct Args {
    /// Stay in the foreground, and log everything to standard error
    #[arg(short = 'd')]
    pub(super) debug: bool,

    /// Send notifications even if sm-notify has already run since the last boot
    #[arg(short = 'f')]
    pub(super) force: bool,

    /// How long to retry unanswered notifications; 0 means forever [default: 15]
    #[arg(short = 'm', value_name = "MINUTES", value_parser = or_empty(minutes))]
    pub(super) retry_minutes: Option<OrEmpty<u32>>,

    /// Do not increase the NSM state number; implies -f
    #[arg(short = 'n')]
    pub(super) keep_state: bool,

    /// The source port for notifications [default: a reserved port]
    #[arg(short = 'p', value_parser = or_empty(port))]
    pub(super) port: Option<OrEmpty<u16>>,

    /// The host name to announce, and the source address for notifications [default: the name in
    /// each record]
    #[arg(short = 'v', value_name = "NAME_OR_ADDR", value_parser = or_empty(text))]
    pub(super) source: Option<OrEmpty<String>>,

    /// The directory that holds state, sm and sm.bak [default: /var/lib/nfs]
    #[arg(short = 'P', long = "state-directory-path", value_name = "DIR")]
    pub(super) directory: Option<PathBuf>,
}

fn minutes(value: OsString) -> Result<u32, &'static str> {
    text(value)?.trim().parse().map_err(|_| "expected a number of minutes")
}

fn port(value: OsString) -> Result<u16, &'static str> {
    ports::parse(text(value)?.trim()).ok_or("expected a port up to 65535")
}
