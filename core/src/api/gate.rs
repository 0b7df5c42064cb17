//! The authorization hook, through which the embedding server allows or refuses each request. See
//! [`LockServer::set_gate`](crate::LockServer::set_gate).

use alloc::vec::Vec;
use core::net::SocketAddr;

pub use crate::base::credentials::Credentials;
use crate::base::range::{Mode, Share};

/// An authorization request: describes a client's request for a file before it is executed.
#[doc(alias = "authorization request")]
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Inquiry<'a> {
    /// The id to pass to [`LockServer::decide`](crate::LockServer::decide) after
    /// [`Verdict::Later`].
    pub ticket: Ticket,
    /// The file handle, as the client sent it.
    pub handle: &'a [u8],
    /// The client's address.
    pub peer: SocketAddr,
    /// Who the client claims to be, or `None` with AUTH_NONE.
    pub credentials: Option<Credentials<'a>>,
    /// The requested operation.
    pub action: Action,
}

/// The operation that an [`Inquiry`] asks to authorize.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Ask whether a lock could be taken.
    Test(Mode),
    /// Take, wait for or reclaim a lock.
    Lock(Mode),
    /// Take or reclaim a share reservation.
    Share(Share),
    /// Unlock, cancel a blocked request, or release a share.
    ///
    /// A release finds its file by the handle that took the lock, and a holder can release even if
    /// the gate answers [`Veto::StaleHandle`] or [`Veto::ReadOnly`]. Only [`Veto::Failed`] refuses
    /// it, and the client's lock then stays held.
    Release,
}

/// The id of a pending authorization: an [`Inquiry`] that has not been decided yet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub(crate) u64);

/// An authorization decision: the answer to an [`Inquiry`].
#[doc(alias = "authorization decision")]
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Execute the request, with the file handle as the file's identity.
    Allow,
    /// Execute the request on the file with this identity. All handles of one file must map to the
    /// same identity, which also names the file in [`local`](crate::local) requests. The identity
    /// must not be equal to a handle of another file.
    AllowAs(Vec<u8>),
    /// Refuse the request.
    Refuse(Veto),
    /// The decision will come through [`LockServer::decide`](crate::LockServer::decide). Only the
    /// same owner's later requests for the same handle wait behind this request. After 30 seconds
    /// they are all dropped and the client retransmits them, so time out any lookup by then.
    Later,
}

/// The reason for a denied authorization: why the embedding server refuses a request.
#[doc(alias = "denial reason")]
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Veto {
    /// STALE_FH: the handle names no file.
    #[error("the file handle is stale")]
    StaleHandle,
    /// ROFS: the file cannot be written.
    #[error("the file system is read-only")]
    ReadOnly,
    /// FAILED: any other reason, such as a lack of permission.
    #[error("the embedding server denied the request")]
    Failed,
}
