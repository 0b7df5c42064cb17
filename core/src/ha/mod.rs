//! High availability: several servers that share one store, of which one is active.

pub(crate) mod failover;
pub mod lease;
