//! Runs one of the core's state machines on tokio or mio, and lets other threads call it.

pub(crate) mod job;
pub(crate) mod remote;

/// The event loop on which the lock server runs. Either has a thread of its own.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Runtime {
    /// A tokio runtime with one thread. This is the default if the feature `tokio` is on.
    #[cfg(feature = "tokio")]
    #[default]
    Tokio,
    /// A loop on mio, with no async runtime.
    #[cfg(feature = "mio")]
    #[cfg_attr(not(feature = "tokio"), default)]
    Mio,
}
