//! Reads the settings file.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail, ensure};

use super::reader::Reader;
use super::{Tuning, keys};
use crate::args::Flags;
use crate::os::text;

const MAX_FILE_BYTES: u64 = 1 << 20;

pub(super) fn read(path: &Path) -> anyhow::Result<(Flags, Tuning)> {
    let mut content = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut content));
    let length = read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        (length as u64) < MAX_FILE_BYTES,
        "{} is too large for a settings file",
        path.display()
    );
    parse(path, content)
}

pub(super) fn parse(path: &Path, content: Vec<u8>) -> anyhow::Result<(Flags, Tuning)> {
    let text = as_text(path, content)?;
    let reader = &mut Reader::new(path, &text)?;
    let settings = keys::read(reader, &path.with_file_name(""));
    reader.finish()?;
    Ok(settings)
}

fn as_text(path: &Path, content: Vec<u8>) -> anyhow::Result<String> {
    let content = text::decode(content);
    let path = path.display();
    if content.contains(&0) {
        bail!("{path} looks like UTF-32, or UTF-16 without a byte-order mark; save it as UTF-8");
    }
    let text = String::from_utf8(content).or_else(|error| {
        let before = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = before.split(|&byte| byte == b'\n').count();
        bail!(
            "{path}:{line}: this is not UTF-8, but perhaps Latin-1 or a Windows code page; save \
             the file as UTF-8"
        )
    })?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
