//! A client of the NFS server (RFC 1813), which finds out which file each handle names.
//!
//! | module | job |
//! |---|---|
//! | `identities` | [`Identities`], the only entry point: which file a handle names, or that a request must wait |
//! | `cache` | the known handles, grouped by file |
//! | `comparison` | decides when two handles are one file |
//! | `recheck` | checks known handles again, and forgets those that are not needed |
//! | `queries` | the GETATTR calls in flight |
//! | `link` | finds the NFS server, and keeps one connection to it |
//! | `wire` | the XDR encoding of GETATTR |
//!
//! `requests` is not part of the server. It has the calls with which the commands look at paths.
//!
//! # The rules
//!
//! 1. Equal handles are always one file.
//! 2. Two handles are one file only if fresh GETATTRs of both give the same fsid and fileid. An
//!    earlier answer is only a hint, because a new file may get the number of a deleted file.
//! 3. A new handle is a new file only once it has been compared with every known handle. A server
//!    may renumber its files when it restarts, as rclone does, so only answers from one connection
//!    are compared. After a reconnect, new handles wait until all known handles have been asked
//!    about again.
//! 4. A handle that the server calls stale, or refuses, is a file of its own.
//! 5. Nothing else is guessed. While the server is silent, requests for unknown handles wait.
//!
//! In the lock table, a file is named by one of its handles: its **primary** handle. The others are
//! its **aliases**.

mod cache;
mod comparison;
mod identities;
mod link;
mod queries;
mod recheck;
pub(crate) mod requests;
pub(crate) mod wire;

pub(crate) use identities::{Finding, Identities, Readiness, Wake};
