//! The flags of `rpc.statd`.

use std::ffi::OsString;
use std::num::NonZeroU16;
use std::path::PathBuf;

use clap::{ArgAction, Parser};

use crate::nfs_utils::conf;
use crate::nfs_utils::flag::{OrEmpty, or_empty, text};
use crate::server::Portmap;

/// The status monitor (NSM) for the kernel's lock manager
#[derive(Debug, Parser)]
#[command(name = "rpc.statd", version = crate::nfs_utils::VERSION, args_override_self = true, infer_long_args = true)]
#[command(disable_help_flag = true, disable_version_flag = true)]
#[command(after_help = "Flags override the [statd] and [lockd] sections of /etc/nfs.conf.")]
pub(crate) struct Args {
    /// Stay in the foreground
    #[arg(short = 'F', long)]
    pub(super) foreground: bool,

    /// With -F: log everything, to standard error
    #[arg(short = 'd', long)]
    pub(super) no_syslog: bool,

    /// The port to listen on [default: the port of "status" in /etc/services, else any free port]
    // nfs-utils takes these abbreviations, which --portmap would make ambiguous.
    #[arg(short, long, aliases = ["p", "po", "por"], value_parser = port, allow_hyphen_values = true)]
    pub(super) port: Option<NonZeroU16>,

    /// How to publish the port: system registers with rpcbind, builtin serves the portmapper on
    /// port 111, and auto does the first if rpcbind is running, else the second [default: system]
    #[arg(long, value_name = "auto|system|builtin", value_parser = or_empty(portmap))]
    pub(super) portmap: Option<OrEmpty<Portmap>>,

    /// The source port for sm-notify's notifications
    #[arg(short, long, value_name = "PORT", value_parser = port, allow_hyphen_values = true)]
    pub(super) outgoing_port: Option<NonZeroU16>,

    /// The host name that sm-notify announces, and whose address it sends from
    #[arg(short, long, value_parser = or_empty(text))]
    pub(super) name: Option<OrEmpty<String>>,

    /// The directory that holds state, sm and sm.bak [default: /var/lib/nfs]
    #[arg(short = 'P', long, value_name = "DIR")]
    pub(super) state_directory_path: Option<PathBuf>,

    /// A program to run for each change to the monitor list, and for each reboot notification
    /// received
    #[arg(short = 'H', long, value_name = "PROGRAM", value_parser = or_empty(|path| Ok(PathBuf::from(path))))]
    pub(super) ha_callout: Option<OrEmpty<PathBuf>>,

    /// Do not run sm-notify
    #[arg(short = 'L', long)]
    pub(super) no_notify: bool,

    /// Run sm-notify and nothing else
    #[arg(short = 'N', long)]
    pub(super) notify_mode: bool,

    /// The port of the kernel's lock manager
    #[arg(short = 'T', long, value_name = "PORT", value_parser = port, allow_hyphen_values = true)]
    pub(super) nlm_port: Option<NonZeroU16>,

    /// The UDP port of the kernel's lock manager, if it differs from --nlm-port
    #[arg(short = 'U', long, value_name = "PORT", value_parser = port, allow_hyphen_values = true)]
    pub(super) nlm_udp_port: Option<NonZeroU16>,

    /// Print the version
    #[arg(short, short_alias = 'V', long, action = ArgAction::Version)]
    version: (),

    /// Print this help
    #[arg(short, short_alias = '?', long, action = ArgAction::Help)]
    help: (),

    /// Extra arguments, which nfs-utils ignores.
    #[arg(hide = true)]
    pub(super) others: Vec<OsString>,
}

fn port(text: &str) -> Result<NonZeroU16, &'static str> {
    text.trim().parse().map_err(|_| "expected a port from 1 to 65535")
}

fn portmap(value: OsString) -> Result<Portmap, &'static str> {
    conf::portmap(&text(value)?).ok_or("expected auto, system or builtin")
}
