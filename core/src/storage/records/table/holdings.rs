//! The records of what owners have, and of how to tell those who wait.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::NonZeroI32;

use super::fields::{
    ANY_LENGTH, read_host, read_list, read_mode, read_range, read_serial, read_transport,
    write_host, write_range, write_span,
};
use super::{GRANT, HOLDING};
use crate::api::event::Lock;
use crate::api::write::Change;
use crate::base::name::{FileHandle, Host};
use crate::base::net::{Route, Transport};
use crate::base::range::{Access, Share};
use crate::base::xdr::{self, Malformed, Reader, Writer};
use crate::state::table::{EntryEncoder, EntryKind, EntryView, Protocol};
use crate::storage::records::{VERSION, VERSION_2, put_version, read_address, write_address};

/// One thing that an owner has on a file.
#[derive(Debug, Clone)]
pub(crate) struct Holding<'a> {
    pub(crate) host: Host,
    pub(crate) number: i32,
    pub(crate) owner: &'a [u8],
    pub(crate) file: &'a [u8],
    pub(crate) what: EntryKind,
    pub(crate) boot: Option<NonZeroI32>,
    /// Version 1 has none for a stack of shares that came to several addresses.
    pub(crate) server_address: Option<IpAddr>,
    /// `None` is stored as version 1, so that the record keeps its key until it is adopted.
    pub(crate) protocol: Option<Protocol>,
    /// In whole seconds.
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
        let version = if self.mount().is_some() { VERSION_2 } else { VERSION };
        put_version(self.key(), version, |w| {
            w.i32(self.boot.map_or(0, NonZeroI32::get)).u32(self.since);
            if version == VERSION {
                w.bool(self.server_address.is_some());
                if let Some(address) = self.server_address {
                    write_address(w, address);
                }
            }
            match &self.what {
                EntryKind::Lock(..) => w,
                EntryKind::Waiter(.., number) | EntryKind::Share(_, number) => w.u64(*number),
                EntryKind::PendingGrant { waiter, overtaken, parts, .. } => {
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
                EntryKind::Lock(range, mode) => write_span(w.u32(0), range, mode),
                EntryKind::Waiter(range, mode, _) => write_span(w.u32(1), range, mode),
                EntryKind::PendingGrant { range, mode, .. } => write_span(w.u32(2), range, mode),
                EntryKind::Share(share, _) => {
                    w.u32(3).u32(share.access as u32).u32(share.deny as u32)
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
        let (host, number) = (read_host(key)?, key.i32()?);
        let (owner, file) = (key.opaque(ANY_LENGTH)?, key.opaque(ANY_LENGTH)?);
        let (boot, since) = (NonZeroI32::new(r.i32()?), r.u32()?);
        let (mut server_address, mut protocol) = (None, None);
        if version == VERSION && r.bool()? {
            server_address = Some(read_address(r)?);
        }
        let what = match key.u32()? {
            0 => EntryKind::Lock(read_range(key)?, read_mode(key)?),
            1 => EntryKind::Waiter(read_range(key)?, read_mode(key)?, read_serial(r)?),
            2 => {
                let (range, mode) = (read_range(key)?, read_mode(key)?);
                let (waiter, overtaken) = (read_serial(r)?, r.bool()?);
                let parts = read_list(r, read_range)?;
                if parts.is_empty() || parts.iter().any(|&part| part.hull(range) != range) {
                    return Err(Malformed);
                }
                EntryKind::PendingGrant { range, mode, waiter, overtaken, parts }
            }
            3 => {
                let mut access = || Access::ALL.get(key.u32()? as usize).copied().ok_or(Malformed);
                EntryKind::Share(Share::new(access()?, access()?), read_serial(r)?)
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
    /// A CANCEL_MSG has crossed it.
    pub(crate) is_cancelled: bool,
}

impl Grant {
    pub(crate) fn put(&self, waiter: u64) -> Change {
        let Lock { host, svid, file, range, mode } = &self.lock;
        put_version(Self::key(waiter), VERSION_2, |w| {
            write_span(write_host(w, host).i32(*svid).opaque(file.as_bytes()), *range, *mode);
            write_address(w, self.route.local).u32(self.route.scope).u32(self.local_port.into());
            w.bool(self.transport == Transport::Tcp).u32(self.version).u32(self.procedure);
            w.opaque(&self.args).bool(self.is_cancelled)
        })
    }

    pub(crate) fn delete(waiter: u64) -> Change {
        Change::Delete { key: Self::key(waiter).into() }
    }

    fn key(waiter: u64) -> Vec<u8> {
        xdr::encode(|w| w.u32(GRANT).u64(waiter))
    }

    pub(super) fn read(version: u32, r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (host, svid, file) = (read_host(r)?, r.i32()?, FileHandle::new(r.opaque(ANY_LENGTH)?));
        let lock = Lock { host, svid, file, range: read_range(r)?, mode: read_mode(r)? };
        Ok(Self {
            route: Route { peer: lock.host.address, local: read_address(r)?, scope: r.u32()? },
            local_port: r.u32()?.try_into().map_err(|_| Malformed)?,
            transport: read_transport(r)?,
            version: r.u32()?,
            procedure: r.u32()?,
            args: r.opaque(ANY_LENGTH)?.into(),
            is_cancelled: version == VERSION_2 && r.bool()?,
            lock,
        })
    }
}
