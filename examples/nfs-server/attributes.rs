//! Converts file attributes and errors between the system's types and those of NFSv3.

use std::fs::{self, File, FileTimes, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nfs3_server::nfs3_types::nfs3::{
    Nfs3Option, fattr3, ftype3, nfsstat3, nfstime3, sattr3, set_atime, set_mtime,
};
use nfs3_server::nfs3_types::xdr_codec::{Pack, Unpack};

pub fn read(metadata: &Metadata) -> fattr3 {
    let time =
        |seconds: i64, nanos: i64| nfstime3 { seconds: seconds as u32, nseconds: nanos as u32 };
    fattr3 {
        type_: match metadata.file_type() {
            kind if kind.is_dir() => ftype3::NF3DIR,
            kind if kind.is_symlink() => ftype3::NF3LNK,
            kind if kind.is_file() => ftype3::NF3REG,
            // Devices and sockets are not served. They appear as FIFOs, which clients do not read
            // from the server.
            _ => ftype3::NF3FIFO,
        },
        mode: metadata.mode() & 0o7777,
        nlink: metadata.nlink() as u32,
        uid: metadata.uid(),
        gid: metadata.gid(),
        size: metadata.size(),
        used: metadata.blocks() * 512,
        rdev: Default::default(),
        fsid: 0,
        fileid: metadata.ino(),
        atime: time(metadata.atime(), metadata.atime_nsec()),
        mtime: time(metadata.mtime(), metadata.mtime_nsec()),
        ctime: time(metadata.ctime(), metadata.ctime_nsec()),
    }
}

/// Applies a SETATTR. `path` must be a regular file or a directory, since these calls follow
/// symlinks.
pub fn write(path: &Path, wanted: &sattr3) -> io::Result<()> {
    fn given<T: Copy + Pack + Unpack>(value: &Nfs3Option<T>) -> Option<T> {
        if let Nfs3Option::Some(value) = value { Some(*value) } else { None }
    }
    let moment = |time: &nfstime3| UNIX_EPOCH + Duration::new(time.seconds.into(), time.nseconds);

    let file = File::open(path)?;
    let mut times = FileTimes::new();
    if let Some(size) = given(&wanted.size) {
        File::options().write(true).open(path)?.set_len(size)?;
    }
    if wanted.uid.is_some() || wanted.gid.is_some() {
        lchown(path, given(&wanted.uid), given(&wanted.gid))?;
    }
    if let Some(mode) = given(&wanted.mode) {
        // Callers are not authenticated, so drop the set-user-ID and set-group-ID bits.
        fs::set_permissions(path, Permissions::from_mode(mode & 0o1777))?;
    }
    times = match &wanted.atime {
        set_atime::DONT_CHANGE => times,
        set_atime::SET_TO_SERVER_TIME => times.set_accessed(SystemTime::now()),
        set_atime::SET_TO_CLIENT_TIME(time) => times.set_accessed(moment(time)),
    };
    times = match &wanted.mtime {
        set_mtime::DONT_CHANGE => times,
        set_mtime::SET_TO_SERVER_TIME => times.set_modified(SystemTime::now()),
        set_mtime::SET_TO_CLIENT_TIME(time) => times.set_modified(moment(time)),
    };
    file.set_times(times)?;
    file.sync_all()
}

pub fn status(error: io::Error) -> nfsstat3 {
    match error.kind() {
        ErrorKind::NotFound => nfsstat3::NFS3ERR_NOENT,
        ErrorKind::PermissionDenied => nfsstat3::NFS3ERR_ACCES,
        ErrorKind::AlreadyExists => nfsstat3::NFS3ERR_EXIST,
        ErrorKind::NotADirectory => nfsstat3::NFS3ERR_NOTDIR,
        ErrorKind::IsADirectory => nfsstat3::NFS3ERR_ISDIR,
        ErrorKind::DirectoryNotEmpty => nfsstat3::NFS3ERR_NOTEMPTY,
        ErrorKind::InvalidInput => nfsstat3::NFS3ERR_INVAL,
        ErrorKind::InvalidFilename => nfsstat3::NFS3ERR_NAMETOOLONG,
        ErrorKind::StorageFull => nfsstat3::NFS3ERR_NOSPC,
        ErrorKind::StaleNetworkFileHandle => nfsstat3::NFS3ERR_STALE,
        _ => nfsstat3::NFS3ERR_IO,
    }
}
