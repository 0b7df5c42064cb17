//! Each rule and each limit of the lock server, as a short story on a virtual clock.

mod admission;
mod client_addresses;
mod client_reboot;
mod counters;
mod gate;
mod grants;
mod identities;
mod kept;
mod late_reclaims;
mod limits;
mod local_owners;
mod locks;
mod manual;
mod message_forms;
mod mirror;
mod monitoring;
mod mounts;
mod notifier;
mod operator;
mod portmapper;
mod records;
mod restart;
mod rpc;
mod shared_port;
mod shares;
mod stale_store;
mod status_monitor;
mod unreachable_waiters;
mod waiting;
mod warnings;

mod prelude {
    pub(crate) use lockward_core::{
        Delivery, Discard, Event, Input, Limit, Machine, Outcome, Refusal, Transport, WayBack,
    };
    pub(crate) use lockward_tests::nlm::Status::*;
    pub(crate) use lockward_tests::nlm::*;
    pub(crate) use lockward_tests::story::*;
    pub(crate) use lockward_tests::wire::*;
}
