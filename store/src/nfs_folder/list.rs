//! A monitor list, `sm` or `sm.bak`: a directory with one file for each host.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use lockward_core::internal::Entry;

use super::files::{self, Directory, Replacement};
use super::host_file::HostFile;
use crate::Error;

const RECORD_MODE: u32 = 0o600;

pub(super) struct Listing {
    /// Every file that holds at least one record.
    pub(super) hosts: Vec<NamedFile>,
    /// The number of files that could not be read.
    pub(super) unreadable: usize,
}

pub(super) struct NamedFile {
    name: String,
    pub(super) file: HostFile,
}

/// Reads a monitor list. Each file that is skipped is logged, except for dot files.
pub(super) fn read_all(directory: &Path) -> io::Result<Listing> {
    let mut hosts = Vec::new();
    let mut unreadable = 0;
    for item in fs::read_dir(directory)? {
        let item = item?;
        let path = item.path();
        let name = item.file_name();
        if name.as_bytes().starts_with(b".") {
            continue;
        }
        let warn_skipped = |why: &str| tracing::warn!("{path:?} is left alone: {why}");
        let file = match files::read(&path) {
            Ok(Some(content)) => HostFile::parse(name.as_bytes(), &content),
            Ok(None) => continue,
            Err(error) => {
                // An error of our own, such as "not a regular file", means a stray file.
                if error.raw_os_error().is_some() {
                    unreadable += 1;
                }
                warn_skipped(&error.to_string());
                continue;
            }
        };
        if file.entries().next().is_none() {
            warn_skipped("it holds no record, or is not named after a host");
        } else if is_unfinished_copy(&path, &file) {
            warn_skipped("it is an unfinished temporary file of nfs-utils");
        } else {
            if let Some(line) = file.first_damaged_line() {
                tracing::warn!("line {line} of {path:?} is not a valid record, and is left alone");
            }
            hosts.push(NamedFile { name: name.to_string_lossy().into_owned(), file });
        }
    }
    Ok(Listing { hosts, unreadable })
}

/// Whether this is a leftover temporary file. Before 2.8.2, nfs-utils updated `NAME` through
/// `NAME.new`.
fn is_unfinished_copy(path: &Path, file: &HostFile) -> bool {
    if path.extension() != Some("new".as_ref()) {
        return false;
    }
    let Some(name) = path.file_stem() else { return false };
    path.with_file_name(name).is_file()
        || file.entries().any(|entry| entry.mon_name().as_bytes() == name.as_bytes())
}

/// Pending changes to host files. Each file is read afresh, because another program may have moved
/// it since this process started.
#[derive(Debug)]
pub(super) struct Batch<'a> {
    directory: &'a Directory,
    files: BTreeMap<String, PendingFile>,
}

#[derive(Debug, Default)]
struct PendingFile {
    on_disk: Vec<u8>,
    updated: HostFile,
}

impl<'a> Batch<'a> {
    pub(super) fn new(directory: &'a Directory) -> Self {
        Self { directory, files: BTreeMap::new() }
    }

    pub(super) fn file_of(&mut self, entry: &Entry) -> Result<&mut HostFile, Error> {
        let name = entry.host().to_string();
        if !self.files.contains_key(&name) {
            let path = self.directory.path.join(&name);
            let content = match files::read(&path) {
                Ok(content) => content.unwrap_or_default(),
                Err(cause) => return Err(Error::obstructed(path.display(), cause)),
            };
            let file = HostFile::parse(name.as_bytes(), &content);
            self.files.insert(name.clone(), PendingFile { on_disk: content, updated: file });
        }
        Ok(&mut self.files.entry(name).or_default().updated)
    }

    pub(super) fn write(self) -> Result<(), Error> {
        // A record that moves must be added to one file before it leaves the other, so the files
        // that shrink go last.
        let mut changed = Vec::new();
        let mut shrunk = Vec::new();
        for (name, file) in &self.files {
            let content = file.updated.to_bytes();
            if content.len() < file.on_disk.len() {
                shrunk.push(Replacement { name, content });
            } else if content != file.on_disk {
                changed.push(Replacement { name, content });
            }
        }
        changed.append(&mut shrunk);
        // Even with no change this syncs the directory, which an earlier failure may have left unsynced.
        let replaced = self.directory.replace(&changed, RECORD_MODE);
        replaced.map_err(|cause| Error::failed("write to", self.directory.path.display(), cause))
    }
}

/// Moves records from one list to another, merging them with the records that are already there.
/// Each record is in at least one of the lists at every moment. Returns the number of hosts that
/// could not be moved.
pub(super) fn move_all(
    hosts: Vec<NamedFile>,
    from: &Directory,
    to: &Directory,
) -> Result<usize, Error> {
    let mut not_moved = 0;
    for NamedFile { name, file } in hosts {
        let old = from.path.join(&name);
        let new = to.path.join(&name);
        let move_whole = || fs::symlink_metadata(&new).is_err() && fs::rename(&old, &new).is_ok();
        if file.first_damaged_line().is_none() && move_whole() {
            continue;
        }
        // Moving line by line fails on a full disk. Then move the whole file: the reboot
        // notification matters more than leaving a damaged line in place.
        if let Err(error) = move_lines(&file, from, to)
            && !move_whole()
        {
            tracing::error!(
                "{error}; {old:?} was not moved, so that host may not be notified of this reboot"
            );
            not_moved += 1;
        }
    }
    for directory in [to, from] {
        directory
            .sync()
            .map_err(|cause| Error::failed("write to", directory.path.display(), cause))?;
    }
    Ok(not_moved)
}

fn move_lines(file: &HostFile, from: &Directory, to: &Directory) -> Result<(), Error> {
    let mut added = Batch::new(to);
    let mut removed = Batch::new(from);
    for entry in file.entries() {
        added.file_of(entry)?.put(entry);
        removed.file_of(entry)?.remove(entry);
    }
    added.write()?;
    removed.write()
}
