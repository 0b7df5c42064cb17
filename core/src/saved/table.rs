//! The records of a saved lock table, and their bytes.
//!
//! They count only beside a [`Header`]. With durable locks each is a record of the store. A clean
//! stop packs them into pages, which are far quicker to write and to remove.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;
use core::time::Duration;

use bytes::Bytes;

use super::{RecordError, VERSION, put, read_address, read_name, write_address};
use crate::net::Route;
use crate::random::HashKey;
use crate::xdr::{self, Malformed, Reader, Writer};
use crate::{Access, Change, FileHandle, Host, Lock, Mode, Range, Share, Transport};

pub(super) const HEADER: u32 = 4;
const HOLDING: u32 = 5;
const GRANT: u32 = 6;
const REPLIES: u32 = 7;
const ERAS: u32 = 8;
const UNNOTIFIED: u32 = 9;
pub(super) const PAGE: u32 = 10;

const PAGE_BYTES: usize = 60 << 10;
/// An embedder's names for files have no bound but this.
const ANY_LENGTH: usize = 1 << 30;

/// What a store has of a table.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct StoredTable {
    pub(crate) header: Option<Header>,
    /// Each has been checked by [`Record::read`].
    pub(crate) records: Vec<(Bytes, Bytes)>,
    /// Of all that the store has, but for the header.
    pub(crate) keys: Vec<Bytes>,
    pub(crate) is_paged: bool,
}

impl StoredTable {
    pub(super) fn insert(
        &mut self,
        kind: u32,
        key: &[u8],
        value: &[u8],
    ) -> Result<(), RecordError> {
        let (key, value) = (Bytes::copy_from_slice(key), Bytes::copy_from_slice(value));
        let r = &mut Reader::new(&value[4..]);
        match kind {
            HEADER => {
                self.header = Some(Header::read(r)?);
                return Ok(is_all_read(&Reader::new(&key[4..]), r)?);
            }
            PAGE => {
                self.is_paged = true;
                for _ in 0..r.u32()? {
                    let mut part = || r.opaque(ANY_LENGTH).map(|part| value.slice_ref(part));
                    self.add(part()?, part()?)?;
                }
                is_all_read(&Reader::new(&[]), r)?;
            }
            _ => self.add(key.clone(), value)?,
        }
        self.keys.push(key);
        Ok(())
    }

    fn add(&mut self, key: Bytes, value: Bytes) -> Result<(), RecordError> {
        Record::read(&key, &value)?;
        self.records.push((key, value));
        Ok(())
    }
}

fn is_all_read(key: &Reader<'_>, value: &Reader<'_>) -> Result<(), Malformed> {
    (key.rest().is_empty() && value.rest().is_empty()).then_some(()).ok_or(Malformed)
}

/// Packs records into pages, as they come.
#[derive(Debug, Default)]
pub(crate) struct Pages {
    full: Vec<Change>,
    count: u32,
    body: Vec<u8>,
}

impl Pages {
    pub(crate) fn add(&mut self, record: Change) {
        if let Change::Put { key, value } = record {
            self.body.opaque(&key).opaque(&value);
            self.count += 1;
        }
        if self.body.len() >= PAGE_BYTES {
            self.turn();
        }
    }

    fn turn(&mut self) {
        let key = xdr::encode(|w| w.u32(PAGE).u32(self.full.len() as u32));
        self.full.push(put(key, |w| w.u32(self.count).fixed(&self.body)));
        self.body.clear();
        self.count = 0;
    }

    pub(crate) fn finish(mut self) -> Vec<Change> {
        if self.count > 0 {
            self.turn();
        }
        self.full
    }
}

/// Says that the other records are the whole table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Header {
    /// How long the table had been served when this was written. Its other times are on this clock.
    pub(crate) clock: Duration,
    pub(crate) replay_key: HashKey,
    pub(crate) era_key: HashKey,
}

impl Header {
    pub(crate) fn put(&self) -> Change {
        put(Self::key(), |w| {
            write_time(w, self.clock).fixed(&self.replay_key.to_bytes());
            w.fixed(&self.era_key.to_bytes())
        })
    }

    pub(crate) fn delete() -> Change {
        Change::Delete { key: Self::key().into() }
    }

    fn key() -> Vec<u8> {
        xdr::encode(|w| w.u32(HEADER))
    }

    fn read(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (clock, replay_key, era_key) = (read_time(r)?, r.fixed()?.into(), r.fixed()?.into());
        Ok(Self { clock, replay_key, era_key })
    }
}

#[derive(Debug)]
pub(crate) enum Record<'a> {
    Holding(Holding<'a>),
    Grant(u64, Grant),
    Replies(u64, Vec<Reply<'a>>),
    /// Each count that is not zero, with its index.
    Eras(Vec<(u32, [u16; 2])>),
    /// The hosts that have yet to hear of the last restart.
    Unnotified(Vec<Route>),
}

impl<'a> Record<'a> {
    pub(crate) fn read(key: &'a [u8], value: &'a [u8]) -> Result<Self, RecordError> {
        let (key, r) = (&mut Reader::new(key), &mut Reader::new(value));
        let record = match (key.u32()?, r.u32()?) {
            (0, _) | (_, 0) => return Err(RecordError::Damaged),
            (HOLDING, VERSION) => Self::Holding(Holding::read(key, r)?),
            (GRANT, VERSION) => Self::Grant(read_serial(key)?, Grant::read(r)?),
            (REPLIES, VERSION) => Self::Replies(read_serial(key)?, read_list(r, Reply::read)?),
            (ERAS, VERSION) => {
                Self::Eras(read_list(r, |r| Ok((r.u32()?, [r.u32()? as u16, r.u32()? as u16])))?)
            }
            (UNNOTIFIED, VERSION) => Self::Unnotified(read_list(r, |r| {
                Ok(Route { peer: read_address(r)?, local: read_address(r)?, scope: r.u32()? })
            })?),
            _ => return Err(RecordError::Newer),
        };
        is_all_read(key, r)?;
        Ok(record)
    }
}

/// One thing that an owner has on a file.
#[derive(Debug, Clone)]
pub(crate) struct Holding<'a> {
    pub(crate) host: Host,
    pub(crate) number: i32,
    pub(crate) owner: &'a [u8],
    pub(crate) file: &'a [u8],
    pub(crate) what: Held,
    pub(crate) boot: Option<NonZeroI32>,
    pub(crate) through: Option<IpAddr>,
    /// In whole seconds.
    pub(crate) since: u32,
}

#[derive(Debug, Clone)]
pub(crate) enum Held {
    Lock(Range, Mode),
    Waiter(Range, Mode, u64),
    /// Its `parts` are what the owner has not given up of the range.
    Offer {
        range: Range,
        mode: Mode,
        waiter: u64,
        overtaken: bool,
        parts: Vec<Range>,
    },
    Share(Share, u64),
}

impl<'a> Holding<'a> {
    pub(crate) fn put(&self) -> Change {
        put(self.key(), |w| {
            w.i32(self.boot.map_or(0, NonZeroI32::get))
                .u32(self.since)
                .bool(self.through.is_some());
            self.through.into_iter().for_each(|address| _ = write_address(w, address));
            match &self.what {
                Held::Lock(..) => w,
                Held::Waiter(.., number) | Held::Share(_, number) => w.u64(*number),
                Held::Offer { waiter, overtaken, parts, .. } => {
                    w.u64(*waiter).bool(*overtaken).u32(parts.len() as u32);
                    parts.iter().fold(w, |w, &part| write_range(w, part))
                }
            }
        })
    }

    pub(crate) fn delete(&self) -> Change {
        Change::Delete { key: self.key().into() }
    }

    fn key(&self) -> Vec<u8> {
        xdr::encode(|w| {
            write_host(w.u32(HOLDING), &self.host).i32(self.number);
            w.opaque(self.owner).opaque(self.file);
            match self.what {
                Held::Lock(range, mode) => write_span(w.u32(0), range, mode),
                Held::Waiter(range, mode, _) => write_span(w.u32(1), range, mode),
                Held::Offer { range, mode, .. } => write_span(w.u32(2), range, mode),
                Held::Share(share, _) => w.u32(3).u32(share.access as u32).u32(share.deny as u32),
            }
        })
    }

    fn read(key: &mut Reader<'a>, r: &mut Reader<'a>) -> Result<Self, Malformed> {
        let (host, number) = (read_host(key)?, key.i32()?);
        let (owner, file) = (key.opaque(ANY_LENGTH)?, key.opaque(ANY_LENGTH)?);
        let (boot, since) = (NonZeroI32::new(r.i32()?), r.u32()?);
        let through = r.bool()?.then(|| read_address(r)).transpose()?;
        let what = match key.u32()? {
            0 => Held::Lock(read_range(key)?, read_mode(key)?),
            1 => Held::Waiter(read_range(key)?, read_mode(key)?, read_serial(r)?),
            2 => {
                let (range, mode) = (read_range(key)?, read_mode(key)?);
                let (waiter, overtaken) = (read_serial(r)?, r.bool()?);
                let parts = read_list(r, read_range)?;
                if parts.is_empty() || parts.iter().any(|&part| part.hull(range) != range) {
                    return Err(Malformed);
                }
                Held::Offer { range, mode, waiter, overtaken, parts }
            }
            3 => {
                let mut access = || Access::ALL.get(key.u32()? as usize).copied().ok_or(Malformed);
                Held::Share(Share::new(access()?, access()?), read_serial(r)?)
            }
            _ => return Err(Malformed),
        };
        Ok(Self { host, number, owner, file, what, boot, through, since })
    }
}

/// How to tell a waiter of its lock.
#[derive(Debug, Clone)]
pub(crate) struct Grant {
    pub(crate) lock: Lock,
    pub(crate) route: Route,
    pub(crate) local_port: u16,
    pub(crate) transport: Transport,
    pub(crate) version: u32,
    pub(crate) procedure: u32,
    /// Those of GRANTED, less the cookie.
    pub(crate) args: Vec<u8>,
}

impl Grant {
    pub(crate) fn put(&self, waiter: u64) -> Change {
        let Lock { host, svid, file, range, mode } = &self.lock;
        put(Self::key(waiter), |w| {
            write_span(write_host(w, host).i32(*svid).opaque(file.as_bytes()), *range, *mode);
            write_address(w, self.route.local).u32(self.route.scope).u32(self.local_port.into());
            w.bool(self.transport == Transport::Tcp).u32(self.version).u32(self.procedure);
            w.opaque(&self.args)
        })
    }

    pub(crate) fn delete(waiter: u64) -> Change {
        Change::Delete { key: Self::key(waiter).into() }
    }

    fn key(waiter: u64) -> Vec<u8> {
        xdr::encode(|w| w.u32(GRANT).u64(waiter))
    }

    fn read(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (host, svid, file) = (read_host(r)?, r.i32()?, FileHandle::new(r.opaque(ANY_LENGTH)?));
        let lock = Lock { host, svid, file, range: read_range(r)?, mode: read_mode(r)? };
        Ok(Self {
            route: Route { peer: lock.host.address, local: read_address(r)?, scope: r.u32()? },
            local_port: r.u32()?.try_into().map_err(|_| Malformed)?,
            transport: if r.bool()? { Transport::Tcp } else { Transport::Udp },
            version: r.u32()?,
            procedure: r.u32()?,
            args: r.opaque(ANY_LENGTH)?.into(),
            lock,
        })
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

pub(crate) fn put_eras(counts: &[[u16; 2]]) -> Change {
    let used = (0..).zip(counts).filter(|(_, counts)| **counts != [0; 2]);
    put(xdr::encode(|w| w.u32(ERAS)), |w| {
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

fn read_list<'a, T>(
    r: &mut Reader<'a>,
    read: impl Fn(&mut Reader<'a>) -> Result<T, Malformed>,
) -> Result<Vec<T>, Malformed> {
    (0..r.u32()?).map(|_| read(r)).collect()
}

/// A number from 1, with room to count on.
fn read_serial(r: &mut Reader<'_>) -> Result<u64, Malformed> {
    Some(r.u64()?).filter(|serial| (1..1 << 62).contains(serial)).ok_or(Malformed)
}

fn write_time(w: &mut Vec<u8>, time: Duration) -> &mut Vec<u8> {
    w.u64(time.as_nanos().div_ceil(1_000_000) as u64)
}

fn read_time(r: &mut Reader<'_>) -> Result<Duration, Malformed> {
    r.u64().map(Duration::from_millis)
}

fn write_host<'w>(w: &'w mut Vec<u8>, host: &Host) -> &'w mut Vec<u8> {
    write_address(w, host.address).opaque(host.name.as_bytes())
}

fn read_host(r: &mut Reader<'_>) -> Result<Host, Malformed> {
    Ok(Host { address: read_address(r)?, name: read_name(r)? })
}

fn write_range(w: &mut Vec<u8>, range: Range) -> &mut Vec<u8> {
    w.u64(range.first).u64(range.last)
}

fn write_span(w: &mut Vec<u8>, range: Range, mode: Mode) -> &mut Vec<u8> {
    write_range(w, range).bool(mode == Mode::Exclusive)
}

fn read_range(r: &mut Reader<'_>) -> Result<Range, Malformed> {
    Some(Range { first: r.u64()?, last: r.u64()? }).filter(|r| r.first <= r.last).ok_or(Malformed)
}

fn read_mode(r: &mut Reader<'_>) -> Result<Mode, Malformed> {
    Ok(if r.bool()? { Mode::Exclusive } else { Mode::Shared })
}
