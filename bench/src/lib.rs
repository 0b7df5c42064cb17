//! What the benchmarks share.

pub mod rig;
pub mod server;
