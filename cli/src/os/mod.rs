//! Helpers for the operating system: processes, privileges, descriptors, sockets and text files.

pub(crate) mod acceptor;
#[cfg(feature = "cli")]
pub(crate) mod child;
pub(crate) mod descriptors;
pub(crate) mod escape;
#[cfg(feature = "cli")]
pub(crate) mod privileges;
pub(crate) mod systemd;
#[cfg(feature = "cli")]
pub(crate) mod text;
pub(crate) mod unix_socket;

use anyhow::Context;

pub(crate) fn host_name() -> anyhow::Result<String> {
    let name = nix::unistd::gethostname().context("cannot read the host name; give --name")?;
    Ok(name.to_string_lossy().into_owned())
}
