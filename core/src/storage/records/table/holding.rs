//! The record of a lock, waiter, pending grant or share of an NLM owner.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;

use crate::api::write::Change;
use crate::base::name::Host;
use crate::base::net::Transport;
use crate::base::range::{Access, Share};
use crate::base::xdr::{self, Malformed, Reader, Writer};
use crate::state::table::{EntryEncoder, EntryKind, EntryView, Protocol};
use crate::storage::records::fields::{
    ANY_LENGTH, read_address, read_host, read_list, read_mode, read_range, read_serial,
    read_transport, write_address, write_host, write_range, write_span,
};
use crate::storage::records::format::{VERSION_1, VERSION_2, kind, put_version};

// The tags by which a key says what is held.
const LOCK: u32 = 0;
const WAITER: u32 = 1;
const PENDING_GRANT: u32 = 2;
const SHARE: u32 = 3;

/// A lock, waiter, pending grant or share that an owner has on a file.
#[derive(Debug, Clone)]
pub(crate) struct Holding<'a> {
    pub(crate) host: Host,
    pub(crate) number: i32,
    pub(crate) owner: &'a [u8],
    pub(crate) file: &'a [u8],
    pub(crate) what: EntryKind,
    pub(crate) boot: Option<NonZeroI32>,
    /// `None` in a version 1 record of equal shares that were requested at several addresses.
    pub(crate) server_address: Option<IpAddr>,
    /// A holding with `None` is stored as version 1, so that its record keeps its key until a
    /// request from the owner reveals the protocol.
    pub(crate) protocol: Option<Protocol>,
    /// When the entry was created, in whole seconds on the table's clock.
    pub(crate) since: u32,
}

/// The entries of an NLM client are stored under its host.
impl EntryEncoder for Host {
    fn put(&self, entry: EntryView<'_>) -> Change {
        Holding::new(self, entry).put()
    }

    fn delete(&self, entry: EntryView<'_>) -> Change {
        Holding::new(self, entry).delete()
    }
}

impl<'a> Holding<'a> {
    fn new(host: &Host, EntryView { owner, file, what, boot, since }: EntryView<'a>) -> Self {
        Self {
            host: host.clone(),
            number: owner.number,
            owner: owner.name,
            file,
            what,
            boot,
            server_address: owner.mount.map(|mount| mount.server_address),
            protocol: owner.mount.and_then(|mount| mount.protocol),
            since,
        }
    }

    pub(crate) fn put(&self) -> Change {
        let version = if self.mount().is_some() { VERSION_2 } else { VERSION_1 };
        put_version(self.key(), version, |w| {
            w.i32(self.boot.map_or(0, NonZeroI32::get)).u32(self.since);
            if version == VERSION_1 {
                w.bool(self.server_address.is_some());
                if let Some(address) = self.server_address {
                    write_address(w, address);
                }
            }
            match &self.what {
                EntryKind::Lock { .. } => w,
                EntryKind::Waiter { waiter, .. } => w.u64(*waiter),
                EntryKind::PendingGrant { waiter, has_later_change, parts, .. } => {
                    w.u64(*waiter).bool(*has_later_change).u32(parts.len() as u32);
                    for &part in parts {
                        write_range(w, part);
                    }
                    w
                }
                EntryKind::Share { count, .. } => w.u64(*count),
            }
        })
    }

    pub(crate) fn delete(&self) -> Change {
        Change::Delete { key: self.key().into() }
    }

    fn key(&self) -> Vec<u8> {
        xdr::encode(|w| {
            write_host(w.u32(kind::HOLDING), &self.host).i32(self.number);
            w.opaque(self.owner).opaque(self.file);
            match self.what {
                EntryKind::Lock { range, mode } => write_span(w.u32(LOCK), range, mode),
                EntryKind::Waiter { range, mode, .. } => write_span(w.u32(WAITER), range, mode),
                EntryKind::PendingGrant { range, mode, .. } => {
                    write_span(w.u32(PENDING_GRANT), range, mode)
                }
                EntryKind::Share { share, .. } => {
                    w.u32(SHARE).u32(share.access as u32).u32(share.deny as u32)
                }
            };
            if let Some((address, Protocol { transport, version })) = self.mount() {
                write_address(w, address).bool(transport == Transport::Tcp).u32(version.into());
            }
            w
        })
    }

    fn mount(&self) -> Option<(IpAddr, Protocol)> {
        self.server_address.zip(self.protocol)
    }

    pub(super) fn read(
        version: u32,
        key: &mut Reader<'a>,
        r: &mut Reader<'a>,
    ) -> Result<Self, Malformed> {
        let host = read_host(key)?;
        let number = key.i32()?;
        let owner = key.opaque(ANY_LENGTH)?;
        let file = key.opaque(ANY_LENGTH)?;
        let boot = NonZeroI32::new(r.i32()?);
        let since = r.u32()?;
        let mut server_address = None;
        let mut protocol = None;
        if version == VERSION_1 && r.bool()? {
            server_address = Some(read_address(r)?);
        }
        let what = match key.u32()? {
            LOCK => EntryKind::Lock { range: read_range(key)?, mode: read_mode(key)? },
            WAITER => EntryKind::Waiter {
                range: read_range(key)?,
                mode: read_mode(key)?,
                waiter: read_serial(r)?,
            },
            PENDING_GRANT => {
                let range = read_range(key)?;
                let mode = read_mode(key)?;
                let waiter = read_serial(r)?;
                let has_later_change = r.bool()?;
                let parts = read_list(r, read_range)?;
                if parts.is_empty() || parts.iter().any(|&part| part.hull(range) != range) {
                    return Err(Malformed);
                }
                EntryKind::PendingGrant { range, mode, waiter, has_later_change, parts }
            }
            SHARE => {
                let mut access = || Access::ALL.get(key.u32()? as usize).copied().ok_or(Malformed);
                let share = Share::new(access()?, access()?);
                EntryKind::Share { share, count: read_serial(r)? }
            }
            _ => return Err(Malformed),
        };
        if version == VERSION_2 {
            server_address = Some(read_address(key)?);
            let transport = read_transport(key)?;
            let version = key.u32()?.try_into().map_err(|_| Malformed)?;
            protocol = Some(Protocol { transport, version });
        }
        Ok(Self { host, number, owner, file, what, boot, server_address, protocol, since })
    }
}
