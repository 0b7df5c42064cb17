//! Each rule and each limit of the lock server, as a short story on a virtual clock.

mod admission;
mod client_reboot;
mod counters;
mod gate;
mod grants;
mod kept;
mod limits;
mod local_owners;
mod locks;
mod manual;
mod message_forms;
mod monitoring;
mod notifier;
mod operator;
mod portmapper;
mod records;
mod restart;
mod rpc;
mod shared_port;
mod shares;
mod status_monitor;
mod waiting;

mod prelude {
    pub(crate) use lockward_core::{
        Delivery, Discard, Event, Input, Limit, Machine, Outcome, Refusal, Transport,
    };
    pub(crate) use lockward_tests::nlm::Status::*;
    pub(crate) use lockward_tests::nlm::*;
    pub(crate) use lockward_tests::story::*;
    pub(crate) use lockward_tests::wire::*;
}
