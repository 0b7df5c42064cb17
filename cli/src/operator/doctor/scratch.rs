//! `doctor --scratch`: changes files through NFS, and checks whether a lock would follow each.
//!
//! No lock is taken. A lock follows a file if the handle that took the lock and the handle that
//! another client gets afterwards are one file by the lock server's rule.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, ensure};
use lockward_core::FileHandle;
use lockward_core::internal::DirectoryName;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::Check;
use crate::args::NfsPath;
use crate::control::messages::{IdentityCheck, Status};
use crate::nfs::{Session, is_rpc_error, nfs_error};

const FILE: &str = "one/file";

#[derive(Debug, Clone, Copy)]
enum Change {
    /// The file is looked up again, as another client would do.
    None,
    Rename {
        from: &'static str,
        to: &'static str,
    },
    Link,
}

/// Each case starts with the directories `one` and `two`, and with [`FILE`].
struct Case {
    check: &'static str,
    what: &'static str,
    change: Change,
    /// The file's path afterwards.
    path: &'static str,
}

const CASES: [Case; 5] = [
    Case { check: "scratch-lookup", what: "a second lookup", change: Change::None, path: FILE },
    Case {
        check: "scratch-rename",
        what: "a rename",
        change: Change::Rename { from: FILE, to: "one/renamed" },
        path: "one/renamed",
    },
    Case {
        check: "scratch-move",
        what: "a move to another directory",
        change: Change::Rename { from: FILE, to: "two/file" },
        path: "two/file",
    },
    Case {
        check: "scratch-parent",
        what: "a rename of its directory",
        change: Change::Rename { from: "one", to: "three" },
        path: "three/file",
    },
    Case {
        check: "scratch-link",
        what: "a hard link in another directory",
        change: Change::Link,
        path: "two/file",
    },
];

/// Every file and directory that a case can leave.
const FILES: [&str; 4] = [FILE, "one/renamed", "two/file", "three/file"];
const DIRECTORIES: [&str; 3] = ["one", "two", "three"];

pub(super) fn examine(path: &NfsPath, status: &Status) -> Vec<Check> {
    // An interrupt skips the remaining cases, so that the files are still removed.
    let is_interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        _ = signal_hook::flag::register(signal, is_interrupted.clone());
    }
    let mut scratch = match Scratch::create(path, status) {
        Ok(scratch) => scratch,
        Err(error) => {
            let remedy = "give a directory in which root on this host can create files through NFS";
            return vec![Check::fail("scratch", format!("cannot use {path}: {error:#}"), remedy)];
        }
    };
    let mut checks = Vec::new();
    for case in &CASES {
        let result = scratch.run(case).and_then(|check| {
            checks.push(check);
            ensure!(!is_interrupted.load(Ordering::Relaxed), "the command was interrupted");
            scratch.empty()
        });
        if let Err(error) = result {
            checks.push(Check::fail("scratch", format!("{error:#}"), "run the command again"));
            break;
        }
    }
    if let Err(error) = scratch.remove() {
        let detail = format!("cannot remove {} from {path}: {error:#}", scratch.name);
        checks.push(Check::warn("scratch", detail, "remove that directory by hand"));
    }
    checks
}

/// A new directory, in which all changes are made.
struct Scratch {
    session: Session,
    parent: FileHandle,
    name: String,
    are_identities_checked: bool,
}

impl Scratch {
    fn create(path: &NfsPath, status: &Status) -> anyhow::Result<Self> {
        let mut session = Session::open(&path.server, status.nfs_server())?;
        let (parent, attributes) = session.resolve(&path.path)?;
        ensure!(attributes.is_directory, "it is not a directory");
        let number = u128::from_ne_bytes(lockward_sys::internal::random_bytes()?) as u32;
        let name = format!(".lockward-doctor-{number:08x}");
        let new = DirectoryName { directory: &parent, name: name.as_bytes() };
        session.call(|requests| requests.make_directory(new))?;
        let state = status.identities.as_ref().map(|report| report.state);
        let are_identities_checked = state == Some(IdentityCheck::Checked);
        Ok(Self { session, parent, name, are_identities_checked })
    }

    /// Looks a path up from the top, since a rename may have changed its directories' handles.
    fn handle(&mut self, path: &str) -> anyhow::Result<FileHandle> {
        let mut handle = self.session.look_up(&self.parent, self.name.as_bytes())?;
        for name in path.split_terminator('/') {
            handle = self.session.look_up(&handle, name.as_bytes())?;
        }
        Ok(handle)
    }

    /// Calls `work` with the last name in `path`, and that name's directory.
    fn at<T>(
        &mut self,
        path: &str,
        work: impl FnOnce(&mut Self, DirectoryName<'_>) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
        let directory = &self.handle(directory)?;
        work(self, DirectoryName { directory, name: name.as_bytes() })
    }

    fn run(&mut self, case: &Case) -> anyhow::Result<Check> {
        for path in ["one", "two"] {
            self.at(path, |this, name| this.session.call(|nfs| nfs.make_directory(name)))?;
        }
        self.at(FILE, |this, name| this.session.call(|nfs| nfs.create(name)))
            .context("cannot create a file")?;
        let before = self.handle(FILE)?;
        let changed = match case.change {
            Change::None => Ok(()),
            Change::Rename { from, to } => self.at(from, |this, from| {
                this.at(to, |this, to| this.session.call(|nfs| nfs.rename(from, to)))
            }),
            Change::Link => {
                self.at(case.path, |this, name| this.session.call(|nfs| nfs.link(&before, name)))
            }
        };
        let Case { check, what, .. } = *case;
        if let Some(error) = changed.as_ref().err().and_then(nfs_error) {
            return Ok(Check::skip(check, format!("the NFS server refuses {what}: {error}")));
        }
        if changed.as_ref().is_err_and(is_rpc_error) {
            return Ok(Check::skip(check, format!("the NFS server does not implement {what}")));
        }
        changed?;

        let after = self.handle(case.path)?;
        if after == before {
            return Ok(Check::ok(check, format!("a lock follows {what}: the handle is the same")));
        }
        let old = self.session.attributes(&before)?.map(|attributes| attributes.id);
        let new = self.session.attributes(&after)?.map(|attributes| attributes.id);
        let avoid =
            "this NFS server cannot be made safe for that: avoid it for files that are locked";
        let (why, remedy) = if old.is_none() {
            ("the old handle goes stale", avoid)
        } else if old != new {
            ("the two handles have different fileids", avoid)
        } else if !self.are_identities_checked {
            ("the handle changes, and identities are not checked", "see the check nfs-server")
        } else {
            let detail = format!("a lock follows {what}: both handles have the same fileid");
            return Ok(Check::ok(check, detail));
        };
        Ok(Check::fail(check, format!("a lock does not follow {what}: {why}"), remedy))
    }

    /// Removes whatever a case has made. Most of the names do not exist.
    fn empty(&mut self) -> anyhow::Result<()> {
        for path in FILES.into_iter().chain(DIRECTORIES) {
            let removed = self.at(path, |this, name| {
                this.session.call(|nfs| {
                    if FILES.contains(&path) {
                        nfs.remove(name)
                    } else {
                        nfs.remove_directory(name)
                    }
                })
            });
            if let Err(error) = removed
                && nfs_error(&error).is_none()
            {
                return Err(error);
            }
        }
        Ok(())
    }

    fn remove(&mut self) -> anyhow::Result<()> {
        self.empty()?;
        let name = DirectoryName { directory: &self.parent, name: self.name.as_bytes() };
        self.session.call(|nfs| nfs.remove_directory(name))
    }
}
