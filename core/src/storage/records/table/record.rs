//! Decoding any record of a stored lock table, and encoding the small ones.

use alloc::vec::Vec;

use super::grant::Grant;
use super::holding::Holding;
use super::replies::Reply;
use crate::api::write::Change;
use crate::base::net::Route;
use crate::base::xdr::{self, Reader, Writer};
use crate::storage::records::fields::{
    ANY_LENGTH, check_fully_read, read_address, read_list, read_serial, write_address,
};
use crate::storage::records::format::{RecordError, VERSION_1, VERSION_2, kind, put};

#[derive(Debug)]
pub(crate) enum Record<'a> {
    Holding(Holding<'a>),
    Grant {
        waiter: u64,
        grant: Grant,
    },
    Replies {
        batch: u64,
        replies: Vec<Reply<'a>>,
    },
    /// The reply cache generations that are not zero: an index, and its counts of reboots and of
    /// clears.
    Generations(Vec<(u32, [u16; 2])>),
    /// The hosts that have not received the reboot notification for the last restart.
    Unnotified(Vec<Route>),
    /// A handle through which a file with another name was locked.
    Handle {
        handle: &'a [u8],
        file: &'a [u8],
    },
}

impl<'a> Record<'a> {
    pub(crate) fn read(key: &'a [u8], value: &'a [u8]) -> Result<Self, RecordError> {
        let key = &mut Reader::new(key);
        let r = &mut Reader::new(value);
        let record = match (key.u32()?, r.u32()?) {
            (0, _) | (_, 0) => return Err(RecordError::Damaged),
            (kind::HOLDING, version @ VERSION_1..=VERSION_2) => {
                Self::Holding(Holding::read(version, key, r)?)
            }
            (kind::GRANT, version @ VERSION_1..=VERSION_2) => {
                Self::Grant { waiter: read_serial(key)?, grant: Grant::read(version, r)? }
            }
            (kind::REPLIES, VERSION_1) => {
                Self::Replies { batch: read_serial(key)?, replies: read_list(r, Reply::read)? }
            }
            (kind::GENERATIONS, VERSION_1) => Self::Generations(read_list(r, |r| {
                Ok((r.u32()?, [r.u32()? as u16, r.u32()? as u16]))
            })?),
            (kind::UNNOTIFIED, VERSION_1) => Self::Unnotified(read_list(r, |r| {
                Ok(Route { peer: read_address(r)?, local: read_address(r)?, scope: r.u32()? })
            })?),
            (kind::HANDLE, VERSION_1) => {
                Self::Handle { handle: key.opaque(ANY_LENGTH)?, file: key.opaque(ANY_LENGTH)? }
            }
            _ => return Err(RecordError::Newer),
        };
        check_fully_read(key, r)?;
        Ok(record)
    }
}

pub(crate) fn put_generations(counts: &[[u16; 2]]) -> Change {
    let used = (0..).zip(counts).filter(|(_, counts)| **counts != [0; 2]);
    put(xdr::encode(|w| w.u32(kind::GENERATIONS)), |w| {
        w.u32(used.clone().count() as u32);
        for (index, &[reboots, clears]) in used {
            w.u32(index).u32(reboots.into()).u32(clears.into());
        }
        w
    })
}

pub(crate) fn put_unnotified(routes: impl Iterator<Item = Route> + Clone) -> Change {
    put(xdr::encode(|w| w.u32(kind::UNNOTIFIED)), |w| {
        w.u32(routes.clone().count() as u32);
        for route in routes {
            write_address(w, route.peer);
            write_address(w, route.local).u32(route.scope);
        }
        w
    })
}

fn handle_key(handle: &[u8], file: &[u8]) -> Vec<u8> {
    xdr::encode(|w| w.u32(kind::HANDLE).opaque(handle).opaque(file))
}

pub(crate) fn put_handle(handle: &[u8], file: &[u8]) -> Change {
    put(handle_key(handle, file), |w| w)
}

pub(crate) fn delete_handle(handle: &[u8], file: &[u8]) -> Change {
    Change::Delete { key: handle_key(handle, file).into() }
}
