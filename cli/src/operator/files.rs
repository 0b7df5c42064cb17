//! From a path to the locked files that it names, and from locked files to their paths.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::ControlFlow;

use anyhow::Context;
use lockward_core::FileHandle;
use lockward_core::identity::FileId;

use super::client::Replies;
use crate::args::{ControlFlags, NfsPath};
use crate::control::messages::{Claim, Exit, Failure, Request, Status};
use crate::nfs::{Session, Walk, WalkEnd};
use crate::os::escape::escape_path;

fn failed(error: anyhow::Error) -> Failure {
    Exit::Failed.because(format!("{error:#}"))
}

impl Status {
    /// The NFS server that the lock server asks about handles.
    pub(super) fn nfs_server(&self) -> Option<SocketAddr> {
        self.identities.as_ref()?.nfs_server
    }
}

fn asked_nfs_server(flags: &ControlFlags) -> Result<Option<SocketAddr>, Failure> {
    let status: Status = Replies::send(&Request::Status, flags.state_dir.clone())?.single()?;
    Ok(status.nfs_server())
}

impl Claim {
    fn handles(&self) -> impl Iterator<Item = FileHandle> {
        [&self.file].into_iter().chain(&self.other_handles).filter_map(|text| text.parse().ok())
    }

    /// The file's id now, from the first of its handles that is still valid.
    fn fresh_id(&self, session: &mut Session) -> anyhow::Result<Option<FileId>> {
        for handle in self.handles() {
            if let Some(attributes) = session.attributes(&handle)? {
                return Ok(Some(attributes.id));
            }
        }
        Ok(None)
    }
}

/// The names in the lock table of the file at `path`. There can be several only if the server does
/// not check identities.
///
/// The path may lead to a handle that the server has never seen, so this applies the server's own
/// rule: equal handles, or fresh GETATTRs that agree.
pub(super) fn locked_files_at(
    flags: &ControlFlags,
    path: &NfsPath,
) -> Result<BTreeSet<String>, Failure> {
    let mut session = Session::open(&path.server, asked_nfs_server(flags)?).map_err(failed)?;
    let resolved = session.resolve(&path.path).with_context(|| format!("cannot find {path}"));
    let (handle, attributes) = resolved.map_err(failed)?;

    // Read the whole listing first, because the server does not wait for a slow reader.
    let mut candidates = BTreeMap::new();
    let everything = Request::Locks { host: None, file: None };
    let mut replies = Replies::send(&everything, flags.state_dir.clone())?;
    while let Some(claim) = replies.next::<Claim>()? {
        let may_match = claim.fileid.is_none_or(|fileid| fileid == attributes.id.fileid());
        if may_match || claim.handles().any(|known| known == handle) {
            candidates.insert(claim.file.clone(), claim);
        }
    }
    let mut files = BTreeSet::new();
    for (file, claim) in candidates {
        if claim.handles().any(|known| known == handle)
            || claim.fresh_id(&mut session).map_err(failed)? == Some(attributes.id)
        {
            files.insert(file);
        }
    }
    Ok(files)
}

/// Fills in the path of each claim whose file is found. If some are not, returns why.
pub(super) fn add_paths(
    flags: &ControlFlags,
    claims: &mut [Claim],
    walk_limit: u64,
) -> Result<Option<String>, Failure> {
    if claims.is_empty() {
        return Ok(None);
    }
    let mut paths = BTreeMap::new();
    let walked = Session::open_usual(asked_nfs_server(flags)?)
        .and_then(|mut session| find_paths(&mut session, claims, walk_limit, &mut paths));
    let mut missing = BTreeSet::new();
    for claim in claims {
        claim.path = paths.get(&claim.file).cloned();
        if claim.path.is_none() {
            missing.insert(&claim.file);
        }
    }
    let why = match walked.context("cannot find the paths").map_err(failed)? {
        _ if missing.is_empty() => return Ok(None),
        WalkEnd::LimitReached => {
            format!("the walk stopped after {walk_limit} entries; raise --walk-limit")
        }
        WalkEnd::Exhausted { unreadable: unreadable @ 1.. } => {
            format!("the NFS server would not list {unreadable} of the directories for this host")
        }
        _ => "a file that is deleted, or whose handle is stale, has no path".into(),
    };
    Ok(Some(format!("no path was found for {} file(s): {why}", missing.len())))
}

/// Adds an escaped path to `paths` for each file that the walk finds.
fn find_paths(
    session: &mut Session,
    claims: &[Claim],
    walk_limit: u64,
    paths: &mut BTreeMap<String, String>,
) -> anyhow::Result<WalkEnd> {
    let by_file: BTreeMap<_, _> = claims.iter().map(|claim| (&claim.file, claim)).collect();
    let mut wanted: BTreeMap<FileId, Vec<&String>> = BTreeMap::new();
    for (file, claim) in by_file {
        if let Some(id) = claim.fresh_id(session)? {
            wanted.entry(id).or_default().push(file);
        }
    }
    if wanted.is_empty() {
        return Ok(WalkEnd::Found);
    }
    Walk::new(session, walk_limit).run(|path, id| {
        for file in wanted.remove(&id).unwrap_or_default() {
            paths.insert(file.clone(), escape_path(path));
        }
        if wanted.is_empty() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })
}
