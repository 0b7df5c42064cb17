//! The engine of the kit, which Lockward's own tests also use directly. Any release may change it.
//!
//! `rpc`, `nlm` and `nfs` are the protocols as a client speaks them. They are written apart from the
//! core's codecs, so that the two cannot share a mistake.

pub mod nfs;
pub mod nlm;
pub mod responder;
pub mod rpc;
pub mod story;
