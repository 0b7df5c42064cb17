//! Each rule and each limit of the lock server, as a short story on a virtual clock.

mod client_reboot;
mod grants;
mod limits;
mod locks;
mod message_forms;
mod monitoring;
mod records;
mod restart;
mod rpc;
mod shares;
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
