//! The encoding of NFSv3's file handles and attributes, and of GETATTR (RFC 1813, section 3.3.1).

use alloc::vec::Vec;

use crate::api::identity::FileId;
use crate::api::outcome::RpcError;
use crate::base::procedure::{NFS, Procedure};
use crate::base::xdr::{self, Malformed, Reader, Writer};

pub(crate) const VERSION: u32 = 3;
/// NFS3_FHSIZE.
pub(crate) const MAX_HANDLE: usize = 64;

pub(super) const NULL: Procedure = procedure(0);
pub(super) const GETATTR: Procedure = procedure(1);

pub(super) const fn procedure(number: u32) -> Procedure {
    Procedure { program: NFS, version: VERSION, number }
}

/// The values of `nfsstat3` (RFC 1813, section 2.6) that have a meaning here.
pub(super) mod status {
    pub(crate) const OK: u32 = 0;
    pub(crate) const PERM: u32 = 1;
    pub(crate) const NOENT: u32 = 2;
    pub(crate) const ACCES: u32 = 13;
    pub(crate) const INVAL: u32 = 22;
    pub(crate) const STALE: u32 = 70;
    pub(crate) const BADHANDLE: u32 = 10_001;
    pub(crate) const NOTSUPP: u32 = 10_004;
}

/// The fields of `fattr3` that are used.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Attributes {
    /// The file's fsid and fileid.
    pub id: FileId,
    /// Whether the file is a directory.
    pub is_directory: bool,
    /// Whether the file is a symbolic link.
    pub is_symlink: bool,
}

impl Attributes {
    pub(super) fn read(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        const NF3DIR: u32 = 2;
        const NF3LNK: u32 = 5;
        let kind = r.u32()?;
        // mode, nlink, uid, gid, size, used and rdev.
        r.fixed::<40>()?;
        let id = FileId { fsid: r.u64()?, fileid: r.u64()? };
        // atime, mtime and ctime.
        r.fixed::<24>()?;
        Ok(Self { id, is_directory: kind == NF3DIR, is_symlink: kind == NF3LNK })
    }
}

/// What the NFS server has said about a handle.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Answer {
    File(FileId),
    /// The handle names no file.
    Stale,
    /// The server will not tell us.
    Refused,
}

pub(super) fn getattr_args(handle: &[u8]) -> Vec<u8> {
    xdr::encode(|w| w.opaque(handle))
}

/// Interprets the reply to GETATTR. `None` means that the reply says nothing about the handle, as
/// after an I/O error or NFS3ERR_JUKEBOX, and that the call must be repeated.
pub(super) fn read_answer(result: Result<&[u8], RpcError>) -> Option<Answer> {
    let mut r = match result {
        Ok(results) => Reader::new(results),
        Err(RpcError::SystemError) => return None,
        // A server may check the handle while it decodes the arguments.
        Err(RpcError::GarbageArguments) => return Some(Answer::Stale),
        Err(_) => return Some(Answer::Refused),
    };
    match r.u32().ok()? {
        status::OK => Some(Answer::File(Attributes::read(&mut r).ok()?.id)),
        status::STALE | status::BADHANDLE | status::NOENT | status::INVAL => Some(Answer::Stale),
        status::ACCES | status::PERM | status::NOTSUPP => Some(Answer::Refused),
        _ => None,
    }
}
