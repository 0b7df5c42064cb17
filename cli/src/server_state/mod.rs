//! The in-memory state that `lockward serve` shares with its control socket and its metrics.

pub(crate) mod last_error;
pub(crate) mod role;
