//! The messages of the MXFS DLM protocol, version 1: little-endian, with padding sent as zeros.

#[cfg(test)]
mod tests;

use alloc::vec::Vec;

use super::event::Fault;
use super::mode::Mode;
use super::resource::Resource;
use crate::base::range::Range;

const MAGIC: u32 = 0x4D58_4653;
const VERSION: u16 = 1;
const HEADER_BYTES: usize = 32;
const MAX_MESSAGE_BYTES: usize = HEADER_BYTES + 4096;

/// The header's target in a message for every node.
pub(super) const ALL_NODES: u32 = 0;

// The flags of LOCK_REQ. ORPHAN (0x08) is ignored, because every lock outlives its holder.

/// Deny the request if it cannot be granted at once.
pub(super) const NOQUEUE: u32 = 0x01;
/// Change the mode of a lock that the node holds.
pub(super) const CONVERT: u32 = 0x02;
/// Withdraw the node's queued request.
pub(super) const CANCEL: u32 = 0x04;
/// Report a lock that the node already holds, after a view change.
pub(super) const RECOVERY: u32 = 0x10;
/// A synonym of `NOQUEUE`.
const TRYLOCK: u32 = 0x20;
/// Lockward's extension: repeat the request that the node last cancelled, at its old position in
/// the queue.
pub(super) const RESUME: u32 = 0x40;

/// The status DEADLOCK, which MXFS puts in every denial. Lockward follows MXFS. The requester
/// infers the real reason from the flags of its request.
pub(super) const DENIED: u8 = 1;
/// The status for a conversion of a lock that the node does not hold.
pub(super) const STALE_LOCK: u8 = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) seq: u32,
    pub(super) sender: u32,
    /// A node id, or [`ALL_NODES`].
    pub(super) target: u32,
    pub(super) epoch: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Message {
    /// LOCK_REQ or LOCK_CONVERT, with its flags.
    Request(Resource, Mode, u32),
    /// LOCK_GRANT.
    Grant(Resource, Mode),
    /// LOCK_DENY, with its status.
    Deny(Resource, Mode, u8),
    /// LOCK_RELEASE.
    Release(Resource),
    /// LOCK_BAST: the master tells a holder that another node wants this mode.
    Bast(Resource, Mode),
    /// LEASE_RENEW.
    Renew(LeaseTerms),
    /// LEASE_ACK.
    Ack(LeaseTerms),
    /// LEASE_EXPIRE. The header's target is the dead node.
    Expire(LeaseTerms),
    /// NODE_JOIN.
    Join(NodeIdentity),
    /// NODE_LEAVE.
    Leave(NodeIdentity),
    /// NODE_ALIVE.
    Alive,
    /// JOURNAL_RECOVER.
    Recover(JournalSlot),
    /// JOURNAL_DONE.
    Done(JournalSlot),
    /// CACHE_INVAL.
    Invalidate(Resource, Range),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct LeaseTerms {
    pub(super) millis: u64,
    pub(super) locks: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct NodeIdentity {
    pub(super) name: [u8; 64],
    pub(super) port: u16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct JournalSlot {
    pub(super) dead: u32,
    pub(super) slot: u32,
}

impl Message {
    fn kind(&self) -> u16 {
        match self {
            Self::Request(..) => 1,
            Self::Grant(..) => 2,
            Self::Deny(..) => 3,
            Self::Release(_) => 4,
            Self::Bast(..) => 6,
            Self::Renew(_) => 7,
            Self::Ack(_) => 8,
            Self::Expire(_) => 9,
            Self::Join(_) => 10,
            Self::Leave(_) => 11,
            Self::Alive => 12,
            Self::Recover(_) => 13,
            Self::Done(_) => 14,
            Self::Invalidate(..) => 15,
        }
    }

    /// Appends the header and the message to `w`.
    pub(super) fn write(&self, header: Header, w: &mut Vec<u8>) {
        let start = w.len();
        w.extend(MAGIC.to_le_bytes());
        w.extend(VERSION.to_le_bytes());
        w.extend(self.kind().to_le_bytes());
        w.extend([0; 4]); // The total length, which is filled in below.
        w.extend(header.seq.to_le_bytes());
        w.extend(header.sender.to_le_bytes());
        w.extend(header.target.to_le_bytes());
        w.extend(header.epoch.to_le_bytes());
        match *self {
            Self::Request(resource, mode, flags) => {
                w.extend(resource.to_bytes());
                w.extend([mode as u8, 0, 0, 0]);
                w.extend(flags.to_le_bytes());
            }
            Self::Grant(resource, mode) | Self::Bast(resource, mode) => {
                w.extend(resource.to_bytes());
                w.push(mode as u8);
            }
            Self::Deny(resource, mode, status) => {
                w.extend(resource.to_bytes());
                w.push(mode as u8);
                w.push(status);
            }
            Self::Release(resource) => w.extend(resource.to_bytes()),
            Self::Renew(terms) | Self::Ack(terms) | Self::Expire(terms) => {
                w.extend(terms.millis.to_le_bytes());
                w.extend(terms.locks.to_le_bytes());
            }
            Self::Join(identity) | Self::Leave(identity) => {
                w.extend(identity.name);
                w.extend(identity.port.to_le_bytes());
            }
            Self::Alive => {}
            Self::Recover(journal) | Self::Done(journal) => {
                w.extend(journal.dead.to_le_bytes());
                w.extend(journal.slot.to_le_bytes());
            }
            Self::Invalidate(resource, range) => {
                w.extend(resource.to_bytes());
                w.extend(range.first.to_le_bytes());
                w.extend(range.length().to_le_bytes());
            }
        }
        // Every message is padded to a multiple of 8 bytes.
        let length = (w.len() - start).next_multiple_of(8);
        w.resize(start + length, 0);
        w[start + 8..start + 12].copy_from_slice(&(length as u32).to_le_bytes());
    }

    /// Decodes the body of a message. Returns `None` for an unknown type.
    fn read(fields: Fields<'_>) -> Result<Option<Self>, Fault> {
        // The last field of a message is read together with its padding, so that a truncated
        // message is refused.
        let resource = || fields.at(32).map(Resource::from_bytes);
        let mode = || {
            let [number, ..] = fields.at::<8>(64)?;
            Mode::ALL.get(usize::from(number)).copied().ok_or(Fault::Mode(number))
        };
        let flags =
            || fields.u32(68).map(|flags| flags | if flags & TRYLOCK == 0 { 0 } else { NOQUEUE });
        let terms = || Ok(LeaseTerms { millis: fields.u64(32)?, locks: fields.u64(40)? as u32 });
        let identity = || Ok(NodeIdentity { name: fields.at(32)?, port: fields.u64(96)? as u16 });
        let slot = || Ok(JournalSlot { dead: fields.u32(32)?, slot: fields.u32(36)? });
        Ok(Some(match u16::from_le_bytes(fields.at(6)?) {
            1 => Self::Request(resource()?, mode()?, flags()?),
            2 => Self::Grant(resource()?, mode()?),
            3 => Self::Deny(resource()?, mode()?, fields.at::<1>(65)?[0]),
            4 => Self::Release(resource()?),
            5 => Self::Request(resource()?, mode()?, flags()? | CONVERT),
            6 => Self::Bast(resource()?, mode()?),
            7 => Self::Renew(terms()?),
            8 => Self::Ack(terms()?),
            9 => Self::Expire(terms()?),
            10 => Self::Join(identity()?),
            11 => Self::Leave(identity()?),
            12 => Self::Alive,
            13 => Self::Recover(slot()?),
            14 => Self::Done(slot()?),
            15 => Self::Invalidate(resource()?, Range::new(fields.u64(64)?, fields.u64(72)?)),
            _ => return Ok(None),
        }))
    }
}

/// One whole message, whose fields are read by their offsets.
#[derive(Clone, Copy)]
struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn at<const N: usize>(self, offset: usize) -> Result<[u8; N], Fault> {
        let field = self.0.get(offset..).and_then(<[u8]>::first_chunk);
        field.copied().ok_or(Fault::Length(self.0.len() as u32))
    }

    fn u32(self, offset: usize) -> Result<u32, Fault> {
        self.at(offset).map(u32::from_le_bytes)
    }

    fn u64(self, offset: usize) -> Result<u64, Fault> {
        self.at(offset).map(u64::from_le_bytes)
    }
}

/// Reassembles messages from a byte stream. Buffers at most one message.
#[derive(Debug, Default)]
pub(super) struct Decoder(Vec<u8>);

impl Decoder {
    /// Consumes `input` up to the end of the next message of a known type.
    pub(super) fn next(&mut self, input: &mut &[u8]) -> Result<Option<(Header, Message)>, Fault> {
        loop {
            let wanted = self.expected_length()?;
            if self.0.len() < wanted {
                if input.is_empty() {
                    return Ok(None);
                }
                let (piece, rest) = input.split_at(input.len().min(wanted - self.0.len()));
                *input = rest;
                self.0.extend_from_slice(piece);
                continue;
            }
            let fields = Fields(&self.0);
            let header = Header {
                seq: fields.u32(12)?,
                sender: fields.u32(16)?,
                target: fields.u32(20)?,
                epoch: fields.u64(24)?,
            };
            let message = Message::read(fields)?;
            self.0.clear();
            if let Some(message) = message {
                return Ok(Some((header, message)));
            }
        }
    }

    /// The length of the current message, or the length of a header until the length field has
    /// arrived. Another protocol is refused at its first wrong byte.
    fn expected_length(&self) -> Result<usize, Fault> {
        let fields = Fields(&self.0);
        if self.0.iter().zip(MAGIC.to_le_bytes()).any(|(&byte, magic)| byte != magic) {
            return Err(Fault::Magic);
        }
        if let Ok(version) = fields.at(4).map(u16::from_le_bytes)
            && version != VERSION
        {
            return Err(Fault::Version(version));
        }
        let Ok(length) = fields.u32(8) else { return Ok(HEADER_BYTES) };
        if !(HEADER_BYTES..=MAX_MESSAGE_BYTES).contains(&(length as usize)) {
            return Err(Fault::Length(length));
        }
        Ok(length as usize)
    }
}
