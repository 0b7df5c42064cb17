//! The command line: the commands, their flags, and the parsers of flag values.
//!
//! The doc comments on commands and flags become the `--help` output and the man pages.

pub(crate) mod dlm;
mod file;
mod serve;
pub(crate) mod store;

use std::ffi::OsString;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Parser, Subcommand};

pub(crate) use self::file::{FileArg, NfsPath};
use self::file::{file_parser, path_parser};
pub(crate) use self::serve::{Flags, Nfs, Portmap, Register, Runtime};
use self::store::StoreArg;
pub(crate) use crate::log::{LogFormat, LogLevel};

pub(crate) const NFS_PORT: u16 = 2049;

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
    /// Run or use the distributed lock manager, which locks across a cluster without a lock server
    #[command(subcommand)]
    Dlm(dlm::Command),
    /// Run as rpc.statd, the status monitor for the kernel's lock manager
    #[command(disable_help_flag = true)]
    Statd(RawArgs),
    /// Run as sm-notify, which notifies NFS peers that this host has rebooted
    #[command(disable_help_flag = true)]
    SmNotify(RawArgs),
    /// Write the man pages and the shell completions to a directory
    Generate {
        /// The directory to write to; it is created if it does not exist
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
}

/// Unparsed flags. `statd` and `sm-notify` parse their own, because they must handle usage errors
/// as nfs-utils does.
#[derive(Debug, Args)]
pub(crate) struct RawArgs {
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    pub(crate) flags: Vec<OsString>,
}

/// The commands that talk to a running server over its control socket.
#[derive(Debug, Subcommand)]
pub(crate) enum Control {
    /// Show the status of the running server
    Status(ControlFlags),
    /// List locks, share reservations and blocked requests
    Locks {
        #[command(flatten)]
        flags: ControlFlags,
        #[command(flatten)]
        options: LocksOptions,
    },
    /// List the client hosts that the server knows
    Hosts(ControlFlags),
    /// Free the locks of a dead host, or one stuck lock, so that blocked requests can be granted
    #[command(
        group = ArgGroup::new("scope").args(["host", "file"]).multiple(true),
        after_help = "If you combine --host, --file, --process and --address, only locks that \
            match all of them are freed.\n\
            The holders are not notified. A holder that is still running continues as if it had \
            its locks."
    )]
    Clear {
        #[command(flatten)]
        flags: ControlFlags,
        #[command(flatten)]
        target: ClearTarget,
        /// Show what would be freed, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Check whether locking is safe here, and say how to fix each problem
    #[command(
        after_help = "The exit code is 0 if no check fails, 3 if no server is running, and 5 \
        if any other check fails."
    )]
    Doctor {
        #[command(flatten)]
        flags: ControlFlags,
        /// Also make, rename and link files in this directory through NFS, check whether a lock
        /// would follow each file, and remove the files again
        #[arg(long, value_name = "SERVER:/DIRECTORY", value_parser = path_parser())]
        scratch: Option<NfsPath>,
    },
    /// Start or end a grace period
    Grace {
        #[command(flatten)]
        flags: ControlFlags,
        #[command(subcommand)]
        action: GraceAction,
    },
}

#[derive(Debug, Args)]
pub(crate) struct ControlFlags {
    /// The server's state directory [default: same as for serve]
    #[arg(long, value_name = "DIR", global = true)]
    pub(crate) state_dir: Option<PathBuf>,

    /// Print the output as JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

#[derive(Debug, Args)]
pub(crate) struct LocksOptions {
    /// List only the locks of hosts with this name, address, or NAME@ADDR
    #[arg(long, value_name = "NAME_OR_ADDR")]
    pub(crate) host: Option<String>,

    /// List only the locks on one file, given by its handle in hexadecimal or by its path
    #[arg(long, value_name = "HANDLE|SERVER:/PATH", value_parser = file_parser())]
    pub(crate) file: Option<FileArg>,

    /// Show each file's path. This reads the exports' directories until all files are found, which
    /// can push handles out of the NFS server's cache
    #[arg(long)]
    pub(crate) paths: bool,

    /// The most directory entries that --paths reads
    #[arg(long, value_name = "ENTRIES", default_value_t = 100_000, requires = "paths")]
    pub(crate) walk_limit: u64,
}

#[derive(Debug, Args)]
#[group(required = true, multiple = true)]
pub(crate) struct ClearTarget {
    /// Free the locks of one host, given by name, address, or NAME@ADDR
    #[arg(long, value_name = "NAME_OR_ADDR")]
    pub(crate) host: Option<String>,

    /// Free the locks on one file, given by its handle in hexadecimal or by its path
    #[arg(long, value_name = "HANDLE|SERVER:/PATH", value_parser = file_parser())]
    pub(crate) file: Option<FileArg>,

    /// Free only the locks of one process, given by the number that `lockward locks` shows;
    /// requires --host or --file
    #[arg(long, value_name = "NUMBER", allow_negative_numbers = true, requires = "scope")]
    pub(crate) process: Option<i32>,

    /// Free the locks that were requested through this IP address of the server
    #[arg(long, value_name = "LOCAL_ADDR", value_parser = listen_address)]
    pub(crate) address: Option<IpAddr>,
}

#[derive(Debug, Clone, Copy, Subcommand)]
pub(crate) enum GraceAction {
    /// Start a grace period without a restart: notify the monitored hosts and accept their reclaims
    Start,
    /// End the grace period now; a host that has not reclaimed yet loses its locks and is not told
    End,
}

#[derive(Debug, Args)]
pub(crate) struct Serve {
    /// Read settings from this TOML file, which can set more than the flags can; flags override it
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,

    /// Check the settings and exit, without starting the server
    #[arg(long)]
    pub(crate) check: bool,

    /// Allow a different store or name than at the last start, even if the server then forgets
    /// clients that hold locks
    #[arg(long)]
    pub(crate) forget_clients: bool,

    #[command(flatten)]
    pub(crate) flags: Flags,
}

#[derive(Debug, Args)]
#[command(after_help = "First stop every server of the service, including standbys. If the \
    command is interrupted, run it again.")]
pub(crate) struct Migrate {
    /// The server's settings file, which supplies defaults for the other flags
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,

    /// The server's state directory [default: same as for serve]
    #[arg(long, value_name = "DIR")]
    pub(crate) state_dir: Option<PathBuf>,

    /// The source store: embedded, or a postgres:// URL [default: embedded if that was last used,
    /// else the store in the settings]
    #[arg(long, value_name = "STORE")]
    pub(crate) from: Option<StoreArg>,

    /// The server's name in the source store [default: the name last used]
    #[arg(long, value_name = "NAME")]
    pub(crate) from_name: Option<String>,

    /// A file whose first line is the password for --from [default: same as for serve]
    #[arg(long, value_name = "FILE")]
    pub(crate) from_password_file: Option<PathBuf>,

    /// The destination store [default: the store in the settings, else --from]
    #[arg(long, value_name = "STORE")]
    pub(crate) to: Option<StoreArg>,

    /// The server's name after the migration [default: the name in the settings, else --from-name]
    #[arg(long, value_name = "NAME")]
    pub(crate) to_name: Option<String>,

    /// A file whose first line is the password for --to [default: same as for serve]
    #[arg(long, value_name = "FILE")]
    pub(crate) to_password_file: Option<PathBuf>,

    /// Migrate even if clients are forgotten as a result, such as those already in the destination
    #[arg(long)]
    pub(crate) forget_clients: bool,

    /// Move nothing, but accept a copied state directory or database as the original. Use this only
    /// if the copy was deliberate and no server has used the original since
    #[arg(long, conflicts_with_all = ["to", "to_name", "to_password_file", "forget_clients"])]
    pub(crate) accept_copy: bool,
}

#[derive(Debug, Args)]
pub(crate) struct Probe {
    /// The server to probe [default: this host, on the port that its portmapper lists, or else
    /// 4045]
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
        Ok(_) => "give only the address here, and the port with --port",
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

fn port_number(text: &str) -> Result<u16, String> {
    let number = text.parse().ok().filter(|&port| port != 0);
    number.ok_or_else(|| format!("{text:?} is not a port from 1 to 65535"))
}

fn server(text: &str) -> Result<Server, String> {
    let is_bare_ipv6 =
        text.ends_with(']') || (!text.starts_with('[') && text.matches(':').count() > 1);
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !is_bare_ipv6 => (host, Some(port_number(port)?)),
        _ => (text, None),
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
