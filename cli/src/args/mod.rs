//! The commands and their flags.

pub(crate) mod dlm;
pub(crate) mod store;

use std::ffi::OsString;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum};
use lockward_core::{FileHandle, Subnet};

use self::store::Unchecked;

pub(crate) const DEFAULT_PORT: u16 = 4045;

/// File locking and crash recovery for NFSv3 (NLM and NSM)
#[derive(Debug, Parser)]
#[command(name = "lockward", version)]
pub(crate) enum Command {
    /// Run the lock server
    Serve(Serve),
    /// Move a stopped server's state to another store or name
    Migrate(Migrate),
    /// Take, test and release a lock on a server, and time each step
    Probe(Probe),
    #[command(flatten)]
    Control(Control),
    /// Lock among the nodes of a cluster, with no lock server
    #[command(subcommand)]
    Dlm(dlm::Command),
    /// Be rpc.statd, the status monitor for the kernel's lock manager
    #[command(disable_help_flag = true)]
    Statd(Verbatim),
    /// Be sm-notify, which tells NFS peers that this host has rebooted
    #[command(disable_help_flag = true)]
    SmNotify(Verbatim),
    /// Write the man pages and the shell completions into a folder
    Generate {
        /// It is created if need be
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
}

/// Flags that a command reads itself, since it must treat mistakes as nfs-utils does.
#[derive(Debug, Args)]
pub(crate) struct Verbatim {
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    pub(crate) flags: Vec<OsString>,
}

/// The commands that ask a running server.
#[derive(Debug, Subcommand)]
pub(crate) enum Control {
    /// Show how the server is
    Status(Reach),
    /// List who holds what, and who waits for whom
    Locks {
        #[command(flatten)]
        reach: Reach,
        /// Only those of the hosts with this name, address, or NAME@ADDR
        #[arg(long, value_name = "NAME_OR_ADDR")]
        host: Option<String>,
        /// Only those on the file with this handle, in hexadecimal
        #[arg(long, value_name = "HANDLE")]
        file: Option<FileHandle>,
    },
    /// List the hosts that the server knows
    Hosts(Reach),
    /// Free the locks of a dead host, or one stuck lock, and serve their waiters
    #[command(
        group = ArgGroup::new("scope").args(["host", "file"]).multiple(true),
        after_help = "Several of --host, --file, --process and --address free only what matches them all.\n\
                      The holders are not told. One that is alive goes on as if it had its locks."
    )]
    Clear {
        #[command(flatten)]
        reach: Reach,
        #[command(flatten)]
        target: ClearTarget,
        /// Only say what would be freed
        #[arg(long)]
        dry_run: bool,
    },
    /// Start or end a grace period
    Grace {
        #[command(flatten)]
        reach: Reach,
        #[command(subcommand)]
        action: GraceAction,
    },
}

#[derive(Debug, Args)]
pub(crate) struct Reach {
    /// The server's state folder [default: as for serve]
    #[arg(long, value_name = "DIR", global = true)]
    pub(crate) state_dir: Option<PathBuf>,

    /// Print JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

#[derive(Debug, Args)]
#[group(required = true, multiple = true)]
pub(crate) struct ClearTarget {
    /// All that one host has: give its name, its address, or NAME@ADDR
    #[arg(long, value_name = "NAME_OR_ADDR")]
    pub(crate) host: Option<String>,

    /// All that is held on one file: give its handle, in hexadecimal
    #[arg(long, value_name = "HANDLE")]
    pub(crate) file: Option<FileHandle>,

    /// Only what one process has: give its number from `locks`, and --host or --file too
    #[arg(long, value_name = "NUMBER", allow_negative_numbers = true, requires = "scope")]
    pub(crate) process: Option<i32>,

    /// All that was asked for at one address of this server
    #[arg(long, value_name = "LOCAL_ADDR", value_parser = listen_address)]
    pub(crate) address: Option<IpAddr>,
}

#[derive(Debug, Clone, Copy, Subcommand)]
pub(crate) enum GraceAction {
    /// Notify the hosts and take their reclaims, without a restart
    Start,
    /// End it now; a host that has yet to reclaim loses its locks without knowing
    End,
}

#[derive(Debug, Args)]
pub(crate) struct Serve {
    /// A TOML file with these settings and more; flags override it
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,

    /// Check the settings, and do not start
    #[arg(long)]
    pub(crate) check: bool,

    /// Start on another store or name than last time, even if that forgets clients that hold locks
    #[arg(long)]
    pub(crate) forget_clients: bool,

    #[command(flatten)]
    pub(crate) flags: Flags,
}

#[derive(Debug, Args)]
#[command(
    after_help = "Stop every server of the service first. If the command is interrupted, run it again."
)]
pub(crate) struct Migrate {
    /// The server's settings file, for the defaults of the other flags
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,

    /// The server's state directory [default: as for serve]
    #[arg(long, value_name = "DIR")]
    pub(crate) state_dir: Option<PathBuf>,

    /// The store that has the state: embedded, or a postgres:// URL [default: embedded if that was
    /// last used, else the store in the settings]
    #[arg(long, value_name = "STORE")]
    pub(crate) from: Option<Unchecked>,

    /// The name under which it has the state [default: the name last used]
    #[arg(long, value_name = "NAME")]
    pub(crate) from_name: Option<String>,

    /// A file whose first line is the password for --from [default: as for serve]
    #[arg(long, value_name = "FILE")]
    pub(crate) from_password_file: Option<PathBuf>,

    /// The store that is to get the state [default: the store in the settings, else --from]
    #[arg(long, value_name = "STORE")]
    pub(crate) to: Option<Unchecked>,

    /// The name that the server is to have [default: the name in the settings, else --from-name]
    #[arg(long, value_name = "NAME")]
    pub(crate) to_name: Option<String>,

    /// A file whose first line is the password for --to [default: as for serve]
    #[arg(long, value_name = "FILE")]
    pub(crate) to_password_file: Option<PathBuf>,

    /// Go ahead even if that forgets clients, such as those that the destination has already
    #[arg(long)]
    pub(crate) forget_clients: bool,

    /// Move nothing: the directory or database was copied here on purpose, and no server has used
    /// the original since
    #[arg(long, conflicts_with_all = ["to", "to_name", "to_password_file", "forget_clients"])]
    pub(crate) accept_copy: bool,
}

/// What both the command line and the settings file can set.
#[derive(Debug, Default, PartialEq, Eq, Args)]
pub(crate) struct Flags {
    /// Where to keep the list of clients [default: /var/lib/lockward as root, else
    /// $XDG_STATE_HOME/lockward]
    #[arg(long, value_name = "DIR")]
    pub(crate) state_dir: Option<PathBuf>,

    /// An IP address to listen on; may be repeated [default: all]
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    pub(crate) listen: Vec<IpAddr>,

    /// The port for NLM and NSM, over UDP and TCP; 0 picks a free one [default: 4045]
    #[arg(long)]
    pub(crate) port: Option<u16>,

    /// The name in our reboot notices, under which clients mount us [default: the host name]
    #[arg(long)]
    pub(crate) name: Option<String>,

    /// How long clients have to reclaim their locks after a restart [default: 90]
    #[arg(long, value_name = "SECONDS", value_parser = duration)]
    pub(crate) grace: Option<Duration>,

    /// The event loop to run on [default: tokio]
    #[arg(long, value_enum)]
    pub(crate) runtime: Option<Runtime>,

    /// How clients find our port [default: auto]
    #[arg(long, value_enum)]
    pub(crate) portmap: Option<Portmap>,

    /// A network or an address that may call; may be repeated [default: all]
    #[arg(long, value_name = "CIDR")]
    pub(crate) allow: Vec<Subnet>,

    /// The user to become after binding
    #[arg(long, value_name = "NAME")]
    pub(crate) user: Option<String>,

    /// Where state is kept: embedded, memory, or a postgres:// URL. Servers with the same name and
    /// database stand in for each other [default: embedded]
    #[arg(long, value_name = "STORE")]
    pub(crate) store: Option<Unchecked>,

    /// A file whose first line is the database's password [default: PGPASSWORD]
    #[arg(long, value_name = "FILE")]
    pub(crate) store_password_file: Option<PathBuf>,

    /// Store every lock before granting it, so that a crash needs no grace period
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub(crate) durable_locks: Option<bool>,

    /// How long a standby waits for an active server that has fallen silent [default: 10]
    #[arg(long, value_name = "SECONDS", value_parser = duration)]
    pub(crate) lease: Option<Duration>,

    /// A shell command to run on taking over, such as one that adds the service's address
    #[arg(long, value_name = "COMMAND")]
    pub(crate) on_active: Option<String>,

    /// A shell command to run at the start, and on ceasing to be active
    #[arg(long, value_name = "COMMAND")]
    pub(crate) on_standby: Option<String>,

    /// Where to serve /metrics and /health over HTTP
    #[arg(long, value_name = "ADDR:PORT", value_parser = metrics_address)]
    pub(crate) metrics: Option<SocketAddr>,

    /// How to write the log [default: text]
    #[arg(long, value_enum, value_name = "FORMAT")]
    pub(crate) log_format: Option<LogFormat>,

    /// How much to log; debug has every request [default: RUST_LOG, else info]
    #[arg(long, value_enum, value_name = "LEVEL")]
    pub(crate) log_level: Option<LogLevel>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Portmap {
    /// Register with rpcbind if it runs, else serve the portmapper, else warn
    Auto,
    /// Register with rpcbind, or fail
    System,
    /// Serve the portmapper on port 111, or fail
    Builtin,
    /// Do neither
    Off,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Runtime {
    Tokio,
    Mio,
}

#[derive(Debug, Args)]
pub(crate) struct Probe {
    /// The server [default: this host; its portmapper's port, or else 4045]
    #[arg(value_name = "HOST[:PORT]", value_parser = server)]
    pub(crate) server: Option<Server>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Server {
    pub(crate) host: String,
    pub(crate) port: Option<u16>,
}

fn without_brackets(text: &str) -> &str {
    text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text)
}

pub(crate) fn listen_address(text: &str) -> Result<IpAddr, &'static str> {
    without_brackets(text).parse().map_err(|_| match text.parse::<SocketAddr>() {
        Ok(_) => "give the address alone, and the port with --port",
        Err(_) => "expected an IP address, such as 192.0.2.1 or ::1",
    })
}

pub(crate) fn metrics_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text =
        text.strip_prefix("localhost:").map_or(text.into(), |port| format!("127.0.0.1:{port}"));
    text.parse().map_err(|_| "expected an address and a port, such as 127.0.0.1:9645 or [::]:9645")
}

pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().map(Duration::from_secs);
    seconds
        .or_else(|_| humantime::parse_duration(text))
        .map_err(|_| "expected whole seconds, or a time such as 5m")
        .and_then(at_least_a_second)
}

pub(crate) fn at_least_a_second(length: Duration) -> Result<Duration, &'static str> {
    if length < Duration::from_secs(1) { Err("expected at least 1 second") } else { Ok(length) }
}

fn server(text: &str) -> Result<Server, String> {
    let is_bare_ipv6 =
        text.ends_with(']') || (!text.starts_with('[') && text.matches(':').count() > 1);
    let (host, port) = match text.rsplit_once(':').filter(|_| !is_bare_ipv6) {
        Some((host, port)) => {
            let number = port.parse().ok().filter(|&port| port != 0);
            (host, Some(number.ok_or_else(|| format!("{port:?} is not a port from 1 to 65535"))?))
        }
        None => (text, None),
    };
    match without_brackets(host) {
        "" => Err("the host is missing".into()),
        host => Ok(Server { host: host.into(), port }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_may_be_a_name_or_an_address_with_or_without_a_port() {
        for (text, host, port) in [
            ("files", "files", None),
            ("files:99", "files", Some(99)),
            ("127.0.0.1:99", "127.0.0.1", Some(99)),
            ("::1", "::1", None),
            ("[::1]", "::1", None),
            ("[::1]:99", "::1", Some(99)),
        ] {
            assert_eq!(server(text), Ok(Server { host: host.into(), port }));
        }
        for bad in ["", ":99", "files:", "files:0", "files:65536", "[::1]:x"] {
            assert!(server(bad).is_err(), "{bad}");
        }
    }
}
