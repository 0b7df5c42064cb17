//! File locking and crash recovery for NFSv3, as state machines with no I/O.
//!
//! [`LockServer`] serves NLM, which takes and releases byte-range locks, and NSM, by which servers
//! and clients notify each other of a reboot. It has no clock, socket or thread. A runtime such as
//! `lockward-tokio` drives it through the [`Machine`] trait, like this:
//!
//! ```
//! use lockward_core::{Config, Input, LockServer, Machine, Output, Path, Saved, Seed, Time};
//!
//! let config = Config::builder("files.example.org").build()?;
//! let seed = Seed::from([7; 16]); // In production, from the operating system.
//! let mut server = LockServer::new(config, Saved::default(), seed, Time::ZERO);
//!
//! // A client asks whether NLM version 4 is there.
//! let call = [1u32, 0, 2, 100_021, 4, 0, 0, 0, 0, 0].map(u32::to_be_bytes);
//! let path = Path::new("192.0.2.1:4045".parse()?, "192.0.2.7:800".parse()?);
//! server.handle(Time::ZERO, Input::Datagram { path, bytes: call.as_flattened() });
//!
//! let mut replies = 0;
//! while let Some(output) = server.poll() {
//!     match output {
//!         Output::Datagram { .. } => replies += 1, // Send it.
//!         Output::Event(event) => println!("{event}"),
//!         _ => {} // Connect, send, close, store or resolve.
//!     }
//! }
//! assert_eq!(replies, 1);
//! // Sleep until there is input, or until `server.deadline()`.
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The machine holds back a message that depends on a write until [`Input::Stored`] confirms that
//! write, so no runtime can send the message early. No input from a peer should cause a panic.
//!
//! | to | see |
//! |---|---|
//! | authorize each request, or map its file handle to a file | [`gate`] |
//! | ask an NFS server which handles name the same file | [`identity`] |
//! | conflict with processes that lock the exported files | [`mirror`] |
//! | put your own NFSv4 or SMB lock owners in the lock table | [`local`] |
//! | list or clear locks, and read metrics | [`admin`], [`counters`] |
//! | run a portmapper on a host without rpcbind | [`portmap`] |
//! | fail over between servers that share a store | [`lease`] |
//! | be the status monitor for the kernel's lock manager | [`statd`] |
//! | take locks among the nodes of a cluster | `dlm`, with the feature of that name |

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;
#[cfg(test)]
extern crate std;

// The layers, lowest first. Each imports only from those before it, which `tests/layers.rs` checks:
// base, api, state, storage, rpc, portmap, nfs3, nsm, nlm, server, statd, ha, dlm.
mod api;
mod base;
#[cfg(feature = "dlm")]
pub mod dlm;
mod ha;
mod nfs3;
mod nlm;
mod nsm;
pub mod portmap;
mod rpc;
mod server;
pub mod statd;
mod state;
mod storage;

pub use api::config::{Config, ConfigBuilder, ConfigError};
pub use api::event::{Delivery, Event, Freed, Lock, Recipient, WayBack};
pub use api::limits::Limit;
pub use api::machine::{Input, Machine, Output, QueryId};
pub use api::outcome::{Discard, Outcome, Refusal, RpcError};
pub use api::staleness::Staleness;
pub use api::stats::Stats;
pub use api::write::{Change, Write, WriteId};
pub use api::{counters, gate, identity, mirror};
pub use base::name::{FileHandle, FileHandleError, Host, Name};
pub use base::net::{Path, StreamId, Transport};
pub use base::procedure::Procedure;
pub use base::random::Seed;
pub use base::range::{Access, Mode, Range, Share};
pub use base::subnet::{Subnet, SubnetError};
pub use base::time::Time;
pub use ha::lease;
pub use server::{LockServer, admin, local};
pub use storage::records::{RecordError, Saved};

/// For Lockward's other crates, which depend on exactly this version. Any release may change it.
#[doc(hidden)]
pub mod internal {
    pub use crate::ha::failover::{AddressOrder, Failover, Step, StepOutcome};
    pub use crate::nfs3::requests::{
        Cookie, DirectoryEntry, DirectoryName, DirectoryPage, NfsError, NfsQuestion, NfsRequests,
    };
    pub use crate::nfs3::wire::Attributes;
    pub use crate::nlm::probe_client::{Probe, ProbeFailure, ProbeStep};
    pub use crate::rpc::question::{AnswerError, Question};
    pub use crate::statd::records::{Edit, Entry};
    pub use crate::storage::records::{Departure, ServiceRecord};
}
