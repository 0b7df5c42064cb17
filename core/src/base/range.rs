//! Byte ranges, lock modes and share reservations.

use core::fmt;

/// A non-empty byte range of a file, which may extend to the end of the file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Range {
    pub(crate) first: u64,
    pub(crate) last: u64,
}

impl Range {
    /// The whole file, however far it grows.
    pub const ALL: Self = Self { first: 0, last: u64::MAX };

    /// `length` bytes from `offset`. A length of 0 means to the end of the file, as in NLM. So does
    /// a length that overflows.
    pub fn new(offset: u64, length: u64) -> Self {
        let last = length.checked_sub(1).map_or(u64::MAX, |more| offset.saturating_add(more));
        Self { first: offset, last }
    }

    /// The first byte.
    pub fn offset(self) -> u64 {
        self.first
    }

    /// The number of bytes, or 0 if the range extends to the end of the file.
    pub fn length(self) -> u64 {
        if self.last == u64::MAX { 0 } else { self.last - self.first + 1 }
    }

    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// The range with one more byte on each side, so that it overlaps adjacent ranges.
    pub(crate) fn widened(self) -> Self {
        Self { first: self.first.saturating_sub(1), last: self.last.saturating_add(1) }
    }

    /// The smallest range that contains both ranges.
    pub(crate) fn hull(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last) }
    }

    /// The bytes that are in both ranges, if there are any.
    pub(crate) fn intersection(self, other: Self) -> Option<Self> {
        let common = Self { first: self.first.max(other.first), last: self.last.min(other.last) };
        if self.overlaps(other) { Some(common) } else { None }
    }

    /// The parts of this range before and after `hole`, which must overlap this range.
    pub(crate) fn subtract(self, hole: Self) -> [Option<Self>; 2] {
        [
            (self.first < hole.first).then(|| Self { last: hole.first - 1, ..self }),
            (hole.last < self.last).then(|| Self { first: hole.last + 1, ..self }),
        ]
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.last {
            u64::MAX => write!(f, "{}-end", self.first),
            last => write!(f, "{}-{last}", self.first),
        }
    }
}

/// The mode of a byte-range lock. `Exclusive` compares greater than `Shared`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Mode {
    /// A read lock, which other read locks may overlap.
    Shared,
    /// A write lock.
    Exclusive,
}

impl Mode {
    pub(crate) const ALL: [Self; 2] = [Self::Exclusive, Self::Shared];

    /// The modes that conflict with this mode when another owner holds them.
    pub(crate) fn conflicting(self) -> &'static [Self] {
        match self {
            Self::Shared => &[Self::Exclusive],
            Self::Exclusive => &Self::ALL,
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Shared => "shared",
            Self::Exclusive => "exclusive",
        })
    }
}

/// The access that a share reservation requests for itself, or denies to others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Access {
    /// Neither reading nor writing.
    None = 0,
    /// Reading.
    Read = 1,
    /// Writing.
    Write = 2,
    /// Reading and writing.
    ReadWrite = 3,
}

impl Access {
    pub(crate) const ALL: [Self; 4] = [Self::None, Self::Read, Self::Write, Self::ReadWrite];

    fn intersects(self, other: Self) -> bool {
        self as u8 & other as u8 != 0
    }
}

/// A share reservation on a whole file, as Windows takes one for each open.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Share {
    pub(crate) access: Access,
    pub(crate) deny: Access,
}

impl Share {
    /// A reservation that requests `access`, and denies `deny` to other owners.
    pub fn new(access: Access, deny: Access) -> Self {
        Self { access, deny }
    }

    /// The access that the reservation requests.
    pub fn access(self) -> Access {
        self.access
    }

    /// The access that the reservation denies to other owners.
    pub fn deny(self) -> Access {
        self.deny
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        Access::ALL.into_iter().flat_map(|access| Access::ALL.map(|deny| Self { access, deny }))
    }

    /// Whether either reservation denies an access that the other requests.
    pub(crate) fn conflicts(self, other: Self) -> bool {
        self.access.intersects(other.deny) || self.deny.intersects(other.access)
    }
}
