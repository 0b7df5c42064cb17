//! The flags of `lockward dlm`.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use lockward_core::dlm::{Mode, NodeId};

use super::store::StoreArg;
use super::values::{listen_address, local_path_parser, metrics_address};
use super::{LogFormat, LogLevel, Runtime};

const DEFAULT_PORT: u16 = 7600;

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Run a node of the cluster
    Node(Box<Node>),
    /// Run a command under a lock, like flock(1) across the cluster
    #[command(
        override_usage = "lockward dlm run [OPTIONS] <NAME> -- <COMMAND>...",
        after_help = "The command gets its fencing token in LOCKWARD_TOKEN, and is killed if the \
            lock is lost. The exit status is that of the command, except: 69 if no node is \
            running, 75 if the lock was not granted, 76 if the lock was lost, and 126 or 127 if \
            the command cannot be run."
    )]
    Run(Run),
    /// Show the cluster's status as one node sees it, and that node's locks
    Status(Status),
    /// Used internally by a node to supervise its --on-recover command
    #[command(hide = true)]
    Replay { command: String },
}

#[derive(Debug, Args)]
pub(crate) struct StateDirFlag {
    /// The node's state directory, which holds its socket [default: /var/lib/lockward-dlm as root,
    /// else $XDG_STATE_HOME/lockward-dlm]
    #[arg(long, value_name = "DIR", value_parser = local_path_parser())]
    pub(crate) state_dir: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub(crate) struct Node {
    /// This node's ID, from 1 to 64; the member with the lowest ID is the master
    #[arg(long, value_name = "N")]
    pub(crate) id: NodeId,

    /// The address at which the other nodes reach this node [default port: 7600]
    #[arg(long, value_name = "ADDR:PORT", value_parser = node_address)]
    pub(crate) listen: SocketAddr,

    /// The arbiter, which decides cluster membership: a file if all nodes run on one machine, or a
    /// postgres:// URL
    #[arg(long, value_name = "FILE|URL")]
    pub(crate) arbiter: StoreArg,

    /// A file whose first line is the database's password [default: PGPASSWORD]
    #[arg(long, value_name = "FILE", value_parser = local_path_parser())]
    pub(crate) arbiter_password_file: Option<PathBuf>,

    /// The cluster's name, which lets several clusters share one database
    #[arg(long, value_name = "NAME", default_value = "default")]
    pub(crate) cluster: String,

    #[command(flatten)]
    pub(crate) state_dir: StateDirFlag,

    /// A shell command that replays the journal of node $LOCKWARD_DEAD_NODE
    #[arg(long, value_name = "COMMAND")]
    pub(crate) on_recover: Option<String>,

    /// How long a node remains a member while it cannot reach the arbiter
    #[arg(long, value_name = "SECONDS", value_parser = duration, default_value = "5")]
    pub(crate) lease: Duration,

    /// The interval between this node's heartbeats to the other nodes [default: 0.4 times the
    /// lease]
    #[arg(long, value_name = "SECONDS", value_parser = duration)]
    pub(crate) renew_every: Option<Duration>,

    /// How long two nodes may be out of contact before one of them is evicted [default: 3 times the
    /// lease]
    #[arg(long, value_name = "SECONDS", value_parser = duration)]
    pub(crate) dead_after: Option<Duration>,

    /// How long a holder may block other requests before a warning is logged, and how long it may
    /// delay this node's shutdown
    #[arg(long, value_name = "SECONDS", value_parser = duration, default_value = "10")]
    pub(crate) bast_timeout: Duration,

    /// The event loop to run on
    #[arg(long, value_enum, default_value = "tokio")]
    pub(crate) runtime: Runtime,

    /// Serve /metrics and /health over HTTP on this address
    #[arg(long, value_name = "[ADDR]:PORT", value_parser = metrics_address)]
    pub(crate) metrics: Option<SocketAddr>,

    /// The log format
    #[arg(long, value_enum, value_name = "FORMAT", default_value = "text")]
    pub(crate) log_format: LogFormat,

    /// The log level [default: RUST_LOG, else info]
    #[arg(long, value_enum, value_name = "LEVEL")]
    pub(crate) log_level: Option<LogLevel>,
}

#[derive(Debug, Args)]
pub(crate) struct Run {
    #[command(flatten)]
    pub(crate) state_dir: StateDirFlag,

    /// The lock mode; PR is shared and EX is exclusive
    #[arg(long, default_value = "EX", ignore_case = true, value_parser = mode())]
    pub(crate) mode: Mode,

    /// Fail immediately if the lock cannot be granted
    #[arg(long, conflicts_with = "wait")]
    pub(crate) no_wait: bool,

    /// Fail if the lock is not granted within this time [default: wait forever]
    #[arg(long, value_name = "SECONDS", value_parser = duration)]
    pub(crate) wait: Option<Duration>,

    /// The resource to lock: any name that the nodes agree on
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    pub(crate) name: String,

    /// The command and its arguments
    #[arg(last = true, required = true)]
    pub(crate) command: Vec<OsString>,
}

#[derive(Debug, Args)]
pub(crate) struct Status {
    #[command(flatten)]
    pub(crate) state_dir: StateDirFlag,

    /// Print the output as JSON
    #[arg(long)]
    pub(crate) json: bool,
}

fn mode() -> impl TypedValueParser<Value = Mode> {
    PossibleValuesParser::new(["NL", "CR", "CW", "PR", "PW", "EX"]).try_map(|text| text.parse())
}

fn node_address(text: &str) -> Result<SocketAddr, &'static str> {
    if let Ok(address) = text.parse() {
        return Ok(address);
    }
    match listen_address(text) {
        Ok(ip) => Ok(SocketAddr::new(ip, DEFAULT_PORT)),
        Err(_) => Err("expected an IP address and a port, such as 192.0.2.1:7600"),
    }
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let length = seconds.or_else(|| humantime::parse_duration(text).ok());
    length
        .filter(|length| !length.is_zero())
        .ok_or("expected a number of seconds above 0, or a time such as 500ms")
}
