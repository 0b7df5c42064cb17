//! Listing the locks, waiters and shares.

use alloc::vec::Vec;
use core::iter;
use core::net::IpAddr;
use core::num::NonZeroI32;
use core::time::Duration;

use bytes::Bytes;

use super::{Admin, HostPattern, PAGE_SIZE};
use crate::api::identity::FileId;
use crate::base::name::FileHandle;
use crate::base::net::Transport;
use crate::base::range::{Mode, Range, Share};
use crate::server::LockServer;
use crate::server::local::{Conflict, Holder};
use crate::state::table::{Cursor, ListedEntry, ListedKind};

/// The most handles that [`Claim::other_handles`] lists.
const MAX_OTHER_HANDLES: usize = 16;

/// An entry of the lock table: a lock, a blocked request or a share.
#[doc(alias = "entry")]
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Claim {
    /// The owner that holds or requests it.
    pub holder: Holder,
    /// The owner handle in the request. Linux puts the process and the host name there.
    pub owner: Bytes,
    /// The file's identity: one of its handles, unless a gate has mapped the handle to something
    /// else.
    pub file: FileHandle,
    /// Up to 16 other handles through which any owner has locked the file.
    pub other_handles: Vec<FileHandle>,
    /// The id that the NFS server has last given for the file. It may be out of date.
    pub file_id: Option<FileId>,
    /// Whether the NFS server calls [`Self::file`] or one of [`Self::other_handles`] stale.
    pub has_stale_handle: bool,
    /// The kind of entry, and its details.
    pub state: State,
    /// The server address that the request was sent to.
    pub server_address: Option<IpAddr>,
    /// The transport of the owner's requests, if known.
    pub transport: Option<Transport>,
    /// The NLM version of the owner's requests, if known.
    pub version: Option<u32>,
    /// The host's state number at the time of the request, if known.
    pub state_number: Option<i32>,
    /// Whether the host's state number has changed since the request, without a reboot
    /// notification.
    pub is_of_earlier_boot: bool,
    /// How long the entry has been in this state, in whole seconds. A merged lock has the age of
    /// its oldest part.
    pub age: Duration,
}

/// The kind of a [`Claim`], and its details.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// A byte-range lock.
    #[non_exhaustive]
    Held {
        /// The locked range.
        range: Range,
        /// The lock's mode.
        mode: Mode,
    },
    /// A pending grant: a lock that was given to a waiter, which is being notified.
    #[doc(alias = "pending_grant")]
    #[non_exhaustive]
    Granting {
        /// The locked range.
        range: Range,
        /// The lock's mode.
        mode: Mode,
    },
    /// A blocked request.
    #[non_exhaustive]
    Waiting {
        /// The requested range.
        range: Range,
        /// The requested mode.
        mode: Mode,
        /// A conflicting lock. During a grace period there may be none.
        blocked_by: Option<Conflict>,
    },
    /// A share reservation.
    #[non_exhaustive]
    Share {
        /// The access mode and the deny mode.
        share: Share,
        /// How many equal reservations the owner holds.
        count: u64,
    },
}

/// A cursor over the lock table, for [`Admin::list`]. It takes no snapshot, and does not keep the
/// table from changing.
///
/// An entry that does not change during the listing is listed once. An entry that changes may be
/// listed in both states, or in neither.
#[derive(Debug, Clone)]
#[must_use]
pub struct Listing {
    cursor: Option<Cursor>,
    host: Option<HostPattern>,
    file: Option<FileHandle>,
}

impl Default for Listing {
    fn default() -> Self {
        Self::new()
    }
}

impl Listing {
    /// A listing of the whole table.
    pub fn new() -> Self {
        Self { cursor: Some(Cursor::START), host: None, file: None }
    }

    /// Restricts the listing to the hosts that match the pattern.
    pub fn of_host(self, host: HostPattern) -> Self {
        Self { host: Some(host), ..self }
    }

    /// Restricts the listing to one file, given by its identity or by any known handle.
    pub fn of_file(self, file: FileHandle) -> Self {
        Self { file: Some(file), ..self }
    }
}

impl Admin<'_> {
    /// Returns the next page, or `None` after the last. A page of a restricted listing may be
    /// empty.
    pub fn list(&self, listing: &mut Listing) -> Option<Vec<Claim>> {
        let LockServer { shared, nlm, .. } = &*self.server;
        let mut cursor = listing.cursor.take()?;
        let only_file = listing.file.as_ref().map(|handle| self.file_named_by(handle));
        let mut page = Vec::new();
        for _ in 0..PAGE_SIZE {
            let Some(ListedEntry { owner, file, kind, boot, age }) = shared.table.list(&mut cursor)
            else {
                return Some(page);
            };
            let matches_host = |pattern: &HostPattern| {
                nlm.hosts().host(owner.client).is_some_and(|host| pattern.fits(host))
            };
            if !listing.host.as_ref().is_none_or(matches_host)
                || only_file.as_ref().is_some_and(|only| only.as_bytes() != file)
            {
                continue;
            }
            let state = match kind {
                ListedKind::Lock { range, mode } => State::Held { range, mode },
                ListedKind::PendingGrant { range, mode } => State::Granting { range, mode },
                ListedKind::Waiter { range, mode, blocked_by } => {
                    let blocked_by = blocked_by.map(|lock| Conflict::of(nlm.hosts(), lock));
                    State::Waiting { range, mode, blocked_by }
                }
                ListedKind::Share { share, count } => State::Share { share, count },
            };
            let protocol = owner.mount.and_then(|mount| mount.protocol);
            let latest_boot = nlm.hosts().get(owner.client).and_then(|entry| entry.state_number);
            let other_handles = shared
                .table
                .handles_of(file)
                .iter()
                .take(MAX_OTHER_HANDLES)
                .map(|handle| &**handle);
            let mut handles = iter::once(file).chain(other_handles.clone());
            page.push(Claim {
                other_handles: other_handles.map(FileHandle::new).collect(),
                file_id: handles.clone().find_map(|handle| nlm.identities.hint(handle)),
                has_stale_handle: handles.any(|handle| nlm.identities.is_stale(handle)),
                holder: Holder::of(nlm.hosts(), owner),
                owner: Bytes::copy_from_slice(owner.name),
                file: FileHandle::new(file),
                state,
                server_address: owner.mount.map(|mount| mount.server_address),
                transport: protocol.map(|protocol| protocol.transport),
                version: protocol.map(|protocol| protocol.version.into()),
                state_number: boot.map(NonZeroI32::get),
                is_of_earlier_boot: boot.is_some() && latest_boot.is_some() && boot != latest_boot,
                age,
            });
        }
        listing.cursor = Some(cursor);
        Some(page)
    }
}
