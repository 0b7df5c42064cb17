//! The record of a waiter's GRANTED callback.

use alloc::vec::Vec;

use crate::api::event::Lock;
use crate::api::write::Change;
use crate::base::name::FileHandle;
use crate::base::net::{Route, Transport};
use crate::base::xdr::{self, Malformed, Reader, Writer};
use crate::storage::records::fields::{
    ANY_LENGTH, read_address, read_host, read_mode, read_range, read_transport, write_address,
    write_host, write_span,
};
use crate::storage::records::format::{VERSION_2, kind, put_version};

/// All that is needed to send GRANTED to a waiter.
#[derive(Debug, Clone)]
pub(crate) struct Grant {
    pub(crate) lock: Lock,
    pub(crate) route: Route,
    pub(crate) local_port: u16,
    pub(crate) transport: Transport,
    pub(crate) version: u32,
    pub(crate) procedure: u32,
    /// The encoded arguments of GRANTED, without the cookie.
    pub(crate) args: Vec<u8>,
    /// A CANCEL_MSG has crossed the grant.
    pub(crate) is_cancelled: bool,
}

impl Grant {
    pub(crate) fn put(&self, waiter: u64) -> Change {
        let Lock { host, svid, file, range, mode } = &self.lock;
        put_version(Self::key(waiter), VERSION_2, |w| {
            write_host(w, host).i32(*svid).opaque(file.as_bytes());
            write_span(w, *range, *mode);
            write_address(w, self.route.local).u32(self.route.scope).u32(self.local_port.into());
            w.bool(self.transport == Transport::Tcp).u32(self.version).u32(self.procedure);
            w.opaque(&self.args).bool(self.is_cancelled)
        })
    }

    pub(crate) fn delete(waiter: u64) -> Change {
        Change::Delete { key: Self::key(waiter).into() }
    }

    fn key(waiter: u64) -> Vec<u8> {
        xdr::encode(|w| w.u32(kind::GRANT).u64(waiter))
    }

    pub(super) fn read(version: u32, r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let host = read_host(r)?;
        let svid = r.i32()?;
        let file = FileHandle::new(r.opaque(ANY_LENGTH)?);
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
