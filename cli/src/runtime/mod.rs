//! Runs one of the core's state machines on tokio or mio, and lets other threads call it.

pub(crate) mod job;
pub(crate) mod remote;
