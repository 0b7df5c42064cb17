//! Takes values out of a TOML file, and reports each mistake with its line number.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{anyhow, bail};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::keys::{self, Parsed, Source, Value, closest, without_url};
use crate::args::values::Lookalike;

pub(super) struct Reader<'a> {
    path: &'a Path,
    text: &'a str,
    /// The values that have not been taken yet, by their dotted names.
    values: BTreeMap<String, Assignment<'a>>,
    /// Every key that has been asked for, to suggest in place of an unknown one.
    known: Vec<String>,
    mistakes: Vec<Mistake>,
}

struct Assignment<'a> {
    /// The byte offset of the key in the file.
    offset: usize,
    value: Spanned<DeValue<'a>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Mistake {
    /// The byte offset in the file. Mistakes are sorted by it.
    offset: usize,
    message: String,
}

/// The tables that may be empty. Any other empty table is reported as an unknown setting.
const TABLES: [&str; 2] = ["timers", "limits"];

impl<'a> Reader<'a> {
    pub(super) fn new(path: &'a Path, text: &'a str) -> anyhow::Result<Self> {
        let mut reader =
            Self { path, text, values: BTreeMap::new(), known: Vec::new(), mistakes: Vec::new() };
        let table = DeTable::parse(text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let line = text.lines().nth(reader.line(at) - 1).unwrap_or_default();
            let (place, shown) = (reader.place(at), without_url(line));
            let start = text.get(..at).and_then(|before| before.rsplit('\n').next());
            let before_remark = line.split('#').next().unwrap_or(line);
            if let Some(character) = Lookalike::find(before_remark) {
                return anyhow!("{place}: {shown:?} has {character}");
            }
            // The TOML parser reports unquoted text as a misspelt boolean or number, so add a hint.
            let bare = before_remark.split_once('=').map(|(_, value)| value.trim());
            let hint = match bare.map(str::to_ascii_lowercase).as_deref() {
                _ if !start.is_some_and(|start| start.contains('=')) => "",
                Some("yes" | "true") => "; write true",
                Some("no" | "false") => "; write false",
                Some(bare) if !bare.is_empty() && !bare.contains(['"', '\'']) => {
                    "; text needs quotes"
                }
                _ => "",
            };
            anyhow!("{place}: {}, in {shown:?}{hint}", error.message())
        })?;
        reader.flatten("", table.into_inner());
        Ok(reader)
    }

    fn flatten(&mut self, prefix: &str, table: DeTable<'a>) {
        for (key, value) in table {
            let name = format!("{prefix}{}", key.get_ref());
            let span = value.span();
            match value.into_inner() {
                DeValue::Table(table) if !table.is_empty() || TABLES.contains(&&*name) => {
                    self.flatten(&format!("{name}."), table)
                }
                value => {
                    let value = Spanned::new(span, value);
                    self.values.insert(name, Assignment { offset: key.span().start, value });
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
        self.values.remove(key).map(|assignment| assignment.value)
    }

    fn read<T>(
        &mut self,
        key: &str,
        value: &Spanned<DeValue<'_>>,
        parse: impl Fn(Value<'_>) -> Parsed<T>,
    ) -> Option<T> {
        let written =
            self.text.get(value.span()).unwrap_or_default().replace(char::is_control, " ");
        let parsed = match value.get_ref() {
            DeValue::String(text) => parse(Value::Text(text)),
            DeValue::Integer(number) => match i128::from_str_radix(number.as_str(), number.radix())
            {
                Ok(number) => parse(Value::Bare(&number.to_string())),
                Err(_) => parse(Value::Bare(&written)),
            },
            DeValue::Array(items) if items.is_empty() => {
                Err("remove the line to use the default".into())
            }
            _ => parse(Value::Bare(&written)),
        };
        match parsed {
            Ok(parsed) => Some(parsed),
            Err(why) => {
                let why = Lookalike::find(&written).map_or(why, |found| format!("it has {found}"));
                let message = format!("{key} cannot be {}: {why}", without_url(&written));
                self.mistakes.push(Mistake { offset: value.span().start, message });
                None
            }
        }
    }

    /// Returns an error that lists every mistake and every unknown key, if there are any.
    pub(super) fn finish(&mut self) -> anyhow::Result<()> {
        for (key, assignment) in &self.values {
            let message = format!("there is no setting {key:?}; {}", suggest(key, &self.known));
            self.mistakes.push(Mistake { offset: assignment.offset, message });
        }
        if self.mistakes.is_empty() {
            return Ok(());
        }
        self.mistakes.sort();
        let lines = self
            .mistakes
            .iter()
            .map(|Mistake { offset, message }| format!("{}: {message}", self.place(*offset)));
        bail!(lines.collect::<Vec<_>>().join("\n"))
    }
}

impl Source for Reader<'_> {
    fn take<T>(&mut self, key: &str, parse: impl Fn(Value<'_>) -> Parsed<T>) -> Option<T> {
        let value = self.remove(key)?;
        self.read(key, &value, parse)
    }

    /// A single value counts as a list. An empty list is a mistake, because it could mean either all
    /// or nothing.
    fn take_list<T>(
        &mut self,
        key: &str,
        parse: impl Fn(Value<'_>) -> Parsed<T>,
    ) -> Option<Vec<T>> {
        let value = self.remove(key)?;
        let items = match value.get_ref().as_array().map(|items| &items[..]) {
            Some(items @ [_, ..]) => items,
            _ => std::slice::from_ref(&value),
        };
        let read = |item| self.read(key, item, |value| keys::items(value, &parse));
        Some(items.iter().filter_map(read).flatten().collect())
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
        return "the sample file lists all settings".into();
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
