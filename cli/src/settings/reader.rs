//! Takes values out of a TOML file, and says on which line each mistake is.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{anyhow, bail};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// The error says what was expected.
pub(super) type Parsed<T> = Result<T, String>;

pub(super) struct Reader<'a> {
    path: &'a Path,
    text: &'a str,
    /// What has not been taken, by its dotted name, with where that is.
    values: BTreeMap<String, (usize, Spanned<DeValue<'a>>)>,
    known: Vec<String>,
    /// Each with where it is.
    mistakes: Vec<(usize, String)>,
}

/// These may be empty. Any other empty table is a mistake, which must not go unnoticed.
const TABLES: [&str; 2] = ["timers", "limits"];

/// A URL may hold a password.
fn without_url(text: &str) -> String {
    text.split_once("://").map_or(text.into(), |(start, _)| format!("{start}://..."))
}

impl<'a> Reader<'a> {
    pub(super) fn new(path: &'a Path, text: &'a str) -> anyhow::Result<Self> {
        let (values, known, mistakes) = Default::default();
        let mut reader = Self { path, text, values, known, mistakes };
        let table = DeTable::parse(text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let line = text.lines().nth(reader.line(at) - 1).unwrap_or_default();
            // The parser takes a bare word for a misspelt boolean or number.
            let is_bare = text
                .get(..at)
                .is_some_and(|before| before.rsplit('\n').take(1).any(|start| start.contains('=')))
                && line.split_once('=').is_some_and(|(_, value)| {
                    !value.trim().is_empty() && !value.contains(['"', '\''])
                });
            let hint = if is_bare { "; text needs quotes" } else { "" };
            anyhow!("{}: {}, in {:?}{hint}", reader.place(at), error.message(), without_url(line))
        })?;
        reader.flatten("", table.into_inner());
        Ok(reader)
    }

    fn flatten(&mut self, prefix: &str, table: DeTable<'a>) {
        for (key, value) in table {
            let (name, span) = (format!("{prefix}{}", key.get_ref()), value.span());
            match value.into_inner() {
                DeValue::Table(table) if !table.is_empty() || TABLES.contains(&&*name) => {
                    self.flatten(&format!("{name}."), table)
                }
                value => {
                    _ = self.values.insert(name, (key.span().start, Spanned::new(span, value)))
                }
            }
        }
    }

    fn line(&self, at: usize) -> usize {
        1 + self.text.bytes().take(at).filter(|&byte| byte == b'\n').count()
    }

    fn place(&self, at: usize) -> String {
        format!("{}:{}", self.path.display(), self.line(at))
    }

    fn remove(&mut self, key: &str) -> Option<Spanned<DeValue<'a>>> {
        self.known.push(key.into());
        self.values.remove(key).map(|(_, value)| value)
    }

    fn read<T>(
        &mut self,
        key: &str,
        value: &Spanned<DeValue<'_>>,
        parse: impl Fn(&DeValue<'_>) -> Parsed<T>,
    ) -> Option<T> {
        let written =
            self.text.get(value.span()).unwrap_or_default().replace(char::is_control, " ");
        let note = |why| {
            self.mistakes.push((
                value.span().start,
                format!("{key} cannot be {}: {why}", without_url(&written)),
            ))
        };
        parse(value.get_ref()).map_err(note).ok()
    }

    pub(super) fn take<T>(
        &mut self,
        key: &str,
        parse: impl Fn(&DeValue<'_>) -> Parsed<T>,
    ) -> Option<T> {
        let value = self.remove(key)?;
        self.read(key, &value, parse)
    }

    /// One value is a list of one. An empty list is a mistake, as it could mean all or nothing.
    pub(super) fn take_list<T>(
        &mut self,
        key: &str,
        parse: impl Fn(&DeValue<'_>) -> Parsed<T>,
    ) -> Option<Vec<T>> {
        let value = self.remove(key)?;
        match value.get_ref().as_array().map(|items| &items[..]) {
            None => self.read(key, &value, parse).map(|only| vec![only]),
            Some([]) => {
                self.read(key, &value, |_| Err("leave the line out for the default".into()))
            }
            Some(items) => {
                Some(items.iter().filter_map(|item| self.read(key, item, &parse)).collect())
            }
        }
    }

    /// Fails with every mistake, and every key that was not taken.
    pub(super) fn finish(&mut self) -> anyhow::Result<()> {
        for (key, (at, _)) in &self.values {
            self.mistakes
                .push((*at, format!("there is no setting {key:?}; {}", suggest(key, &self.known))));
        }
        if self.mistakes.is_empty() {
            return Ok(());
        }
        self.mistakes.sort();
        let lines = self.mistakes.iter().map(|(at, what)| format!("{}: {what}", self.place(*at)));
        bail!(lines.collect::<Vec<_>>().join("\n"))
    }
}

fn suggest(key: &str, known: &[String]) -> String {
    let split = |key: &str| {
        key.rsplit_once('.')
            .map_or((String::new(), key.into()), |(t, k)| (t.into(), String::from(k)))
    };
    let (table, name) = split(key);
    let (tables, names): (Vec<_>, Vec<_>) = known.iter().map(|known| split(known)).unzip();
    let Some(meant) = closest(&name, &names) else {
        return "the sample file lists those that there are".into();
    };
    match names
        .iter()
        .zip(&tables)
        .find(|(name, _)| *name == meant)
        .map(|(_, table)| table.as_str())
    {
        Some("") if !table.is_empty() => {
            format!("did you mean {meant:?}, above the first [table]?")
        }
        Some(other) if other != table => format!("did you mean {meant:?}, under [{other}]?"),
        _ => format!("did you mean {meant:?}?"),
    }
}

pub(super) fn closest<'a>(written: &str, choices: &'a [String]) -> Option<&'a String> {
    let likeness = |choice: &String| strsim::jaro_winkler(&written.to_lowercase(), choice);
    choices
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .filter(|best| likeness(best) > 0.8)
}
