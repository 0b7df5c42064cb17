//! File locking and crash recovery for an NFSv3 server: all that `lockward serve` does, in one call.
//!
//! ```no_run
//! let locks = lockward::Server::builder()
//!     .register_nfs(2049) // Clients look these ports up in the portmapper.
//!     .register_mount(2049)
//!     .stop_on_signals()
//!     .start()?;
//! // Serve NFS on other threads or tasks.
//! locks.wait()?;
//! # Ok::<(), lockward::Error>(())
//! ```
//!
//! A [`Server`] serves NLM and NSM on threads of its own, so it works beside any runtime, or none. It
//! registers with rpcbind or runs its own portmapper, stores its state, and answers `lockward
//! status`, `lockward locks` and the other commands. It logs through `tracing`. It installs no signal
//! handler and no logger unless its [`Builder`] is asked to.
//!
//! | to | see |
//! |---|---|
//! | conflict with processes that lock the exported files | [`Builder::mirror`] |
//! | authorize each request, or map its handle to a file | [`Builder::gate`] |
//! | put your own lock owners in the lock table | [`Handle`], [`local`] |
//! | test your gate, settings, store and owners | the crate `lockward-testkit` |
//! | drive the state machine in your own event loop | the crates `lockward-core`, `lockward-tokio` and `lockward-mio` |
//!
//! # Features
//!
//! The default feature builds the executable. An embedder turns it off, and chooses an event loop:
//!
//! ```sh
//! cargo add lockward --no-default-features --features tokio
//! ```
//!
//! | feature | adds |
//! |---|---|
//! | `tokio` | the event loop on tokio |
//! | `mio` | the event loop on mio, with no async runtime |
//! | `postgres` | `Builder::database`: a store in PostgreSQL, and failover |
//! | `logger` | `Builder::log_to_stderr` |
//! | `cli`, the default | the `lockward` executable, and all of the above |

// The commands use items that the library alone does not. The default build finds real dead code.
#![cfg_attr(not(feature = "cli"), allow(dead_code))]

#[cfg(not(any(feature = "tokio", feature = "mio")))]
compile_error!("lockward needs an event loop: enable its feature `tokio` or `mio`");

// The library. `tests/layers.rs` has the order in which all modules may import each other.
mod control;
mod log;
mod metrics;
mod os;
mod runtime;
mod server;
mod server_state;
mod state_dir;

// The commands.
#[cfg(feature = "cli")]
mod args;
#[cfg(feature = "cli")]
mod command;
#[cfg(feature = "cli")]
mod dlm;
#[cfg(feature = "cli")]
mod generate;
#[cfg(feature = "cli")]
mod migrate;
#[cfg(feature = "cli")]
mod nfs;
#[cfg(feature = "cli")]
mod nfs_utils;
#[cfg(feature = "cli")]
mod operator;
#[cfg(feature = "cli")]
mod probe;
#[cfg(feature = "cli")]
mod serve;
#[cfg(feature = "cli")]
mod settings;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use command::run_command;
#[doc(no_inline)]
pub use lockward_core::{
    Access, ConfigBuilder, Limit, LockServer, Mode, Range, Refusal, Share, Time, admin, gate,
    identity, local,
};
#[doc(no_inline)]
pub use lockward_store as store;
#[doc(no_inline)]
pub use lockward_sys::{Done, Stopped};
pub use runtime::Runtime;
pub use server::{Builder, Error, Handle, Portmap, Server, Stopper};

/// What another back end for [`Builder::mirror`] needs.
pub mod mirror {
    #[doc(no_inline)]
    pub use lockward_core::mirror::{Denial, Failure, FailureKind, ForeignLock};
    #[doc(no_inline)]
    pub use lockward_sys::mirror::{Lockable, Mirror};
}
