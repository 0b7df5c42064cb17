//! AUTH_UNIX, which RFC 5531 calls AUTH_SYS (appendix A).

use alloc::vec::Vec;

use super::xdr::{Malformed, Reader, Writer};

pub(crate) const AUTH_UNIX: u32 = 1;
const MAX_MACHINE_NAME: usize = 255;
const MAX_GROUPS: usize = 16;

/// AUTH_UNIX credentials: who the caller says that it is. Nothing proves them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Credentials<'a> {
    pub(crate) machine: &'a [u8],
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) groups: &'a [[u8; 4]],
}

impl<'a> Credentials<'a> {
    /// The name of its machine, as bytes that it chose.
    pub fn machine(&self) -> &'a [u8] {
        self.machine
    }

    /// Its user id.
    pub fn uid(&self) -> u32 {
        self.uid
    }

    /// Its group id.
    pub fn gid(&self) -> u32 {
        self.gid
    }

    /// Its further groups, at most 16.
    pub fn groups(&self) -> impl Iterator<Item = u32> + use<'a> {
        self.groups.iter().copied().map(u32::from_be_bytes)
    }

    /// What a lock manager presents in calls of its own.
    pub(crate) fn root(machine: &'a [u8]) -> Self {
        let machine = machine.get(..MAX_MACHINE_NAME).unwrap_or(machine);
        Self { machine, uid: 0, gid: 0, groups: &[] }
    }

    pub(crate) fn read(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut r = Reader::new(body);
        let _stamp = r.u32()?;
        let (machine, uid, gid) = (r.opaque(MAX_MACHINE_NAME)?, r.u32()?, r.u32()?);
        let count = r.u32()? as usize;
        let groups = r.rest().as_chunks().0.get(..count).filter(|_| count <= MAX_GROUPS);
        Ok(Self { machine, uid, gid, groups: groups.ok_or(Malformed)? })
    }

    pub(crate) fn write(&self, w: &mut Vec<u8>) {
        let length = 20 + self.machine.len().next_multiple_of(4) + 4 * self.groups.len();
        w.u32(AUTH_UNIX).u32(length as u32).u32(0).opaque(self.machine).u32(self.uid).u32(self.gid);
        w.u32(self.groups.len() as u32).fixed(self.groups.as_flattened());
    }
}
