//! The `lockward` command. When started as `rpc.statd` or `sm-notify`, it acts as that program.

use std::process::ExitCode;

fn main() -> ExitCode {
    lockward::run_command()
}
