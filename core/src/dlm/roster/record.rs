//! The arbiter's record as bytes: a version, the roster in XDR, and a checksum of both.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::net::{SocketAddr, SocketAddrV6};
use core::time::Duration;

use siphasher::sip::SipHasher13;

use super::{Member, Roster, Seat};
use crate::base::xdr::{Malformed, Reader, Writer};
use crate::dlm::{Journal, NodeId};
use crate::storage::records::{RecordError, read_address, write_address};

const VERSION: u32 = 1;
/// An epoch is the upper half of a token, which must fit an `i64`.
const EPOCHS: u64 = 1 << 31;

fn checksum(bytes: &[u8]) -> [u8; 8] {
    SipHasher13::new().hash(bytes).to_be_bytes()
}

impl Roster {
    pub(super) fn write(&self) -> Vec<u8> {
        let mut w = Vec::new();
        w.u32(VERSION).u64(self.epoch).u32(self.seats.len() as u32);
        for (node, seat @ Seat { member: Member { address, nonce }, .. }) in &self.seats {
            let scope = if let SocketAddr::V6(address) = address { address.scope_id() } else { 0 };
            write_address(w.u32(node.get()), address.ip()).u32(address.port().into()).u32(scope);
            w.u64(*nonce).u64(seat.joined).u64(seat.expires.as_nanos().div_ceil(1000) as u64);
            w.bool(seat.is_admitted).bool(seat.is_barred).u32(seat.suspects.len() as u32);
            seat.suspects.iter().for_each(|suspect| _ = w.u32(suspect.get()));
        }
        w.u32(self.journals.len() as u32);
        for (journal, replayer) in &self.journals {
            w.u32(journal.node.get()).u64(journal.since).u32(replayer.map_or(0, NodeId::get));
        }
        w.extend(checksum(&w));
        w
    }

    pub(super) fn read(record: &[u8]) -> Result<Self, RecordError> {
        let (body, sum) = record.split_last_chunk().ok_or(RecordError::Damaged)?;
        let r = &mut Reader::new(body);
        match r.u32()? {
            _ if checksum(body) != *sum => return Err(RecordError::Damaged),
            VERSION => {}
            _ => return Err(RecordError::Newer),
        }
        let epoch = Some(r.u64()?).filter(|&epoch| epoch < EPOCHS - 1).ok_or(Malformed)?;
        let mut roster = Self { epoch, ..Self::default() };
        for _ in 0..r.u32()? {
            let (node, address, nonce) = (read_node(r)?, read_socket_address(r)?, r.u64()?);
            let (joined, expires) = (r.u64()?, Duration::from_micros(r.u64()?));
            let (member, is_admitted, is_barred) =
                (Member { address, nonce }, r.bool()?, r.bool()?);
            let suspects: BTreeSet<_> =
                (0..r.u32()?).map(|_| read_node(r)).collect::<Result<_, _>>()?;
            roster
                .seats
                .insert(node, Seat { member, joined, expires, is_admitted, is_barred, suspects });
        }
        for _ in 0..r.u32()? {
            let journal = Journal { node: read_node(r)?, since: r.u64()? };
            roster.journals.insert(journal, NodeId::new(r.u32()?).ok());
        }
        r.rest().is_empty().then_some(roster).ok_or(RecordError::Damaged)
    }
}

fn read_node(r: &mut Reader<'_>) -> Result<NodeId, Malformed> {
    NodeId::new(r.u32()?).map_err(|_| Malformed)
}

fn read_socket_address(r: &mut Reader<'_>) -> Result<SocketAddr, Malformed> {
    let (ip, port, scope) =
        (read_address(r)?, r.u32()?.try_into().map_err(|_| Malformed)?, r.u32()?);
    Ok(match SocketAddr::new(ip, port) {
        SocketAddr::V6(address) => SocketAddrV6::new(*address.ip(), port, 0, scope).into(),
        address => address,
    })
}
