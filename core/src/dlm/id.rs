//! Identifiers of nodes, locks and grants.

use core::fmt;
use core::str::FromStr;

/// A node's id, from 1 to 64. The member with the lowest id is the master.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(u8);

/// The error for a value that is not a valid [`NodeId`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("expected a node id from 1 to 64")]
#[non_exhaustive]
pub struct NodeIdError;

impl NodeId {
    pub(super) const COUNT: usize = 64;

    /// Checks that `number` is from 1 to 64.
    pub fn new(number: u32) -> Result<Self, NodeIdError> {
        if (1..=Self::COUNT as u32).contains(&number) {
            Ok(Self(number as u8))
        } else {
            Err(NodeIdError)
        }
    }

    /// The id as a number.
    pub fn get(self) -> u32 {
        self.0.into()
    }
}

impl FromStr for NodeId {
    type Err = NodeIdError;

    fn from_str(text: &str) -> Result<Self, NodeIdError> {
        Self::new(text.parse().map_err(|_| NodeIdError)?)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Identifies one user's lock on one node, from the request until the release.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LockId(pub(super) u64);

/// A fencing token. Of two grants with incompatible modes, the later grant has the greater token. A
/// disk or database that remembers the greatest token can therefore refuse a holder that has lost
/// its lock.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(u64);

impl Token {
    /// Derives a token from the header of a grant, because the protocol has no field for tokens.
    /// Each epoch has one master, which numbers its messages in order, so tokens always increase.
    pub(super) fn new(epoch: u64, seq: u32) -> Self {
        Self(epoch << 32 | u64::from(seq))
    }

    /// The token as a number, which also fits in an `i64`.
    pub fn get(self) -> u64 {
        self.0
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
