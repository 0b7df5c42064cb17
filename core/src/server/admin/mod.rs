//! What an operator can see and do: list locks and hosts, free a dead host's locks, and start or
//! end a grace period. The `lockward` commands are thin covers over this.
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
//!     page.iter().for_each(|claim| println!("{:?} on {}", claim.state, claim.file));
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

use crate::nlm::{ReclaimStatus, Restart};
use crate::server::LockServer;

/// How many entries of the table one call looks at. That holds clients up for well under a
/// millisecond.
const PAGE: usize = 256;

/// A lock server as its operator sees it. From [`LockServer::admin`].
#[derive(Debug)]
pub struct Admin<'a> {
    pub(super) server: &'a mut LockServer,
}

impl Admin<'_> {
    /// Tells every host on record that we have restarted, and takes only reclaims for a grace
    /// period. All locks stay held. Gives how many hosts may reclaim; with none, no period begins.
    pub fn start_grace(&mut self) -> usize {
        self.server.announce_restart(Restart::Simulated);
        self.server.finish();
        self.server.nlm.hosts().count(ReclaimStatus::Awaited)
    }

    /// Lets the grace period end now. A host loses whatever it has yet to reclaim, and **still
    /// believes that it holds it**.
    ///
    /// The end waits for that to be stored, and for the embedder's holds. This does nothing until
    /// the notices have begun, so repeat it while [`Status::grace`] says that there is a period.
    pub fn end_grace(&mut self) {
        self.server.shared.grace.cut_short(self.server.io.now());
    }
}
