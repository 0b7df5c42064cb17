//! What every machine shows to its runtime and its embedder: settings, inputs, outputs and events.

pub(crate) mod config;
pub mod counters;
pub(crate) mod event;
pub(crate) mod events;
pub mod gate;
pub mod identity;
pub(crate) mod limits;
pub(crate) mod machine;
pub mod mirror;
pub(crate) mod nlm_status;
pub(crate) mod outbox;
pub(crate) mod outcome;
pub(crate) mod staleness;
pub(crate) mod stats;
pub(crate) mod write;
