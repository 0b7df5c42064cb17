//! What a node reports.

use core::fmt;
use core::net::SocketAddr;

use super::id::NodeId;
use super::mode::Mode;
use super::resource::Resource;

/// Something that has happened in a node. Events are only informational. `Display` gives a log
/// line.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// This node has a lease, and becomes a member once it is connected to every current member.
    #[non_exhaustive]
    Waiting,
    /// This node has become a member. It holds no locks yet.
    #[non_exhaustive]
    Joined,
    /// This node's lease has expired or was revoked. The node is no longer a member, and tries to
    /// rejoin.
    #[doc(alias = "lease expired")]
    #[non_exhaustive]
    Lapsed {
        /// How many locks were lost.
        locks: usize,
    },
    /// This node has left, and can be stopped.
    #[non_exhaustive]
    Left {
        /// Whether the node left cleanly. False if its lease expired first, or if the arbiter did
        /// not answer.
        in_order: bool,
    },
    /// Another live node has this node's id. This node keeps trying to join.
    #[non_exhaustive]
    IdTaken {
        /// The other node's address.
        by: SocketAddr,
    },
    /// The node has installed a new view of the membership.
    #[non_exhaustive]
    ViewChanged {
        /// The view's number.
        epoch: u64,
        /// The member that keeps the lock table.
        master: NodeId,
        /// The number of members.
        members: usize,
    },
    /// A member has sent nothing for one lease period.
    #[non_exhaustive]
    Suspected {
        /// The silent member.
        node: NodeId,
    },
    /// A suspect member is responding again.
    #[non_exhaustive]
    HeardAgain {
        /// The member that was suspect.
        node: NodeId,
    },
    /// A node's lease has expired. Its locks stay held until its journal has been replayed.
    #[non_exhaustive]
    Died {
        /// The dead node.
        node: NodeId,
    },
    /// A dead node's journal has been replayed, and its locks are free.
    #[non_exhaustive]
    Recovered {
        /// The dead node.
        node: NodeId,
    },
    /// A holder still blocks other requests after the BAST timeout. Only the master reports this
    /// event.
    #[non_exhaustive]
    BastIgnored {
        /// The holder's node.
        node: NodeId,
        /// The locked resource.
        resource: Resource,
        /// The mode in which the node holds the resource.
        mode: Mode,
    },
    /// A connection was closed because of a protocol error.
    #[non_exhaustive]
    Rejected {
        /// The remote address.
        peer: SocketAddr,
        /// The protocol error.
        fault: Fault,
    },
}

/// The protocol error for which a connection was closed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// The magic number is wrong.
    #[error("the peer does not speak the DLM protocol")]
    Magic,
    /// The version is not 1.
    #[error("the peer speaks version {0} of the DLM protocol, but this node speaks version 1")]
    Version(u16),
    /// A message is longer than allowed, or too short for its type.
    #[error("a message has an invalid length of {0} bytes")]
    Length(u32),
    /// A mode is not one of the six.
    #[error("a message has the unknown lock mode {0}")]
    Mode(u8),
    /// The peer has not identified itself as a member.
    #[error("the peer is not a member of this cluster")]
    Stranger,
    /// A member's lock count does not match the locks that it reported, or exceeds the limit.
    #[error("the peer's lock count does not match its locks, or exceeds the limit")]
    Miscount,
    /// The peer has stopped reading.
    #[error("the peer has stopped reading")]
    Stalled,
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Joined => write!(f, "this node has joined the cluster"),
            Self::Lapsed { locks } => {
                write!(f, "this node's lease has ended, and {locks} lock(s) are lost")
            }
            Self::Waiting => write!(f, "this node will join once it is connected to every member"),
            Self::Left { in_order: true } => write!(f, "this node has left the cluster"),
            Self::Left { .. } => {
                write!(f, "this node could not leave cleanly, so the others may declare it dead")
            }
            Self::IdTaken { by } => write!(f, "the node at {by} is running with the same id"),
            Self::ViewChanged { epoch, master, members } => {
                write!(f, "view {epoch} has {members} member(s), and node {master} is master")
            }
            Self::Suspected { node } => write!(f, "node {node} is not responding"),
            Self::HeardAgain { node } => write!(f, "node {node} is responding again"),
            Self::Died { node } => {
                write!(f, "node {node} is dead, and its journal must be replayed")
            }
            Self::Recovered { node } => write!(f, "the journal of node {node} has been replayed"),
            Self::BastIgnored { node, resource, mode } => {
                write!(f, "node {node} still holds \"{resource}\" in {mode} mode while others wait")
            }
            Self::Rejected { peer, fault } => {
                write!(f, "closed the connection with {peer}: {fault}")
            }
        }
    }
}
