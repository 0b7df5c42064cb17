//! Which file in the lock table a request is about.
//!
//! A request has a file handle, and the table knows a file by its name. The name is the identity
//! that the embedder's gate has given, or else the file's primary handle according to the NFS
//! server, or else the handle itself.

use alloc::borrow::Cow;
use alloc::vec::Vec;

use super::Service;
use super::wire::{LockArgs, Op};
use crate::api::event::Event;
use crate::api::gate::{Verdict, Veto};
use crate::api::outcome::Refusal;
use crate::base::range::Mode;
use crate::nfs3::{Finding, Identities};
use crate::rpc::Endpoint;
use crate::state::SharedState;
use crate::state::grace::Grace;
use crate::state::table::{Owner, Table};

/// The file that a request is about.
#[derive(Debug)]
pub(super) enum FileChoice<'a> {
    /// The file's name is the request's handle.
    Handle,
    Named(Cow<'a, [u8]>),
    Refused(Refusal),
}

impl FileChoice<'_> {
    /// The file's name in the table, for a request with this handle.
    pub(super) fn name<'a>(&'a self, handle: &'a [u8]) -> &'a [u8] {
        if let Self::Named(name) = self { name } else { handle }
    }
}

impl Op<'_> {
    /// Whether the request unlocks a range, or may downgrade a lock.
    pub(super) fn may_free_bytes(&self) -> bool {
        matches!(
            self,
            Op::Unlock(_) | Op::Lock(LockArgs { mode: Mode::Shared, reclaim: false, .. })
        )
    }

    pub(super) fn is_release(&self) -> bool {
        matches!(self, Op::Unlock(_) | Op::Cancel(..) | Op::Unshare(..))
    }

    pub(super) fn is_acquisition(&self) -> bool {
        matches!(self, Op::Lock(_) | Op::Share { .. })
    }
}

/// The handle that the NFS server must have identified before the request can run, if any.
///
/// Nothing waits during grace. A reclaim that waited could miss the grace period, and it needs no
/// identity, since reclaims do not conflict. All other requests are refused then anyway.
pub(super) fn handle_to_identify<'a>(
    grace: &Grace,
    op: &Op<'a>,
    verdict: &Verdict,
) -> Option<&'a [u8]> {
    if *verdict != Verdict::Allow || op.is_release() || grace.is_active() {
        return None;
    }
    Some(op.subject()?.file)
}

/// Chooses the file of a request. `owner` is needed only for a release.
pub(super) fn choose_file<'a>(
    table: &Table,
    identities: &Identities,
    op: &Op<'_>,
    owner: Option<Owner<'_>>,
    verdict: &'a Verdict,
) -> FileChoice<'a> {
    let Some(handle) = op.subject().map(|subject| subject.file) else { return FileChoice::Handle };
    let choice = match *verdict {
        Verdict::AllowAs(ref identity) => FileChoice::Named(identity.into()),
        Verdict::Refuse(veto) => FileChoice::Refused(Refusal::Vetoed(veto)),
        _ => identities.other_name_of(table, handle).map_or(FileChoice::Handle, named),
    };
    if op.is_release() && *verdict != Verdict::Refuse(Veto::Failed) {
        return choose_for_release(table, handle, owner, choice);
    }
    if let FileChoice::Named(file) = &choice
        && op.is_acquisition()
        && let Err(limit) = table.check_room_for_handle(handle, file)
    {
        return FileChoice::Refused(limit.into());
    }
    choice
}

fn named(file: &[u8]) -> FileChoice<'static> {
    FileChoice::Named(Vec::from(file).into())
}

/// A release is about the file that was locked through its handle, whatever the gate says now. A
/// client does not repeat a refused release, so its lock would stay for ever.
fn choose_for_release<'a>(
    table: &Table,
    handle: &[u8],
    owner: Option<Owner<'_>>,
    current: FileChoice<'a>,
) -> FileChoice<'a> {
    let current_name = match &current {
        FileChoice::Handle => Some(handle),
        FileChoice::Named(file) => Some(&**file),
        FileChoice::Refused(_) => None,
    };
    let is_held = |file: &[u8]| owner.is_some_and(|owner| table.has_owner_on(owner, file));
    let earlier = table
        .files_locked_through(handle)
        .find(|&file| Some(file) != current_name && is_held(file));
    if let Some(file) = earlier
        && !current_name.is_some_and(is_held)
    {
        return named(file);
    }
    if current_name.is_some() {
        return current;
    }
    // The lock may also be held from another address of the client.
    match table.files_locked_through(handle).next() {
        Some(file) if !is_held(handle) => named(file),
        _ if table.has_file(handle) => FileChoice::Handle,
        _ => current,
    }
}

impl Service {
    /// Remembers the handle of a request that has taken a lock or share, or now waits for a lock.
    pub(super) fn note_acquired(
        &mut self,
        shared: &mut SharedState,
        io: &Endpoint,
        op: &Op<'_>,
        verdict: &Verdict,
        choice: &FileChoice<'_>,
    ) {
        let Some(handle) = op.subject().map(|subject| subject.file) else { return };
        if let FileChoice::Named(file) = choice {
            shared.table.remember_handle(handle, file);
        }
        if *verdict == Verdict::Allow && shared.grace.is_active() {
            self.identities.note_locked(io.now(), handle);
        }
    }

    /// Lets the identity check work, and passes on what it has found.
    pub(crate) fn check_identities(&mut self, table: &mut Table, io: &mut Endpoint) {
        self.identities.advance(io, table);
        while let Some(wake) = self.identities.poll_wake() {
            self.authorizations.wake(wake);
        }
        while let Some(finding) = self.identities.poll_finding() {
            let host_of = |client| self.manager.hosts.host(client).cloned();
            io.events.report(match finding {
                Finding::Stale { handle, client } => {
                    Event::HandleStale { handle, holder: client.and_then(host_of) }
                }
                Finding::Conflict { file, other_handle, clients } => {
                    let holders = clients.into_iter().filter_map(host_of).collect();
                    Event::ConflictFound { file, other_handle, holders }
                }
            });
        }
    }
}
