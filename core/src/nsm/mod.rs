//! The Network Status Monitor, version 1: telling others of our restarts, and local lock managers
//! of theirs.

mod identity;
pub(crate) mod matching;
mod monitors;
mod notifications;
mod service;
mod state;
mod wire;

pub(crate) use identity::Identity;
pub(crate) use monitors::{EntryId, Monitors, Reboot, Removal};
pub(crate) use notifications::{
    Destination, NotificationSender, NotificationTask, OurNames, target,
};
pub(crate) use service::{Handled, Service, admit, retry_policy};
pub(crate) use state::next_number;
pub(crate) use wire::{
    Notification, Op, Results, STAT, VERSION, read_stat_results, stat_arguments,
};
