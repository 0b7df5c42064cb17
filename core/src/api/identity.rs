//! File identity: finding out which file handles name the same file.
//!
//! A lock request names its file by an NFS file handle, and NFS servers give some files several
//! handles. With [`ConfigBuilder::nfs_server`](crate::ConfigBuilder::nfs_server), the lock server
//! sends GETATTR for each handle that it does not know, and treats the handles of one file as one.
//!
//! ```
//! use lockward_core::Config;
//! use lockward_core::identity::NfsServer;
//!
//! let nfs = NfsServer::Address("127.0.0.1:2049".parse()?);
//! let config = Config::builder("files.example.org").nfs_server(nfs).build()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! An embedding server that can identify its files itself should return
//! [`Verdict::AllowAs`](crate::gate::Verdict::AllowAs) from its gate instead. Do not use both.

use alloc::string::String;
use core::fmt;
use core::net::SocketAddr;
use core::time::Duration;

use crate::base::name::FileHandle;

/// Where to find the NFS server. It is called with NFSv3 over TCP.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum NfsServer {
    /// The server that this host's portmapper lists. Until there is one, each handle counts as a
    /// file of its own. Once one has answered, it is waited for, even after a restart.
    Registered,
    /// The server at this address.
    Address(SocketAddr),
    /// The server with this host name and port. The name is looked up for each new connection.
    Named(String, u16),
}

/// The `fsid` and `fileid` attributes of a file (RFC 1813, section 2.5). No two files have the
/// same id at the same time, but a new file may get the id of a deleted file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId {
    pub(crate) fsid: u64,
    pub(crate) fileid: u64,
}

impl FileId {
    /// The id of the file system.
    pub fn fsid(self) -> u64 {
        self.fsid
    }

    /// The file's number within its file system, which is usually the inode number.
    pub fn fileid(self) -> u64 {
        self.fileid
    }
}

/// Whether file identities are being checked.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Check {
    /// No NFS server is configured. Each handle counts as a file of its own.
    Off,
    /// The NFS server has not answered yet. Requests for unknown handles wait.
    Starting,
    /// The NFS server answers.
    Working,
    /// No NFS server has been found on this host. Each handle counts as a file of its own.
    NoServer(Cause),
    /// The NFS server has not answered for some seconds. Requests for unknown handles wait.
    Silent(Cause),
    /// The NFS server refuses GETATTR for some or all handles. Each of those counts as a file of
    /// its own.
    Refused,
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNSAFE: &str = "two handles of one file can be locked at once";
        match self {
            Self::Off => write!(f, "file identities are not checked, so {UNSAFE}"),
            Self::Starting => f.write_str("waiting for the NFS server's first answer"),
            Self::Working => f.write_str("file identities are checked with the NFS server"),
            Self::NoServer(cause) => {
                write!(f, "file identities are not checked, because {cause}; {UNSAFE}")
            }
            Self::Silent(cause) => {
                write!(f, "requests for unknown file handles are waiting, because {cause}")
            }
            Self::Refused => write!(f, "the NFS server refuses GETATTR, so {UNSAFE}"),
        }
    }
}

/// Why there is no answer from an NFS server.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// This host's portmapper is not running, or does not answer.
    #[error("no portmapper answers on this host")]
    NoPortmapper,
    /// This host's portmapper has no entry for NFS over TCP.
    #[error("the portmapper lists no NFS server")]
    NotRegistered,
    /// The NFS server's name does not resolve.
    #[error("the NFS server's name does not resolve")]
    UnknownName,
    /// The connection was refused, or was closed.
    #[error("there is no connection to the NFS server")]
    NoConnection,
    /// The NFS server sends no reply at all.
    #[error("the NFS server does not reply")]
    NoReply,
    /// GETATTR of this handle gets no reply, or an error such as an I/O error.
    #[error("the NFS server fails to answer GETATTR for handle {0}")]
    Failing(FileHandle),
}

/// The state of the identity check. From [`Status::identities`](crate::admin::Status::identities).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Whether identities are being checked.
    pub check: Check,
    /// The address at which the NFS server was last called.
    pub server: Option<SocketAddr>,
    /// How many handles are cached.
    pub handles: usize,
    /// How many handles have locks and have gone stale.
    pub stale_handles: usize,
    /// How many handles are waiting to be identified.
    pub unidentified_handles: usize,
    /// How long it last took to check all locked handles again.
    pub recheck_time: Duration,
}
