//! `lockward generate`: man pages and shell completions, built from the clap definitions.

use std::fs;
use std::path::Path;

use anyhow::Context;
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::args;
use crate::nfs_utils::{sm_notify, statd};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const SEE_ALSO: &str = ".SH SEE ALSO\nThe Lockward manual, which the Debian package installs in \
    /usr/share/doc/lockward/docs.\n";

pub(crate) fn run(directory: &Path) -> anyhow::Result<()> {
    let write = || -> anyhow::Result<()> {
        fs::create_dir_all(directory)?;
        let mut command = all_commands();
        for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
            clap_complete::generate_to(shell, &mut command, "lockward", directory)?;
        }
        write_pages(&command, directory)
    };
    write().with_context(|| format!("cannot write to {}", directory.display()))
}

/// The command tree to document. It includes the flags of `statd` and `sm-notify`, which parse
/// their own, and omits hidden commands.
fn all_commands() -> Command {
    let without_hidden = |dlm: Command| {
        let commands = dlm.get_subcommands().filter(|command| !command.is_hide_set());
        let about = dlm.get_about().cloned().unwrap_or_default();
        Command::new("dlm").about(about).subcommand_required(true).subcommands(commands)
    };
    args::Command::command()
        .disable_help_subcommand(true)
        .mut_subcommand("dlm", without_hidden)
        .mut_subcommand("statd", |_| statd::Args::command().name("statd").version(VERSION))
        .mut_subcommand("sm-notify", |_| sm_notify::Args::command().version(VERSION))
}

fn write_pages(command: &Command, directory: &Path) -> anyhow::Result<()> {
    let page = Man::new(command.clone()).section("8").source(format!("Lockward {VERSION}"));
    let mut roff = Vec::new();
    page.render(&mut roff)?;
    let roff = String::from_utf8(roff)?.replace(".SH EXTRA\n", ".SH NOTES\n") + SEE_ALSO;
    fs::write(directory.join(page.get_filename()), roff)?;
    for subcommand in command.get_subcommands() {
        write_pages(subcommand, directory)?;
    }
    Ok(())
}
