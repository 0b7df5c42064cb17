//! The messages of the MXFS DLM protocol, version 1: little-endian, with padding sent as zeros.

#[cfg(test)]
mod tests;

use alloc::vec::Vec;

use super::{Fault, Mode, Resource};
use crate::base::range::Range;

const MAGIC: u32 = 0x4D58_4653;
const VERSION: u16 = 1;
const HEADER: usize = 32;
const LONGEST: usize = HEADER + 4096;

/// The flags of a request. ORPHAN means nothing here, as every lock outlives its holder.
pub(super) const NOQUEUE: u32 = 0x01;
pub(super) const CONVERT: u32 = 0x02;
pub(super) const CANCEL: u32 = 0x04;
pub(super) const RECOVERY: u32 = 0x10;
const TRYLOCK: u32 = 0x20;
/// Our own: this is the request that the node has last cancelled, and it gets its place back.
pub(super) const RESUME: u32 = 0x40;

/// MXFS puts DEADLOCK in every denial, and so do we: the asker knows what it has asked.
pub(super) const DENIED: u8 = 1;
pub(super) const STALE_LOCK: u8 = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) seq: u32,
    pub(super) sender: u32,
    /// 0 is all.
    pub(super) target: u32,
    pub(super) epoch: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Message {
    Request(Resource, Mode, u32),
    Grant(Resource, Mode),
    Deny(Resource, Mode, u8),
    Release(Resource),
    Bast(Resource, Mode),
    Renew(LeaseTerms),
    Ack(LeaseTerms),
    /// The dead node is the header's target.
    Expire(LeaseTerms),
    Join(Greeting),
    Leave(Greeting),
    Alive,
    Recover(Slot),
    Done(Slot),
    Invalidate(Resource, Range),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct LeaseTerms {
    pub(super) millis: u64,
    pub(super) locks: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Greeting {
    pub(super) name: [u8; 64],
    pub(super) port: u16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Slot {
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

    pub(super) fn write(&self, Header { seq, sender, target, epoch }: Header, w: &mut Vec<u8>) {
        let start = w.len();
        let mut put = |fields: &[&[u8]]| fields.iter().for_each(|field| w.extend_from_slice(field));
        put(&[&MAGIC.to_le_bytes(), &VERSION.to_le_bytes(), &self.kind().to_le_bytes()]);
        put(&[[0, seq, sender, target].map(u32::to_le_bytes).as_flattened(), &epoch.to_le_bytes()]);
        match *self {
            Self::Request(resource, mode, flags) => {
                put(&[&resource.to_bytes(), &[mode as u8, 0, 0, 0], &flags.to_le_bytes()]);
            }
            Self::Grant(resource, mode) | Self::Bast(resource, mode) => {
                put(&[&resource.to_bytes(), &[mode as u8]]);
            }
            Self::Deny(resource, mode, status) => {
                put(&[&resource.to_bytes(), &[mode as u8, status]])
            }
            Self::Release(resource) => put(&[&resource.to_bytes()]),
            Self::Renew(terms) | Self::Ack(terms) | Self::Expire(terms) => {
                put(&[&terms.millis.to_le_bytes(), &terms.locks.to_le_bytes()]);
            }
            Self::Join(from) | Self::Leave(from) => put(&[&from.name, &from.port.to_le_bytes()]),
            Self::Alive => {}
            Self::Recover(of) | Self::Done(of) => {
                put(&[&of.dead.to_le_bytes(), &of.slot.to_le_bytes()])
            }
            Self::Invalidate(resource, range) => {
                put(&[
                    &resource.to_bytes(),
                    &range.first.to_le_bytes(),
                    &range.length().to_le_bytes(),
                ]);
            }
        }
        let length = (w.len() - start).next_multiple_of(8);
        w.resize(start + length, 0);
        w[start + 8..start + 12].copy_from_slice(&(length as u32).to_le_bytes());
    }

    /// `None` for a type that we do not know.
    fn read(m: Fields<'_>) -> Result<Option<Self>, Fault> {
        let resource = || m.at(32).map(Resource::from_bytes);
        let mode = || {
            let [number, ..] = m.at::<8>(64)?;
            Mode::ALL.get(usize::from(number)).copied().ok_or(Fault::Mode(number))
        };
        let flags =
            || m.u32(68).map(|flags| flags | if flags & TRYLOCK == 0 { 0 } else { NOQUEUE });
        let terms = || Ok(LeaseTerms { millis: m.u64(32)?, locks: m.u64(40)? as u32 });
        let greeting = || Ok(Greeting { name: m.at(32)?, port: m.u64(96)? as u16 });
        let slot = || Ok(Slot { dead: m.u32(32)?, slot: m.u32(36)? });
        Ok(Some(match u16::from_le_bytes(m.at(6)?) {
            1 => Self::Request(resource()?, mode()?, flags()?),
            2 => Self::Grant(resource()?, mode()?),
            3 => Self::Deny(resource()?, mode()?, m.at::<1>(65)?[0]),
            4 => Self::Release(resource()?),
            5 => Self::Request(resource()?, mode()?, flags()? | CONVERT),
            6 => Self::Bast(resource()?, mode()?),
            7 => Self::Renew(terms()?),
            8 => Self::Ack(terms()?),
            9 => Self::Expire(terms()?),
            10 => Self::Join(greeting()?),
            11 => Self::Leave(greeting()?),
            12 => Self::Alive,
            13 => Self::Recover(slot()?),
            14 => Self::Done(slot()?),
            15 => Self::Invalidate(resource()?, Range::new(m.u64(64)?, m.u64(72)?)),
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

/// Gathers messages from a stream that arrives cut at any points. It keeps at most one.
#[derive(Debug, Default)]
pub(super) struct Decoder(Vec<u8>);

impl Decoder {
    /// Consumes `input` up to the end of the next message of a known type.
    pub(super) fn next(&mut self, input: &mut &[u8]) -> Result<Option<(Header, Message)>, Fault> {
        loop {
            let wanted = self.wanted()?;
            if self.0.len() < wanted {
                let Some(piece) = input
                    .split_off(..input.len().min(wanted - self.0.len()))
                    .filter(|p| !p.is_empty())
                else {
                    return Ok(None);
                };
                self.0.extend_from_slice(piece);
                continue;
            }
            let m = Fields(&self.0);
            let header = Header {
                seq: m.u32(12)?,
                sender: m.u32(16)?,
                target: m.u32(20)?,
                epoch: m.u64(24)?,
            };
            let message = Message::read(m)?;
            self.0.clear();
            if let Some(message) = message {
                return Ok(Some((header, message)));
            }
        }
    }

    /// How long the message is, as far as that is known. Garbage is refused at its first byte.
    fn wanted(&self) -> Result<usize, Fault> {
        let m = Fields(&self.0);
        if self.0.iter().zip(MAGIC.to_le_bytes()).any(|(&byte, magic)| byte != magic) {
            return Err(Fault::Magic);
        }
        match (m.at(4).map(u16::from_le_bytes), m.u32(8)) {
            (Ok(version), _) if version != VERSION => Err(Fault::Version(version)),
            (_, Ok(length)) if (HEADER..=LONGEST).contains(&(length as usize)) => {
                Ok(length as usize)
            }
            (_, Ok(length)) => Err(Fault::Length(length)),
            (_, Err(_)) => Ok(HEADER),
        }
    }
}
