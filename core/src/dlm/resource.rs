//! The names of lockable resources.

use core::fmt;

use siphasher::sip128::SipHasher13;

/// The name of something to lock: 32 bytes that are compared exactly. An extent therefore conflicts
/// neither with its inode nor with an extent that begins at another block.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Resource {
    /// Little-endian volume (8 bytes), inode (8), first block (8) and allocation group (4), or a
    /// name.
    fields: [u8; FIELD_BYTES],
    kind: u8,
}

const FIELD_BYTES: usize = 28;
const INODE: u8 = 1;
const EXTENT: u8 = 2;
const ALLOCATION_GROUP: u8 = 3;
const JOURNAL: u8 = 4;
const SUPERBLOCK: u8 = 5;
/// `NAME` and `LONG_NAME` are Lockward's extensions. MXFS defines only the kinds above.
const NAME: u8 = 128;
const LONG_NAME: u8 = 129;
/// How many bytes of a long name are kept in front of its 16-byte hash.
const PREFIX_BYTES: usize = FIELD_BYTES - 16;

/// The numeric fields of an MXFS resource. Each kind leaves the fields that it does not use at
/// zero.
#[derive(Default)]
struct Location {
    volume: u64,
    inode: u64,
    first_block: u64,
    group: u32,
}

impl Resource {
    /// A resource with any name that the nodes agree on. A name of more than 28 bytes is hashed to
    /// 128 bits.
    pub fn named(name: impl AsRef<[u8]>) -> Self {
        let name = name.as_ref();
        let mut fields = [0; FIELD_BYTES];
        let length = name.len().min(FIELD_BYTES);
        fields[..length].copy_from_slice(&name[..length]);
        // A trailing zero byte would look like padding, so such a name is hashed too.
        if name.len() <= FIELD_BYTES && !name.ends_with(&[0]) {
            return Self { fields, kind: NAME };
        }
        fields[PREFIX_BYTES..].copy_from_slice(&SipHasher13::new().hash(name).as_bytes());
        Self { fields, kind: LONG_NAME }
    }

    /// A file of a volume.
    pub fn inode(volume: u64, inode: u64) -> Self {
        Self::of(INODE, Location { volume, inode, ..Location::default() })
    }

    /// The extent of a file that begins at a block.
    pub fn extent(volume: u64, inode: u64, first_block: u64) -> Self {
        Self::of(EXTENT, Location { volume, inode, first_block, group: 0 })
    }

    /// An allocation group of a volume.
    pub fn allocation_group(volume: u64, group: u32) -> Self {
        Self::of(ALLOCATION_GROUP, Location { volume, group, ..Location::default() })
    }

    /// The journal of a volume.
    pub fn journal(volume: u64) -> Self {
        Self::of(JOURNAL, Location { volume, ..Location::default() })
    }

    /// The superblock of a volume.
    pub fn superblock(volume: u64) -> Self {
        Self::of(SUPERBLOCK, Location { volume, ..Location::default() })
    }

    fn of(kind: u8, location: Location) -> Self {
        let mut fields = [0; FIELD_BYTES];
        fields[..8].copy_from_slice(&location.volume.to_le_bytes());
        fields[8..16].copy_from_slice(&location.inode.to_le_bytes());
        fields[16..24].copy_from_slice(&location.first_block.to_le_bytes());
        fields[24..].copy_from_slice(&location.group.to_le_bytes());
        Self { fields, kind }
    }

    pub(super) fn from_bytes([fields @ .., kind, _, _, _]: [u8; 32]) -> Self {
        Self { fields, kind }
    }

    pub(super) fn to_bytes(self) -> [u8; 32] {
        let mut bytes = [0; 32];
        bytes[..FIELD_BYTES].copy_from_slice(&self.fields);
        bytes[FIELD_BYTES] = self.kind;
        bytes
    }
}

/// Escapes names, and abbreviates long names.
impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = |at: usize, length: usize| {
            self.fields[at..at + length].iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte))
        };
        let volume = number(0, 8);
        let inode = number(8, 8);
        let block = number(16, 8);
        let group = number(24, 4);
        match self.kind {
            NAME => {
                let length = self.fields.iter().rposition(|&byte| byte != 0).map_or(0, |at| at + 1);
                write!(f, "{}", self.fields[..length].escape_ascii())
            }
            LONG_NAME => write!(f, "{}...{group:08x}", self.fields[..PREFIX_BYTES].escape_ascii()),
            INODE => write!(f, "inode:{volume}/{inode}"),
            EXTENT => write!(f, "extent:{volume}/{inode}/{block}"),
            ALLOCATION_GROUP => write!(f, "group:{volume}/{group}"),
            JOURNAL => write!(f, "journal:{volume}"),
            SUPERBLOCK => write!(f, "superblock:{volume}"),
            kind => write!(f, "kind{kind}:{volume}/{inode}/{block}/{group}"),
        }
    }
}

impl fmt::Debug for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Resource({self})")
    }
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeSet;
    use alloc::string::ToString;

    use super::*;

    #[test]
    fn names_that_differ_are_different_resources_and_are_shown_escaped() {
        let long = "a".repeat(28);
        let names = ["", "\0", "a", "a\0", &long, &(long.clone() + "a"), &(long.clone() + "b")];
        assert_eq!(BTreeSet::from(names.map(Resource::named)).len(), names.len());
        assert_eq!(Resource::named("a\x1b[m").to_string(), "a\\x1b[m");
        assert_eq!(Resource::extent(1, 2, 3).to_string(), "extent:1/2/3");
    }
}
