//! The record that says that the portmapper has listed an NFS server, and that server has answered.

use super::format::{kind, put};
use crate::api::write::Change;
use crate::base::xdr::{self, Writer};

/// The change that stores the record if `is_expected`, and otherwise deletes it.
pub(crate) fn nfs_server_change(is_expected: bool) -> Change {
    let key = xdr::encode(|w| w.u32(kind::NFS_SERVER));
    if is_expected { put(key, |w| w) } else { Change::Delete { key: key.into() } }
}
