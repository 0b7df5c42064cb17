//! The journal of a dead node, which must be replayed before its locks are freed.

use super::id::{NodeId, Token};

/// The journal of a node that has died.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Journal {
    pub(super) node: NodeId,
    /// The epoch in which the node was declared dead. Distinguishes two deaths of the same node.
    pub(super) since: u64,
}

impl Journal {
    /// The dead node that wrote the journal.
    pub fn node(self) -> NodeId {
        self.node
    }

    /// The fencing token for the replay. It is greater than every token that the dead node had, and
    /// less than the token of any later holder of its locks. Raise the storage's fence to this
    /// token before replaying.
    pub fn token(self) -> Token {
        Token::new(self.since, 0)
    }
}
