//! The record of a batch of cached replies.

use alloc::vec::Vec;
use core::time::Duration;

use crate::api::write::Change;
use crate::base::xdr::{self, Malformed, Reader, Writer};
use crate::storage::records::fields::{ANY_LENGTH, read_time, write_time};
use crate::storage::records::format::{kind, put};

/// An entry of the reply cache.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Reply<'a> {
    pub(crate) hash: u64,
    pub(crate) xid: u32,
    pub(crate) expires: Duration,
    pub(crate) results: &'a [u8],
}

impl<'a> Reply<'a> {
    pub(crate) fn put_batch(batch: u64, replies: impl ExactSizeIterator<Item = Self>) -> Change {
        put(Self::key(batch), |w| {
            w.u32(replies.len() as u32);
            for reply in replies {
                w.u64(reply.hash).u32(reply.xid);
                write_time(w, reply.expires).opaque(reply.results);
            }
            w
        })
    }

    pub(crate) fn delete_batch(batch: u64) -> Change {
        Change::Delete { key: Self::key(batch).into() }
    }

    fn key(batch: u64) -> Vec<u8> {
        xdr::encode(|w| w.u32(kind::REPLIES).u64(batch))
    }

    pub(super) fn read(r: &mut Reader<'a>) -> Result<Self, Malformed> {
        let hash = r.u64()?;
        let xid = r.u32()?;
        let expires = read_time(r)?;
        Ok(Self { hash, xid, expires, results: r.opaque(ANY_LENGTH)? })
    }
}
