//! The `lockward` command. When started as `rpc.statd` or `sm-notify`, it acts as that program.
//!
//! ```sh
//! lockward serve    # NLM and NSM on port 4045, with no flag and no root
//! lockward probe    # in another terminal: take, test and release a lock
//! lockward --help   # the other commands
//! ```
//!
//! To embed the server, depend on `lockward-core`, `lockward-store` and one of the two runtimes.

mod args;
mod control;
mod dlm;
mod generate;
mod log;
mod metrics;
mod migrate;
mod nfs;
mod nfs_utils;
mod os;
mod probe;
mod runtime;
mod serve;
mod server_state;
mod settings;
mod state_dir;

use std::env;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use self::args::{Command, RawArgs};

fn main() -> ExitCode {
    let mut arguments = env::args_os();
    let program = PathBuf::from(arguments.next().unwrap_or_default());
    let command = match program.file_name().and_then(OsStr::to_str) {
        Some("rpc.statd" | "statd") => Command::Statd(RawArgs { flags: arguments.collect() }),
        Some("sm-notify") => Command::SmNotify(RawArgs { flags: arguments.collect() }),
        _ => Command::parse(),
    };
    let result = match command {
        Command::Serve(args) => serve::run(args),
        Command::Migrate(args) => migrate::run(args).map(|()| ExitCode::SUCCESS),
        Command::Probe(args) => probe::run(&args).map(|()| ExitCode::SUCCESS),
        Command::Control(command) => Ok(control::commands::run(command)),
        Command::Dlm(command) => dlm::main(command),
        Command::Generate { directory } => generate::run(&directory).map(|()| ExitCode::SUCCESS),
        Command::Statd(args) => Ok(nfs_utils::statd::main(args.flags)),
        Command::SmNotify(args) => Ok(nfs_utils::sm_notify::main(args.flags)),
    };
    result.unwrap_or_else(|error| {
        for line in format!("{error:#}").lines() {
            _ = writeln!(io::stderr(), "lockward: {line}");
        }
        ExitCode::FAILURE
    })
}
