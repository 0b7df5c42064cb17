//! The encoding of the arbiter's record: a version, the membership in XDR, and a checksum of both.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::net::{SocketAddr, SocketAddrV6};
use core::time::Duration;

use siphasher::sip::SipHasher13;

use super::{Member, Membership, NodeLease};
use crate::base::xdr::{Malformed, Reader, Writer};
use crate::dlm::id::NodeId;
use crate::dlm::journal::Journal;
use crate::storage::records::{RecordError, read_address, write_address};

const VERSION: u32 = 1;
/// An epoch is the upper half of a fencing token, which must fit in an `i64`.
const EPOCH_LIMIT: u64 = 1 << 31;

fn checksum(bytes: &[u8]) -> [u8; 8] {
    SipHasher13::new().hash(bytes).to_be_bytes()
}

impl Membership {
    pub(super) fn write(&self) -> Vec<u8> {
        let mut w = Vec::new();
        w.u32(VERSION).u64(self.epoch).u32(self.leases.len() as u32);
        for (node, lease) in &self.leases {
            w.u32(node.get());
            write_lease(&mut w, lease);
        }
        w.u32(self.journals.len() as u32);
        for (journal, replayer) in &self.journals {
            // Node ids start at 1, so 0 stands for no replayer.
            w.u32(journal.node.get()).u64(journal.since).u32(replayer.map_or(0, NodeId::get));
        }
        w.extend(checksum(&w));
        w
    }

    pub(super) fn read(record: &[u8]) -> Result<Self, RecordError> {
        let (body, sum) = record.split_last_chunk().ok_or(RecordError::Damaged)?;
        let r = &mut Reader::new(body);
        let version = r.u32()?;
        if checksum(body) != *sum {
            return Err(RecordError::Damaged);
        }
        if version != VERSION {
            return Err(RecordError::Newer);
        }
        let epoch = r.u64()?;
        if epoch >= EPOCH_LIMIT - 1 {
            return Err(Malformed.into());
        }
        let mut membership = Self { epoch, ..Self::default() };
        for _ in 0..r.u32()? {
            let node = read_node(r)?;
            membership.leases.insert(node, read_lease(r)?);
        }
        for _ in 0..r.u32()? {
            let journal = Journal { node: read_node(r)?, since: r.u64()? };
            membership.journals.insert(journal, NodeId::new(r.u32()?).ok());
        }
        if !r.rest().is_empty() {
            return Err(RecordError::Damaged);
        }
        Ok(membership)
    }
}

fn write_lease(w: &mut Vec<u8>, lease: &NodeLease) {
    let Member { address, nonce } = lease.member;
    let scope = if let SocketAddr::V6(address) = address { address.scope_id() } else { 0 };
    write_address(w, address.ip()).u32(address.port().into()).u32(scope);
    // Rounded up, so that storing a lease never shortens it.
    let expires_micros = lease.expires.as_nanos().div_ceil(1000) as u64;
    w.u64(nonce).u64(lease.joined).u64(expires_micros);
    w.bool(lease.is_admitted).bool(lease.is_evicted).u32(lease.suspects.len() as u32);
    for suspect in &lease.suspects {
        w.u32(suspect.get());
    }
}

fn read_lease(r: &mut Reader<'_>) -> Result<NodeLease, Malformed> {
    let mut lease = NodeLease {
        member: Member { address: read_socket_address(r)?, nonce: r.u64()? },
        joined: r.u64()?,
        expires: Duration::from_micros(r.u64()?),
        is_admitted: r.bool()?,
        is_evicted: r.bool()?,
        suspects: BTreeSet::new(),
    };
    for _ in 0..r.u32()? {
        lease.suspects.insert(read_node(r)?);
    }
    Ok(lease)
}

fn read_node(r: &mut Reader<'_>) -> Result<NodeId, Malformed> {
    NodeId::new(r.u32()?).map_err(|_| Malformed)
}

fn read_socket_address(r: &mut Reader<'_>) -> Result<SocketAddr, Malformed> {
    let ip = read_address(r)?;
    let port = r.u32()?.try_into().map_err(|_| Malformed)?;
    let scope = r.u32()?;
    Ok(match SocketAddr::new(ip, port) {
        SocketAddr::V6(address) => SocketAddrV6::new(*address.ip(), port, 0, scope).into(),
        address => address,
    })
}
