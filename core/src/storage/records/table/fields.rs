//! The fields that several records of a table have.

use alloc::vec::Vec;
use core::time::Duration;

use crate::base::name::Host;
use crate::base::net::Transport;
use crate::base::range::{Mode, Range};
use crate::base::xdr::{Malformed, Reader, Writer};
use crate::storage::records::{read_address, read_name, write_address};

/// An embedder's names for files have no bound but this.
pub(in crate::storage::records) const ANY_LENGTH: usize = 1 << 30;

pub(in crate::storage::records) fn is_all_read(
    key: &Reader<'_>,
    value: &Reader<'_>,
) -> Result<(), Malformed> {
    (key.rest().is_empty() && value.rest().is_empty()).then_some(()).ok_or(Malformed)
}

pub(in crate::storage::records) fn read_list<'a, T>(
    r: &mut Reader<'a>,
    read: impl Fn(&mut Reader<'a>) -> Result<T, Malformed>,
) -> Result<Vec<T>, Malformed> {
    (0..r.u32()?).map(|_| read(r)).collect()
}

/// A number from 1, with room to count on.
pub(in crate::storage::records) fn read_serial(r: &mut Reader<'_>) -> Result<u64, Malformed> {
    Some(r.u64()?).filter(|serial| (1..1 << 62).contains(serial)).ok_or(Malformed)
}

pub(in crate::storage::records) fn write_time(w: &mut Vec<u8>, time: Duration) -> &mut Vec<u8> {
    w.u64(time.as_nanos().div_ceil(1_000_000) as u64)
}

pub(in crate::storage::records) fn read_time(r: &mut Reader<'_>) -> Result<Duration, Malformed> {
    r.u64().map(Duration::from_millis)
}

pub(in crate::storage::records) fn write_host<'w>(
    w: &'w mut Vec<u8>,
    host: &Host,
) -> &'w mut Vec<u8> {
    write_address(w, host.address).opaque(host.name.as_bytes())
}

pub(in crate::storage::records) fn read_host(r: &mut Reader<'_>) -> Result<Host, Malformed> {
    Ok(Host { address: read_address(r)?, name: read_name(r)? })
}

pub(in crate::storage::records) fn write_range(w: &mut Vec<u8>, range: Range) -> &mut Vec<u8> {
    w.u64(range.first).u64(range.last)
}

pub(in crate::storage::records) fn write_span(
    w: &mut Vec<u8>,
    range: Range,
    mode: Mode,
) -> &mut Vec<u8> {
    write_range(w, range).bool(mode == Mode::Exclusive)
}

pub(in crate::storage::records) fn read_range(r: &mut Reader<'_>) -> Result<Range, Malformed> {
    Some(Range { first: r.u64()?, last: r.u64()? }).filter(|r| r.first <= r.last).ok_or(Malformed)
}

pub(in crate::storage::records) fn read_mode(r: &mut Reader<'_>) -> Result<Mode, Malformed> {
    Ok(if r.bool()? { Mode::Exclusive } else { Mode::Shared })
}

pub(in crate::storage::records) fn read_transport(
    r: &mut Reader<'_>,
) -> Result<Transport, Malformed> {
    Ok(if r.bool()? { Transport::Tcp } else { Transport::Udp })
}
