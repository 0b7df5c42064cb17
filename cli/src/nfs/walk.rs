//! Walks the exports, because NFSv3 has no call that turns a handle into a path.

use std::collections::{BTreeSet, VecDeque};
use std::ops::ControlFlow;

use indicatif::{ProgressBar, ProgressStyle};
use lockward_core::FileHandle;
use lockward_core::identity::FileId;
use lockward_core::internal::{Cookie, DirectoryEntry, DirectoryPage, NfsError};

use super::session::{Session, is_rpc_error, nfs_error};

/// PATH_MAX. A deeper directory is not entered.
const MAX_PATH: usize = 4096;

/// Why a walk has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum WalkEnd {
    /// The visitor has found all that it wanted.
    Found,
    LimitReached,
    /// Every directory has been read, except this many that the server would not list.
    Exhausted {
        unreadable: usize,
    },
}

struct Directory {
    path: Vec<u8>,
    handle: FileHandle,
}

/// A breadth-first walk, which reads at most `limit` directory entries.
pub(crate) struct Walk<'a> {
    session: &'a mut Session,
    limit: u64,
    /// Counts the entries, and shows only on a terminal.
    progress: ProgressBar,
    queue: VecDeque<Directory>,
    /// Nested exports and bind mounts lead to a directory more than once.
    entered: BTreeSet<FileId>,
    unreadable: usize,
    /// unfs3 does not implement READDIRPLUS.
    has_readdirplus: bool,
}

impl<'a> Walk<'a> {
    pub(crate) fn new(session: &'a mut Session, limit: u64) -> Self {
        let template = "reading the exports {bar:30} {pos} of at most {len} entries";
        let style = ProgressStyle::with_template(template).unwrap_or(ProgressStyle::default_bar());
        Self {
            session,
            limit,
            progress: ProgressBar::new(limit).with_style(style),
            queue: VecDeque::new(),
            entered: BTreeSet::new(),
            unreadable: 0,
            has_readdirplus: true,
        }
    }

    /// Calls `visit` with the path and the id of each file, until `visit` breaks.
    pub(crate) fn run(
        mut self,
        mut visit: impl FnMut(&[u8], FileId) -> ControlFlow<()>,
    ) -> anyhow::Result<WalkEnd> {
        for export in self.session.exports()? {
            let handle = self.session.mount(&export);
            let Some(handle) = self.unless_denied(handle)? else { continue };
            let root = DirectoryEntry { name: Vec::new(), handle: Some(handle), attributes: None };
            if let Some(end) = self.visit_entry(export, None, root, &mut visit)? {
                return Ok(end);
            }
        }
        while let Some(Directory { path, handle }) = self.queue.pop_front() {
            let mut next = Some(Cookie::default());
            while let Some(cookie) = next {
                let page = self.read_page(&handle, cookie);
                let Some(page) = self.unless_denied(page)? else { break };
                next = page.next;
                for entry in page.entries {
                    let parent = path.strip_suffix(b"/").unwrap_or(&path);
                    let path = [parent, b"/", &entry.name].concat();
                    if let Some(end) = self.visit_entry(path, Some(&handle), entry, &mut visit)? {
                        return Ok(end);
                    }
                }
            }
        }
        Ok(WalkEnd::Exhausted { unreadable: self.unreadable })
    }

    fn visit_entry(
        &mut self,
        path: Vec<u8>,
        parent: Option<&FileHandle>,
        entry: DirectoryEntry,
        visit: &mut impl FnMut(&[u8], FileId) -> ControlFlow<()>,
    ) -> anyhow::Result<Option<WalkEnd>> {
        // Every entry counts, so that a server that repeats a page for ever cannot hang the walk.
        if self.progress.position() >= self.limit {
            return Ok(Some(WalkEnd::LimitReached));
        }
        self.progress.inc(1);
        if matches!(&entry.name[..], b"." | b"..") {
            return Ok(None);
        }
        let handle = match (entry.handle, parent) {
            (Some(handle), _) => handle,
            (None, Some(parent)) => match self.session.look_up(parent, &entry.name) {
                // The file has been removed since the listing.
                Err(error) if nfs_error(&error).is_some() => return Ok(None),
                result => result?,
            },
            (None, None) => return Ok(None),
        };
        let attributes = match entry.attributes {
            Some(attributes) => Some(attributes),
            None => self.session.attributes(&handle)?,
        };
        let Some(attributes) = attributes else { return Ok(None) };
        if visit(&path, attributes.id).is_break() {
            return Ok(Some(WalkEnd::Found));
        }
        if attributes.is_directory && path.len() < MAX_PATH && self.entered.insert(attributes.id) {
            self.queue.push_back(Directory { path, handle });
        }
        Ok(None)
    }

    fn read_page(&mut self, handle: &FileHandle, from: Cookie) -> anyhow::Result<DirectoryPage> {
        if self.has_readdirplus {
            match self.session.call(|requests| requests.read_directory_plus(handle, from)) {
                Err(error)
                    if nfs_error(&error).is_some_and(NfsError::is_unsupported)
                        || is_rpc_error(&error) =>
                {
                    self.has_readdirplus = false;
                }
                result => return result,
            }
        }
        self.session.call(|requests| requests.read_directory(handle, from))
    }

    /// Counts an error of the NFS server as an unreadable directory.
    fn unless_denied<T>(&mut self, result: anyhow::Result<T>) -> anyhow::Result<Option<T>> {
        match result {
            Err(error) if nfs_error(&error).is_some() => {
                self.unreadable += 1;
                Ok(None)
            }
            result => result.map(Some),
        }
    }
}

impl Drop for Walk<'_> {
    fn drop(&mut self) {
        self.progress.finish_and_clear();
    }
}
