//! ONC RPC (RFC 5531) over UDP and TCP, as a server and as a client.
//!
//! This layer knows no RPC program except the portmapper, which the client needs to find ports.
//!
//! - [`Endpoint`] turns network input into calls, and sends their replies.
//! - [`ReplyCache`] is the duplicate request cache, which answers retransmissions.
//! - [`RpcClient`] makes outgoing calls, and retransmits them.
//! - [`message`], [`record`] and [`lookup`] are the wire formats.

mod client;
mod endpoint;
mod incoming;
pub(crate) mod lookup;
pub(crate) mod message;
mod network;
pub(crate) mod question;
pub(crate) mod record;
mod remote_service;
mod reply_cache;
mod request;
mod streams;
mod transmitter;

pub(crate) use client::RpcClient;
pub(crate) use endpoint::{CacheLookup, DirectEvent, Endpoint};
pub(crate) use incoming::{IncomingCall, Origin, Via};
pub(crate) use message::{Call, Xid};
pub(crate) use reply_cache::ReplyCache;
pub(crate) use request::{
    Answer, Auth, CallId, Completion, ForeignAnswer, ReplySource, Request, RetryPolicy, Target,
};
