//! The `lockward` command.

mod args;
mod job;
mod log;
mod portmap;
mod probe;
mod serve;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

use self::args::Command;

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Serve(args) => serve::run(args),
        Command::Probe(args) => probe::run(&args),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    _ = writeln!(io::stderr(), "lockward: {error:#}");
    ExitCode::FAILURE
}
