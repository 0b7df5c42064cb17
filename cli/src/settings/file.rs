//! The keys of the settings file, and the parser for each key's value.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::ValueEnum;
use lockward_core::{Config, ConfigBuilder, Limit};
use toml::de::DeValue;

use super::reader::{Parsed, Reader, closest};
use super::{TIMERS, Tuning};
use crate::args::store::StoreArg;
use crate::args::{self, Flags};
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
    // A relative path starts from the directory of the settings file.
    let relative_path = |value: &DeValue<'_>| Ok(path.with_file_name("").join(non_empty(value)?));
    let flags = Flags {
        state_dir: reader.take("state-dir", relative_path),
        listen: reader
            .take_list("listen", |value| Ok(args::listen_address(string(value)?)?))
            .unwrap_or_default(),
        port: reader.take("port", |value| number(value, "a port from 0 to 65535")),
        name: reader.take("name", |value| {
            let name = string(value)?;
            check(Config::builder(name)).map(|()| name.into())
        }),
        grace: reader.take("grace", duration),
        runtime: reader.take("runtime", choice),
        portmap: reader.take("portmap", choice),
        nfs: reader.take("nfs", |value| string(value)?.parse()),
        register: reader.take("register", |value| string(value)?.parse()),
        allow: reader
            .take_list("allow", |value| string(value)?.parse().map_err(|error| format!("{error}")))
            .unwrap_or_default(),
        user: reader.take("user", |value| non_empty(value).map(String::from)),
        store: reader.take("store", |value| non_empty(value).map(StoreArg::from)),
        store_password_file: reader.take("store-password-file", relative_path),
        durable_locks: reader.take("durable-locks", boolean),
        lease: reader.take("lease", duration),
        on_active: reader.take("on-active", |value| non_empty(value).map(String::from)),
        on_standby: reader.take("on-standby", |value| non_empty(value).map(String::from)),
        metrics: reader.take("metrics", |value| Ok(args::metrics_address(string(value)?)?)),
        log_format: reader.take("log-format", choice),
        log_level: reader.take("log-level", choice),
    };
    // The core validates each value, so that the error can name its line.
    let any = || Config::builder("any");
    let mut limits = BTreeMap::new();
    for &limit in Limit::ALL.iter() {
        let value = reader.take(&format!("limits.{limit}"), |value| {
            let value = number(value, "a whole number above 0")?;
            check(any().limit(limit, value)).map(|()| value)
        });
        if let Some(value) = value {
            limits.insert(limit, value);
        }
    }
    let tuning = Tuning {
        limits,
        nlm_versions: reader.take_list("nlm-versions", |value| {
            let version = number(value, "1, 3 or 4")?;
            check(any().nlm_versions([version])).map(|()| version)
        }),
        test_in_grace: reader.take("test-in-grace", boolean),
        follow_moved_clients: reader.take("follow-moved-clients", boolean),
        timers: TIMERS.map(|(name, _)| reader.take(&format!("timers.{name}"), duration)),
    };
    reader.finish()?;
    Ok((flags, tuning))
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

fn check(config: ConfigBuilder) -> Parsed<()> {
    config.build().map(drop).map_err(|error| error.to_string())
}

fn string<'a>(value: &'a DeValue<'_>) -> Parsed<&'a str> {
    value.as_str().ok_or_else(|| "expected text in quotes".into())
}

fn non_empty<'a>(value: &'a DeValue<'_>) -> Parsed<&'a str> {
    match string(value)? {
        "" => Err("the value is empty; remove the line to use the default".into()),
        text => Ok(text),
    }
}

fn boolean(value: &DeValue<'_>) -> Parsed<bool> {
    value.as_bool().ok_or("expected true or false, without quotes".into())
}

fn number<T: TryFrom<u64>>(value: &DeValue<'_>, expected: &str) -> Parsed<T> {
    let written = value.as_integer().and_then(|n| u64::from_str_radix(n.as_str(), n.radix()).ok());
    let hint = if value.is_str() { ", without quotes" } else { "" };
    written
        .and_then(|number| number.try_into().ok())
        .ok_or_else(|| format!("expected {expected}{hint}"))
}

fn duration(value: &DeValue<'_>) -> Parsed<Duration> {
    match value.as_str() {
        Some(text) => Ok(args::duration(text)?),
        None => {
            let seconds = number(value, r#"whole seconds, or a time such as "5m""#)?;
            Ok(args::at_least_a_second(Duration::from_secs(seconds))?)
        }
    }
}

fn choice<T: ValueEnum>(value: &DeValue<'_>) -> Parsed<T> {
    let written = value.as_str().unwrap_or_default();
    T::from_str(written, true).map_err(|_| {
        let choices = T::value_variants().iter().filter_map(T::to_possible_value);
        let choices: Vec<_> = choices.map(|choice| choice.get_name().to_owned()).collect();
        match closest(written, &choices) {
            Some(meant) => format!("did you mean {meant:?}?"),
            None => format!("expected one of {choices:?}"),
        }
    })
}
