//! AUTH_UNIX, which RFC 5531 calls AUTH_SYS (appendix A).

use alloc::vec::Vec;

use super::xdr::{Malformed, Reader, Writer};

pub(crate) const AUTH_UNIX: u32 = 1;
const MAX_MACHINE_NAME: usize = 255;
const MAX_GROUPS: usize = 16;

/// AUTH_UNIX credentials: who the caller claims to be. Nothing verifies them.
#[doc(alias = "AUTH_SYS")]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Credentials<'a> {
    pub(crate) machine: &'a [u8],
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) groups: &'a [[u8; 4]],
}

impl<'a> Credentials<'a> {
    /// The machine name that the caller sent. Not necessarily UTF-8.
    pub fn machine(&self) -> &'a [u8] {
        self.machine
    }

    /// The caller's user id.
    pub fn uid(&self) -> u32 {
        self.uid
    }

    /// The caller's group id.
    pub fn gid(&self) -> u32 {
        self.gid
    }

    /// The caller's supplementary groups, at most 16.
    pub fn groups(&self) -> impl Iterator<Item = u32> + use<'a> {
        self.groups.iter().copied().map(u32::from_be_bytes)
    }

    /// The credentials that a lock manager sends in its own calls.
    pub(crate) fn root(machine: &'a [u8]) -> Self {
        let machine = machine.get(..MAX_MACHINE_NAME).unwrap_or(machine);
        Self { machine, uid: 0, gid: 0, groups: &[] }
    }

    /// Decodes the body of an AUTH_UNIX credential.
    pub(crate) fn read(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut r = Reader::new(body);
        let _stamp = r.u32()?;
        let machine = r.opaque(MAX_MACHINE_NAME)?;
        let uid = r.u32()?;
        let gid = r.u32()?;
        let count = r.u32()? as usize;
        if count > MAX_GROUPS {
            return Err(Malformed);
        }
        let (words, _) = r.rest().as_chunks();
        let groups = words.get(..count).ok_or(Malformed)?;
        Ok(Self { machine, uid, gid, groups })
    }

    /// Encodes the whole credential: flavor, length and body.
    pub(crate) fn write(&self, w: &mut Vec<u8>) {
        // Five 4-byte fields: the stamp, the name's length, the uid, the gid and the group count.
        let length = 20 + self.machine.len().next_multiple_of(4) + 4 * self.groups.len();
        w.u32(AUTH_UNIX).u32(length as u32).u32(0).opaque(self.machine).u32(self.uid).u32(self.gid);
        w.u32(self.groups.len() as u32).fixed(self.groups.as_flattened());
    }
}
