//! Deterministic tests for an NFS server that embeds Lockward.
//!
//! The kit runs the real lock server with your gate, settings, store and local owners. Its clients
//! speak NLM and NSM as Linux does, on a virtual clock, so a grace period takes no real time. A judge
//! follows what each owner believes, and fails the test if **two owners hold conflicting locks**.
//!
//! A [`Scenario`] is a script:
//!
//! ```
//! use std::time::Duration;
//! use lockward_testkit::{Lock, Range, Reply, Scenario, Setup};
//!
//! let mut scenario = Scenario::new(Setup::new());
//! let [alice, bob] = [scenario.add_client(), scenario.add_client()];
//! let lock = Lock::exclusive(b"handle", Range::ALL);
//! assert_eq!(scenario.lock(alice, &lock), Reply::Granted);
//! assert_eq!(scenario.wait(bob, &lock), Reply::Blocked);
//!
//! scenario.crash(); // Alice is notified, and reclaims her lock.
//! scenario.pass(Duration::from_secs(100));
//! assert_eq!(scenario.unlock(alice, &lock), Reply::Granted);
//! assert!(scenario.holds(bob, &lock));
//! ```
//!
//! [`simulate`] makes up a script from each seed, with faults. This server gives one file two
//! handles, and has no gate that says so:
//!
//! ```
//! use lockward_testkit::{Setup, simulate};
//!
//! let failure = simulate(0..100, || Setup::new().file(["via-export-1", "via-export-2"])).unwrap_err();
//! assert!(failure.to_string().contains("two owners hold conflicting locks"));
//! println!("{}", failure.transcript());
//! ```
//!
//! The faults are lost and doubled calls, lost replies and grants, interrupted waits, client reboots,
//! server crashes and restarts, and a store that hangs or fails. They leave out the cases in which NLM
//! itself cannot be safe, such as a client that misses a whole grace period. So a failure is a real
//! bug, unless your code clears a client's locks or takes a foreign lock while the server restarts.

mod client;
mod embedder;
#[doc(hidden)]
pub mod internal;
mod judge;
mod lock;
mod scenario;
mod setup;
mod simulation;

pub use embedder::{Context, Embedder};
pub use lock::{Lock, Reply};
#[doc(no_inline)]
pub use lockward_core::{Mode, Range};
pub use scenario::{Client, Scenario};
pub use setup::Setup;
pub use simulation::{Failure, Summary, replay, simulate};
