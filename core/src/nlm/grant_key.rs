//! What a client compares to find the wait that a grant is for.

use alloc::vec::Vec;

use crate::base::net::{Route, Transport};
use crate::base::range::Range;
use crate::base::xdr::{self, Writer};
use crate::storage::records::table::Grant;
use crate::storage::records::write_address;

/// The way that a grant takes, and its svid, file and range. No client compares the mode.
#[derive(Debug, Clone, Copy)]
pub(super) struct GrantKey<'a> {
    pub(super) route: Route,
    pub(super) transport: Transport,
    pub(super) svid: i32,
    pub(super) handle: &'a [u8],
    pub(super) range: Range,
}

impl<'a> GrantKey<'a> {
    pub(super) fn of(grant: &'a Grant) -> Self {
        let Grant { ref lock, route, transport, .. } = *grant;
        Self { route, transport, svid: lock.svid, handle: lock.file.as_bytes(), range: lock.range }
    }

    pub(super) fn over_other_transport(self) -> Self {
        Self { transport: self.transport.other(), ..self }
    }

    pub(super) fn describe(self) -> Vec<u8> {
        xdr::encode(|w| {
            write_address(w, self.route.local).bool(self.transport == Transport::Tcp);
            w.i32(self.svid).opaque(self.handle).u64(self.range.first).u64(self.range.last)
        })
    }
}
