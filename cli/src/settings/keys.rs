//! The keys of the settings file and of the environment, and the parser for each key's value.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::ValueEnum;
use lockward_core::{Config, ConfigBuilder, Limit};

use super::{TIMERS, Tuning};
use crate::args::store::StoreArg;
use crate::args::{Flags, values};

/// A parsed value, or a message that says what was expected.
pub(super) type Parsed<T> = Result<T, String>;

/// A value as it was written.
#[derive(Debug, Clone, Copy)]
pub(super) enum Value<'a> {
    Text(&'a str),
    /// A number or a boolean in the settings file, as text.
    Bare(&'a str),
}

impl<'a> Value<'a> {
    /// The value of a setting in which neither quotes nor spaces at the ends have a meaning.
    fn word(self) -> &'a str {
        let (Self::Text(text) | Self::Bare(text)) = self;
        text.trim()
    }

    fn text(self) -> Parsed<&'a str> {
        match self {
            Self::Text(text) => Ok(text),
            Self::Bare(_) => Err("expected text in quotes".into()),
        }
    }

    fn non_empty(self) -> Parsed<&'a str> {
        match self.text()? {
            "" => Err("the value is empty; remove the line to use the default".into()),
            text => Ok(text),
        }
    }
}

/// The settings file or the environment. It collects the mistakes, to report them together.
pub(super) trait Source {
    fn take<T>(&mut self, key: &str, parse: impl Fn(Value<'_>) -> Parsed<T>) -> Option<T>;

    /// Takes a list. Each text is split with [`items`].
    fn take_list<T>(&mut self, key: &str, parse: impl Fn(Value<'_>) -> Parsed<T>)
    -> Option<Vec<T>>;
}

/// Parses the items of a list that is written as one text, with commas or spaces between them.
pub(super) fn items<T>(value: Value<'_>, parse: impl Fn(Value<'_>) -> Parsed<T>) -> Parsed<Vec<T>> {
    let words = value.word().split(|c: char| c == ',' || c.is_whitespace());
    let items: Vec<_> = words.filter(|word| !word.is_empty()).map(Value::Text).collect();
    if items.is_empty() {
        return Err("the list is empty; remove it to use the default".into());
    }
    items.into_iter().map(parse).collect()
}

/// Takes every setting from `source`. A relative path starts from `base`.
pub(super) fn read(source: &mut impl Source, base: &Path) -> (Flags, Tuning) {
    let flags = Flags {
        state_dir: source.take("state-dir", |value| path(base, value)),
        listen: source
            .take_list("listen", |value| Ok(values::listen_address(value.word())?))
            .unwrap_or_default(),
        port: source.take("port", |value| Ok(values::listen_port(value.word())?)),
        name: source.take("name", |value| {
            let name = value.text()?;
            check(Config::builder(name)).map(|()| name.into())
        }),
        grace: source.take("grace", duration),
        runtime: source.take("runtime", choice),
        portmap: source.take("portmap", choice),
        nfs: source.take("nfs", |value| value.word().parse()),
        register: source.take("register", |value| value.word().parse()),
        allow: source.take_list("allow", |value| values::subnet(value.word())).unwrap_or_default(),
        user: source.take("user", |value| Value::Text(value.word()).non_empty().map(String::from)),
        store: source.take("store", |value| value.non_empty().map(StoreArg::from)),
        store_password_file: source.take("store-password-file", |value| path(base, value)),
        durable_locks: source.take("durable-locks", boolean),
        lease: source.take("lease", duration),
        on_active: source.take("on-active", |value| value.non_empty().map(String::from)),
        on_standby: source.take("on-standby", |value| value.non_empty().map(String::from)),
        metrics: source.take("metrics", |value| Ok(values::metrics_address(value.word())?)),
        log_format: source.take("log-format", choice),
        log_level: source.take("log-level", choice),
    };
    // The core validates each value, so that the error can name its line.
    let any = || Config::builder("any");
    let mut limits = BTreeMap::new();
    for &limit in Limit::ALL.iter() {
        let value = source.take(&format!("limits.{limit}"), |value| {
            let value = number(value, "a whole number above 0")?;
            check(any().limit(limit, value)).map(|()| value)
        });
        if let Some(value) = value {
            limits.insert(limit, value);
        }
    }
    let tuning = Tuning {
        limits,
        nlm_versions: source.take_list("nlm-versions", |value| {
            let version = number(value, "1, 3 or 4")?;
            check(any().nlm_versions([version])).map(|()| version)
        }),
        test_in_grace: source.take("test-in-grace", boolean),
        follow_moved_clients: source.take("follow-moved-clients", boolean),
        timers: TIMERS.map(|(name, _)| source.take(&format!("timers.{name}"), duration)),
    };
    (flags, tuning)
}

pub(super) fn path(base: &Path, value: Value<'_>) -> Parsed<PathBuf> {
    values::local_path(base, value.non_empty()?.as_ref())
}

fn check(config: ConfigBuilder) -> Parsed<()> {
    config.build().map(drop).map_err(|error| error.to_string())
}

fn boolean(value: Value<'_>) -> Parsed<bool> {
    Ok(values::boolean(value.word())?)
}

fn number<T: TryFrom<u64>>(value: Value<'_>, expected: &str) -> Parsed<T> {
    let written = value.word().replace('_', "").parse::<u64>().ok();
    written.and_then(|number| number.try_into().ok()).ok_or_else(|| format!("expected {expected}"))
}

fn duration(value: Value<'_>) -> Parsed<Duration> {
    Ok(values::duration(value.word())?)
}

fn choice<T: ValueEnum>(value: Value<'_>) -> Parsed<T> {
    T::from_str(value.word(), true).map_err(|_| {
        let choices = T::value_variants().iter().filter_map(T::to_possible_value);
        let choices: Vec<_> = choices.map(|choice| choice.get_name().to_owned()).collect();
        match closest(value.word(), &choices) {
            Some(meant) => format!("did you mean {meant:?}?"),
            None => format!("expected one of {choices:?}"),
        }
    })
}

/// The choice that is most similar to `written`, if it is similar enough to be a likely typo.
pub(super) fn closest<'a>(written: &str, choices: &'a [String]) -> Option<&'a String> {
    let likeness = |choice: &String| strsim::jaro_winkler(&written.to_lowercase(), choice);
    choices
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .filter(|best| likeness(best) > 0.8)
}

/// Cuts `text` off at the start of a URL, which may contain a password.
pub(super) fn without_url(text: &str) -> String {
    text.split_once("://").map_or(text.into(), |(start, _)| format!("{start}://..."))
}
