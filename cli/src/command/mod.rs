//! Chooses the command by the program's name and arguments, and runs it.

use std::env;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use crate::args::{Command, RawArgs};
use crate::{dlm, generate, migrate, nfs_utils, operator, probe, serve};

/// The `main` of the `lockward` executable. Any release may change it.
pub fn run_command() -> ExitCode {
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
        Command::Control(command) => Ok(operator::commands::run(command)),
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
