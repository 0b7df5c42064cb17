//! The format of one host's file in `sm` or `sm.bak`. Each line is one record:
//!
//! `ADDRESS PROGRAM VERSION PROCEDURE PRIVATE MON_NAME MY_NAME`, with the numbers in hexadecimal.

use lockward_core::Procedure;
use lockward_core::internal::Entry;

/// The `ADDRESS` field: the lock manager's address, which nothing uses. nfs-utils prints its
/// network-order bytes as a native-endian number.
const LOOPBACK: u32 = u32::from_ne_bytes([127, 0, 0, 1]);

/// The lines of one host's file. Lines that are not valid records are kept unchanged.
#[derive(Debug, Clone, Default)]
pub(crate) struct HostFile(Vec<Line>);

#[derive(Debug, Clone)]
struct Line {
    /// The line's text, including its newline if it has one.
    bytes: Vec<u8>,
    entry: Option<Entry>,
}

impl HostFile {
    pub(crate) fn parse(host: &[u8], content: &[u8]) -> Self {
        let line = |bytes: &[u8]| Line { bytes: bytes.into(), entry: parse_line(host, bytes) };
        Self(content.split_inclusive(|&byte| byte == b'\n').map(line).collect())
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.0.iter().filter_map(|line| line.entry.as_ref())
    }

    /// The number of the first line that is not a valid record, counted from 1.
    pub(crate) fn first_damaged_line(&self) -> Option<usize> {
        self.0.iter().position(|line| line.entry.is_none()).map(|index| index + 1)
    }

    /// Adds `entry`, replacing the lines with the same key. If it is already the only such line, the
    /// file is not changed.
    pub(crate) fn put(&mut self, entry: &Entry) {
        if self.entries().filter(|old| old.has_key_of(entry)).eq([entry]) {
            return;
        }
        self.remove(entry);
        if let Some(last) = self.0.last_mut()
            && !last.bytes.ends_with(b"\n")
        {
            last.bytes.push(b'\n');
        }
        self.0.push(Line { bytes: format_line(entry), entry: Some(entry.clone()) });
    }

    pub(crate) fn remove(&mut self, entry: &Entry) {
        self.0.retain(|line| !line.entry.as_ref().is_some_and(|old| old.has_key_of(entry)));
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().flat_map(|line| &line.bytes).copied().collect()
    }
}

fn parse_line(host: &[u8], line: &[u8]) -> Option<Entry> {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    let mut fields = line.strip_suffix(b"\r").unwrap_or(line).splitn(7, |&byte| byte == b' ');
    let mut word = || hexadecimal(fields.next()?, 8)?.try_into().ok();
    let _address: u32 = word()?;
    let callback = Procedure::new(word()?, word()?, word()?);
    let private = hexadecimal(fields.next()?, 32)?.to_be_bytes();
    Entry::new(host, fields.next()?, fields.next()?, callback, private)
}

/// Parses a field of exactly `digits` hexadecimal digits.
fn hexadecimal(field: &[u8], digits: usize) -> Option<u128> {
    if field.len() != digits {
        return None;
    }
    let mut value = 0;
    for &byte in field {
        value = value << 4 | u128::from(char::from(byte).to_digit(16)?);
    }
    Some(value)
}

fn format_line(entry: &Entry) -> Vec<u8> {
    let program = entry.callback().program();
    let version = entry.callback().version();
    let procedure = entry.callback().number();
    let private = u128::from_be_bytes(entry.private());
    let numbers =
        format!("{LOOPBACK:08x} {program:08x} {version:08x} {procedure:08x} {private:032x} ");
    [numbers.as_bytes(), entry.mon_name().as_bytes(), b" ", entry.my_name().as_bytes(), b"\n"]
        .concat()
}
