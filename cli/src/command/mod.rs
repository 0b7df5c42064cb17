//! Chooses the command by the program's name and arguments, and runs it.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::path::Path;
use std::process::{self, ExitCode};

use crate::args::values::Lookalike;
use crate::args::{Command, RawArgs};
use crate::{dlm, generate, migrate, nfs_utils, operator, probe, serve};

/// The `main` of the `lockward` executable. Any release may change it.
pub fn run_command() -> ExitCode {
    let result = match parse(&Vec::from_iter(env::args_os())) {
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

/// Exits if the command line is invalid, or asks for help.
fn parse(words: &[OsString]) -> Command {
    let rest = words.get(1..).unwrap_or_default();
    let program = words.first().and_then(|program| Path::new(program).file_name());
    let raw = |flags: &[OsString]| RawArgs { flags: flags.into() };
    match (program.and_then(OsStr::to_str), rest) {
        (Some("rpc.statd" | "statd"), _) => return Command::Statd(raw(rest)),
        (Some("sm-notify"), _) => return Command::SmNotify(raw(rest)),
        // Only these two commands know their own flags.
        (_, [help, name]) if help == "help" && name == "statd" => {
            return Command::Statd(raw(&["--help".into()]));
        }
        (_, [help, name]) if help == "help" && name == "sm-notify" => {
            return Command::SmNotify(raw(&["--help".into()]));
        }
        _ => {}
    }
    Command::from_words(words).unwrap_or_else(|error| {
        _ = error.print();
        if error.use_stderr()
            && let Some(character) = rest.iter().find_map(|word| Lookalike::find(word.to_str()?))
        {
            _ = writeln!(io::stderr(), "\nlockward: the command line has {character}");
        }
        process::exit(error.exit_code())
    })
}
