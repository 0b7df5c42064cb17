//! The syntax of `nfs.conf`. It reads no file itself, so that it can be fuzzed.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fmt, io};

/// The sections that we read. Mistakes in the others are for their own programs to report.
const OURS: [&str; 4] = ["statd", "sm-notify", "lockd", "environment"];
const MAX_INCLUDES: usize = 256;

/// Identifies a file whichever path leads to it, so that an include loop can be detected.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct FileId {
    pub(crate) device: u64,
    pub(crate) inode: u64,
}

pub(crate) type ReadFile<'a> = dyn Fn(&Path) -> io::Result<(FileId, Vec<u8>)> + 'a;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Place {
    file: PathBuf,
    line: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file.to_string_lossy().escape_debug(), self.line)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Value {
    pub(crate) bytes: Vec<u8>,
    pub(crate) place: Place,
}

#[derive(Debug, Default)]
pub(crate) struct Parsed {
    /// By section and key, in lower case. The last assignment wins.
    pub(crate) values: BTreeMap<(String, String), Value>,
    pub(crate) warnings: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Section {
    None,
    Ours(String),
    /// Another program's section, or a section with an argument. It can still include a file.
    Other,
    /// The header has no `]`, so every line up to the next header is ignored.
    Unclosed,
}

struct Parser<'a> {
    parsed: &'a mut Parsed,
    read: &'a ReadFile<'a>,
    /// The files that are being read, from the outermost to the current one.
    open: Vec<FileId>,
    includes: usize,
}

impl Parsed {
    /// Parses a file and the files that it includes. The only errors are an include loop and too
    /// many includes. Other mistakes become warnings.
    pub(crate) fn add(
        &mut self,
        path: &Path,
        (id, content): (FileId, Vec<u8>),
        read: &ReadFile<'_>,
    ) -> Result<(), String> {
        Parser { parsed: self, read, open: vec![id], includes: 0 }.file(
            path,
            content,
            Section::None,
        )
    }

    /// Looks a value up. `$NAME` is replaced from the environment, or else from `[environment]`.
    pub(crate) fn get(
        &self,
        section: &str,
        key: &str,
        environment: impl Fn(&OsStr) -> Option<Vec<u8>>,
    ) -> Result<Option<Value>, String> {
        let Some(first) = self.values.get(&(section.into(), key.into())) else { return Ok(None) };
        let mut value = first;
        // A chain of names that is longer than the number of values must be a loop.
        for _ in 0..=self.values.len() {
            let Some(name) = value.bytes.strip_prefix(b"$") else { return Ok(Some(value.clone())) };
            if let Some(bytes) = environment(OsStr::from_bytes(name)).filter(|set| !set.is_empty())
            {
                return Ok(Some(Value { bytes, place: value.place.clone() }));
            }
            match self.values.get(&("environment".into(), lower_case(name))) {
                Some(next) => value = next,
                None => return Ok(None),
            }
        }
        Err(format!("{}: the $ names in {key} refer to each other; it is ignored", first.place))
    }
}

impl Parser<'_> {
    fn file(&mut self, path: &Path, content: Vec<u8>, mut section: Section) -> Result<(), String> {
        // Parse bytes and not text, so that a comment may use any encoding that extends ASCII.
        let content = crate::os::text::decode(content);
        for (number, line) in logical_lines(&content) {
            let place = Place { file: path.into(), line: number };
            match trim(&line) {
                [] | [b'#' | b';', ..] => {}
                line if line.contains(&0) => {
                    self.warn(&place, "this is not text; save the file as UTF-8");
                    break;
                }
                [b'[', header @ ..] => section = self.header(header, &place),
                line => self.assignment(line, &section, place)?,
            }
        }
        Ok(())
    }

    fn warn(&mut self, place: &Place, what: &str) {
        self.parsed.warnings.push(format!("{place}: {what}"));
    }

    fn header(&mut self, header: &[u8], place: &Place) -> Section {
        let Some((name, _)) = split_once(header, b']') else {
            self.warn(place, "the ] is missing, so everything up to the next section is ignored");
            return Section::Unclosed;
        };
        let name = lower_case(trim(name));
        if OURS.contains(&name.as_str()) { Section::Ours(name) } else { Section::Other }
    }

    fn assignment(&mut self, line: &[u8], section: &Section, place: Place) -> Result<(), String> {
        let parts = split_once(line, b'=')
            .ok_or("this line has no =, and is ignored")
            .and_then(|(key, value)| Ok((lower_case(trim(key)), unquote(trim(value))?)));
        match (section, parts) {
            (Section::None, _) => {
                self.warn(&place, "this line is outside any [section], and is ignored")
            }
            (Section::Ours(_), Err(mistake)) => self.warn(&place, mistake),
            (Section::Unclosed, _) | (_, Err(_) | Ok((_, []))) => {}
            (_, Ok((key, path))) if key == "include" => return self.include(path, section, &place),
            (Section::Ours(name), Ok((key, value))) => {
                self.parsed
                    .values
                    .insert((name.clone(), key), Value { bytes: value.into(), place });
            }
            (Section::Other, _) => {}
        }
        Ok(())
    }

    fn include(&mut self, value: &[u8], section: &Section, place: &Place) -> Result<(), String> {
        let optional = value.strip_prefix(b"-");
        let path = place.file.with_file_name("").join(OsStr::from_bytes(optional.unwrap_or(value)));
        self.includes += 1;
        match (self.read)(&path) {
            Ok((id, _)) if self.open.contains(&id) => {
                return Err(format!("{place}: an include loop: {path:?} is already being read"));
            }
            Ok(_) if self.includes > MAX_INCLUDES => {
                return Err(format!("{place}: more than {MAX_INCLUDES} files are included"));
            }
            Ok((id, content)) => {
                self.open.push(id);
                self.file(&path, content, section.clone())?;
                self.open.pop();
            }
            Err(error) if optional.is_some() && error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => self.warn(place, &format!("cannot include {path:?}: {error}")),
        }
        Ok(())
    }
}

/// Splits `content` into lines, each with its line number. A line that ends in a backslash is
/// joined to the next.
fn logical_lines(content: &[u8]) -> Vec<(usize, Vec<u8>)> {
    let lines = content.split(|&byte| byte == b'\n');
    let lines =
        lines.flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|&b| b == b'\r'));
    let mut joined = Vec::<(usize, Vec<u8>)>::new();
    let mut is_continued = false;
    for (index, line) in lines.enumerate() {
        let text = line.strip_suffix(b"\\").unwrap_or(line);
        match joined.last_mut() {
            Some((_, begun)) if is_continued => begun.extend(b"  ".iter().chain(text)),
            _ => joined.push((index + 1, text.into())),
        }
        is_continued = text.len() < line.len();
    }
    joined
}

fn unquote(value: &[u8]) -> Result<&[u8], &'static str> {
    match value {
        [quote @ (b'"' | b'\''), rest @ ..] => split_once(rest, *quote)
            .map(|(quoted, _)| quoted)
            .ok_or("the closing quote is missing, so this line is ignored"),
        _ => Ok(trim(value.split(|byte| b"#;".contains(byte)).next().unwrap_or(value))),
    }
}

fn split_once(bytes: &[u8], at: u8) -> Option<(&[u8], &[u8])> {
    let index = bytes.iter().position(|&byte| byte == at)?;
    Some((&bytes[..index], &bytes[index + 1..]))
}

/// Trims white space, including invisible characters in pasted text, such as a no-break space.
fn trim(bytes: &[u8]) -> &[u8] {
    let is_blank = |c: char| c.is_whitespace() || ['\u{200b}', '\u{feff}'].contains(&c);
    str::from_utf8(bytes).map_or(bytes.trim_ascii(), |text| text.trim_matches(is_blank).as_bytes())
}

fn lower_case(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).to_ascii_lowercase()
}
