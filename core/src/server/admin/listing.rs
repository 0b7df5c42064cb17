//! Who holds what, and who waits.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;
use core::time::Duration;

use bytes::Bytes;

use super::{Admin, HostPattern, PAGE};
use crate::base::name::FileHandle;
use crate::base::net::Transport;
use crate::base::range::{Mode, Range, Share};
use crate::server::LockServer;
use crate::server::local::{Conflict, Holder};
use crate::state::table::{Cursor, Listed, What};

/// A lock, a blocked request or a share.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Claim {
    /// Whose it is.
    pub holder: Holder,
    /// The owner handle in its request. Linux puts the process and the host name there.
    pub owner: Bytes,
    /// The file's identity: its handle, unless a gate has mapped that.
    pub file: FileHandle,
    /// What it is.
    pub state: State,
    /// The address of ours at which it was asked for.
    pub server_address: Option<IpAddr>,
    /// The transport of its owner's requests, if that is known.
    pub transport: Option<Transport>,
    /// The NLM version of its owner's requests, if that is known.
    pub version: Option<u32>,
    /// The host's state number when it was asked for, if that is known.
    pub state_number: Option<i32>,
    /// The host has had another state number since, and has sent no reboot notification.
    pub is_of_earlier_boot: bool,
    /// How long it has been in this state, in whole seconds. Merged locks have the oldest's age.
    pub age: Duration,
}

/// What a [`Claim`] is.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// A byte-range lock.
    #[non_exhaustive]
    Held {
        /// Its bytes.
        range: Range,
        /// Its mode.
        mode: Mode,
    },
    /// A lock whose waiter is being told of it.
    #[non_exhaustive]
    Granting {
        /// Its bytes.
        range: Range,
        /// Its mode.
        mode: Mode,
    },
    /// A blocked request.
    #[non_exhaustive]
    Waiting {
        /// The bytes that it wants.
        range: Range,
        /// How it wants them.
        mode: Mode,
        /// A lock that is in its way. In a grace period there may be none.
        blocked_by: Option<Conflict>,
    },
    /// A share reservation.
    #[non_exhaustive]
    Share {
        /// What it wants and denies.
        share: Share,
        /// How many equal ones its owner has stacked.
        count: u64,
    },
}

/// A walk through the lock table, for [`Admin::list`]. It keeps no copy, and locks nothing.
///
/// What stays as it is during the walk is listed once. What changes may be listed in both
/// states, or in neither.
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
    /// Of everything.
    pub fn new() -> Self {
        Self { cursor: Some(Cursor::START), host: None, file: None }
    }

    /// Only of the hosts that fit.
    pub fn of_host(self, host: HostPattern) -> Self {
        Self { host: Some(host), ..self }
    }

    /// Only of one file.
    pub fn of_file(self, file: FileHandle) -> Self {
        Self { file: Some(file), ..self }
    }
}

impl Admin<'_> {
    /// The next page, which a filter may have left empty. `None` after the last.
    pub fn list(&self, listing: &mut Listing) -> Option<Vec<Claim>> {
        let LockServer { shared, nlm, .. } = &*self.server;
        let mut cursor = listing.cursor.take()?;
        let mut page = Vec::new();
        for _ in 0..PAGE {
            let Some(Listed { owner, file, what, boot, age }) = shared.table.list(&mut cursor)
            else {
                return Some(page);
            };
            let fits = |pattern: &HostPattern| {
                nlm.hosts().host(owner.client).is_some_and(|host| pattern.fits(host))
            };
            if !listing.host.as_ref().is_none_or(fits)
                || listing.file.as_ref().is_some_and(|only| only.as_bytes() != file)
            {
                continue;
            }
            let state = match what {
                What::Lock(range, mode) => State::Held { range, mode },
                What::PendingGrant(range, mode) => State::Granting { range, mode },
                What::Waiter(range, mode, blocker) => {
                    let blocked_by = blocker.map(|lock| Conflict::of(nlm.hosts(), lock));
                    State::Waiting { range, mode, blocked_by }
                }
                What::Share(share, count) => State::Share { share, count },
            };
            let protocol = owner.mount.and_then(|mount| mount.protocol);
            let latest = nlm.hosts().get(owner.client).and_then(|entry| entry.state_number);
            page.push(Claim {
                holder: Holder::of(nlm.hosts(), owner),
                owner: Bytes::copy_from_slice(owner.name),
                file: FileHandle::new(file),
                state,
                server_address: owner.mount.map(|mount| mount.server_address),
                transport: protocol.map(|protocol| protocol.transport),
                version: protocol.map(|protocol| protocol.version.into()),
                state_number: boot.map(NonZeroI32::get),
                is_of_earlier_boot: boot.is_some() && latest.is_some() && boot != latest,
                age,
            });
        }
        listing.cursor = Some(cursor);
        Some(page)
    }
}
