//! ONC RPC (RFC 5531) over UDP and TCP, in both directions.

mod client;
mod endpoint;
mod incoming;
mod link;
pub(crate) mod lookup;
pub(crate) mod message;
pub(crate) mod question;
pub(crate) mod record;
mod reply_cache;
mod request;
mod streams;
mod transmitter;

pub(crate) use client::RpcClient;
pub(crate) use endpoint::{CacheLookup, Endpoint};
pub(crate) use incoming::{IncomingCall, Origin, Via};
pub(crate) use message::{Call, Xid};
pub(crate) use reply_cache::ReplyCache;
pub(crate) use request::{
    Answer, Auth, CallId, Completion, ForeignAnswer, ReplySource, Request, RetryPolicy, Target,
};
