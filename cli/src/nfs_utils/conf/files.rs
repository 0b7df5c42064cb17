//! Which files make up `nfs.conf`, and in what order.

use std::cmp::Reverse;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::parse::{FileId, Parsed};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Reads `etc/nfs.conf` and `etc/nfs.conf.d` under `root`. If `etc/nfs.conf` cannot be read, the
/// vendor's files in `usr/etc` are read first.
pub(super) fn load(root: &Path) -> Result<Parsed, String> {
    let vendor = root.join("usr/etc/nfs.conf");
    let local = root.join("etc/nfs.conf");
    let main_files = if read(&local).is_ok() { vec![local] } else { vec![vendor, local] };
    let mut parsed = Parsed::default();
    for main in main_files {
        for path in [main.clone()].into_iter().chain(drop_ins(&main.with_extension("conf.d"))) {
            match read(&path) {
                Ok(file) => parsed.add(&path, file, &read)?,
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => parsed.warnings.push(format!("cannot read {path:?}: {error}")),
            }
        }
    }
    Ok(parsed)
}

/// Reads a file without blocking and up to a size limit, so that a pipe or a device cannot hang it.
fn read(path: &Path) -> io::Result<(FileId, Vec<u8>)> {
    let file = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path)?;
    let found = file.metadata()?;
    let mut content = Vec::new();
    if file.take(MAX_FILE_BYTES).read_to_end(&mut content)? as u64 == MAX_FILE_BYTES {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    Ok((FileId { device: found.dev(), inode: found.ino() }, content))
}

fn drop_ins(directory: &Path) -> Vec<PathBuf> {
    let mut names: Vec<_> = fs::read_dir(directory)
        .into_iter()
        .flatten()
        .flatten()
        .map(|item| item.file_name())
        .collect();
    names.retain(|name| name.as_bytes().ends_with(b".conf") && !name.as_bytes().starts_with(b"."));
    names.sort_by_cached_key(|name| version_order(name.as_bytes()));
    names.into_iter().map(|name| directory.join(name)).collect()
}

/// The sort key for a run of digits, or for one other byte, in a file name.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct VersionPart {
    /// `b'0'` for every number.
    byte: u8,
    leading_zeros: Reverse<usize>,
    /// A longer number is greater. This is 0 for a number with leading zeros.
    length: usize,
    digits: Vec<u8>,
}

/// A sort key for the order of `strverscmp`. Numbers sort by value. Numbers with leading zeros
/// count as fractions, and come first.
fn version_order(name: &[u8]) -> Vec<VersionPart> {
    let pieces = name.chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit());
    let rank = |piece: &[u8]| match piece {
        [b'0', _, ..] => {
            let zeros = piece.iter().take_while(|&&digit| digit == b'0').count();
            VersionPart {
                byte: b'0',
                leading_zeros: Reverse(zeros),
                length: 0,
                digits: piece.into(),
            }
        }
        [b'0'..=b'9', ..] => VersionPart {
            byte: b'0',
            leading_zeros: Reverse(0),
            length: piece.len(),
            digits: piece.into(),
        },
        _ => {
            VersionPart { byte: piece[0], leading_zeros: Reverse(0), length: 0, digits: Vec::new() }
        }
    };
    pieces.map(rank).collect()
}
