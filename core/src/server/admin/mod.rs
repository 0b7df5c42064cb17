//! Administration: list locks and hosts, free a dead host's locks, and start or end a grace period.
//! The `lockward` commands are thin wrappers around this module.
//!
//! ```
//! use lockward_core::admin::{Effect, Listing, Target};
//! # use lockward_core::{Config, LockServer, Mode, Range, Saved, Time};
//! # let (config, now) = (Config::builder("files").build()?, Time::ZERO);
//! # let mut server = LockServer::new(config, Saved::default(), [0; 16].into(), now);
//! # let owner = server.local(now).add_client().owner("writer");
//! # server.local(now).lock(&owner, &[0xca, 0xfe], Range::ALL, Mode::Exclusive)?;
//!
//! // Let the machine serve its clients between pages.
//! let mut listing = Listing::new();
//! while let Some(page) = server.admin(now).list(&mut listing) {
//!     for claim in page {
//!         println!("{:?} on {}", claim.state, claim.file);
//!     }
//! }
//!
//! let cleared = server.admin(now).clear(&Target::File("cafe".parse()?), Effect::Real)?;
//! assert_eq!(cleared.freed.locks, 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod clear;
mod hosts;
mod listing;
mod pattern;
mod status;

pub use clear::{Cleared, Effect, Filter, NoSingleHost, Target};
pub use hosts::{HostReport, Reclaim};
pub use listing::{Claim, Listing, State};
pub use pattern::HostPattern;
pub use status::{Grace, Status, StoreHealth};

use crate::base::name::FileHandle;
use crate::nlm::{ReclaimStatus, Restart};
use crate::server::LockServer;

/// How many entries one call examines. A page of this size delays clients by well under a
/// millisecond.
const PAGE_SIZE: usize = 256;

/// The administrative interface of a lock server. From [`LockServer::admin`].
#[derive(Debug)]
pub struct Admin<'a> {
    pub(super) server: &'a mut LockServer,
}

impl Admin<'_> {
    /// The name in the lock table of the file that has this name or this handle.
    fn file_named_by(&self, handle: &FileHandle) -> FileHandle {
        let LockServer { shared, nlm, .. } = &*self.server;
        let other_name = nlm.identities.other_name_of(&shared.table, handle.as_bytes());
        other_name.map_or_else(|| handle.clone(), FileHandle::new)
    }

    /// Sends a reboot notification to every monitored host, and grants only reclaims for a grace
    /// period. All locks stay held. Returns how many hosts may reclaim. If none may, no grace
    /// period begins.
    pub fn start_grace(&mut self) -> usize {
        self.server.announce_restart(Restart::Simulated);
        self.server.finish();
        self.server.nlm.hosts().count(ReclaimStatus::Awaited)
    }

    /// Ends the grace period early. A host loses any lock that it has not reclaimed yet, and
    /// **still believes that it holds that lock**.
    ///
    /// The period ends once this has been stored and the embedder has released its holds. The call
    /// has no effect until the server has begun to send reboot notifications, so repeat it while
    /// [`Status::grace`] is `Some`.
    pub fn end_grace(&mut self) {
        self.server.shared.grace.cut_short(self.server.io.now());
    }
}
