//! The distributed lock manager (DLM): nodes that share a disk coordinate access to it among
//! themselves, with no lock server.
//!
//! A [`Node`] is a [`Machine`](crate::Machine) that speaks the MXFS DLM protocol to its peers. An
//! *arbiter*, which is a shared record with compare-and-swap and a clock, decides which nodes are
//! members. Each version of the membership is a *view*, numbered by its *epoch*. The member with
//! the lowest id is the *master*, and keeps the lock table. A *user* is whatever holds or requests
//! one lock on a node.
//!
//! Besides the usual outputs, a node produces [`Action`]s for the arbiter and the application. The
//! runtimes turn these into lock guards. This example drives a one-node cluster by hand:
//!
//! ```
//! use std::time::Duration;
//! use lockward_core::dlm::{Action, Config, Mode, Node, NodeId, Notice, Resource, Wait};
//! use lockward_core::{Seed, Time};
//!
//! let config = Config::builder("1".parse()?, "192.0.2.1:7600".parse()?).build()?;
//! let now = Time::ZERO;
//! let mut node = Node::new(config, Seed::from([7; 16]), now);
//! let lock = node.lock(now, Resource::named("counter"), Mode::Exclusive, Wait::Forever);
//!
//! let mut record = None;
//! let mut is_held = false;
//! while let Some(action) = node.poll_action() {
//!     match action {
//!         Action::Ask(question) => {
//!             let (next, ruling) = question.rule(record.as_deref(), Duration::ZERO)?;
//!             record = Some(next); // A real arbiter stores this with compare-and-swap.
//!             node.answer(now, ruling);
//!         }
//!         Action::Tell(id, Notice::Granted(_)) => is_held = id == lock,
//!         _ => {}
//!     }
//! }
//! assert!(is_held);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod action;
mod arbiter_client;
mod config;
mod event;
mod id;
mod journal;
mod links;
mod lock_table;
mod master;
mod membership;
mod mode;
mod node;
mod outbox;
mod replays;
mod resource;
mod status;
mod users;
mod wire;

pub use action::{Action, Grant, Invalidation, Notice, Refusal, Wait};
pub use config::{Config, ConfigBuilder, ConfigError};
pub use event::{Event, Fault};
pub use id::{LockId, NodeId, NodeIdError, Token};
pub use journal::Journal;
pub use membership::{Question, Ruling};
pub use mode::{Mode, ModeError};
pub use node::Node;
pub use resource::Resource;
pub use status::{Counters, LockStatus, MemberStatus, Phase, Status};
