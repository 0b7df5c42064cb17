//! The `lockward` command. Under the name `rpc.statd` or `sm-notify`, it is that program.

mod args;
mod job;
mod log;
mod nfs_utils;
mod portmap;
mod privileges;
mod probe;
mod serve;

use std::env;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use self::args::{Command, Verbatim};

fn main() -> ExitCode {
    let mut arguments = env::args_os();
    let called = PathBuf::from(arguments.next().unwrap_or_default());
    let command = match called.file_name().and_then(OsStr::to_str) {
        Some("rpc.statd" | "statd") => Command::Statd(Verbatim { flags: arguments.collect() }),
        Some("sm-notify") => Command::SmNotify(Verbatim { flags: arguments.collect() }),
        _ => Command::parse(),
    };
    let result = match command {
        Command::Serve(args) => serve::run(args),
        Command::Probe(args) => probe::run(&args),
        Command::Statd(args) => return nfs_utils::statd::main(args.flags),
        Command::SmNotify(args) => return nfs_utils::sm_notify::main(args.flags),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    _ = writeln!(io::stderr(), "lockward: {error:#}");
    ExitCode::FAILURE
}
