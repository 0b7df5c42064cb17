//! Which files make up `nfs.conf`, and in what order.

use std::cmp::Reverse;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::parse::{FileId, Parsed};

const LARGEST_FILE: u64 = 1 << 20;

/// Reads `etc/nfs.conf` and `etc/nfs.conf.d` under `root`. Those in `usr/etc` come first, unless
/// the former exists.
pub(super) fn load(root: &Path) -> Result<Parsed, String> {
    let [vendor, local] = ["usr/etc/nfs.conf", "etc/nfs.conf"].map(|path| root.join(path));
    let mut parsed = Parsed::default();
    for main in
        [Some(&vendor).filter(|_| read(&local).is_err()), Some(&local)].into_iter().flatten()
    {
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

/// Neither a pipe nor a device can hold it up.
fn read(path: &Path) -> io::Result<(FileId, Vec<u8>)> {
    let file = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path)?;
    let (found, mut content) = (file.metadata()?, Vec::new());
    if file.take(LARGEST_FILE).read_to_end(&mut content)? as u64 == LARGEST_FILE {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    Ok(((found.dev(), found.ino()), content))
}

fn drop_ins(folder: &Path) -> Vec<PathBuf> {
    let mut names: Vec<_> =
        fs::read_dir(folder).into_iter().flatten().flatten().map(|item| item.file_name()).collect();
    names.retain(|name| name.as_bytes().ends_with(b".conf") && !name.as_bytes().starts_with(b"."));
    names.sort_by_cached_key(|name| version_order(name.as_bytes()));
    names.into_iter().map(|name| folder.join(name)).collect()
}

/// The order of `strverscmp`: numbers by value, after those with leading zeros, which count as
/// fractions.
fn version_order(name: &[u8]) -> Vec<(u8, Reverse<usize>, usize, Vec<u8>)> {
    let pieces = name.chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit());
    let rank = |piece: &[u8]| match piece {
        [b'0', _, ..] => (
            b'0',
            Reverse(piece.iter().take_while(|&&digit| digit == b'0').count()),
            0,
            piece.into(),
        ),
        [b'0'..=b'9', ..] => (b'0', Reverse(0), piece.len(), piece.into()),
        _ => (piece[0], Reverse(0), 0, Vec::new()),
    };
    pieces.map(rank).collect()
}
