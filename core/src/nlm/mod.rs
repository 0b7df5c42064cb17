//! The Network Lock Manager, versions 1, 3 and 4.
//!
//! A call is decoded by `wire` and translated by `handler`. `manager` decides, with the lock
//! table, the `hosts` on record and the grace period. `grants` and `callbacks` carry news back to
//! clients. `monitoring` and `lookups` find out what a call cannot show: whether a client can be
//! reached, and whether two addresses are one client.

mod addresses;
mod callbacks;
mod deferred;
mod directory;
mod entry;
mod generations;
mod grant_key;
mod grants;
mod handler;
mod hosts;
mod lookups;
mod manager;
mod monitoring;
mod mounts;
pub(crate) mod probe_client;
mod probes;
mod reboots;
mod recent;
mod reclaims;
mod recovery;
mod screening;
mod service;
pub(crate) mod wire;

pub(crate) use entry::ReclaimStatus;
pub(crate) use hosts::Hosts;
pub(crate) use recovery::Restart;
pub(crate) use service::Service;
