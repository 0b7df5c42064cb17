//! The exit codes of `lockward dlm run`, and its error output.

use std::fmt;
use std::io::{self, Write};

use nix::sys::signal::SIGINT;

// These three are in the range of sysexits.h, which few commands use themselves.
pub(super) const NO_NODE: u8 = 69;
pub(super) const NOT_GRANTED: u8 = 75;
pub(super) const LOCK_LOST: u8 = 76;

// These three mean what they mean in a shell.
pub(super) const CANNOT_RUN: u8 = 126;
pub(super) const NOT_FOUND: u8 = 127;
pub(super) const INTERRUPTED: u8 = 128 + SIGINT as u8;

pub(super) fn print_error(message: fmt::Arguments<'_>) {
    _ = writeln!(io::stderr(), "lockward: {message}");
}

/// Prints an error, and returns `code` for the caller to exit with.
pub(super) fn fail(code: u8, message: fmt::Arguments<'_>) -> u8 {
    print_error(message);
    code
}
