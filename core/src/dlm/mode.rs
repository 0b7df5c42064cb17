//! The six lock modes, their compatibility, and conversion deadlock detection.

use alloc::vec;
use alloc::vec::Vec;
use core::fmt;
use core::str::FromStr;

/// A lock mode. `Display` and `FromStr` use the two-letter abbreviations.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Mode {
    /// NL: blocks no other mode.
    Null,
    /// CR: read access, while others may write.
    ConcurrentRead,
    /// CW: write access, while others may also write.
    ConcurrentWrite,
    /// PR: read access, while nobody writes. This is the usual shared lock.
    ProtectedRead,
    /// PW: write access, while others may only read with CR.
    ProtectedWrite,
    /// EX: blocks every mode except NL.
    Exclusive,
}

/// The error for text that is not the abbreviation of a [`Mode`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("expected NL, CR, CW, PR, PW or EX")]
#[non_exhaustive]
pub struct ModeError;

impl Mode {
    /// Every mode, in the order of their numbers on the wire.
    pub const ALL: [Self; 6] = [
        Self::Null,
        Self::ConcurrentRead,
        Self::ConcurrentWrite,
        Self::ProtectedRead,
        Self::ProtectedWrite,
        Self::Exclusive,
    ];

    /// Whether two users may hold one resource in these modes at the same time.
    pub fn is_compatible_with(self, other: Self) -> bool {
        use Mode::*;
        match (self, other) {
            (Null, _) | (_, Null) => true,
            (Exclusive, _) | (_, Exclusive) => false,
            (ConcurrentRead, _) | (_, ConcurrentRead) => true,
            _ => self == other && self != ProtectedWrite,
        }
    }

    /// The weakest mode that blocks everything that either mode blocks. CW and PR are the only two
    /// modes of which neither covers the other.
    pub(super) fn join(self, other: Self) -> Self {
        use Mode::*;
        match (self, other) {
            (ConcurrentWrite, ProtectedRead) | (ProtectedRead, ConcurrentWrite) => ProtectedWrite,
            _ => Self::ALL[(self as usize).max(other as usize)],
        }
    }

    /// Whether this mode is at least as strong as `other`.
    pub(super) fn covers(self, other: Self) -> bool {
        self.join(other) == self
    }

    /// Whether this mode allows writing: CW, PW or EX.
    pub(super) fn writes(self) -> bool {
        self.covers(Self::ConcurrentWrite)
    }

    fn name(self) -> &'static str {
        ["NL", "CR", "CW", "PR", "PW", "EX"][self as usize]
    }
}

impl FromStr for Mode {
    type Err = ModeError;

    fn from_str(text: &str) -> Result<Self, ModeError> {
        Self::ALL.into_iter().find(|mode| mode.name().eq_ignore_ascii_case(text)).ok_or(ModeError)
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A set of modes.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct ModeSet(u8);

impl ModeSet {
    /// Adds `mode`, and returns whether the set lacked it.
    pub(super) fn insert(&mut self, mode: Mode) -> bool {
        let before = self.0;
        self.0 |= 1 << mode as u8;
        self.0 != before
    }

    pub(super) fn intersect(&mut self, others: Self) {
        self.0 &= others.0;
    }

    pub(super) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(super) fn iter(self) -> impl Iterator<Item = Mode> {
        Mode::ALL.into_iter().filter(move |&mode| self.0 & 1 << mode as u8 != 0)
    }
}

/// A holder's request to change its mode.
#[derive(Debug, Clone, Copy)]
pub(super) struct Conversion {
    pub(super) from: Mode,
    pub(super) to: Mode,
}

impl Conversion {
    /// Whether this conversion would deadlock: whether it waits, directly or through a chain of the
    /// `others`, for a conversion that in turn waits for this one.
    pub(super) fn closes_cycle(self, others: impl Iterator<Item = Self>) -> bool {
        // A depth-first search of the wait-for graph.
        let mut unseen: Vec<_> = others.collect();
        let mut wanted = vec![self.to];
        while let Some(mode) = wanted.pop() {
            for blocker in unseen.extract_if(.., |other| !other.from.is_compatible_with(mode)) {
                if !self.from.is_compatible_with(blocker.to) {
                    return true;
                }
                wanted.push(blocker.to);
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compatibility_is_that_of_the_protocol() {
        let rows = ["NL CR CW PR PW EX", "NL CR CW PR PW", "NL CR CW", "NL CR PR", "NL CR", "NL"];
        for (mode, row) in Mode::ALL.into_iter().zip(rows) {
            for other in Mode::ALL {
                assert_eq!(mode.is_compatible_with(other), row.contains(other.name()));
            }
        }
    }

    #[test]
    fn a_join_blocks_exactly_what_either_mode_blocks() {
        for (a, b) in Mode::ALL.into_iter().flat_map(|a| Mode::ALL.map(|b| (a, b))) {
            for other in Mode::ALL {
                let fits_both = a.is_compatible_with(other) && b.is_compatible_with(other);
                assert_eq!(a.join(b).is_compatible_with(other), fits_both);
            }
        }
    }
}
