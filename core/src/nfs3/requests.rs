//! Single NFSv3 and MOUNT calls (RFC 1813, section 3 and appendix I), for tools that look at
//! paths.

use alloc::vec::Vec;
use core::fmt;
use core::net::IpAddr;

use super::wire::{self, Attributes, MAX_HANDLE, status};
use crate::base::name::FileHandle;
use crate::base::net::Transport;
use crate::base::procedure::{MOUNT, NFS, Procedure};
use crate::base::random::{Random, Seed};
use crate::base::xdr::{self, Malformed, Reader, Writer};
use crate::rpc::lookup;
use crate::rpc::question::Question;

/// MNTPATHLEN. Names get the same bound.
const MAX_PATH: usize = 1024;
/// The size of the reply to ask READDIR for.
const PAGE_BYTES: u32 = 32 << 10;

/// An `nfsstat3` or `mountstat3` other than success. The two agree on the codes that they share.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NfsError(u32);

impl NfsError {
    /// Whether the server does not implement the operation.
    pub fn is_unsupported(self) -> bool {
        self.0 == status::NOTSUPP
    }
}

impl fmt::Display for NfsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            status::PERM | status::ACCES => "permission denied",
            status::NOENT => "no such file or directory",
            5 => "I/O error",
            20 => "not a directory",
            status::INVAL => "invalid argument",
            28 | 69 => "no space left",
            30 => "the export is read-only",
            status::STALE | status::BADHANDLE => "stale file handle",
            status::NOTSUPP => "the server does not support this",
            other => return write!(f, "NFS error {other}"),
        })
    }
}

impl core::error::Error for NfsError {}

/// A call, whose reply is a `T` or an error.
pub type NfsQuestion<T> = Question<Result<T, NfsError>>;

/// A name in a directory.
#[derive(Debug, Clone, Copy)]
pub struct DirectoryName<'a> {
    /// The directory's handle.
    pub directory: &'a FileHandle,
    /// The name.
    pub name: &'a [u8],
}

impl DirectoryName<'_> {
    fn write(self, w: &mut Vec<u8>) -> &mut Vec<u8> {
        w.opaque(self.directory.as_bytes()).opaque(self.name)
    }
}

/// One entry of a directory. Only READDIRPLUS gives more than the name, and need not.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DirectoryEntry {
    /// The entry's name.
    pub name: Vec<u8>,
    /// The file's handle.
    pub handle: Option<FileHandle>,
    /// The file's attributes.
    pub attributes: Option<Attributes>,
}

/// Where a listing of a directory continues. The default value is its start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Cookie {
    position: u64,
    verifier: [u8; 8],
}

/// One reply to READDIR or READDIRPLUS.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DirectoryPage {
    /// The entries, which may include `.` and `..`.
    pub entries: Vec<DirectoryEntry>,
    /// `None` on the last page.
    pub next: Option<Cookie>,
}

/// Builds calls, each with a new xid.
#[derive(Debug)]
pub struct NfsRequests(Random);

impl NfsRequests {
    /// The seed makes the xids differ from those of other runs.
    pub fn new(seed: Seed) -> Self {
        Self(Random::new(seed))
    }

    /// Asks the portmapper of `host`, over TCP, for the port of NFS.
    pub fn find_nfs(&mut self, host: IpAddr) -> Question<Option<u16>> {
        lookup::port_question(self.0.u32(), host, Transport::Tcp, (NFS, wire::VERSION))
    }

    /// Asks the portmapper of `host`, over TCP, for the port of MOUNT.
    pub fn find_mount(&mut self, host: IpAddr) -> Question<Option<u16>> {
        lookup::port_question(self.0.u32(), host, Transport::Tcp, (MOUNT, wire::VERSION))
    }

    /// EXPORT: the paths of the exports.
    pub fn exports(&mut self) -> Question<Vec<Vec<u8>>> {
        self.ask(mount_procedure(5), &[], |results| {
            let mut r = Reader::new(results);
            let mut paths = Vec::new();
            while r.bool()? {
                paths.push(r.opaque(MAX_PATH)?.into());
                while r.bool()? {
                    let _group = r.opaque(MAX_PATH)?;
                }
            }
            Ok(paths)
        })
    }

    /// MNT: the handle of an export's root.
    pub fn mount(&mut self, path: &[u8]) -> NfsQuestion<FileHandle> {
        let args = xdr::encode(|w| w.opaque(path));
        self.ask(mount_procedure(1), &args, |results| after_status(results, read_handle))
    }

    /// UMNT: removes this host from the server's list of an export's clients.
    pub fn unmount(&mut self, path: &[u8]) -> Question<()> {
        self.ask(mount_procedure(3), &xdr::encode(|w| w.opaque(path)), |_| Ok(()))
    }

    /// GETATTR.
    pub fn getattr(&mut self, handle: &FileHandle) -> NfsQuestion<Attributes> {
        let args = wire::getattr_args(handle.as_bytes());
        self.ask(wire::GETATTR, &args, |results| after_status(results, Attributes::read))
    }

    /// LOOKUP.
    pub fn look_up(&mut self, name: DirectoryName<'_>) -> NfsQuestion<FileHandle> {
        let args = xdr::encode(|w| name.write(w));
        self.ask(wire::procedure(3), &args, |results| after_status(results, read_handle))
    }

    /// READDIR.
    pub fn read_directory(
        &mut self,
        handle: &FileHandle,
        from: Cookie,
    ) -> NfsQuestion<DirectoryPage> {
        let args = xdr::encode(|w| write_position(w, handle, from).u32(PAGE_BYTES));
        self.ask(wire::procedure(16), &args, |results| {
            after_status(results, |r| read_page(r, |_, _| Ok(())))
        })
    }

    /// READDIRPLUS.
    pub fn read_directory_plus(
        &mut self,
        handle: &FileHandle,
        from: Cookie,
    ) -> NfsQuestion<DirectoryPage> {
        let args = xdr::encode(|w| write_position(w, handle, from).u32(PAGE_BYTES).u32(PAGE_BYTES));
        self.ask(wire::procedure(17), &args, |results| {
            after_status(results, |r| {
                read_page(r, |r, entry| {
                    entry.attributes = read_optional(r, Attributes::read)?;
                    entry.handle = read_optional(r, read_handle)?;
                    Ok(())
                })
            })
        })
    }

    /// CREATE: makes an empty file, and fails if the name exists.
    pub fn create(&mut self, name: DirectoryName<'_>) -> NfsQuestion<()> {
        const GUARDED: u32 = 1;
        self.change(8, &xdr::encode(|w| write_mode(name.write(w).u32(GUARDED), 0o600)))
    }

    /// MKDIR.
    pub fn make_directory(&mut self, name: DirectoryName<'_>) -> NfsQuestion<()> {
        self.change(9, &xdr::encode(|w| write_mode(name.write(w), 0o700)))
    }

    /// REMOVE.
    pub fn remove(&mut self, name: DirectoryName<'_>) -> NfsQuestion<()> {
        self.change(12, &xdr::encode(|w| name.write(w)))
    }

    /// RMDIR.
    pub fn remove_directory(&mut self, name: DirectoryName<'_>) -> NfsQuestion<()> {
        self.change(13, &xdr::encode(|w| name.write(w)))
    }

    /// RENAME.
    pub fn rename(&mut self, from: DirectoryName<'_>, to: DirectoryName<'_>) -> NfsQuestion<()> {
        self.change(14, &xdr::encode(|w| to.write(from.write(w))))
    }

    /// LINK.
    pub fn link(&mut self, file: &FileHandle, name: DirectoryName<'_>) -> NfsQuestion<()> {
        self.change(15, &xdr::encode(|w| name.write(w.opaque(file.as_bytes()))))
    }

    /// A call of which only the status matters.
    fn change(&mut self, number: u32, args: &[u8]) -> NfsQuestion<()> {
        self.ask(wire::procedure(number), args, |results| after_status(results, |_| Ok(())))
    }

    fn ask<T>(
        &mut self,
        procedure: Procedure,
        args: &[u8],
        read: fn(&[u8]) -> Result<T, Malformed>,
    ) -> Question<T> {
        Question::new(self.0.u32(), procedure, args, read)
    }
}

fn mount_procedure(number: u32) -> Procedure {
    Procedure { program: MOUNT, version: wire::VERSION, number }
}

/// Reads a status and, if that is success, the rest of the results.
fn after_status<T>(
    results: &[u8],
    read: impl FnOnce(&mut Reader<'_>) -> Result<T, Malformed>,
) -> Result<Result<T, NfsError>, Malformed> {
    let mut r = Reader::new(results);
    match r.u32()? {
        status::OK => read(&mut r).map(Ok),
        error => Ok(Err(NfsError(error))),
    }
}

fn read_handle(r: &mut Reader<'_>) -> Result<FileHandle, Malformed> {
    r.opaque(MAX_HANDLE).map(FileHandle::new)
}

fn read_optional<T>(
    r: &mut Reader<'_>,
    read: fn(&mut Reader<'_>) -> Result<T, Malformed>,
) -> Result<Option<T>, Malformed> {
    if r.bool()? { read(r).map(Some) } else { Ok(None) }
}

/// `read_rest` reads what an entry has after its cookie.
fn read_page(
    r: &mut Reader<'_>,
    read_rest: fn(&mut Reader<'_>, &mut DirectoryEntry) -> Result<(), Malformed>,
) -> Result<DirectoryPage, Malformed> {
    let _directory = read_optional(r, Attributes::read)?;
    let mut next = Cookie { position: 0, verifier: r.fixed()? };
    let mut entries = Vec::new();
    while r.bool()? {
        let _fileid = r.u64()?;
        let name = r.opaque(MAX_PATH)?.into();
        let mut entry = DirectoryEntry { name, handle: None, attributes: None };
        next.position = r.u64()?;
        read_rest(r, &mut entry)?;
        entries.push(entry);
    }
    // A page with no entries has no position to continue from.
    let is_last = r.bool()? || entries.is_empty();
    Ok(DirectoryPage { entries, next: if is_last { None } else { Some(next) } })
}

fn write_position<'w>(w: &'w mut Vec<u8>, handle: &FileHandle, from: Cookie) -> &'w mut Vec<u8> {
    w.opaque(handle.as_bytes()).u64(from.position).fixed(&from.verifier)
}

/// Writes an `sattr3` that sets the mode, and not the owner, the group, the size or the times.
fn write_mode(w: &mut Vec<u8>, mode: u32) -> &mut Vec<u8> {
    w.bool(true).u32(mode).fixed(&[0; 20])
}
