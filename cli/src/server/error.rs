//! The library's error type.

use std::fmt;

/// Why a [`Server`](crate::Server) could not start, or has stopped.
///
/// The messages are those of `lockward serve`, and some name its flags. Each method of
/// [`Builder`](crate::Builder) names the flag that it stands for. `{:#}` prints the causes too.
pub struct Error(pub(super) anyhow::Error);

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl fmt::Debug for Error {
    /// This is what `main` prints if it returns the error.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", self.0)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source()
    }
}
