//! The fields by which a client matches a grant to a waiting request.

use alloc::vec::Vec;

use super::manager::Requester;
use super::wire::NlmLock;
use crate::base::net::{Route, Transport};
use crate::base::range::Range;
use crate::base::xdr::{self, Writer};
use crate::storage::records::table::Grant;
use crate::storage::records::write_address;

/// A grant's route and transport, and the svid, file handle and range that the client compares.
/// Linux, FreeBSD and macOS all ignore the mode.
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

    /// The key of the grant that would answer a request for `lock`.
    pub(super) fn for_request(requester: Requester<'_>, lock: &NlmLock<'a>) -> Self {
        Self {
            route: requester.route,
            transport: requester.protocol.transport,
            svid: requester.svid,
            handle: lock.subject.file,
            range: lock.range(),
        }
    }

    pub(super) fn over_other_transport(self) -> Self {
        Self { transport: self.transport.other(), ..self }
    }

    /// Encodes the key for hashing. The client's address is left out, as it is hashed separately.
    pub(super) fn encode(self) -> Vec<u8> {
        xdr::encode(|w| {
            write_address(w, self.route.local).bool(self.transport == Transport::Tcp);
            w.i32(self.svid).opaque(self.handle).u64(self.range.first).u64(self.range.last)
        })
    }
}
