//! The protocols as a client speaks them, written apart from the core's codecs so that the two
//! cannot share a mistake.

pub mod nfs;
pub mod nlm;
pub mod rpc;
