//! The embedding server's say in each request. See [`LockServer::set_gate`](crate::LockServer::set_gate).

use alloc::vec::Vec;
use core::net::SocketAddr;

pub use crate::base::credentials::Credentials;
use crate::base::range::{Mode, Share};

/// A request about a file, before it is run.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Inquiry<'a> {
    /// What to pass to [`LockServer::decide`](crate::LockServer::decide) after [`Verdict::Later`].
    pub ticket: Ticket,
    /// The file handle, as the client sent it.
    pub handle: &'a [u8],
    /// Who asks.
    pub peer: SocketAddr,
    /// Who it claims to be, or `None` with AUTH_NONE.
    pub credentials: Option<Credentials<'a>>,
    /// What it asks for.
    pub action: Action,
}

/// What a request would do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Ask whether a lock could be taken.
    Test(Mode),
    /// Take, wait for or reclaim a lock.
    Lock(Mode),
    /// Take or reclaim a share reservation.
    Share(Share),
    /// Give up a lock, a wait or a share. If this is refused, the client's lock stays.
    Release,
}

/// Names an [`Inquiry`] that is still to be decided.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub(crate) u64);

/// The answer to an [`Inquiry`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Run it, with the handle as the file's identity.
    Allow,
    /// Run it on the file with this identity. All handles of a file must get the same one, which
    /// is also the file's name in [`local`](crate::local) requests.
    AllowAs(Vec<u8>),
    /// Do not run it.
    Refuse(Veto),
    /// The verdict will come through [`LockServer::decide`](crate::LockServer::decide). Only the
    /// same owner's later requests for the same handle wait behind this one. After 30 seconds they
    /// are all dropped, and the client sends them again, so give up on a look-up by then.
    Later,
}

/// Why the embedding server refuses a request.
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
    #[error("the embedding server said no")]
    Failed,
}
