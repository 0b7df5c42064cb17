//! The code that Lockward's runtimes share: sockets, registration with rpcbind, locks on real
//! files, and the body of the event loop that drives a sans-IO state machine.
//!
//! `lockward-tokio` and `lockward-mio` re-export the public items, so depend on one of those crates
//! instead.
//!
//! ```
//! use lockward_sys::Sockets;
//!
//! // UDP and TCP on one free port.
//! let sockets = Sockets::bind(&["127.0.0.1".parse()?], 0)?;
//! assert!(sockets.addresses().all(|address| address.port() != 0));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod client;
mod clock;
mod connection;
#[cfg(feature = "dlm")]
pub mod dlm;
mod engine;
mod ip;
pub mod mirror;
mod network;
mod reactor;
mod resolver;
pub mod rpcbind;
mod sockets;
mod udp;
mod unix;
mod workers;

pub use engine::{Done, StartError, Stopped};
pub use sockets::{BindError, Sockets};

/// Only for Lockward's other crates, which depend on this exact version. Any release may change it.
#[doc(hidden)]
pub mod internal {
    pub use crate::client::Client;
    pub use crate::clock::Clock;
    pub use crate::engine::{
        EVENT_BACKLOG, Engine, Mailbox, Missed, Next, random_bytes, random_seed,
    };
    pub use crate::reactor::{Reactor, Readiness, Token, Watched};
    pub use crate::resolver::Found;
    pub use crate::workers::Workers;
}
