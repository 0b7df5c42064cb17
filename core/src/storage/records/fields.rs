//! The encoding of the fields that several kinds of record have.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use crate::base::name::{Host, MAX_OPAQUE, Name};
use crate::base::net::Transport;
use crate::base::range::{Mode, Range};
use crate::base::xdr::{Malformed, Reader, Writer};

/// The length limit for fields that have no limit of their own, such as an embedder's file ids.
pub(super) const ANY_LENGTH: usize = 1 << 30;

pub(super) fn check_fully_read(key: &Reader<'_>, value: &Reader<'_>) -> Result<(), Malformed> {
    if key.rest().is_empty() && value.rest().is_empty() { Ok(()) } else { Err(Malformed) }
}

pub(super) fn read_list<'a, T>(
    r: &mut Reader<'a>,
    read: impl Fn(&mut Reader<'a>) -> Result<T, Malformed>,
) -> Result<Vec<T>, Malformed> {
    (0..r.u32()?).map(|_| read(r)).collect()
}

/// Reads an id or a count. It must be at least 1, and small enough that incrementing it cannot
/// overflow.
pub(super) fn read_serial(r: &mut Reader<'_>) -> Result<u64, Malformed> {
    let serial = r.u64()?;
    if (1..1 << 62).contains(&serial) { Ok(serial) } else { Err(Malformed) }
}

/// Writes a time in milliseconds, rounded up.
pub(super) fn write_time(w: &mut Vec<u8>, time: Duration) -> &mut Vec<u8> {
    w.u64(time.as_nanos().div_ceil(1_000_000) as u64)
}

pub(super) fn read_time(r: &mut Reader<'_>) -> Result<Duration, Malformed> {
    r.u64().map(Duration::from_millis)
}

pub(super) fn write_host<'w>(w: &'w mut Vec<u8>, host: &Host) -> &'w mut Vec<u8> {
    write_address(w, host.address).opaque(host.name.as_bytes())
}

pub(super) fn read_host(r: &mut Reader<'_>) -> Result<Host, Malformed> {
    Ok(Host { address: read_address(r)?, name: read_name(r)? })
}

pub(super) fn write_range(w: &mut Vec<u8>, range: Range) -> &mut Vec<u8> {
    w.u64(range.first).u64(range.last)
}

pub(super) fn write_span(w: &mut Vec<u8>, range: Range, mode: Mode) -> &mut Vec<u8> {
    write_range(w, range).bool(mode == Mode::Exclusive)
}

pub(super) fn read_range(r: &mut Reader<'_>) -> Result<Range, Malformed> {
    let range = Range { first: r.u64()?, last: r.u64()? };
    if range.first <= range.last { Ok(range) } else { Err(Malformed) }
}

pub(super) fn read_mode(r: &mut Reader<'_>) -> Result<Mode, Malformed> {
    Ok(if r.bool()? { Mode::Exclusive } else { Mode::Shared })
}

pub(super) fn read_transport(r: &mut Reader<'_>) -> Result<Transport, Malformed> {
    Ok(if r.bool()? { Transport::Tcp } else { Transport::Udp })
}

pub(crate) fn read_name(r: &mut Reader<'_>) -> Result<Name, Malformed> {
    r.opaque(MAX_OPAQUE).map(Name::new)
}

pub(crate) fn write_address(w: &mut Vec<u8>, address: IpAddr) -> &mut Vec<u8> {
    match address {
        IpAddr::V4(address) => w.opaque(&address.octets()),
        IpAddr::V6(address) => w.opaque(&address.octets()),
    }
}

pub(crate) fn read_address(r: &mut Reader<'_>) -> Result<IpAddr, Malformed> {
    let octets = r.opaque(16)?;
    let v4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).map_err(|_| Malformed)
}
