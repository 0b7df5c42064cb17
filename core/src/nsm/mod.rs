//! The Network Status Monitor, version 1: telling others of our restarts, and local lock managers
//! of theirs.

mod identity;
pub(crate) mod matching;
mod monitors;
mod notices;
mod service;
mod state;
mod wire;

pub(crate) use identity::Identity;
pub(crate) use monitors::{EntryId, Monitors, Reboot, Removal};
pub(crate) use notices::{Destination, Errand, Notices, OurNames, target};
pub(crate) use service::{Handled, Service, admit, patience};
pub(crate) use state::next_number;
pub(crate) use wire::{Notice, Op, Results, STAT, VERSION, read_stat_results, stat_arguments};
