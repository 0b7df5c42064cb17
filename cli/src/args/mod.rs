//! The command line: the commands, their flags, and the parsers of flag values.
//!
//! The doc comments on commands and flags become the `--help` output and the man pages.

pub(crate) mod dlm;
mod file;
mod serve;
pub(crate) mod store;
pub(crate) mod values;

use std::ffi::OsString;
use std::net::IpAddr;
use std::path::PathBuf;

use clap::{ArgGroup, Args, CommandFactory, FromArgMatches, Parser, Subcommand};

pub(crate) use self::file::{FileArg, NfsPath};
use self::file::{file_parser, path_parser};
pub(crate) use self::serve::{Flags, Nfs, Portmap, Register, Runtime};
use self::store::StoreArg;
pub(crate) use self::values::Server;
use self::values::{listen_address, local_path_parser, server_or_export};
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
        #[arg(value_name = "DIR", value_parser = local_path_parser())]
        directory: PathBuf,
    },
}

impl Command {
    /// Parses a whole command line. Keywords such as `INFO` may be in any case.
    pub(crate) fn from_words(words: &[OsString]) -> Result<Self, clap::Error> {
        fn ignore_case(command: clap::Command) -> clap::Command {
            let takes_keywords = |arg: &clap::Arg| arg.get_action().takes_values();
            command
                .mut_args(|arg| if takes_keywords(&arg) { arg.ignore_case(true) } else { arg })
                .mut_subcommands(ignore_case)
        }
        Self::from_arg_matches(&ignore_case(Self::command()).try_get_matches_from(words)?)
    }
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
    /// Start, end or show a grace period
    Grace {
        #[command(flatten)]
        flags: ControlFlags,
        #[command(subcommand)]
        action: GraceAction,
    },
}

impl Control {
    pub(crate) fn flags_mut(&mut self) -> &mut ControlFlags {
        match self {
            Self::Status(flags)
            | Self::Hosts(flags)
            | Self::Locks { flags, .. }
            | Self::Clear { flags, .. }
            | Self::Doctor { flags, .. }
            | Self::Grace { flags, .. } => flags,
        }
    }
}

#[derive(Debug, Args)]
pub(crate) struct ControlFlags {
    /// The server's state directory [default: same as for serve]
    #[arg(long, value_name = "DIR", global = true, value_parser = local_path_parser())]
    pub(crate) state_dir: Option<PathBuf>,

    /// The server's settings file, to take the state directory from
    #[arg(long, value_name = "FILE", global = true, value_parser = local_path_parser())]
    pub(crate) config: Option<PathBuf>,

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
    #[command(alias = "stop")]
    End,
    /// Show whether a grace period is running, and how many hosts have yet to reclaim
    Status,
}

#[derive(Debug, Args)]
#[command(after_help = "Each setting can also come from an environment variable, such as \
    LOCKWARD_STATE_DIR for --state-dir. Flags override variables, which override the settings file.")]
pub(crate) struct Serve {
    /// Read settings from this TOML file, which can set more than the flags can; flags override it
    #[arg(long, value_name = "FILE", value_parser = local_path_parser())]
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
    #[arg(long, value_name = "FILE", value_parser = local_path_parser())]
    pub(crate) config: Option<PathBuf>,

    /// The server's state directory [default: same as for serve]
    #[arg(long, value_name = "DIR", value_parser = local_path_parser())]
    pub(crate) state_dir: Option<PathBuf>,

    /// The source store: embedded, or a postgres:// URL [default: embedded if that was last used,
    /// else the store in the settings]
    #[arg(long, value_name = "STORE")]
    pub(crate) from: Option<StoreArg>,

    /// The server's name in the source store [default: the name last used]
    #[arg(long, value_name = "NAME")]
    pub(crate) from_name: Option<String>,

    /// A file whose first line is the password for --from [default: same as for serve]
    #[arg(long, value_name = "FILE", value_parser = local_path_parser())]
    pub(crate) from_password_file: Option<PathBuf>,

    /// The destination store [default: the store in the settings, else --from]
    #[arg(long, value_name = "STORE")]
    pub(crate) to: Option<StoreArg>,

    /// The server's name after the migration [default: the name in the settings, else --from-name]
    #[arg(long, value_name = "NAME")]
    pub(crate) to_name: Option<String>,

    /// A file whose first line is the password for --to [default: same as for serve]
    #[arg(long, value_name = "FILE", value_parser = local_path_parser())]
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
    /// The server to probe, which may also be given as HOST:/EXPORT [default: this host, on the port that its portmapper lists, or else
    /// 4045]
    #[arg(value_name = "HOST[:PORT]", value_parser = server_or_export)]
    pub(crate) server: Option<Server>,
}
