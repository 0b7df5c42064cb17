//! The operator's commands, and the socket in the state folder through which they reach a server.

mod client;
pub(crate) mod commands;
mod messages;
mod reports;
mod server;
mod show;
mod table;

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

pub(crate) use self::messages::Registration;
pub(crate) use self::server::{Facts, Listener};

pub(crate) const SOCKET: &str = "control.sock";

/// Binds or connects to the socket in `folder`, however long the path is.
fn at_socket<T>(folder: &Path, act: impl Fn(&Path) -> io::Result<T>) -> io::Result<T> {
    match act(&folder.join(SOCKET)) {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            let folder = File::open(folder)?;
            act(format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).as_ref())
        }
        result => result,
    }
}
