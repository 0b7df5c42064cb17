//! The server's side of NFSv3's GETATTR.

use crate::internal::rpc::words;

pub const NFS: u32 = 100_003;
pub const NFS_PORT: u16 = 2049;
pub const GETATTR: u32 = 1;

pub const ERR_IO: u32 = 5;
pub const ERR_ACCES: u32 = 13;
pub const ERR_STALE: u32 = 70;
pub const ERR_JUKEBOX: u32 = 10_008;

/// The results of GETATTR for a regular file with this fileid, or for this error.
pub fn getattr_results(answer: Result<u32, u32>) -> Vec<u8> {
    const FSID: u32 = 77;
    match answer {
        Ok(fileid) => {
            let before_fsid = [0, 1, 0o644, 1, 0, 0, 0, 0, 0, 0, 0, 0];
            words(&[&before_fsid[..], &[0, FSID, 0, fileid], &[0; 6]].concat())
        }
        Err(status) => words(&[status]),
    }
}
