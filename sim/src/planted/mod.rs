//! Bugs that the simulator must catch. Each is an edit to a copy of the source, so none can
//! reach a build of Lockward.

mod cluster;
mod identity;
mod mirror;
mod nlm;
mod rpc;
mod state;

use std::path::Path;
use std::process::Command;
use std::{fs, io};

#[derive(Debug)]
pub struct Bug {
    pub name: &'static str,
    /// Under `core/src`.
    pub file: &'static str,
    /// Must stand in the file exactly once.
    pub right: &'static str,
    pub wrong: &'static str,
}

/// Each bug must be caught by one of this many seeds, counted from 0.
pub const SEEDS_FOR_A_BUG: u64 = 5000;

pub fn bugs() -> impl Iterator<Item = &'static Bug> {
    [state::BUGS, rpc::BUGS, identity::BUGS, mirror::BUGS, nlm::BUGS, cluster::BUGS]
        .into_iter()
        .flatten()
}

pub fn workspace() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

impl Bug {
    /// Builds the simulator with this bug under `target/planted`, and gives its complaint, if any.
    pub fn hunt(&self) -> io::Result<Option<String>> {
        let copy = workspace().join("target/planted");
        sync(workspace(), &copy)?;
        let file = copy.join("core/src").join(self.file);
        fs::write(&file, fs::read_to_string(&file)?.replacen(self.right, self.wrong, 1))?;
        let output = Command::new(env!("CARGO"))
            .args(["simulate", "run", &format!("0..{SEEDS_FOR_A_BUG}")])
            .args(self.file.starts_with("dlm/").then_some("--dlm"))
            .current_dir(&copy)
            .env("CARGO_TARGET_DIR", "target")
            // Each bug changes only a line.
            .env("CARGO_INCREMENTAL", "1")
            .output()?;
        let printed = String::from_utf8_lossy(&output.stderr);
        match printed.lines().find(|line| line.starts_with("seed ")) {
            None if !output.status.success() => Err(io::Error::other(printed.into_owned())),
            complaint => Ok(complaint.map(str::to_owned)),
        }
    }
}

/// Makes `to` a copy of `from`. Equal files are left alone, so Cargo builds only what has changed.
fn sync(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)?.chain(fs::read_dir(to)?) {
        let name = entry?.file_name();
        let (from, to) = (from.join(&name), to.join(&name));
        if ["target", ".git", "corpus"].iter().any(|skipped| name == *skipped) {
            continue;
        } else if from.is_dir() {
            sync(&from, &to)?;
        } else if !from.exists() {
            if to.is_dir() { fs::remove_dir_all(&to) } else { fs::remove_file(&to) }?;
        } else if fs::read(&to).ok() != Some(fs::read(&from)?) {
            fs::write(&to, fs::read(&from)?)?;
        }
    }
    Ok(())
}
