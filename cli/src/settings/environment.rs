//! The settings in `LOCKWARD_*` environment variables.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::ensure;

use super::Tuning;
use super::keys::{self, Parsed, Source, Value, closest, without_url};
use crate::args::Flags;

const PREFIX: &str = "LOCKWARD_";

#[derive(Debug, Default)]
pub(super) struct Environment {
    pub(super) config: Option<PathBuf>,
    pub(super) flags: Flags,
    pub(super) tuning: Tuning,
    /// One for each variable that looks like a misspelt setting. Such a variable is no error,
    /// because other programs may use the prefix too.
    pub(super) warnings: Vec<String>,
}

struct Variables {
    /// The values that have not been taken yet, by their names without the prefix.
    values: BTreeMap<String, OsString>,
    /// The name of every setting that has been asked for, in lower case.
    known: Vec<String>,
    mistakes: Vec<String>,
}

impl Environment {
    pub(super) fn read(
        all: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> anyhow::Result<Self> {
        let mut variables = Variables::new(all);
        let here = Path::new("");
        let config = variables.take("config", |value| keys::path(here, value));
        let (flags, tuning) = keys::read(&mut variables, here);
        ensure!(variables.mistakes.is_empty(), variables.mistakes.join("\n"));
        Ok(Self { config, flags, tuning, warnings: variables.warnings() })
    }
}

impl Variables {
    fn new(all: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        let mut values = BTreeMap::new();
        for (name, value) in all {
            // Compose and shell scripts pass an unset variable on as an empty one.
            if let Some(name) = name.to_str().and_then(|name| name.strip_prefix(PREFIX))
                && !value.is_empty()
            {
                values.insert(name.to_owned(), value);
            }
        }
        // For a service called lockward, Kubernetes sets LOCKWARD_PORT=tcp://10.0.0.1:4045.
        if values.get("PORT").is_some_and(|port| port.to_string_lossy().contains("://")) {
            values.remove("PORT");
        }
        // A hook is told the role and the name of the server that runs it. A Docker link called
        // lockward sets the name to /CONTAINER/lockward.
        let is_link =
            values.get("NAME").is_some_and(|name| name.as_encoded_bytes().starts_with(b"/"));
        if values.remove("ROLE").is_some() || is_link {
            values.remove("NAME");
        }
        Self { values, known: Vec::new(), mistakes: Vec::new() }
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for name in self.values.keys() {
            // Kubernetes also sets names such as SERVICE_HOST, METRICS_PORT and PORT_4045_TCP.
            if name.split('_').any(|word| ["PORT", "SERVICE"].contains(&word)) {
                continue;
            }
            let in_tables =
                ["limits", "timers"].map(|table| format!("{table}_{}", name.to_lowercase()));
            let in_table = self.known.iter().find(|known| in_tables.contains(known));
            if let Some(meant) = in_table.or_else(|| closest(name, &self.known)) {
                let (name, meant) = (name.escape_debug(), meant.to_uppercase());
                warnings.push(format!("{PREFIX}{name} is ignored; did you mean {PREFIX}{meant}?"));
            }
        }
        warnings
    }
}

impl Source for Variables {
    fn take<T>(&mut self, key: &str, parse: impl Fn(Value<'_>) -> Parsed<T>) -> Option<T> {
        let name = key.replace(['-', '.'], "_");
        self.known.push(name.clone());
        let name = name.to_uppercase();
        let value = self.values.remove(&name)?;
        let parsed = match value.to_str() {
            // `docker run --env-file` keeps the quotes that a shell would remove.
            Some(text) if is_quoted(text) && !key.starts_with("on-") => {
                Err("the quotes are part of the value; remove them".into())
            }
            Some(text) => parse(Value::Text(text)),
            None => Err("expected text in UTF-8".into()),
        };
        let report = |why| {
            let written = without_url(&value.to_string_lossy());
            self.mistakes.push(format!("{PREFIX}{name} cannot be {written:?}: {why}"));
        };
        parsed.map_err(report).ok()
    }

    fn take_list<T>(
        &mut self,
        key: &str,
        parse: impl Fn(Value<'_>) -> Parsed<T>,
    ) -> Option<Vec<T>> {
        self.take(key, |value| keys::items(value, &parse))
    }
}

fn is_quoted(text: &str) -> bool {
    ['"', '\''].into_iter().any(|quote| text.starts_with(quote) && text.ends_with(quote))
}
