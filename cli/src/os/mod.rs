//! Helpers for the operating system: processes, privileges, descriptors, sockets and text files.

pub(crate) mod child;
pub(crate) mod descriptors;
pub(crate) mod escape;
pub(crate) mod privileges;
pub(crate) mod systemd;
pub(crate) mod text;
pub(crate) mod unix_socket;
