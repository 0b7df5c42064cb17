//! The real core, through its public face and real bytes, in a world where everything fails.
//!
//! One seed picks the clients, the rates of all faults, and every event. While faults last, safety
//! is judged from what the clients believe. Then they stop, and the server must recover in full.

mod beliefs;
pub mod cluster;
mod disk;
mod embedder;
mod failover;
mod faults;
mod host;
mod mirror;
mod network;
mod nfs_server;
pub mod planted;
mod process;
mod report;
mod server;
mod world;

pub use report::{Counters, RARE_PATHS, Report};

/// Runs one seed. With `trace`, the report has a line for everything that happened.
pub fn simulate(seed: u64, trace: bool) -> Report {
    world::World::new(seed, trace).run()
}
