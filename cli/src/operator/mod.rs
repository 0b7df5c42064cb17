//! The operator's commands, which reach a running server through its control socket.

mod client;
pub(crate) mod commands;
mod doctor;
mod files;
mod show;
mod table;

pub(crate) use self::table::Table;
