//! `lockward dlm`: a node of the cluster lock manager, and the commands that use one.

mod client;
mod descendants;
mod exit;
mod messages;
mod metrics;
mod node;
mod recovery;
mod run;
mod sessions;
mod status;
mod supervisor;

use std::path::PathBuf;
use std::process::ExitCode;

use crate::args::dlm::{Command, StateDirFlag};
use crate::state_dir::default_state_dir;

pub(crate) fn main(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Node(args) => node::run(&args).map(|()| ExitCode::SUCCESS),
        Command::Run(args) => Ok(run::run(&args)),
        Command::Status(args) => Ok(status::run(&args)),
        Command::Replay { command } => recovery::run_supervised(&command),
    }
}

/// The node's state directory: `--state-dir`, or else `lockward-dlm` beside the lock server's.
fn state_dir(flag: &StateDirFlag) -> anyhow::Result<PathBuf> {
    match &flag.state_dir {
        Some(path) => Ok(path.clone()),
        None => Ok(default_state_dir()?.with_file_name("lockward-dlm")),
    }
}
