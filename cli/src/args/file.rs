//! How a command names a file: by its handle, or by its path on an NFS server.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;

use clap::builder::{OsStringValueParser, TypedValueParser};
use lockward_core::FileHandle;

use super::values::{Server, server};
use crate::os::escape::{escape_path, unescape};

/// The value of `--file`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum FileArg {
    Handle(FileHandle),
    Path(NfsPath),
}

/// `SERVER:/PATH`, as a client would mount it. `SERVER` may have a port.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct NfsPath {
    pub(crate) server: Server,
    pub(crate) path: Vec<u8>,
}

impl fmt::Display for NfsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.server.host.escape_debug(), escape_path(&self.path))
    }
}

pub(super) fn file_parser() -> impl TypedValueParser<Value = FileArg> {
    OsStringValueParser::new().try_map(file)
}

pub(super) fn path_parser() -> impl TypedValueParser<Value = NfsPath> {
    OsStringValueParser::new().try_map(nfs_path)
}

fn file(text: OsString) -> Result<FileArg, String> {
    if text.as_encoded_bytes().contains(&b'/') {
        return nfs_path(text).map(FileArg::Path);
    }
    let handle = text.to_string_lossy().parse();
    handle.map(FileArg::Handle).map_err(|error| format!("{error}, or SERVER:/PATH"))
}

fn nfs_path(text: OsString) -> Result<NfsPath, String> {
    const EXPECTED: &str =
        "expected SERVER:/PATH, with the path as clients mount it, such as localhost:/export/data";
    let bytes = text.into_vec();
    let (before, path) = bytes.split_at(bytes.iter().position(|&b| b == b'/').ok_or(EXPECTED)?);
    let host = str::from_utf8(before).ok().and_then(|before| before.strip_suffix(':'));
    if path.starts_with(b"//") && host == Some("nfs") {
        return Err(format!("{EXPECTED}, and not a URL"));
    }
    Ok(NfsPath { server: server(host.ok_or(EXPECTED)?)?, path: unescape(path) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_a_handle_or_a_server_and_a_path() {
        assert_eq!(file("ca:fe".into()), Ok(FileArg::Handle(FileHandle::new(&[0xca, 0xfe]))));
        for (text, host, port, path) in [
            ("cafe:/a b", "cafe", None, &b"/a b"[..]),
            ("[::1]:/a:/b", "::1", None, b"/a:/b"),
            (r"files:99:/a\x0a\xff\x", "files", Some(99), b"/a\n\xff\\x"),
        ] {
            let server = Server { host: host.into(), port };
            assert_eq!(file(text.into()), Ok(FileArg::Path(NfsPath { server, path: path.into() })));
        }
        for bad in ["/export/a", "files/a", "files:a/b", ":/a", "nfs://files/a", "data.db"] {
            assert!(file(bad.into()).is_err(), "{bad}");
        }
    }
}
