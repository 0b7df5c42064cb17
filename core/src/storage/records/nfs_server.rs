//! The record that says that the portmapper has listed an NFS server, and that server has answered.

use super::format::{kind, put};
use crate::api::write::Change;
use crate::base::xdr::{self, Malformed, Reader, Writer};

/// The change that stores the server's port, or deletes the record if there is no such server.
pub(crate) fn nfs_server_change(port: Option<u16>) -> Change {
    let key = xdr::encode(|w| w.u32(kind::NFS_SERVER));
    match port {
        Some(port) => put(key, |w| w.u32(port.into())),
        None => Change::Delete { key: key.into() },
    }
}

pub(super) fn read_port(r: &mut Reader<'_>) -> Result<u16, Malformed> {
    r.u32()?.try_into().map_err(|_| Malformed)
}
