//! The Network Status Monitor (NSM), version 1 (X/Open XNFS, chapter 11).
//!
//! NSM notifies other hosts when this host restarts, and calls local lock managers when a host that
//! they monitor reboots.

mod identity;
pub(crate) mod matching;
mod monitors;
mod notifications;
mod service;
mod state;
mod wire;

pub(crate) use identity::Identity;
pub(crate) use monitors::{MonitorId, MonitoredName, Monitors, Reboot, Removal};
pub(crate) use notifications::{
    Destination, NotificationSender, NotificationTask, OurNames, target,
};
pub(crate) use service::{Handled, Service, decode_call, retry_policy};
pub(crate) use wire::{
    Notification, Op, ResultType, STAT, VERSION, read_stat_results, stat_arguments,
};
