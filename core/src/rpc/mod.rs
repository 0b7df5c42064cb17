//! ONC RPC (RFC 5531) over UDP and TCP, in both directions.

mod caller;
mod endpoint;
mod exchange;
mod link;
pub(crate) mod lookup;
pub(crate) mod message;
pub(crate) mod question;
pub(crate) mod record;
mod replay;
mod request;
mod streams;

pub(crate) use endpoint::{Endpoint, Recalled};
pub(crate) use exchange::{Exchange, Origin, Via};
pub(crate) use message::Call;
pub(crate) use request::{Answer, CallId, ForeignAnswer, Patience, Request, Style, Target};
