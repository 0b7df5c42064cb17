//! The flags of `lockward dlm`.

use std::ffi::OsString;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use lockward_core::dlm::{Mode, NodeId};

use super::store::Unchecked;
use super::{LogFormat, LogLevel, Runtime, listen_address, metrics_address};

const DEFAULT_PORT: u16 = 7600;

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Run a node of the cluster
    Node(Box<Node>),
    /// Run a command under a lock, like flock(1) across the cluster
    #[command(
        override_usage = "lockward dlm run [OPTIONS] <NAME> -- <COMMAND>...",
        after_help = "The command finds its fencing token in LOCKWARD_TOKEN, and is killed if \
        the lock is lost. The exit status is the command's, or: 69 no node runs, 75 the lock was \
        not granted, 76 the lock was lost, 126 or 127 the command cannot be run."
    )]
    Run(Run),
    /// Show the cluster as one node sees it, and that node's locks
    Status(Status),
    /// How a node runs --on-recover
    #[command(hide = true)]
    Replay { command: String },
}

#[derive(Debug, Args)]
pub(crate) struct StateDirFlag {
    /// The node's own folder, for its socket [default: /var/lib/lockward-dlm as root, else
    /// $XDG_STATE_HOME/lockward-dlm]
    #[arg(long, value_name = "DIR")]
    pub(crate) state_dir: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub(crate) struct Node {
    /// This node's number, from 1 to 64; the lowest is master
    #[arg(long, value_name = "N")]
    pub(crate) id: NodeId,

    /// Where the other nodes reach this one [default port: 7600]
    #[arg(long, value_name = "ADDR:PORT", value_parser = node_address)]
    pub(crate) listen: SocketAddr,

    /// Who decides membership: a file for nodes on one machine, or a postgres:// URL
    #[arg(long, value_name = "FILE|URL")]
    pub(crate) arbiter: Unchecked,

    /// A file whose first line is the database's password [default: PGPASSWORD]
    #[arg(long, value_name = "FILE")]
    pub(crate) arbiter_password_file: Option<PathBuf>,

    /// Which of the database's clusters this is
    #[arg(long, value_name = "NAME", default_value = "default")]
    pub(crate) cluster: String,

    #[command(flatten)]
    pub(crate) folder: StateDirFlag,

    /// A shell command that replays the journal of node $LOCKWARD_DEAD_NODE
    #[arg(long, value_name = "COMMAND")]
    pub(crate) on_recover: Option<String>,

    /// How long a node stays a member without reaching the arbiter
    #[arg(long, value_name = "SECONDS", value_parser = duration, default_value = "5")]
    pub(crate) lease: Duration,

    /// How often the other nodes hear from this one [default: 0.4 leases]
    #[arg(long, value_name = "SECONDS", value_parser = duration)]
    pub(crate) renew_every: Option<Duration>,

    /// How long two nodes may not hear each other before one is put out [default: 3 leases]
    #[arg(long, value_name = "SECONDS", value_parser = duration)]
    pub(crate) dead_after: Option<Duration>,

    /// How long a holder may keep others waiting before that is logged, or keep this node from leaving
    #[arg(long, value_name = "SECONDS", value_parser = duration, default_value = "10")]
    pub(crate) bast_timeout: Duration,

    /// The event loop to run on
    #[arg(long, value_enum, default_value = "tokio")]
    pub(crate) runtime: Runtime,

    /// Where to serve /metrics and /health over HTTP
    #[arg(long, value_name = "ADDR:PORT", value_parser = metrics_address)]
    pub(crate) metrics: Option<SocketAddr>,

    /// How to write the log
    #[arg(long, value_enum, value_name = "FORMAT", default_value = "text")]
    pub(crate) log_format: LogFormat,

    /// How much to log [default: RUST_LOG, else info]
    #[arg(long, value_enum, value_name = "LEVEL")]
    pub(crate) log_level: Option<LogLevel>,
}

#[derive(Debug, Args)]
pub(crate) struct Run {
    #[command(flatten)]
    pub(crate) folder: StateDirFlag,

    /// How to hold it: PR is shared, and EX exclusive
    #[arg(long, default_value = "EX", ignore_case = true, value_parser = mode())]
    pub(crate) mode: Mode,

    /// Give up at once if the lock is taken
    #[arg(long, conflicts_with = "wait")]
    pub(crate) no_wait: bool,

    /// Give up after this long [default: never]
    #[arg(long, value_name = "SECONDS", value_parser = duration)]
    pub(crate) wait: Option<Duration>,

    /// What to lock: any name that the nodes agree on
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    pub(crate) name: String,

    /// The command and its arguments
    #[arg(last = true, required = true)]
    pub(crate) command: Vec<OsString>,
}

#[derive(Debug, Args)]
pub(crate) struct Status {
    #[command(flatten)]
    pub(crate) folder: StateDirFlag,

    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

fn mode() -> impl TypedValueParser<Value = Mode> {
    PossibleValuesParser::new(["NL", "CR", "CW", "PR", "PW", "EX"]).try_map(|text| text.parse())
}

fn node_address(text: &str) -> Result<SocketAddr, &'static str> {
    let alone = |_| listen_address(text).map(|ip: IpAddr| (ip, DEFAULT_PORT).into());
    text.parse()
        .or_else(alone)
        .map_err(|_| "expected an IP address and a port, such as 192.0.2.1:7600")
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let length = seconds.or_else(|| humantime::parse_duration(text).ok());
    length
        .filter(|length| !length.is_zero())
        .ok_or("expected seconds above 0, or a time such as 500ms")
}
