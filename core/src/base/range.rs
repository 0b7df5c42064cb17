//! What can be locked, and how.

use core::fmt;

/// Some bytes of a file: at least one, and perhaps all up to its end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Range {
    pub(crate) first: u64,
    pub(crate) last: u64,
}

impl Range {
    /// The whole file, however far it grows.
    pub const ALL: Self = Self { first: 0, last: u64::MAX };

    /// `length` bytes from `offset`. A length of 0, or one that overflows, reaches the end.
    pub fn new(offset: u64, length: u64) -> Self {
        let last = length.checked_sub(1).map_or(u64::MAX, |more| offset.saturating_add(more));
        Self { first: offset, last }
    }

    /// The first byte.
    pub fn offset(self) -> u64 {
        self.first
    }

    /// The number of bytes, or 0 if the range reaches the end.
    pub fn length(self) -> u64 {
        if self.last == u64::MAX { 0 } else { self.last - self.first + 1 }
    }

    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// One byte more on each side, so as to overlap its neighbours.
    pub(crate) fn widened(self) -> Self {
        Self { first: self.first.saturating_sub(1), last: self.last.saturating_add(1) }
    }

    pub(crate) fn hull(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last) }
    }

    /// What is left before and after `hole`, which must overlap this range.
    pub(crate) fn around(self, hole: Self) -> [Option<Self>; 2] {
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

/// The kind of a byte-range lock. `Exclusive` is the greater.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Mode {
    /// A read lock, which other read locks may overlap.
    Shared,
    /// A write lock.
    Exclusive,
}

impl Mode {
    pub(crate) const ALL: [Self; 2] = [Self::Exclusive, Self::Shared];

    /// The modes in which another owner's lock is in the way.
    pub(crate) fn rivals(self) -> &'static [Self] {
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

/// Uses of a file that a share reservation wants for itself, or denies to others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Access {
    /// Neither reading nor writing.
    None = 0,
    /// Reading.
    Read = 1,
    /// Writing.
    Write = 2,
    /// Both.
    ReadWrite = 3,
}

impl Access {
    pub(crate) const ALL: [Self; 4] = [Self::None, Self::Read, Self::Write, Self::ReadWrite];

    fn meets(self, other: Self) -> bool {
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
    /// A reservation that wants `access` and keeps other owners from `deny`.
    pub fn new(access: Access, deny: Access) -> Self {
        Self { access, deny }
    }

    /// What it wants for itself.
    pub fn access(self) -> Access {
        self.access
    }

    /// What it denies to others.
    pub fn deny(self) -> Access {
        self.deny
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        Access::ALL.into_iter().flat_map(|access| Access::ALL.map(|deny| Self { access, deny }))
    }

    pub(crate) fn conflicts(self, other: Self) -> bool {
        self.access.meets(other.deny) || self.deny.meets(other.access)
    }
}
