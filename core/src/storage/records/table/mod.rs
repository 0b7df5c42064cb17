//! The records of a saved lock table, and their bytes.
//!
//! They count only beside a [`Header`]. With durable locks each is a record of the store. A clean
//! stop packs them into pages, which are far quicker to write and to remove.

pub(super) mod fields;
mod holdings;
mod pages;

use alloc::vec::Vec;
use core::time::Duration;

use self::fields::{ANY_LENGTH, is_all_read, read_list, read_serial, read_time, write_time};
pub(crate) use self::holdings::{Grant, Holding};
pub(crate) use self::pages::{Pages, StoredTable};
use super::{RecordError, VERSION, VERSION_2, put, read_address, write_address};
use crate::api::write::Change;
use crate::base::net::Route;
use crate::base::random::HashKey;
use crate::base::xdr::{self, Malformed, Reader, Writer};

pub(super) const HEADER: u32 = 4;
pub(super) const HOLDING: u32 = 5;
pub(super) const GRANT: u32 = 6;
const REPLIES: u32 = 7;
const GENERATIONS: u32 = 8;
const UNNOTIFIED: u32 = 9;
pub(super) const PAGE: u32 = 10;

/// Says that the other records are the whole table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Header {
    /// How long the table had been served when this was written. Its other times are on this clock.
    pub(crate) clock: Duration,
    pub(crate) reply_key: HashKey,
    pub(crate) generation_key: HashKey,
}

impl Header {
    pub(crate) fn put(&self) -> Change {
        put(Self::key(), |w| {
            write_time(w, self.clock).fixed(&self.reply_key.to_bytes());
            w.fixed(&self.generation_key.to_bytes())
        })
    }

    pub(crate) fn delete() -> Change {
        Change::Delete { key: Self::key().into() }
    }

    fn key() -> Vec<u8> {
        xdr::encode(|w| w.u32(HEADER))
    }

    fn read(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (clock, reply_key, generation_key) =
            (read_time(r)?, r.fixed()?.into(), r.fixed()?.into());
        Ok(Self { clock, reply_key, generation_key })
    }
}

#[derive(Debug)]
pub(crate) enum Record<'a> {
    Holding(Holding<'a>),
    Grant(u64, Grant),
    Replies(u64, Vec<Reply<'a>>),
    /// Each count that is not zero, with its index.
    Generations(Vec<(u32, [u16; 2])>),
    /// The hosts that have yet to hear of the last restart.
    Unnotified(Vec<Route>),
}

impl<'a> Record<'a> {
    pub(crate) fn read(key: &'a [u8], value: &'a [u8]) -> Result<Self, RecordError> {
        let (key, r) = (&mut Reader::new(key), &mut Reader::new(value));
        let record = match (key.u32()?, r.u32()?) {
            (0, _) | (_, 0) => return Err(RecordError::Damaged),
            (HOLDING, version @ VERSION..=VERSION_2) => {
                Self::Holding(Holding::read(version, key, r)?)
            }
            (GRANT, version @ VERSION..=VERSION_2) => {
                Self::Grant(read_serial(key)?, Grant::read(version, r)?)
            }
            (REPLIES, VERSION) => Self::Replies(read_serial(key)?, read_list(r, Reply::read)?),
            (GENERATIONS, VERSION) => Self::Generations(read_list(r, |r| {
                Ok((r.u32()?, [r.u32()? as u16, r.u32()? as u16]))
            })?),
            (UNNOTIFIED, VERSION) => Self::Unnotified(read_list(r, |r| {
                Ok(Route { peer: read_address(r)?, local: read_address(r)?, scope: r.u32()? })
            })?),
            _ => return Err(RecordError::Newer),
        };
        is_all_read(key, r)?;
        Ok(record)
    }
}

/// An entry of the replay cache.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Reply<'a> {
    pub(crate) hash: u64,
    pub(crate) xid: u32,
    pub(crate) expires: Duration,
    pub(crate) results: &'a [u8],
}

impl<'a> Reply<'a> {
    pub(crate) fn put_batch(number: u64, replies: impl ExactSizeIterator<Item = Self>) -> Change {
        put(Self::key(number), |w| {
            w.u32(replies.len() as u32);
            replies.fold(w, |w, reply| {
                write_time(w.u64(reply.hash).u32(reply.xid), reply.expires).opaque(reply.results)
            })
        })
    }

    pub(crate) fn delete_batch(number: u64) -> Change {
        Change::Delete { key: Self::key(number).into() }
    }

    fn key(batch: u64) -> Vec<u8> {
        xdr::encode(|w| w.u32(REPLIES).u64(batch))
    }

    fn read(r: &mut Reader<'a>) -> Result<Self, Malformed> {
        let (hash, xid, expires) = (r.u64()?, r.u32()?, read_time(r)?);
        Ok(Self { hash, xid, expires, results: r.opaque(ANY_LENGTH)? })
    }
}

pub(crate) fn put_generations(counts: &[[u16; 2]]) -> Change {
    let used = (0..).zip(counts).filter(|(_, counts)| **counts != [0; 2]);
    put(xdr::encode(|w| w.u32(GENERATIONS)), |w| {
        w.u32(used.clone().count() as u32);
        used.fold(w, |w, (index, &[a, b])| w.u32(index).u32(a.into()).u32(b.into()))
    })
}

pub(crate) fn put_unnotified(routes: impl Iterator<Item = Route> + Clone) -> Change {
    put(xdr::encode(|w| w.u32(UNNOTIFIED)), |w| {
        w.u32(routes.clone().count() as u32);
        routes.fold(w, |w, route| {
            write_address(write_address(w, route.peer), route.local).u32(route.scope)
        })
    })
}
