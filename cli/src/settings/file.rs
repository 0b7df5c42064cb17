//! The keys of the settings file, and what each takes.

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
use crate::args::store::Unchecked;
use crate::args::{self, Flags};
use crate::os::text;

const LARGEST_FILE: u64 = 1 << 20;

pub(super) fn read(path: &Path) -> anyhow::Result<(Flags, Tuning)> {
    let mut content = Vec::new();
    let read = File::open(path).and_then(|file| file.take(LARGEST_FILE).read_to_end(&mut content));
    let length = read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!((length as u64) < LARGEST_FILE, "{} is too large for a settings file", path.display());
    parse(path, content)
}

pub(super) fn parse(path: &Path, content: Vec<u8>) -> anyhow::Result<(Flags, Tuning)> {
    let text = as_text(path, content)?;
    let r = &mut Reader::new(path, &text)?;
    let beside = |value: &DeValue<'_>| Ok(path.with_file_name("").join(filled(value)?));
    let flags = Flags {
        state_dir: r.take("state-dir", beside),
        listen: r
            .take_list("listen", |value| Ok(args::listen_address(string(value)?)?))
            .unwrap_or_default(),
        port: r.take("port", |value| number(value, "a port from 0 to 65535")),
        name: r.take("name", |value| {
            let name = string(value)?;
            check(Config::builder(name)).map(|()| name.into())
        }),
        grace: r.take("grace", duration),
        runtime: r.take("runtime", choice),
        portmap: r.take("portmap", choice),
        allow: r
            .take_list("allow", |value| string(value)?.parse().map_err(|error| format!("{error}")))
            .unwrap_or_default(),
        user: r.take("user", |value| filled(value).map(String::from)),
        store: r.take("store", |value| filled(value).map(Unchecked::from)),
        store_password_file: r.take("store-password-file", beside),
        durable_locks: r.take("durable-locks", boolean),
        lease: r.take("lease", duration),
        on_active: r.take("on-active", |value| filled(value).map(String::from)),
        on_standby: r.take("on-standby", |value| filled(value).map(String::from)),
        metrics: r.take("metrics", |value| Ok(args::metrics_address(string(value)?)?)),
        log_format: r.take("log-format", choice),
        log_level: r.take("log-level", choice),
    };
    let any = || Config::builder("any");
    let limit = |&limit: &Limit| {
        let value = r.take(&format!("limits.{limit}"), |value| {
            let value = number(value, "a whole number above 0")?;
            check(any().limit(limit, value)).map(|()| value)
        });
        Some((limit, value?))
    };
    let tuning = Tuning {
        limits: Limit::ALL.iter().filter_map(limit).collect(),
        nlm_versions: r.take_list("nlm-versions", |value| {
            let version = number(value, "1, 3 or 4")?;
            check(any().nlm_versions([version])).map(|()| version)
        }),
        test_in_grace: r.take("test-in-grace", boolean),
        follow_moved_clients: r.take("follow-moved-clients", boolean),
        timers: TIMERS.map(|(name, _)| r.take(&format!("timers.{name}"), duration)),
    };
    r.finish().map(|()| (flags, tuning))
}

fn as_text(path: &Path, content: Vec<u8>) -> anyhow::Result<String> {
    let (content, path) = (text::decode(content), path.display());
    if content.contains(&0) {
        bail!("{path} looks like UTF-32, or UTF-16 without a byte-order mark; save it as UTF-8");
    }
    let text = String::from_utf8(content).or_else(|error| {
        let before = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = before.split(|&byte| byte == b'\n').count();
        bail!("{path}:{line}: this is not UTF-8, but perhaps Latin-1 or a Windows code page; save the file as UTF-8")
    })?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn check(config: ConfigBuilder) -> Parsed<()> {
    config.build().map(drop).map_err(|error| error.to_string())
}

fn string<'a>(value: &'a DeValue<'_>) -> Parsed<&'a str> {
    value.as_str().ok_or_else(|| "expected text in quotes".into())
}

fn filled<'a>(value: &'a DeValue<'_>) -> Parsed<&'a str> {
    Some(string(value)?)
        .filter(|text| !text.is_empty())
        .ok_or_else(|| "it is empty; leave the line out for the default".into())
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
