//! The parsers of the files of nfs-utils. They are private to their crates, so their source is
//! compiled here again.

#[path = "../../../store/src/nfs_folder/host_file.rs"]
mod host_file;
#[path = "../../../cli/src/nfs_utils/conf/parse.rs"]
mod parse;

use std::io;
use std::path::Path;

use lockward_core::Procedure;
use lockward_core::internal::{Edit, Entry};

use self::host_file::HostFile;
use self::parse::{FileId, Parsed};

/// Any content is kept byte for byte, and a change to one record touches no other line.
pub fn host_files(content: &[u8]) {
    let original = HostFile::parse(b"host", content);
    assert_eq!(original.to_bytes(), content);
    let new = Entry::new(b"host", b"a", b"b", Procedure::new(1, 2, 3), [4; 16]);
    for entry in original.entries().take(4).chain(&new) {
        let put = Edit::Put(entry.clone());
        assert_eq!(Edit::decode(&put.encode()), Some(put));
        let (mut alone, mut with, mut without) =
            (HostFile::default(), original.clone(), original.clone());
        alone.put(entry);
        assert!(HostFile::parse(b"host", &alone.to_bytes()).entries().eq([entry]));

        with.put(entry);
        without.remove(entry);
        let mut with = HostFile::parse(b"host", &with.to_bytes());
        assert!(with.entries().filter(|other| other.has_key_of(entry)).eq([entry]));
        with.remove(entry);
        assert!(with.entries().eq(without.entries()));
        assert_eq!(with.first_damaged_line(), without.first_damaged_line());
        assert!(with.to_bytes().starts_with(&without.to_bytes()));
    }
}

/// The input is files, cut at each file separator byte and named 0, 1, and so on. They are read
/// to an end, and mean the same with a byte-order mark and CRLF.
pub fn nfs_conf(input: &[u8]) {
    let files: Vec<_> = input.split(|&byte| byte == 0x1c).map(<[u8]>::to_vec).collect();
    let plain = meaning(&files);
    if input.is_ascii() && !input.contains(&b'\r') {
        let windows = |file: &Vec<u8>| {
            format!("\u{feff}{}", String::from_utf8_lossy(file).replace('\n', "\r\n"))
        };
        assert_eq!(
            meaning(&files.iter().map(|file| windows(file).into()).collect::<Vec<_>>()),
            plain
        );
    }
}

fn meaning(files: &[Vec<u8>]) -> String {
    let read = |path: &Path| {
        let index: usize =
            path.to_str().and_then(|name| name.parse().ok()).ok_or(io::ErrorKind::NotFound)?;
        Ok((
            FileId { device: 0, inode: index as u64 },
            files.get(index).cloned().ok_or(io::ErrorKind::PermissionDenied)?,
        ))
    };
    let mut parsed = Parsed::default();
    let result =
        parsed.add("0".as_ref(), (FileId { device: 0, inode: 0 }, files[0].clone()), &read);
    for message in parsed.warnings.iter().chain(result.as_ref().err()) {
        assert!(!message.contains(char::is_control), "not escaped: {message:?}");
    }
    let environment = |name: &std::ffi::OsStr| (name == "SET").then(|| b"$SET".to_vec());
    let keys = parsed.values.keys().take(50);
    let values: Vec<_> = keys.map(|(section, key)| parsed.get(section, key, environment)).collect();
    format!("{result:?} {values:?} {:?}", parsed.warnings)
}
