//! The Network Status Monitor, version 1: telling others of our restarts, and local lock managers
//! of theirs.

mod monitors;
mod notifier;
mod service;
mod state;
mod wire;

pub(crate) use service::{Handled, Service};
pub(crate) use wire::{Notice, VERSION};
